"""All that a deck has defined, and the means to put it back as it was."""
