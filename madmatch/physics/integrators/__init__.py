"""Symplectic integration through thick magnets, in the manner that PTC's settings choose."""
