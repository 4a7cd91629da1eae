"""Executes statements, and lets modules declare their commands."""
