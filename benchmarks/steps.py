"""Single steps on a lattice that is loaded already."""

import io
import itertools
import timeit
from collections.abc import Callable, Sequence
from typing import Any

from cpymad.madx import Madx

import madmatch.cpymad
from madmatch.interpreter.executor import Interpreter
from madmatch.matching.search import Search
from madmatch.modules import COMMANDS
from madmatch.modules.match.commands import open_block
from madmatch.report.terminal import Terminal

_COLUMNS = "s betx alfx mux bety alfy muy dx dpx dy dpy x px y py".split()


def _fastest(step: Callable[[], object]) -> float:
    return min(timeit.repeat(step, number=1, repeat=9))


def _loaded(deck: str) -> Interpreter:
    run = Interpreter(COMMANDS, Terminal(io.StringIO(), io.StringIO()))
    run.run(deck, "benchmark")
    return run


def twiss_after_a_knob(deck: str, knob: str) -> tuple[float, float]:
    """madmatch's seconds and MAD-X's, with the summary and the optics at every element read."""
    step, run = f"{knob} = {knob} + 1e-9; twiss;", _loaded(deck)

    def ours() -> object:
        run.run(step, "step")
        return [run.state.tables["twiss"].column(name) for name in _COLUMNS]

    with Madx(stdout=False) as madx:
        madx.input(deck)

        def theirs() -> object:
            madx.input(step)
            return [madx.table.twiss[name] for name in _COLUMNS]

        return _fastest(ours), _fastest(theirs)


def knob_from_python(deck: str, knob: str) -> tuple[float, float]:
    """The seconds to set a knob and read a column, through `madmatch.cpymad` and through cpymad."""

    def seconds(madx: Any) -> float:
        def step() -> object:
            madx.globals[knob] = madx.eval(knob) + 1e-9
            return madx.twiss().betx

        with madx:
            madx.input(deck)
            return _fastest(step)

    return seconds(madmatch.cpymad.Madx(stdout=False)), seconds(Madx(stdout=False))


def jacobian(deck: str, variables: Sequence[str], constraints: str) -> float:
    """The seconds for the derivatives at a point that has just been evaluated."""
    varied = "".join(f"vary, name={name};" for name in variables)
    block = open_block(_loaded(f"{deck} match; {varied} {constraints} stop;"))
    search = Search(block.problem(), block.values(), 0.0)
    points = (search.limits.start + 1e-9 * count for count in itertools.count())

    def once() -> float:
        point = search.evaluate(next(points))
        assert point is not None
        return timeit.timeit(lambda: search.jacobian(point), number=1)

    return min(once() for _ in range(9))
