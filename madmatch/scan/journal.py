"""A scan's folder, and the journal in it to which each finished run adds a line."""

from __future__ import annotations

import errno
import json
import os
import re
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from madmatch.errors import DeckError
from madmatch.interpreter.files import explained
from madmatch.scan.model import ERROR, Outcome, Row, Scan, digest
from madmatch.tables.formats import counted

FORMAT_VERSION = 1
DECK_COPY, _JOURNAL, PREVIOUS = "deck.madx", "journal.jsonl", "previous"
_ATTEMPT = re.compile(r"\d+\.[0-9a-f]{16}")
_SYNC_INTERVAL = 5.0  # seconds of work that a power cut may take
_DIFFERENCES = {
    "version": "the version of madmatch has",
    "deck": "the deck has",
    "points": "the points have",
    "pins": "the pins have",
    "collect": "the collected expressions have",
    "starts": "the number of starts has",
    "seed": "the seed has",
    "strict": "--strict has",
    "safe": "--safe has",
}


def run_folder(store: Path, number: int) -> Path:
    return store / f"{number:04}"


def attempt_folder(store: Path, number: int, token: str) -> Path:
    """Return the folder in which a run works, until the scan has taken its outcome.

    An attempt that was given up may still be running on a cluster, so no two share a folder.
    """
    return store / f"{number:04}.{token}"


class Journal:
    def __init__(self, scan: Scan, store: Path, file: IO[bytes]) -> None:
        self._scan, self._store, self._file = scan, store, file
        self._shown = os.path.relpath(store, scan.folder)
        self._synced = time.monotonic()
        self._inputs: dict[str, str | None] = {}
        self.rows: dict[int, Row] = {}  # by their numbers
        self.replaced = False  # an earlier scan, which had finished

    def _entries(self) -> Iterator[tuple[dict[str, Any], int]]:
        """Yield each entry with the offset of its end, up to a line that a crash has cut short."""
        self._file.seek(0)
        end = 0
        for line in self._file:
            try:
                entry = json.loads(line)
            except ValueError:
                return
            if not (isinstance(entry, dict) and line.endswith(b"\n")):
                return
            end += len(line)
            yield entry, end

    def begin(self, resume: bool) -> None:
        entries = list(self._entries())
        runs = len({entry["row"]["number"] for entry, _ in entries if "row" in entry})
        afresh = f"to start afresh, delete the folder '{self._shown}'"
        if entries and entries[0][0].get("format") != FORMAT_VERSION:
            text = f"'{self._shown}' is in a format that this madmatch does not know"
            raise DeckError(text, hint=afresh)
        if runs and resume:
            if change := self._load(entries):
                text = f"cannot resume: {change} changed since the scan began"
                raise DeckError(text, hint=afresh)
        elif runs and "finished" not in entries[-1][0]:
            raise DeckError(
                f"'{self._shown}' holds {counted(runs, 'run')} of an unfinished scan",
                hint=f"to go on with it, add --resume; {afresh}",
            )
        else:
            if runs:
                self._set_aside()
            for path in self._store.iterdir():
                if path.name.isdecimal():
                    shutil.rmtree(path)
            self._file.truncate(0)
            self._add({"format": FORMAT_VERSION, **self._scan.identity()})
        self._remove_attempts()
        (self._store / DECK_COPY).write_bytes(self._scan.deck)

    def _remove_attempts(self) -> None:
        for path in self._store.iterdir():
            if _ATTEMPT.fullmatch(path.name):
                shutil.rmtree(path, ignore_errors=True)

    def keep_files(self, outcome: Outcome) -> None:
        """Make the folder of this attempt that of its run."""
        folder = run_folder(self._store, outcome.row.number)
        attempt = attempt_folder(self._store, outcome.row.number, outcome.token)
        shutil.rmtree(folder, ignore_errors=True)  # of an attempt that failed
        with explained("write", os.path.join(self._shown, folder.name)):
            if attempt.is_dir() and any(attempt.iterdir()):
                attempt.rename(folder)

    def _set_aside(self) -> None:
        """Move the last scan to a subfolder, so that a mistyped command does not destroy it."""
        previous = self._store / PREVIOUS
        shutil.rmtree(previous, ignore_errors=True)
        previous.mkdir()
        self._file.seek(0)  # to open the journal again would lift its lock
        (previous / _JOURNAL).write_bytes(self._file.read())
        for path in list(self._store.iterdir()):
            if path.name.isdecimal() or path.name == DECK_COPY:
                path.rename(previous / path.name)
        self.replaced = True

    def _load(self, entries: list[tuple[dict[str, Any], int]]) -> str | None:
        """Load the saved runs. If the scan has changed since, return what has changed instead."""
        for key, value in self._scan.identity().items():
            if entries[0][0].get(key) != value:
                return _DIFFERENCES[key]
        # The runs that failed are tried again, since their cause may have been mended.
        saved = [each for each, _ in entries if "row" in each and each["row"]["status"] != ERROR]
        for entry in saved:
            self._inputs |= entry["inputs"]
        for name, known in self._inputs.items():
            if _digest_of(self._scan.folder / name) != known:
                return f"'{name}' has"
        self.rows = {entry["row"]["number"]: Row(**entry["row"]) for entry in saved}
        self._file.truncate(entries[-1][1])
        return None

    def save(self, outcome: Outcome) -> None:
        for name, found in outcome.inputs.items():
            if self._inputs.get(name, found) != found:
                raise DeckError(
                    f"'{name}' has changed during the scan, so its runs would not be comparable",
                    hint="restore it and add --resume; does a shell command write it?",
                )
        new = {name: found for name, found in outcome.inputs.items() if name not in self._inputs}
        if outcome.row.status == ERROR:
            new = {}  # no result depends on them
        self._add({"row": outcome.row._asdict(), "inputs": new})
        self._inputs |= new
        self.rows[outcome.row.number] = outcome.row

    def finish(self) -> None:
        """Mark the scan finished once its table is safe. Another scan may then take the folder."""
        self._add({"finished": True})
        self._remove_attempts()
        shutil.rmtree(self._store / PREVIOUS, ignore_errors=True)

    def _add(self, entry: Mapping[str, object]) -> None:
        with explained("write", os.path.join(self._shown, _JOURNAL)):
            self._file.write(json.dumps(entry).encode() + b"\n")
            self._file.flush()
            if time.monotonic() - self._synced > _SYNC_INTERVAL:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()


def _digest_of(path: Path) -> str | None:
    try:
        return digest(path.read_bytes())
    except OSError:
        return None


@contextmanager
def open_journal(scan: Scan, store: Path, resume: bool) -> Iterator[Journal]:
    shown = os.path.relpath(store, scan.folder)
    with explained("write", shown):
        store.mkdir(exist_ok=True)
        if not (store / _JOURNAL).exists() and any(store.iterdir()):
            text = f"the scan needs the folder '{shown}', which holds other files"
            raise DeckError(text, hint="move it, or choose another --output")
        file = (store / _JOURNAL).open("a+b")
    try:
        _lock(file, shown)
        journal = Journal(scan, store, file)
        with explained("write", shown):
            journal.begin(resume)
        yield journal
    finally:
        with suppress(OSError):  # a write that failed has been reported, and would fail again
            file.close()


def remove_if_bare(store: Path) -> None:
    """Delete the scan's folder, unless it holds more than the scan's own bookkeeping."""
    with suppress(OSError):
        if set(os.listdir(store)) <= {DECK_COPY, _JOURNAL}:
            shutil.rmtree(store)


def _lock(file: IO[bytes], shown: str) -> None:
    """Lock the journal against other scans.

    The system lifts this kind of lock when its process dies, and workers do not inherit it.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # and not a file system without locks
                text = f"another scan is running in '{shown}'"
                raise DeckError(text, hint="choose another --output") from None
