"""The normal form of a one-turn map: tunes, lattice functions and resonance terms."""
