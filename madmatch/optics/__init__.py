"""Linear optics from arrays of element parameters. It knows nothing of decks."""
