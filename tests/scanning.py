"""Runs the command line on a deck in a folder, and reads the tables of scans."""

import subprocess
import sys
from pathlib import Path

import tfs

from madmatch import run_scan

EXAMPLES = Path(__file__).parent.parent / "examples" / "scan"
COMMAND = [sys.executable, "-m", "madmatch", "deck.madx"]
ROOT_OF_A = """a = 2; x = 1;
match, use_macro; vary, name=x, lower=0, upper=9; constraint, expr = x^2 = a;
lmdif, tolerance=1e-20; endmatch;
"""


class Folder:
    def __init__(self, path):
        self.path = path

    def __truediv__(self, name):
        return self.path / name

    def deck(self, text):
        (self / "deck.madx").write_text(text)
        return self

    def madmatch(self, *options, **keywords):
        done = subprocess.run(
            [*COMMAND, *options],
            cwd=self.path,
            capture_output=True,
            text=True,
            timeout=300,
            **keywords,
        )
        assert "Traceback" not in done.stderr
        return done

    def table(self, name="out.tfs"):
        return tfs.read(self / name)

    def scan(self, **keywords):
        """In this process."""
        return run_scan("deck.madx", folder=self.path, **keywords)
