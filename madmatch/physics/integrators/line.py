"""A line of steps: its orbit, and the Taylor maps of its steps about that orbit.

No loop runs over the steps. Those of one form are evaluated as a batch, each about its own point of
the orbit, and equal ones only once. The orbit comes from Newton's method on all of its points at
once: the linear maps carry the mismatch at each step along the line, by a prefix product.

Maps and orbits have the coordinates in the order x, px, y, py, pt, -t. That keeps the pairs
canonical, and the first 4, 5 or 6 are then the variables of the three usual cases.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from madmatch.autodiff import taylor_maps
from madmatch.autodiff.dual import Dual, plain
from madmatch.autodiff.monomials import Algebra, algebra
from madmatch.autodiff.power_series import Series, concatenate, stack
from madmatch.physics.elements.stepping import Point, Real
from madmatch.physics.integrators.nodes import Node
from madmatch.physics.maps import Array, Indices
from madmatch.physics.optics.beamline import OpticsFailure

_CHUNK = 120_000  # terms in the product of two batches of series, which should stay in the cache
_KEPT_BYTES = 200e6
_ROUND_OFF = 2e-15  # a mismatch that needs no correction
_CONVERGED = 1e-9  # a correction after which the next one is round-off
_MOST_ITERATIONS = 30


class MapCache:
    """The maps of recent batches, so that a match computes again only those that it changed."""

    def __init__(self) -> None:
        self._maps: dict[Hashable, Series] = {}
        self._bytes = 0

    def get(self, key: Hashable, compute: Callable[[], Series]) -> Series:
        maps = self._maps.pop(key, None)
        if maps is None:
            maps = compute()
            self._bytes += maps.coefficients.nbytes
        self._maps[key] = maps
        while self._bytes > _KEPT_BYTES or len(self._maps) > 500:
            self._bytes -= self._maps.pop(next(iter(self._maps))).coefficients.nbytes
        return maps


class _Batch(NamedTuple):
    """The steps that have one function and the same integer parameters."""

    function: Callable[..., Point]
    form: tuple[int | None, ...]  # None for each parameter that is in `values`
    values: Array  # (the value and its derivatives, parameters, distinct steps)
    places: Indices  # in the line
    which: Indices  # for each place, its distinct step


class StepMaps(NamedTuple):
    maps: Series  # (6, distinct maps)
    sequence: Indices  # the map of each step

    def total(self) -> Series:
        return taylor_maps.chain(self.maps, self.sequence)

    def running(self, counts: Indices) -> Series:
        return taylor_maps.running(self.maps, self.sequence, counts)


class Line:
    def __init__(
        self,
        steps: Sequence[Node],
        sequence: Indices,
        parameters: int = 0,
        cache: MapCache | None = None,
        on_progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        """`sequence` indexes `steps`, whose `Dual` numbers have derivatives by `parameters`."""
        self.steps, self.sequence, self.scalars = steps, sequence, algebra(0, 0, parameters)
        self._cache, self._on_progress = cache or MapCache(), on_progress
        members: dict[tuple[Callable[..., Point], tuple[int | None, ...]], list[int]] = {}
        for index, step in enumerate(steps):
            form = tuple(each if isinstance(each, int) else None for each in step.parameters)
            members.setdefault((step.function, form), []).append(index)
        self._batches = [self._batch(*key, indices) for key, indices in members.items()]

    def _batch(
        self, function: Callable[..., Point], form: tuple[int | None, ...], indices: list[int]
    ) -> _Batch:
        rows = [
            [each for each in self.steps[index].parameters if not isinstance(each, int)]
            for index in indices
        ]
        values = np.zeros((self.scalars.size, len(rows[0]), len(rows)))
        values[0] = np.array([list(map(plain, row)) for row in rows]).T
        for column, row in enumerate(rows if self.scalars.parameters else ()):
            for parameter, each in enumerate(row):
                if isinstance(each, Dual) and not each.trace.is_over:
                    values[1:, parameter, column] = each.gradient
        number = np.full(len(self.steps), -1)
        number[indices] = np.arange(len(indices))
        places = np.flatnonzero(number[self.sequence] >= 0)
        return _Batch(function, form, values, places, number[self.sequence[places]])

    def maps(self, orbit: Series, variables: int, order: int) -> StepMaps:
        """Expand each step about `orbit`, which has a column for each entrance and for the end."""
        images, sequence = self._images(orbit, variables, order)
        images.coefficients[:: images.algebra.monomials] = 0
        return StepMaps(images, sequence)

    def _images(self, orbit: Series, variables: int, order: int) -> tuple[Series, Indices]:
        """Return where the steps take the orbit and its neighbourhood. For -t, its increase."""
        full = orbit.algebra.resized(variables=variables, order=order)
        parts, sequence, count, done = [], np.empty_like(self.sequence), 0, 0
        for batch in self._batches:
            points, which = orbit.coefficients[:, :, batch.places], batch.which
            points[:, 5] *= variables == 6
            if (points == points[:, :, :1]).all():
                which, inverse = np.unique(which, return_inverse=True)
                points = points[:, :, : len(which)]
            else:
                inverse = np.arange(len(which))
            sequence[batch.places], count = count + inverse, count + len(which)
            values = batch.values[: orbit.algebra.size, :, which]
            if not (points[1:].any() or values[1:].any()):
                points, values = points[:1], values[:1]
            own = algebra(variables, order, len(points) - 1)
            chunk = max(1, _CHUNK // len(own.product_table().left))
            for start in range(0, len(which), chunk):
                self._on_progress((done + len(batch.places) * start / len(which)) / len(sequence))
                part = np.s_[..., start : start + chunk]
                parts.append(self._evaluated(batch, own, points[part], values[part]).to(full))
            done += len(batch.places)
        self._on_progress(1.0)
        return concatenate(parts, 1), sequence

    def _evaluated(self, batch: _Batch, own: Algebra, points: Array, values: Array) -> Series:
        def compute() -> Series:
            scalars = algebra(0, 0, own.parameters)
            start = Series(scalars, points).to(own) + taylor_maps.identity(own, 6)[:, None]
            given = (_parameter(Series(scalars, row), own) for row in values.swapaxes(0, 1))
            parameters = [next(given) if each is None else each for each in batch.form]
            x, px, y, py, pt, path = start
            x, px, y, py, t, pt = batch.function(x, px, y, py, -path, pt, *parameters)
            return stack([x, px, y, py, pt, -t])

        key = batch.function, batch.form, own, points.tobytes(), values.tobytes()
        return self._cache.get(key, compute)

    def orbit(self, start: Series, variables: int, closed: int, slip: Series) -> Series:
        """Return the trajectory from `start`, or the one that closes in its first coordinates.

        In one turn, the last coordinate of an orbit that is closed in all six grows by `slip`.
        """
        orbit = np.zeros((6, len(self.sequence) + 1))
        orbit[4:], orbit[:, 0] = start.value[4:, None], start.value
        gaps = np.outer(np.arange(6) == 5, slip.coefficients)[:closed]
        with np.errstate(all="ignore"):
            found = self._newton(orbit, variables, closed, gaps[:, :1])
            if found is None:
                found = self._newton(self._tracked(start.value), variables, closed, gaps[:, :1])
        if found is None:
            raise OpticsFailure(
                "there is no closed orbit near the start" if closed else "the trajectory is lost"
            )
        result = Series.constant(self.scalars, found)
        if self.scalars.parameters:
            result.coefficients[1:, closed:, 0] = start.coefficients[1:, closed:]
            mismatch, matrices = self._linearised(result, variables)
            if gaps[:, 1:].any() or not abs(mismatch[1:]).max() < _ROUND_OFF:
                result.coefficients[1:] += _correction(matrices, mismatch[1:], closed, -gaps[:, 1:])
        return result

    def _newton(self, orbit: Array, variables: int, closed: int, slip: Array) -> Array | None:
        for _ in range(_MOST_ITERATIONS):
            mismatch, matrices = self._linearised(Series(algebra(0, 0, 0), orbit[None]), variables)
            gap = (orbit[:, -1] - orbit[:, 0])[:closed, None] - slip
            if not np.isfinite(mismatch).all():
                return None
            if max(abs(mismatch).max(), abs(gap).max(initial=0)) < _ROUND_OFF:
                return orbit
            correction = _correction(matrices, mismatch, closed, gap)[0]
            orbit += correction
            if abs(correction).max() < _CONVERGED:
                return orbit
        return None

    def _linearised(self, orbit: Series, variables: int) -> tuple[Array, Array]:
        """Return by how much each step misses the next point, and its 6×6 matrix."""
        images, sequence = self._images(orbit, variables, 1)
        mismatch = images.blocks[:, 0][..., sequence] - orbit.coefficients[..., 1:]
        mismatch[:, 5] += orbit.coefficients[:, 5, :-1] * (variables < 6)
        matrices = np.tile(np.eye(6), (images.shape[1], 1, 1))
        matrices[:, :, :variables] = taylor_maps.matrix_of(images).value
        return mismatch, matrices[sequence]

    def _tracked(self, start: Array) -> Array:
        """Follow a particle step by step, which is slow but cannot fail to converge."""
        x, px, y, py, pt, path = start
        points: list[Point] = [(x, px, y, py, -path, pt)]
        for index in self.sequence.tolist():
            step = self.steps[index]
            points.append(step.function(*points[-1], *map(plain, step.parameters)))
        x, px, y, py, t, pt = np.array(points).T
        return np.array([x, px, y, py, pt, -t])


def _parameter(values: Series, own: Algebra) -> Real:
    if values.coefficients[1:].any():
        return values.to(own)
    return values.value[0] if (values.value == values.value[0]).all() else values.value


def _correction(matrices: Array, mismatch: Array, closed: int, gap: Array) -> Array:
    """Solve dᵢ₊₁ = Mᵢ·dᵢ + mismatchᵢ, for several mismatches along the first axis."""
    count = len(mismatch)
    affine = np.zeros((len(matrices) + 1, 6, 6 + count))
    affine[0, :, :6] = np.eye(6)
    affine[1:, :, :6], affine[1:, :, 6:] = matrices, mismatch.T
    _accumulate(affine)
    first = np.vstack([np.zeros((6, count)), np.eye(count)])
    if closed:
        turn = affine[-1, :closed]
        try:
            first[:closed] = np.linalg.solve(np.eye(closed) - turn[:, :closed], turn[:, 6:] + gap)
        except np.linalg.LinAlgError:
            raise OpticsFailure("there is no closed orbit, because a tune is an integer") from None
    correction: Array = (affine @ first).T
    return correction


def _accumulate(affine: Array) -> None:
    """Replace each affine map by its composition with all that come before it."""

    def after(later: Array, earlier: Array) -> None:
        product = later[:, :, :6] @ earlier[: len(later)]
        product[:, :, 6:] += later[:, :, 6:]
        later[:] = product

    if len(affine) > 1:
        after(affine[1::2], affine[::2])
        _accumulate(affine[1::2])
        after(affine[2::2], affine[1::2])
