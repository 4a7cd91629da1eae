"""Beam physics on arrays of element parameters. It knows nothing of decks."""
