"""The commands that draw tables."""
