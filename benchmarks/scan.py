"""Times a scan of 200 matches: in one process, in several, and as a loop of MAD-X runs."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import ring
from benchmarks.processes import madmatch, madx, side_by_side

_SMALL_DECK = Path(__file__).parent.parent / "examples" / "scan" / "tunes.madx"
_MATCHES = 200
_LARGE_MATCH = """
twiss; q1 = table(summ, q1) + qx; q2 = table(summ, q2);
match; vary, name=kqf, step=1e-7; vary, name=kqd, step=1e-7;
global, q1=q1, q2=q2; jacobian, calls=20, tolerance=1e-16; endmatch;"""


def _deck(large: bool) -> tuple[str, list[float]]:
    """A deck whose tune follows `qx`, which it does not set, and the values for that."""
    if large:
        return ring.ring() + _LARGE_MATCH, [step * 1e-4 for step in range(_MATCHES)]
    text = _SMALL_DECK.read_text(encoding="utf-8").replace("qx = 2.28;", "")
    return text, [2.2 + step * 1e-3 for step in range(_MATCHES)]


def _measure(folder: Path, large: bool, jobs: int, madx_runs: int, repeat: int) -> None:
    text, values = _deck(large)
    deck = folder / "deck.madx"
    deck.write_text(text, encoding="utf-8")
    scan = [*madmatch(deck), "--scan", "qx=" + ",".join(map(repr, values))]
    commands = [[*scan, "--jobs", str(n), "--output", f"{n}.tfs"] for n in (1, jobs)]
    # MAD-X starts anew for each point, so an even sample of them gives its rate.
    for index in range(madx_runs):
        point = folder / f"point{index}.madx"
        point.write_text(f"qx = {values[index * _MATCHES // madx_runs]!r};\n{text}", "utf-8")
        commands.append(madx(point))
    serial, parallel, *loop = (cost.seconds for cost in side_by_side(commands, folder, repeat))
    if (folder / "1.tfs").read_bytes() != (folder / f"{jobs}.tfs").read_bytes():
        sys.exit("the two scans gave different tables")

    theirs = len(loop) / sum(loop)
    print(f"{_MATCHES} matches of a {'ring of the size of the LHC' if large else 'small ring'}")
    print(f"  {'loop of MAD-X runs':20} {theirs:7.2f} matches/s   each starts Python and cpymad")
    for title, seconds in (("--jobs 1", serial), (f"--jobs {jobs}", parallel)):
        rate = _MATCHES / seconds
        print(
            f"  {title:20} {rate:7.2f} matches/s   {rate / theirs:5.1f}× the loop   "
            f"{serial / seconds:.2f}× one job"
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scan", description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--large", action="store_true", help="use a ring of the size of the LHC")
    parser.add_argument("--madx-runs", type=int, default=20, help="time MAD-X at so many points")
    parser.add_argument("--repeat", type=int, default=1, help="take the fastest of this many runs")
    options = parser.parse_args()
    if options.jobs < 2 or options.repeat < 1 or not 1 <= options.madx_runs <= _MATCHES:
        parser.error(f"it needs 2 or more jobs, 1 or more repeats, and 1 to {_MATCHES} MAD-X runs")
    with tempfile.TemporaryDirectory() as folder:
        _measure(Path(folder), options.large, options.jobs, options.madx_runs, options.repeat)


if __name__ == "__main__":
    main()
