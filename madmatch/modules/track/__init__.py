"""Particle tracking with `track`, `run` and `dynap`."""
