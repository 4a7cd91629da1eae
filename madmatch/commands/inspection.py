"""The commands that explain names, tables and commands."""
