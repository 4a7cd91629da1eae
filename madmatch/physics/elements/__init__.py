"""The elements, one to a file.

A file gives its map as an `ElementModel` (see `model.py`), and declares its MAD-X types in `TYPES`,
a tuple of `ElementType` (see `declaration.py`). Nothing else needs to change for a new element.
"""
