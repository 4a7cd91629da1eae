"""The command that computes where the elements stand in space."""
