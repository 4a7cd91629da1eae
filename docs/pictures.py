"""Draws the pictures of the docs from the examples: `python docs/pictures.py`."""

import io
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import Files
from madmatch.modules import COMMANDS
from madmatch.modules.plot.matches import MatchPlots
from madmatch.report.terminal import Terminal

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
