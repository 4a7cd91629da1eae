"""Takes a scan from its definition to its table."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cached_property
from pathlib import Path

from madmatch.errors import DeckError, Message
from madmatch.interpreter.files import Files
from madmatch.report.scan_display import ScanDisplay
from madmatch.scan.dispatch import Workers, dispatched, in_this_process
from madmatch.scan.journal import PREVIOUS, Journal, open_journal, remove_if_bare
from madmatch.scan.mirror import STORE_SUFFIX
from madmatch.scan.model import DIED, ERROR, NO_MATCH, Job, Outcome, Row, Scan
from madmatch.scan.pinning import warning_of_idle
from madmatch.scan.results import Results
from madmatch.scan.run_output import Notice
from madmatch.scan.unread_pins import readable_names, refuse_unreadable
from madmatch.source import decode
from madmatch.version import __version__

_ERRORS_SHOWN = 10  # different ones; the table has them all


class Runner:
    def __init__(self, scan: Scan, output: str | None, display: ScanDisplay) -> None:
        self._scan, self._output, self._display = scan, output, display
        stem = output or Path(scan.name).name.strip("<>")
        self.store = Path(os.path.realpath(scan.folder / f"{stem}{STORE_SUFFIX}"))
        self._told: set[str] = set()
        self._errors_shown = 0
        self._unread = set(scan.pinned_names)
        self._lost: dict[int, Row] = {}  # with their workers; not saved, so a resume tries again
        self.saved = 0

    def run(
        self,
        workers: Workers | None,
        resume: bool,
        deliver: Callable[[Results], None] = lambda _: None,
    ) -> Results:
        """Run the scan, and return its results. Raises `DeckError`.

        The scan counts as finished once `deliver` has had them.
        """
        is_spent = False
        try:
            with open_journal(self._scan, self.store, resume) as journal:
                self._announce(journal, resume)
                try:
                    self._run_the_rest(journal, workers)
                finally:
                    is_spent = not journal.rows and workers is None  # who might still write there
                results = self._conclude(journal, deliver)
                is_spent = True
        finally:
            if is_spent and self._output is None:
                remove_if_bare(self.store)
        self._warn_of_unread_pins(results.runs)
        return results

    def _conclude(self, journal: Journal, deliver: Callable[[Results], None]) -> Results:
        rows = journal.rows | self._lost
        results = Results(self._scan, [rows[number] for number in sorted(rows)])
        if self._output is not None:
            Files(self._scan.folder).write(self._output, results.table.lines(self._output))
        deliver(results)
        journal.finish()
        return results

    def _announce(self, journal: Journal, resume: bool) -> None:
        shown = os.path.relpath(self.store, self._scan.folder)
        if journal.replaced:
            self._display.note(
                f"this replaces a finished scan, which stays in '{os.path.join(shown, PREVIOUS)}' "
                "until this one has finished"
            )
        elif resume and not journal.rows:
            self._display.note(f"'{shown}' holds nothing to resume, so the scan starts afresh")

    def _run_the_rest(self, journal: Journal, workers: Workers | None) -> None:
        scan, self.saved = self._scan, len(journal.rows)
        for row in journal.rows.values():
            self._unread.difference_update(row.read)
        job = Job(
            "", __version__, scan.name, scan.folder, self.store,
            tuple(scan.collect), scan.seed, scan.strict, scan.safe,
        ).renewed()  # fmt: skip
        tasks = (scan.task(index) for index in range(scan.size) if index + 1 not in journal.rows)
        outcomes = dispatched(workers, job, tasks) if workers else in_this_process(job, tasks)
        failed = 0
        with self._display.progress(self.saved, scan.size), closing(outcomes):
            for outcome in outcomes:
                if outcome is not None:
                    self._take(outcome, journal)
                    failed += outcome.row.status == ERROR
                self._display.advance(self.saved + len(self._lost), failed)

    def _take(self, outcome: Outcome, journal: Journal) -> None:
        row = outcome.row
        journal.keep_files(outcome)
        if outcome.fatal is not None:
            raise DeckError(outcome.fatal)
        if row.error == DIED:
            self._lost[row.number] = row
            self._show(Notice.of(Message("error", DIED)), row)
            return
        self._unread.difference_update(row.read)
        if self._unread and row.status != ERROR:
            # At the first run, so that a typo does not cost a whole scan.
            refuse_unreadable(sorted(self._unread), self._readable)
        if row.status == NO_MATCH and self._scan.starts and not self._scan.grid.names:
            raise DeckError("the deck runs no match, so there is nothing to start")
        journal.save(outcome)
        self.saved += 1
        for notice in outcome.notices:
            self._show(notice, row)

    def _show(self, notice: Notice, row: Row) -> None:
        if notice.key in self._told:
            return
        self._told.add(notice.key)
        self._errors_shown += not notice.is_warning
        if notice.is_warning:
            self._display.warn(notice.lines)
        elif self._errors_shown <= _ERRORS_SHOWN:
            point = self._scan.grid.point((row.number - 1) // (self._scan.starts or 1))
            self._display.fail(notice.lines, row.number, point)

    @cached_property
    def _readable(self) -> set[str]:
        """The names that the deck could read.

        Both ends of the grid are tried, since a pin may decide which names a loop builds.
        """
        scan = self._scan
        ends = {0, scan.size - 1 if scan.grid.names else 0}
        text = decode(scan.deck)
        return set().union(
            *(readable_names(text, scan.name, scan.folder, scan.safe, scan.task(end).pins)
              for end in ends)
        )  # fmt: skip

    def _warn_of_unread_pins(self, runs: Iterable[Row]) -> None:
        if self._unread and any(row.status != ERROR for row in runs):
            for name in sorted(self._unread):
                self._display.warn(Notice.of(warning_of_idle(name, self._scan.strict)).lines)
