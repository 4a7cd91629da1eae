"""Times madmatch beside real MAD-X (cpymad), on a generated ring of the LHC's size or on decks."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import ring
from benchmarks.processes import madmatch, madx, side_by_side
from madmatch.tuning import tune_process

_SMALL_DECK = Path(__file__).parent.parent / "examples" / "ring.madx"


def _compare(title: str, deck: Path, repeat: int, strict: bool = True) -> None:
    ours, theirs = side_by_side([madmatch(deck, strict), madx(deck)], deck.parent, repeat)
    print(
        f"{title:34} madmatch {ours.seconds:6.2f} s {ours.megabytes:4.0f} MB   "
        f"MAD-X {theirs.seconds:7.2f} s {theirs.megabytes:4.0f} MB   "
        f"{theirs.seconds / ours.seconds:5.1f}× as fast"
    )


def _whole_runs(scratch: Path, repeat: int) -> None:
    for title, work in ring.WORK.items():
        scratch.write_text(ring.ring() + work)
        _compare(title, scratch, repeat)
    _compare("small deck", _SMALL_DECK, 5 * repeat)
    commands = [madmatch(_SMALL_DECK), [sys.executable, "-c", "import numpy"]]
    ours, numpy = side_by_side(commands, _SMALL_DECK.parent, 5 * repeat)
    print(f"{'small deck':34} {ours.seconds / numpy.seconds:.2f}× the time of importing numpy")


def _growth(scratch: Path, repeat: int) -> None:
    work = ring.WORK["tunes and chromaticities"]
    pairs = {
        "ring 10 times the size": (ring.ring() + work, ring.ring(10) + work),
        "1,000 matches against 100": [ring.ring() + ring.repeated_matches(n) for n in (100, 1000)],
    }
    for title, decks in pairs.items():
        costs = []
        for deck in decks:
            scratch.write_text(deck)
            costs += side_by_side([madmatch(scratch)], scratch.parent, repeat)
        small, large = costs
        print(
            f"{title:34} {large.seconds / small.seconds:.1f}× the time, "
            f"{large.megabytes / small.megabytes:.2f}× the memory"
        )


def _steps() -> None:
    from benchmarks import steps  # after the process has been tuned

    lattice = ring.ring()
    twiss, theirs = steps.twiss_after_a_knob(lattice, "kqf")
    print(
        f"{'twiss after a knob':34} madmatch {1e3 * twiss:.1f} ms   "
        f"MAD-X {1e3 * theirs:.0f} ms   {theirs / twiss:.1f}× as fast"
    )
    few, tunes = ["kqf", "kqd"], "global, q1=50, q2=50;"
    many = [*few, *ring.SECTOR_TRIMS, *ring.SEXTUPOLE_FAMILIES]
    for title, constraints in (("tunes", tunes), ("also dq", f"{tunes} global, dq1=2, dq2=2;")):
        for variables in (few, many):
            cost = steps.jacobian(lattice, variables, constraints) / twiss
            print(f"{f'Jacobian, {title}, {len(variables)} variables':34} {cost:.1f} twiss")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("decks", nargs="*", type=Path, help="each runs in its own folder")
    parser.add_argument("--repeat", type=int, default=1, help="take the fastest of this many runs")
    options = parser.parse_args()
    if options.repeat < 1:
        parser.error("--repeat must be at least 1")
    for deck in options.decks:
        if not deck.is_file():
            parser.error(f"there is no file '{deck}'")
        _compare(deck.name, deck.resolve(), options.repeat, strict=False)
    if not options.decks:
        with tempfile.TemporaryDirectory() as folder:
            _whole_runs(Path(folder, "ring.madx"), options.repeat)
            _growth(Path(folder, "ring.madx"), options.repeat)
        tune_process()
        _steps()


if __name__ == "__main__":
    main()
