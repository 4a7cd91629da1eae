"""A deck's files, relative to its own working folder."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from madmatch.errors import DeckError, Skipped
from madmatch.syntax.source import decode


class FileError(DeckError):
    """The system refused an operation on a file."""


class NotWritten(FileError, Skipped):
    """Output is lost, but no number is changed."""


@contextmanager
def explained(action: str, name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        fault = NotWritten if action == "write" else FileError
        raise fault(f"cannot {action} '{name}': {reason[:1].lower()}{reason[1:]}") from None


class Files:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, name: str) -> Path:
        return self.folder / name

    def read(self, name: str) -> str:
        with explained("read", name):
            return decode(self.path(name).read_bytes())

    def write(self, name: str, lines: Iterable[str]) -> None:
        """An existing file is replaced only once the new one is complete."""
        with explained("write", name):
            target = self.path(name)
            if target.exists() and not target.is_file():
                _write_lines(target, lines)
                return
            target = target.resolve()
            draft = target.with_name(f".madmatch-{os.getpid()}-{id(self):x}")
            try:
                _write_lines(draft, lines)
                with suppress(FileNotFoundError):
                    draft.chmod(target.stat().st_mode)
                draft.replace(target)
            finally:
                with suppress(OSError):
                    draft.unlink()


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(f"{line}\n" for line in lines)
