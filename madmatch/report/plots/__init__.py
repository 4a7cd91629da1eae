"""Pictures. matplotlib is slow to load, so import a module that draws only when it is needed.

`content`, `scales`, `magnets`, `layout` and `draft` do without it.
"""

from __future__ import annotations

from pathlib import PurePath

from madmatch.errors import DeckError


def picture_format(name: str) -> str | None:
    """Return the format that the file's extension names, or None if madmatch cannot draw it."""
    extension = PurePath(name).suffix[1:].lower()
    return extension if extension in ("png", "svg", "pdf") else None


def check_picture_name(name: str) -> None:
    """Raise `DeckError` unless the name ends in a format that madmatch can draw."""
    if picture_format(name) is None:
        raise DeckError(f"cannot draw '{name}': its name must end in .png, .svg or .pdf")
