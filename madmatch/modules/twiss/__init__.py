"""The `twiss` command and its tables."""
