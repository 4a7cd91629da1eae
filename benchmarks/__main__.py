"""Times madmatch beside real MAD-X (cpymad), on a generated ring of the LHC's size or on decks."""

import argparse
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from statistics import geometric_mean

from benchmarks import lhc, ring, small
from benchmarks.processes import madmatch, madx, side_by_side
from madmatch.process_settings import tune_process

_SMALL_DECK = Path(__file__).parent.parent / "examples" / "ring.madx"


def _compare(title: str, deck: Path, repeat: int, strict: bool = True) -> tuple[float, float]:
    ours, theirs = side_by_side([madmatch(deck, strict), madx(deck)], deck.parent, repeat)
    print(
        f"{title:34} madmatch {ours.seconds:6.2f} s {ours.megabytes:4.0f} MB   "
        f"MAD-X {theirs.seconds:7.2f} s {theirs.megabytes:4.0f} MB   "
        f"{theirs.seconds / ours.seconds:5.1f}× as fast",
        flush=True,
    )
    return ours.seconds, theirs.seconds


def _summarise(times: list[tuple[float, float]]) -> None:
    ratios, behind = [b / a for a, b in times], max(a - b for a, b in times)
    print(
        f"{f'{len(times)} decks':34} geometric mean {geometric_mean(ratios):.1f}×, "
        f"slowest {min(ratios):.1f}×, at most {max(behind, 0):.2f} s behind MAD-X"
    )


def _whole_runs(scratch: Path, repeat: int) -> None:
    for title, work in ring.WORK.items():
        scratch.write_text(ring.ring() + work)
        _compare(title, scratch, repeat)
    for title, deck in small.WORK.items():
        scratch.write_text(deck)
        _compare(title, scratch, repeat)
    scratch.write_text(small.LONG_LINE)
    (cost,) = side_by_side([madmatch(scratch)], scratch.parent, repeat)
    title = "a line of 4.9 million elements"
    print(f"{title:34} madmatch {cost.seconds:6.2f} s {cost.megabytes:4.0f} MB", flush=True)
    _compare("small deck", _SMALL_DECK, 5 * repeat)
    commands = [madmatch(_SMALL_DECK), [sys.executable, "-c", "import numpy"]]
    ours, numpy = side_by_side(commands, _SMALL_DECK.parent, 5 * repeat)
    print(f"{'small deck':34} {ours.seconds / numpy.seconds:.2f}× the time of importing numpy")


def _lhc(files: Path, repeat: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(folder, "lhc.madx")
        for title, work in lhc.work(files).items():
            deck.write_text(lhc.ring(files) + work)
            _compare(title, deck, repeat)
    tune_process()
    _twiss(lhc.ring(files), lhc.TUNE_KNOBS[0])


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


def _twiss(lattice: str, knob: str) -> float:
    from benchmarks import steps  # NumPy must load after the process has been tuned

    ours, theirs = steps.twiss_after_a_knob(lattice, knob)
    print(
        f"{'twiss after a knob':34} madmatch {1e3 * ours:.1f} ms   "
        f"MAD-X {1e3 * theirs:.0f} ms   {theirs / ours:.1f}× as fast"
    )
    script, peer = steps.knob_from_python(lattice, knob)
    print(
        f"{'the same from a cpymad script':34} madmatch {1e3 * script:.1f} ms   "
        f"cpymad {1e3 * peer:.0f} ms   {peer / script:.1f}× as fast"
    )
    return ours


def _steps() -> None:
    from benchmarks import steps

    lattice = ring.ring()
    twiss = _twiss(lattice, "kqf")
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
    parser.add_argument("--knob", help="after each deck, also time a twiss that this has changed")
    lhc.add_option(parser)
    options = parser.parse_args()
    if options.repeat < 1:
        parser.error("--repeat must be at least 1")
    if options.lhc and options.decks:
        parser.error("give either --lhc or decks")
    if options.lhc:
        _lhc(options.lhc, options.repeat)
        return
    for deck in options.decks:
        if not deck.is_file():
            parser.error(f"there is no file '{deck}'")
    times = [_compare(each.name, each.resolve(), options.repeat, False) for each in options.decks]
    if len(times) > 1:
        _summarise(times)
    if not options.decks:
        with tempfile.TemporaryDirectory() as folder:
            _whole_runs(Path(folder, "ring.madx"), options.repeat)
            _growth(Path(folder, "ring.madx"), options.repeat)

    tune_process()  # only now, since the processes above would inherit some of it
    if not options.decks:
        _steps()
    for deck in options.decks if options.knob else ():
        with chdir(deck.parent):
            _twiss(f'call, file="{deck.name}";', options.knob)


if __name__ == "__main__":
    main()
