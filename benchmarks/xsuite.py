"""Times a twiss and a match of the tunes beside Xsuite, with the machine loaded already."""

import argparse
import io
import timeit
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import count

import xtrack
from cpymad.madx import Madx

from benchmarks import lhc, ring
from madmatch import Interpreter, Target

_SHIFT, _TOLERANCE = 0.01, 1e-8  # of the tunes


def _report(title: str, ours: Callable[[], object], theirs: Callable[[], object]) -> None:
    a, b = (min(timeit.repeat(work, number=1, repeat=5)) for work in (ours, theirs))
    print(
        f"{title:22} madmatch {1e3 * a:6.0f} ms   Xsuite {1e3 * b:6.0f} ms   {b / a:.1f}× as fast"
    )


def _compare(text: str, knobs: list[str]) -> None:
    deck, loader = Interpreter(quiet=True), Madx(stdout=False)
    deck.run(text + "option, -twiss_print; twiss;")
    loader.input(text)
    sequence = loader.sequence()
    line = xtrack.Line.from_madx_sequence(sequence, deferred_expressions=True)
    line.particle_ref = xtrack.Particles(mass0=1e9 * sequence.beam.mass, gamma0=sequence.beam.gamma)
    line.twiss_default["method"] = "4d"
    start, steps = {name: deck.evaluate(name) for name in knobs}, count(1)
    first, header = line.twiss(), deck.table("twiss").header
    q1, q2 = (float(header[name]) + _SHIFT for name in ("q1", "q2"))

    def our_twiss() -> object:
        deck[knobs[0]] = start[knobs[0]] + 1e-9 * next(steps)
        deck.run("twiss;")
        table = deck.table("twiss")
        return [table[name] for name in "betx alfx mux bety alfy muy dx dy x y".split()]

    def their_twiss() -> object:
        line[knobs[0]] = start[knobs[0]] + 1e-9 * next(steps)
        return line.twiss(chrom=False)

    def our_match() -> None:
        result = deck.match(knobs, Target(q1=q1, q2=q2, weight=1), tolerance=_TOLERANCE**2)
        assert result.status == "FMIN"
        result.restore()

    def their_match() -> None:
        tunes = {"qx": first.qx + _SHIFT, "qy": first.qy + _SHIFT}
        vary, targets = xtrack.VaryList(knobs, step=1e-8), xtrack.TargetSet(**tunes, tol=_TOLERANCE)
        with redirect_stdout(io.StringIO()):  # it counts its calls even if not verbose
            line.match(vary=vary, targets=targets, chrom=False, verbose=False)
        line.vars.update(start)

    _report("twiss after a knob", our_twiss, their_twiss)
    _report("match of the tunes", our_match, their_match)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.xsuite", description=__doc__)
    lhc.add_option(parser)
    if files := parser.parse_args().lhc:
        _compare(lhc.ring(files), lhc.TUNE_KNOBS)
    else:
        _compare(ring.ring(), ["kqf", "kqd"])


if __name__ == "__main__":
    main()
