"""Draws the pictures of the docs from the examples: `python docs/pictures.py`."""

import io
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from madmatch.commands import COMMANDS
from madmatch.commands.match_plots import MatchPlots
from madmatch.report.terminal import Terminal
from madmatch.runtime.files import Files
from madmatch.runtime.interpreter import Interpreter

_FOLDER = Path(__file__).parent


def _run(example: str, folder: Path) -> MatchPlots:
    run = Interpreter(COMMANDS, Terminal(io.StringIO(), io.StringIO()), True, Files(folder))
    plots, deck = MatchPlots(run), _FOLDER.resolve().parent / "examples" / example
    run.files.note_deck(example, deck)
    run.run(deck.read_text(encoding="utf-8"), example)
    return plots


def draw(target: Path) -> None:
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _run("plot.madx", folder)
        _run("insertion.madx", folder).write("match.png")
        for path in folder.glob("*.png"):
            with Image.open(path) as picture:
                # A palette looks the same, at a third of the size.
                small = picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(target / path.name, optimize=True)


if __name__ == "__main__":
    draw(_FOLDER / "pictures")
