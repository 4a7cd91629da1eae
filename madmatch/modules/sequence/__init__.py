"""The commands that define, select, edit and slice sequences."""
