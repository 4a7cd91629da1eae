"""The version of madmatch. It has its own module so that reading it makes no import circle."""

__version__ = "0.1.0"
