"""Orbit correction with monitors and correctors."""
