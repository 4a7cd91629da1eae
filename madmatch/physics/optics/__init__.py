"""Linear optics: the closed orbit, the lattice functions and their derivatives."""
