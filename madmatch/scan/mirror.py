"""Makes a run's own folder look like the working folder, for the sake of shell commands.

A program writes wherever a link leads, so what it may change has to be a copy: each file that the
command names, and the small files of each folder that it names or runs in. The rest are links.
"""

from __future__ import annotations

import glob
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

STORE_SUFFIX = ".runs"  # of the folder in which a scan keeps its work
_MOST_COPIED = 4_000_000  # bytes of one folder, of the files that no command names


class _Entry(NamedTuple):
    original: Path
    stamp: tuple[int, int, int] | None


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.lstat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class Mirror:
    """The copies and links of shared files in a run's own folder."""

    def __init__(self, own: Path) -> None:
        self._own = own
        self._entries: dict[Path, _Entry] = {}
        self._populated: set[Path] = set()
        self.known_paths: set[Path] = set()  # if one of these is missing, the run has removed it

    def original(self, path: Path) -> Path | None:
        """Return the shared file that `path` mirrors, or None if the run has made or changed it."""
        entry = self._entries.get(path)
        return entry.original if entry and entry.stamp == _stamp(path) else None

    def copy_named(self, here: Path, word: str, keep_links: bool) -> list[Path]:
        """Turn the links to what `word` names into copies, and return the files that it names.

        With `keep_links`, what is a link to a folder in the working folder too stays one.
        """
        named = []
        for path in [here / each for each in glob.glob(word, root_dir=here)] or [here / word]:
            if not os.path.isdir(path.parent) or path == here:
                continue
            self.make_folder(path.parent)
            if (original := self.original(path)) is None:
                continue
            if original.is_file():
                named.append(original)
                if path.is_symlink():
                    path.unlink()
                    self._add(path, original, copy=True)
            elif original.is_dir() and not (keep_links and original.is_symlink()):
                self.make_folder(path)
        return named

    def make_folder(self, folder: Path) -> None:
        """Make a real folder, not a link, so that nothing made in it ends up in a shared one."""
        if folder == self._own:
            folder.mkdir(parents=True, exist_ok=True)
            return
        self.make_folder(folder.parent)
        if folder.is_symlink() and folder.is_dir():
            target = folder.resolve()
            folder.unlink()
            folder.mkdir()
            self._populated.discard(folder)
            self.populate(folder, target)
        folder.mkdir(exist_ok=True)

    def populate(self, own_path: Path, shared: Path) -> None:
        """Copy or link each entry of `shared` that the run has not replaced or removed."""
        self.make_folder(own_path)
        if own_path in self._populated or not shared.is_dir():
            return
        self._populated.add(own_path)
        room = _MOST_COPIED
        for size, original in sorted((_size(each), each) for each in shared.iterdir()):
            path = own_path / original.name
            if original.suffix == STORE_SUFFIX or path in self.known_paths:
                continue
            if path.is_dir() and not path.is_symlink():
                self.populate(path, original)  # the deck has written a file there
            elif not os.path.lexists(path):
                room -= size
                self._add(path, original, copy=room >= 0 and original.is_file())

    def _add(self, path: Path, original: Path, copy: bool) -> None:
        # A file may be unreadable, or have gone since the folder was listed.
        with suppress(FileNotFoundError, PermissionError):
            if copy:
                shutil.copy2(original, path)
            else:
                path.symlink_to(original)
            self._entries[path] = _Entry(original, _stamp(path))
            self.known_paths.add(path)

    def remove_unchanged(self) -> None:
        for path in self._entries:
            if self.original(path) is not None:
                path.unlink()


def _size(path: Path) -> int:
    try:
        return path.stat().st_size if path.is_file() else 0
    except OSError:
        return 0
