"""From the bytes of a deck to its statements."""
