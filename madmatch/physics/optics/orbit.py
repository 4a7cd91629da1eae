"""The orbit through a line, or closed around a ring, with no loop over the elements.

Every step is linearised about the present guess of the whole trajectory. The corrections then obey
dₙ₊₁ = Jₙ·dₙ + (exitₙ - zₙ₊₁), which one prefix product of affine maps solves for all n. This is
Newton's method on all the orbit's points at once, and converges quadratically.

From the axis, that may not reach a large orbit in nonlinear fields. Then a particle is followed
step by step, which is slow but fails only if it is really lost.

Time and energy have to close too if the time of arrival has an effect, as it has in a cavity that
is off crest. The cavity's sine has many solutions, so that search takes the path that MAD-X takes:
it tracks a whole turn, corrects the start, and stops once a turn closes within the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from madmatch.physics.maps import IDENTITY, PX, PY, Array, T, X, Y, prefix_products
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.physics.optics.steps import StepMaps, Steps, follow

_ITERATIONS = 30
_ROUND_OFF = 4e-15  # of the mismatch between neighbouring steps, relative to the orbit
_LOST = 1.0  # m
_SHOTS = 20
_NEARLY_CLOSED = 1e-8  # from where the search on all points at once converges
_STATIC = 1e-12  # terms in t below this have no effect
_SETTLED = 1e-9  # a relative correction after which the next is lost in round-off
# A turn on the way to the closed orbit may have an error below both of these. Its gap is corrected
# for that to first order.
_ROUGH, _SHARE_OF_GAP = 1e-5, 1e-2


class Closure(NamedTuple):
    """The settings of the search for the closed orbit."""

    guess: tuple[float, ...] = (0.0,) * 6
    tolerance: float = 1e-6  # of the six-dimensional search
    # For the slip of t in an open line, MAD-X takes the dispersion where its last twiss ended.
    dispersion: tuple[float, ...] = (0.0,) * 4
    setbacks: int = _ITERATIONS  # turns of that search that may close worse than an earlier one


class Orbit(NamedTuple):
    points: Array  # at each boundary of the steps
    step_maps: StepMaps  # the steps, expanded about those
    closed: int  # how many of the coordinates come back to themselves


def track(steps: Steps, start: Sequence[float]) -> Orbit:
    if steps.keeps_axis and not any(start):
        return _axis(steps)
    return _retrack(_axis(steps), np.array(start))


def _retrack(trial: Orbit, start: Array) -> Orbit:
    try:
        return _relax(trial, start, closed=0)
    except OpticsFailure:
        return _followed(trial.step_maps.steps, start)


def _followed(steps: Steps, start: Array) -> Orbit:
    points = follow(steps, start)
    if not np.isfinite(points).all():
        raise OpticsFailure(f"the orbit grows without bound in the {_worst_plane(points)} plane")
    return Orbit(points, StepMaps(steps, points[:-1]), 0)


def _close_by_shooting(steps: Steps, start: Array) -> Orbit | None:
    """Close the orbit by Newton's method on the start alone, tracking one turn each time."""
    start, previous = start.copy(), np.inf
    with suppress(OpticsFailure):
        for _ in range(_SHOTS):
            orbit = _followed(steps, start)
            gap = (orbit.points[-1] - start)[:4]
            if (size := np.abs(gap).max()) < _NEARLY_CLOSED:
                return _relax(orbit, start, closed=4)
            if size > max(previous, _LOST):
                break
            start[:4] += closing_correction(prefix_products(orbit.step_maps.jacobian)[-1], gap)
            previous = size
    return None


def close(steps: Steps, first: Sequence[float], closure: Closure) -> Orbit:
    """Find the closed orbit. If only four coordinates close, t and pt start as in `first`."""
    guess = np.array(first)
    if len(steps.timed):
        orbit = _axis(steps)
        products = _affine_products(orbit)
        if any(first) or not steps.keeps_axis:
            orbit, products = _track_roughly(orbit, products, guess)
        if feels_time(products[-1, :6, :6]):
            return _close_in_time(orbit, products, closure)
    try:
        return _relax(track(steps, first) if any(first[:4]) else _axis(steps), guess, closed=4)
    except OpticsFailure:
        if (shot := _close_by_shooting(steps, guess)) is None:
            raise
        return shot


def feels_time(turn: Array) -> bool:
    """Tell from a one-turn matrix whether t and pt have to close too."""
    return bool(np.abs(turn[:, T] - IDENTITY[T]).max() > _STATIC)


def _axis(steps: Steps) -> Orbit:
    return Orbit(steps.axis, StepMaps(steps, None), 0)


def _close_in_time(orbit: Orbit, products: Array, closure: Closure) -> Orbit:
    least, setbacks = math.inf, 0
    for _ in range(_ITERATIONS):
        gap = _gap(orbit, products)
        start = orbit.points[0] + closing_correction(products[-1], gap)
        if (size := np.abs(gap).max()) < max(closure.tolerance, _STATIC):
            return _retrack(orbit, start)._replace(closed=6)
        least, setbacks = min(least, size), setbacks + (size >= least)
        if setbacks > closure.setbacks:
            break
        orbit, products = _track_roughly(orbit, products, start)
    raise OpticsFailure("no closed orbit was found in the longitudinal plane")


def _gap(trial: Orbit, products: Array) -> Array:
    """Return by how much a turn from the start of `trial` fails to close."""
    gap: Array = trial.points[-1] + products[-1, :6, 6] - trial.points[0]
    return gap


def _track_roughly(trial: Orbit, products: Array, start: Array) -> tuple[Orbit, Array]:
    """Move `trial` to another start, until what is left to correct is small beside its gap."""
    steps, first = trial.step_maps.steps, np.ones(7)
    for _ in range(_ITERATIONS):
        first[:6] = start - trial.points[0]
        points = trial.points + _corrections(products, first)
        trial = Orbit(points, StepMaps(steps, points[:-1]), 0)
        products = _affine_products(trial)
        left = float(np.abs(products[:, :6, 6]).max())
        if not math.isfinite(left):
            break
        if left <= _ROUGH and (
            left <= _SHARE_OF_GAP * np.abs(_gap(trial, products)).max()
            or left <= _SETTLED * max(np.abs(points).max(), _STATIC)
        ):
            return trial, products
    trial = _followed(steps, start)
    return trial, _affine_products(trial)


def _affine_products(trial: Orbit) -> Array:
    """Return the maps that take (d₀, 1) to the correction (dₙ, 1) at each boundary."""
    points, step_maps, _ = trial
    affine = np.zeros((len(points) - 1, 7, 7))
    affine[:, :6, :6], affine[:, :6, 6] = step_maps.jacobian, step_maps.exit - points[1:]
    affine[:, 6, 6] = 1
    return prefix_products(affine)


def _corrections(products: Array, first: Array) -> Array:
    corrections: Array = (products.reshape(-1, 7) @ first).reshape(-1, 7)[:, :6]
    return corrections


def _relax(trial: Orbit, start: Array, closed: int) -> Orbit:
    """Iterate from the trajectory `trial` to the one that has `start` in the coordinates that stay
    open.
    """
    points, step_maps, _ = trial
    if not any(map(np.count_nonzero, (start, points, step_maps.exit))):
        return Orbit(points, step_maps, closed)
    for _ in range(_ITERATIONS):
        mismatch, first = step_maps.exit - points[1:], np.append(start - points[0], 1.0)
        first[:closed] = (points[-1] - points[0])[:closed]
        if (
            max(np.abs(mismatch).max(), np.abs(first[:6]).max())
            <= _ROUND_OFF * np.abs(points).max()
        ):
            return Orbit(points, step_maps, closed)
        products = _affine_products(Orbit(points, step_maps, closed))
        if closed:
            gap = first[:closed] + products[-1, :closed, closed:] @ first[closed:]
            first[:closed] = closing_correction(products[-1], gap)
        correction = _corrections(products, first)
        size = np.abs(correction).max()
        if not np.isfinite(size):
            break
        points = points + correction
        step_maps = StepMaps(step_maps.steps, points[:-1])
        if size <= _SETTLED * max(np.abs(points).max(), _STATIC):
            return Orbit(points, step_maps, closed)
    where = f"in the {_worst_plane(points)} plane"
    raise OpticsFailure(
        f"no closed orbit was found {where}" if closed else f"the orbit grows without bound {where}"
    )


def _worst_plane(points: Array) -> str:
    """Name the plane of the first large excursion, since a nonlinear field passes it on to the
    other.
    """
    sizes = np.nan_to_num(np.abs(points[:, [X, Y]]), nan=np.inf)
    first = int((sizes.max(axis=1) >= min(sizes.max(), _LOST)).argmax())
    return "horizontal" if sizes[first, 0] >= sizes[first, 1] else "vertical"


def closing_correction(turn: Array, gap: Array) -> Array:
    size = len(gap)
    try:
        correction: Array = np.linalg.solve(IDENTITY[:size, :size] - turn[:size, :size], gap)
    except np.linalg.LinAlgError:
        traces = {"horizontal": turn[X, X] + turn[PX, PX], "vertical": turn[Y, Y] + turn[PY, PY]}
        plane = next((name for name in traces if abs(traces[name] - 2) < 1e-12), None)
        if plane is None and size < 6:  # the matrix is drowned by a lost orbit
            return np.full(size, np.nan)
        plane = plane or "longitudinal"
        raise OpticsFailure(f"there is no closed orbit: the {plane} tune is an integer") from None
    return correction
