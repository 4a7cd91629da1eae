"""Particle tracking: a line is packed into a list of instructions, which an engine then runs."""
