"""The files of one run of a scan: it reads those that all share, and changes only its own."""

from __future__ import annotations

import glob
import os
import re
import shlex
import shutil
from functools import partial
from pathlib import Path

from madmatch.interpreter.files import FileError, Files, shell_status
from madmatch.scan.mirror import Mirror
from madmatch.scan.model import digest
from madmatch.source import Source
from madmatch.syntax.reader import Block

PRINTED = "printed.txt"
_OUTSIDE = "_outside"  # holds what the deck writes beyond the working folder, by its whole path
_SHELL_WORD = re.compile(r"""(?P<redirection>>>?\s*["']?)?(?P<word>[^\s;&|<>()='"`]+)""")
_UNQUOTED = re.compile(r"""(?:[^'"\\]|\\.|'[^']*'|"(?:[^"\\]|\\.)*")*""")  # leaves no quote open
_ON_LINKS = re.compile(r"\b(?:ln|rm|unlink)\s")  # commands that act on a link, not on its target
_NOT_FOUND = re.compile(rb"No such file|can't cd to")  # as programs and shells complain


class ParseCache:
    """A worker's parsed files. Each task reads them anew, but parses only what has changed."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[str, str], Block] = {}

    def parsed(self, path: str, name: str, text: str) -> Block:
        """Return the parsed file, from the cache if unchanged. Messages call it `name`."""
        block = self._blocks.get((path, name))
        if block is None or block.source.shown != text:
            block = self._blocks[path, name] = Block(Source.of(name, text), keep=True)
        return block


class RunFiles(Files):
    """A run's files: the folder `own` overlays the working folder, whose paths the deck uses."""

    def __init__(self, folder: Path, safe: bool, own: Path, parse_cache: ParseCache) -> None:
        super().__init__(folder, safe)
        self._root, self._own, self._parse_cache = folder, own, parse_cache
        self._mirror = Mirror(own)
        self._last_input: str | None = None  # the shared file that was just read
        self.inputs: dict[str, str | None] = {}

    def _own_path(self, shared: Path) -> Path:
        """Map a shared path to its place in the run's own folder."""
        path = Path(os.path.normpath(shared))
        if path.is_relative_to(self._own):
            return path
        if path.is_relative_to(self._root):
            return self._own / path.relative_to(self._root)
        return self._own.joinpath(_OUTSIDE, *path.parts[1:])

    def path(self, name: str) -> Path:
        shared = self.folder / name
        own_path = self._own_path(shared)
        if self._mirror.original(own_path) is None and (
            os.path.lexists(own_path) or own_path in self._mirror.known_paths
        ):
            return own_path
        return shared

    def change_folder(self, name: str) -> None:
        shared = self.folder / name
        os.stat(os.path.join(shared if shared.is_dir() else self._own_path(shared), os.curdir))
        self.folder = shared.resolve()

    def find(self, name: str, caller: str) -> tuple[str, Path]:
        shown, path = super().find(name, caller)
        if path != (first_choice := self.path(name)):
            self._note_input(first_choice, None)  # if it appeared, it would be read instead
        return shown, path

    def note_deck(self, name: str, path: Path) -> None:
        super().note_deck(name, self.folder / name if path.is_relative_to(self._own) else path)

    def bytes_of(self, name: str, path: Path) -> bytes:
        try:
            data = super().bytes_of(name, path)
        except FileError:
            self._note_input(path, None)
            raise
        self._note_input(path, data)
        return data

    def _note_input(self, path: Path, data: bytes | None) -> None:
        self._last_input = None
        if path.is_relative_to(self._own):
            path = Path(os.path.realpath(path))
            path = self._mirror.original(path) or path
        if path.is_relative_to(self._own) or (os.path.exists(path) and not path.is_file()):
            return
        key = str(path.relative_to(self._root) if path.is_relative_to(self._root) else path)
        if key not in self.inputs:
            self.inputs[key] = None if data is None else digest(data)
        self._last_input = key

    def parsed(self, name: str, text: str) -> Block:
        if self._last_input is None:  # the run's own, which no other run will call
            return super().parsed(name, text)
        return self._parse_cache.parsed(self._last_input, name, text)

    def changeable(self, name: str, in_place: bool = False, removing: bool = False) -> Path:
        shared = super().changeable(name, in_place, removing)
        own_path, present = self._own_path(shared), self.path(name)
        if shared.exists() and not (shared.is_file() or shared.is_dir() or removing):
            return shared  # a device, such as /dev/null
        if shared.parent.is_dir() or own_path.parent.is_dir():
            self._mirror.make_folder(own_path.parent)
        if present.is_dir() and not removing:
            self._mirror.make_folder(own_path)  # so that writing fails as it would without a scan
        elif present == shared or own_path.is_symlink() or self._mirror.original(own_path):
            origin = present.resolve()
            own_path.unlink(missing_ok=True)
            if (in_place or removing) and origin.is_file():
                shutil.copyfile(origin, own_path)
        if removing:
            self._mirror.known_paths.add(own_path)
        return own_path

    def run_shell(self, line: str) -> int:
        """Run a shell command in the run's own folder.

        A failure may be the scan's doing, so it is an error, which `option, -warn` does not hide.
        """
        here = self._own_path(self.folder)
        self._mirror.populate(here, self.folder)
        line = _SHELL_WORD.sub(partial(self._for_shell, here), line)
        with (self._own / PRINTED).open("a+b") as output:
            start = output.tell()
            status = shell_status(line, here, output)
            output.seek(start)
            # A script goes on after a step has failed, and has the status of its last.
            if not (status or any(map(_NOT_FOUND.search, output))):
                return 0
        fault = f"ended with status {status}" if status else "did not find a file"
        raise FileError(
            f"the shell command {fault}; it ran in the run's own folder, where '..' leads "
            f"elsewhere than in a single run, and its output is in {PRINTED} there"
        )

    def _for_shell(self, here: Path, found: re.Match[str]) -> str:
        """Rewrite a word of a shell command, which may name a file, for the run's own folder."""
        redirection, word = found["redirection"] or "", found["word"]
        redirected = bool(redirection) and bool(_UNQUOTED.fullmatch(found.string, 0, found.start()))
        overwritten = redirected and redirection.count(">") == 1
        shared = self.folder / word
        if not (os.path.isabs(word) or os.pardir in Path(word).parts):
            keep_links = _ON_LINKS.search(found.string) is not None and not word.endswith("/")
            for original in self._mirror.copy_named(here, word, keep_links):
                if not overwritten:
                    self._note_input(original, original.read_bytes())
            return found[0]
        if redirected and "$" not in word and not word.startswith(("/dev/", "/proc/")):
            own = self.changeable(word, in_place=not overwritten)
        elif os.path.isfile(self._own_path(shared)) and not self._mirror.original(
            self._own_path(shared)
        ):
            own = self._own_path(shared)
        elif word.startswith("../") and glob.glob(word, root_dir=self.folder):
            if shared.is_file():
                self._note_input(shared, shared.read_bytes())
            return f"{redirection}{shlex.quote(str(self.folder))}/{word}"
        else:
            return found[0]
        return redirection + os.path.join(os.curdir, os.path.relpath(own, here))

    def tidy(self) -> None:
        """Remove all from the run's folder that the run has not made."""
        self._mirror.remove_unchanged()
        if (printed := self._own / PRINTED).is_file() and not printed.stat().st_size:
            printed.unlink()
        for folder, _, _ in os.walk(self._own, topdown=False):
            if not os.listdir(folder):
                os.rmdir(folder)
