"""A deck's files, relative to its own working folder."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO

from madmatch.errors import DeckError, Skipped
from madmatch.source import Source, decode
from madmatch.syntax.reader import Block

_LONGEST_KEPT = 200_000  # characters of a file that stays parsed, since loops call the same ones
_DEVICE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.ESTALE)


class FileError(DeckError):
    """The system refused an operation on a file."""


class NotWritten(FileError, Skipped):
    """A file cannot be created where the deck wants it, after which MAD-X goes on."""


@contextmanager
def explained(action: str, name: str, fault: type[FileError] = FileError) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise
    except (OSError, ValueError, RuntimeError) as error:  # a loop of links is a RuntimeError
        if fault is NotWritten and getattr(error, "errno", None) in _DEVICE_FAULTS:
            fault = FileError  # a batch job must not end well with its output cut short
        reason = getattr(error, "strerror", None) or str(error)
        raise fault(f"cannot {action} '{name}': {reason[:1].lower()}{reason[1:]}") from None


@lru_cache(64)
def _parsed(name: str, text: str) -> Block:
    return Block(Source.of(name, text))


class Files:
    def __init__(self, folder: Path, safe: bool = False) -> None:
        """Count paths from `folder`. If `safe`, nothing outside it may be changed."""
        self.folder = folder
        self.confined_to = folder.resolve() if safe else None
        self.unwritten: dict[Path, str] = {}  # and the skipped command that would write each
        self._homes: dict[str, Path] = {}  # the folder of each deck that was read, by its name

    def path(self, name: str) -> Path:
        return self.folder / name

    def change_folder(self, name: str) -> None:
        folder = self.path(name).resolve()
        os.stat(os.path.join(folder, os.curdir))
        self.folder = folder

    def changeable(self, name: str, in_place: bool = False, removing: bool = False) -> Path:
        """Return the path of a file to write or remove, unless `--safe` forbids that."""
        path = self.folder / name
        if self.confined_to is None or (name == os.devnull and not removing):
            return path
        # A link can be in the folder and lead out, or be outside and lead in.
        places = path.resolve(), path.parent.resolve()
        if not all(place.is_relative_to(self.confined_to) for place in places):
            raise DeckError(
                f"--safe forbids changing '{name}', which is outside the working folder"
            )
        if path.exists() and (not path.is_file() or (in_place and path.stat().st_nlink > 1)):
            raise DeckError(
                f"--safe forbids changing '{name}', which is no ordinary file of its own"
            )
        return path

    def find(self, name: str, caller: str) -> tuple[str, Path]:
        """Look in the working folder, then beside `caller`. Return a name to show, and the path."""
        with explained("read", name):
            beside = self.path(os.path.join(self._homes.get(caller, ""), name))
            if self.path(name).exists() or not beside.exists():
                return name, self.path(name)
        return os.path.normpath(os.path.join(os.path.dirname(caller), name)), beside

    def note_deck(self, name: str, path: Path) -> None:
        self._homes[name] = path.absolute().parent

    def read(self, name: str, caller: str = "") -> tuple[str, str]:
        """Return a file's name as messages show it, and its text."""
        shown, path = self.find(name, caller)
        self.note_deck(shown, path)
        return shown, decode(self.bytes_of(name, path))

    def parsed(self, name: str, text: str) -> Block:
        """Return the statements of a text from `read`. A short one is parsed only once."""
        return _parsed(name, text) if len(text) <= _LONGEST_KEPT else Block(Source.of(name, text))

    def bytes_of(self, name: str, path: Path) -> bytes:
        with explained("read", name):
            if self.confined_to is not None and path.exists() and not path.is_file():
                raise FileError(f"--safe forbids reading '{name}', which is no ordinary file")
            return path.read_bytes()

    def write(self, name: str, lines: Iterable[str]) -> None:
        with (
            self.replacing(name) as path,
            path.open("w", encoding="utf-8", errors="replace") as file,
        ):
            file.writelines(f"{line}\n" for line in lines)

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """Yield a path to write to. An old file is replaced only once the new one is complete."""
        with explained("write", name, NotWritten):
            target = self.changeable(name)
            if target.exists() and not target.is_file():
                yield target
                return
            target = target.resolve()
            draft = target.with_name(f".madmatch-{os.urandom(8).hex()}")
            try:
                yield draft
                with suppress(FileNotFoundError):
                    draft.chmod(target.stat().st_mode)
                draft.replace(target)
                self.unwritten.pop(self.path(name), None)
            finally:
                with suppress(OSError):
                    draft.unlink()

    def run_shell(self, line: str) -> int:
        """Run a shell command in the working folder, and return its exit status."""
        return shell_status(line, self.folder)


def shell_status(line: str, folder: Path, output: IO[bytes] | None = None) -> int:
    import subprocess

    return subprocess.call(line, shell=True, cwd=folder, stdout=output, stderr=output)
