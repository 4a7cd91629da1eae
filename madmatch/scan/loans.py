"""Makes a run's own folder look like the working folder, for the sake of shell commands.

A program writes wherever a link leads, so what it may change has to be a copy: each file that the
command names, and the small files of each folder that it names or runs in. The rest are links.
"""

from __future__ import annotations

import glob
import os
import re
import shlex
import shutil
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

STORE_SUFFIX = ".runs"  # of the folder in which a scan keeps its work
_WORD = re.compile(r"""[^\s;&|<>()='"`]+""")
_MOST_COPIED = 4_000_000  # bytes of one folder, of the files that no command names


class _Loan(NamedTuple):
    lender: Path
    stamp: tuple[int, int, int] | None


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.lstat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class Loans:
    def __init__(self, own: Path) -> None:
        self._own = own
        self._loans: dict[Path, _Loan] = {}
        self._furnished: set[Path] = set()

    def was_lent(self, path: Path) -> bool:
        return path in self._loans

    def lender(self, path: Path) -> Path | None:
        """The shared file, if `path` still only stands in for one."""
        loan = self._loans.get(path)
        return loan.lender if loan and loan.stamp == _stamp(path) else None

    def prepare(
        self, line: str, shared: Path, twin: Path, removed: Container[Path]
    ) -> tuple[str, list[Path]]:
        """The command as it has to run in `twin`, and the shared files that it names."""
        self.make_folder(twin)
        self._furnish(twin, shared, removed)
        named: list[Path] = []
        for word in _WORD.findall(line):
            if os.path.isabs(word) or os.pardir in Path(word).parts:
                continue
            self._claim(twin, word, named)

        def anchored(word: re.Match[str]) -> str:
            """Above the run's own folder are only the other runs."""
            path = shared / word[0]
            if not word[0].startswith("../") or not (path.exists() or glob.glob(str(path))):
                return word[0]
            if path.is_file():
                named.append(path)
            return f"{shlex.quote(str(shared))}/{word[0]}"

        return _WORD.sub(anchored, line), named

    def _claim(self, twin: Path, word: str, named: list[Path]) -> None:
        """Turns the links to what `word` names, or would make, into copies."""
        places = [twin / found for found in sorted(glob.glob(word, root_dir=twin))]
        for path in places or [twin / word]:
            if not os.path.isdir(path.parent) or path == twin:
                continue
            self.make_folder(path.parent)
            lender = self.lender(path)
            if lender is not None and lender.is_file():
                named.append(lender)
                if path.is_symlink():
                    path.unlink()
                    self._lend(path, lender, copy=True)
            elif lender is not None and lender.is_dir() and not lender.is_symlink():
                self.make_folder(path)

    def make_folder(self, folder: Path) -> None:
        """A real one, in which nothing that is made ends up in a shared folder."""
        if folder == self._own:
            folder.mkdir(parents=True, exist_ok=True)
            return
        self.make_folder(folder.parent)
        if folder.is_symlink() and folder.is_dir():
            target = folder.resolve()
            folder.unlink()
            folder.mkdir()
            self._furnished.discard(folder)
            self._furnish(folder, target, ())
        folder.mkdir(exist_ok=True)

    def _furnish(self, twin: Path, shared: Path, removed: Container[Path]) -> None:
        if twin in self._furnished or not shared.is_dir():
            return
        self._furnished.add(twin)
        room = _MOST_COPIED
        for size, lender in sorted((_size(each), each) for each in shared.iterdir()):
            path = twin / lender.name
            if lender.suffix == STORE_SUFFIX or path in removed:
                continue
            if path.is_dir() and not path.is_symlink():
                self._furnish(path, lender, removed)  # the deck has written a file there
            elif not os.path.lexists(path):
                room -= size
                self._lend(path, lender, copy=room >= 0 and lender.is_file())

    def _lend(self, path: Path, lender: Path, copy: bool) -> None:
        # A file may be unreadable, or have gone since the folder was listed.
        with suppress(FileNotFoundError, PermissionError):
            if copy:
                shutil.copy2(lender, path)
            else:
                path.symlink_to(lender)
            self._loans[path] = _Loan(lender, _stamp(path))

    def take_back(self) -> None:
        for path in self._loans:
            if self.lender(path) is not None:
                path.unlink()


def _size(path: Path) -> int:
    try:
        return path.stat().st_size if path.is_file() else 0
    except OSError:
        return 0
