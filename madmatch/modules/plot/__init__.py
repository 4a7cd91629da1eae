"""The `plot` command, and the pictures of matches."""
