"""Trade-off curves of the six-quadrupole channel: `python -m benchmarks.tradeoff`.

It follows the first branch for seeded input mismatches and for transport errors, and holds the
whole Pareto front against SLSQP from many starts. SLSQP works on a model of the channel that is
written out here, and shares no code with the optics.
"""

from __future__ import annotations

import argparse
import cmath
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import madmatch

EXAMPLES = Path(__file__).parent.parent / "examples" / "tradeoff"
NAMES = [f"k{number}" for number in range(1, 7)]
_WORST_PLANE = 4.0  # the mismatch factor of each plane is drawn from 1 to this
_LENS, _GAP = 0.5, 2.25  # the lengths of a quadrupole, and of the drift on either side
_DIFFERENT = 1e-6  # of two mismatch factors


class Outcome(NamedTuple):
    initial: float
    final: float
    perfect: bool
    ends_at_zero: bool
    seconds: float  # of the processor


def channel(degrees: float = 15) -> madmatch.Interpreter:
    deck = madmatch.Interpreter(folder=EXAMPLES, quiet=True)
    deck["degrees"] = degrees
    deck.call("channel.seq")
    return deck


def mismatched(seed: int, degrees: float = 15) -> madmatch.Interpreter:
    """With an `inlet` whose mismatch has a random size and phase in each plane."""
    deck, random, values = channel(degrees), np.random.default_rng(seed), []
    for plane in "xy":
        factor, phase = random.uniform(1, _WORST_PLANE), random.uniform(0, math.tau)
        beat = math.sqrt(factor**2 - 1)
        growth = factor + beat * math.cos(phase)
        values += [
            f"bet{plane} = design->bet{plane} * ({growth})",
            f"alf{plane} = design->alf{plane} * ({growth}) + ({beat * math.sin(phase)})",
        ]
    deck.run(f"inlet: beta0, {', '.join(values)};")
    return deck


def mistransported(lenses: int, strength: float) -> madmatch.Interpreter:
    """With the `inlet` of a matched beam after so many quadrupoles that all have one polarity."""
    deck = channel()
    deck.run(
        f"wrong: lens, k1={strength}*kcell; gap: drift, l={_GAP};"
        f"faulty: line = ({lenses}*(gap, wrong, gap)); use, sequence=faulty;"
        "savebeta, label=inlet, place=#e; twiss, beta0=design; use, sequence=channel;"
    )
    return deck


def follow(deck: madmatch.Interpreter, attributes: str = "") -> Outcome:
    started = time.process_time()
    deck.run(
        "match, sequence=channel, beta0=inlet; exec, six_lenses;"
        f"objective, expr = mismatch(#e, design); tradeoff, table=curve, {attributes}; endmatch;"
    )
    seconds, curve, result = time.process_time() - started, deck.table("curve"), deck.matches[-1]
    perfect, at_zero = result.status == "FMIN", not curve["lambda"][-1]
    return Outcome(float(curve["objective"][0]), result.fmin, perfect, at_zero, seconds)


class Model:
    """The mismatch factor at the end of a deck's channel, as a plain function of the strengths."""

    def __init__(self, deck: madmatch.Interpreter) -> None:
        self.start = deck["kcell"] * np.array([1.0, -1.0] * 3)
        self._inlet, self._design = (
            [(deck[f"{block}->bet{plane}"], deck[f"{block}->alf{plane}"]) for plane in "xy"]
            for block in ("inlet", "design")
        )

    def change(self, strengths: NDArray[np.float64]) -> float:
        return float((strengths - self.start) @ (strengths - self.start))

    def mismatch(self, strengths: NDArray[np.float64]) -> float:
        total = 0.0
        for sign, (beta, alpha), (beta0, alpha0) in zip(
            (1, -1), self._inlet, self._design, strict=True
        ):
            # A complex ray, whose real and imaginary parts span the ellipse
            x, slope = complex(math.sqrt(beta)), (1j - alpha) / math.sqrt(beta)
            for strength in strengths.tolist():
                root = cmath.sqrt(sign * strength or 1e-300)
                cos, sin = cmath.cos(root * _LENS), cmath.sin(root * _LENS)
                x += _GAP * slope
                x, slope = cos * x + sin / root * slope, cos * slope - root * sin * x
                x += _GAP * slope
            total += (abs(x) ** 2 + abs(alpha0 * x + beta0 * slope) ** 2) / beta0
        return total / 4


def against_slsqp(model: Model, starts: int) -> Iterator[tuple[float, float]]:
    """At ten budgets along the first branch: the front's objective, and SLSQP's best."""
    whole = madmatch.tradeoff(model.start, objective=model.mismatch, starts=0)
    random = np.random.default_rng(0)
    for budget in model.change(whole.result.x) * np.arange(1, 11) / 11:
        front = madmatch.tradeoff(model.start, objective=model.mismatch, budget=budget)
        yield front.result.fmin, min(slsqp(model, budget, random) for _ in range(starts))


def slsqp(model: Model, budget: float, random: np.random.Generator) -> float:
    """From a random point that costs the budget."""
    direction, radius = random.normal(size=len(model.start)), math.sqrt(budget)
    found = madmatch.match(
        direction / np.linalg.norm(direction),
        objective=lambda step: model.mismatch(model.start + radius * step),
        inequalities=madmatch.Constraint(lambda step: step @ step - 1, jacobian=lambda s: 2 * s),
        method="LD_SLSQP",
        min=-1,
        max=1,
        step=1e-7,
        ftol=1e-10,
        maxcall=1000,
    )
    return found.fmin if found.feasible else math.inf


def _mismatches(seeds: int, degrees: float, attributes: str) -> None:
    outcomes = [follow(mismatched(seed, degrees), attributes) for seed in range(seeds)]
    for seed, outcome in enumerate(outcomes):
        if not outcome.perfect:
            ending = "stops at λ = 0" if outcome.ends_at_zero else "breaks off"
            print(f"seed {seed}: from F = {outcome.initial:.3f}, {ending} with {outcome.final:.6f}")
    seconds = [outcome.seconds for outcome in outcomes]
    print(
        f"{sum(outcome.perfect for outcome in outcomes)} of {seeds} mismatches reach F = 1; "
        f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
    )


def _transport_errors() -> None:
    for lenses, strength in ((6, 1.25), (6, -1.25), (7, 1), (8, 1)):
        for cost in ("", "absolute"):
            outcome = follow(mistransported(lenses, strength), f"starts=0, maxcall=6000, {cost}")
            print(
                f"{lenses} quadrupoles at {strength:+} times the strength, {cost or 'change'}: "
                f"F from {outcome.initial:.0f} to {outcome.final:.10f} in {outcome.seconds:.1f} s"
                + " (it ends before λ = 0)"
                * (not outcome.ends_at_zero)
            )


def _fronts(seeds: int, degrees: float, starts: int) -> None:
    gains = []
    for seed in range(seeds):
        for tenth, (ours, theirs) in enumerate(
            against_slsqp(Model(mismatched(seed, degrees)), starts), 1
        ):
            gains.append(ours - theirs)
            if abs(ours - theirs) > _DIFFERENT:
                print(f"seed {seed}, budget {tenth}: the front {ours:.6f}, SLSQP {theirs:.6f}")
    better, worse = (int((sign * np.array(gains) > _DIFFERENT).sum()) for sign in (1, -1))
    print(f"At {len(gains)} budgets, SLSQP is better at {better} and worse at {worse}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=("mismatch", "transport", "slsqp"))
    parser.add_argument("--seeds", type=int, help="100 mismatches, or 20 against SLSQP")
    parser.add_argument("--degrees", type=float, default=15, help="between two quadrupoles")
    parser.add_argument("--stationary", type=int, help="the attribute of tradeoff")
    parser.add_argument("--starts", type=int, default=20, help="of SLSQP, at each budget")
    options = parser.parse_args()
    if options.study in (None, "mismatch"):
        attributes = "starts=0" + f", stationary={options.stationary}" * bool(options.stationary)
        _mismatches(options.seeds or 100, options.degrees, attributes)
    if options.study in (None, "transport"):
        _transport_errors()
    if options.study in (None, "slsqp"):
        _fronts(options.seeds or 20, options.degrees, options.starts)


if __name__ == "__main__":
    main()
