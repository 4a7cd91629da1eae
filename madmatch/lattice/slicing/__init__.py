"""The slicing of thick elements into thin ones, as `makethin` does it."""
