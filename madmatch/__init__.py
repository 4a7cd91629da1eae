"""madmatch runs MAD-X matching decks with its own optics."""

__version__ = "0.1.0"
