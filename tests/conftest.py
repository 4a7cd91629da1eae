"""Runs decks in madmatch and in real MAD-X, each in a folder of its own."""

import io
import re
from contextlib import chdir

import numpy as np
import pytest
from cpymad.madx import Madx
from hypothesis import settings

from madmatch.interpreter.executor import Interpreter
from madmatch.modules import COMMANDS
from madmatch.modules.match.commands import finished_matches
from madmatch.report.terminal import Terminal

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


class Run:
    """A deck that madmatch has run. `run["k"]` is a variable."""

    def __init__(self, deck, strict=False):
        self._out, self._err = io.StringIO(), io.StringIO()
        self.interpreter = Interpreter(COMMANDS, Terminal(self._out, self._err), strict)
        self.more(deck)

    def more(self, deck):
        self.interpreter.run(deck, "deck")
        return self

    def __getitem__(self, name):
        return self.interpreter.variable_values()[name]

    def column(self, name, table="twiss"):
        return self.interpreter.state.tables[table].column(name)

    @property
    def printed(self):
        return self._out.getvalue()

    @property
    def warnings(self):
        return self._err.getvalue()

    @property
    def match(self):
        return finished_matches(self.interpreter)[-1]


class Pair:
    """madmatch and MAD-X side by side."""

    def __init__(self, root):
        self.our_folder, self.their_folder = root / "madmatch", root / "madx"
        self.our_folder.mkdir()
        self.their_folder.mkdir()
        self._log = root / "madx.log"
        with self._log.open("w") as log:
            self.madx = Madx(stdout=log, cwd=self.their_folder)
        with chdir(self.our_folder):
            self.ours = Run("")

    def write(self, name, text):
        for folder in (self.our_folder, self.their_folder):
            (folder / name).write_text(text)

    def run(self, deck):
        self.ours.more(deck)
        self.ask_madx(deck)
        return self

    def ask_madx(self, deck):
        (self.their_folder / "deck.madx").write_text(f"option, -echo, -info;\n{deck}\n")
        self.madx.input('call, file="deck.madx";')

    def assert_same_variables(self, deck, rel=1e-10):
        """Those whose names start with `got`."""
        self.run(deck)
        theirs = {
            name: self.madx.globals[name] for name in self.madx.globals if name.startswith("got")
        }
        assert theirs
        assert {name: self.ours[name] for name in theirs} == pytest.approx(
            theirs, rel=rel, abs=1e-13
        )

    def assert_same_columns(self, names, rel=1e-9, floor=1e-12, table="twiss"):
        """Within `rel` of each column's peak."""
        for name in names.split():
            ours, theirs = self.ours.column(name, table), self.madx.table[table][name]
            if isinstance(ours, list):
                assert ours == [re.sub(r":\d+$", "", text) for text in theirs], name
            else:
                limit = rel * np.abs(theirs).max() + floor
                np.testing.assert_allclose(ours, theirs, rtol=0, atol=limit, err_msg=name)


@pytest.fixture
def pair(tmp_path):
    both = Pair(tmp_path)
    yield both
    both.madx.quit()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Run
