"""The linear optics of a beam line about its orbit: periodic, or from initial values."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np

from madmatch.physics.elements.rotation import SROTATION
from madmatch.physics.maps import (
    IDENTITY,
    LONG,
    PT,
    SHORT,
    SYMPLECTIC_FORM,
    Array,
    Indices,
    T,
    blocks,
    prefix_products,
    propagated,
    symplectic_inverse,
    tall_product,
)
from madmatch.physics.optics import modes
from madmatch.physics.optics.beamline import Beamline, MapCache, OpticsFailure
from madmatch.physics.optics.lazy import cached_property
from madmatch.physics.optics.orbit import Closure, close, track
from madmatch.physics.optics.steps import StepMaps, Steps
from madmatch.physics.reference import SPEED_OF_LIGHT, Reference

ORBIT = ("x", "px", "y", "py", "t", "pt")
PHASES = ("mux", "muy")
CHROMATIC = ("wx", "phix", "dmux", "wy", "phiy", "dmuy", "ddx", "ddpx", "ddy", "ddpy")
INITIAL_VALUES = (*modes.FRAME_FUNCTIONS, *PHASES, *ORBIT, *CHROMATIC)

_ZEROS = dict.fromkeys(INITIAL_VALUES, 0.0)
_FRAME_VALUES, _ORBIT_VALUES = itemgetter(*modes.FRAME_FUNCTIONS), itemgetter(*ORBIT)
_DELTAP_STEP = 1e-6  # of the tune difference that gives the chromaticity under `chrom`
_HALF_TURN_WITHIN = 1e-12  # rad
_MOST_IN_A_ROLL = 3.14  # rad; MAD-X counts a larger phase advance as none
_EQUAL_AREAS = 1e-11  # of the two modes, beyond round-off
_CURVATURE_STEP = 1e-4  # of the second difference of the tunes


class Twiss:
    """One solution of the linear optics. It is periodic unless `given` holds `betx` and `bety`.

    In a periodic solution, given values replace the ones found at the start; only `pt` enters the
    search for the closed orbit. Arrays by boundary have an entry before each step and one after
    the last. Raises `OpticsFailure`.
    """

    def __init__(
        self,
        line: Beamline,
        reference: Reference,
        cache: MapCache,
        given: Mapping[str, float],
        closure: Closure,
        also: Collection[Indices] = (),
    ) -> None:
        self.reference, self.given, self.cache, self.closure = reference, given, cache, closure
        self.periodic = "betx" not in given
        self.line = self._untuned_line = line
        self._also = also
        self._solve()
        if not math.isfinite(sum(self.frames[-1].ravel().tolist())):
            raise OpticsFailure("the lattice functions are not finite")

    @np.errstate(all="ignore")
    def _solve(self) -> None:
        slip = 0.0
        for model, _, _, values in self.line.groups:
            if model.timed and model.any_set(values, model.timed).any():
                self.line, slip = self.tuned_line, self.slip
                break
        self.steps = Steps(self.line, self.reference, self.cache, slip, self._also)
        self.start = _ZEROS.copy()
        self._twin: Twiss | None = None
        if self.periodic and any(name in self.given for name in ORBIT[:PT]):
            closing = {"pt": self.given["pt"]} if "pt" in self.given else {}
            self._twin = self.restarted(closing)
            self.start = dict(self.periodic_twin.start)

        searching = self.periodic and self._twin is None
        if searching:
            self.start.update(zip(ORBIT, self.closure.guess, strict=True))
        first = _ORBIT_VALUES({**self.start, **self.given})
        found = close(self.steps, first, self.closure) if searching else track(self.steps, first)
        self.orbit, self.step_maps, self.closed = found
        if searching:
            self.found = {
                name: float(value)
                for name, value in modes.periodic_functions(self.products[-1]).items()
            }
            self.start.update(self.found)
        self.start.update(self.given)
        if searching or self.orbit is not self.steps.axis:
            self.start.update(zip(ORBIT, self.orbit[0].tolist(), strict=True))
        first_frame = _first_frame(_FRAME_VALUES(self.start))
        if self.periodic or len(self.steps.gaps) > SHORT or len(self.steps.timed):
            self.frames = _times(self.transverse_products, first_frame)
        else:
            self.frames = propagated(first_frame, self.step_maps.r_gap, self.step_maps.r_element)
        self.is_coupled = bool(np.count_nonzero(self.frames[:, :2, 2:4]))
        self.is_rebuilt = self.is_coupled and _has_unequal_areas(self.frames[-1])
        if self.is_rebuilt:
            self._rebuild_frames()

    def _rebuild_frames(self) -> None:
        """Follow MAD-X through the maps that couple the planes and are not symplectic."""
        r, form = self.step_maps.r[:, :4, :4], SYMPLECTIC_FORM[:4, :4]
        defects = np.abs(r.swapaxes(1, 2) @ form @ r - form).max(axis=(1, 2))
        for boundary in (np.flatnonzero(defects > _EQUAL_AREAS) + 1).tolist():
            frame = self.frames[boundary]
            if frame[:2, 2:4].any() and modes.find_flips(frame[None]) is None:
                change = np.linalg.solve(frame[:4, :4], modes.rebuilt_as_in_madx(frame)[:4, :4])
                self.frames[boundary:, :4, :4] = self.frames[boundary:, :4, :4] @ change

    @cached_property
    def length(self) -> float:
        return float(self.line.lengths.sum())

    @property
    def periodic_twin(self) -> Twiss:
        """The solution on the closed orbit, which is this one unless another orbit was given."""
        return self._twin or self

    def restarted(self, given: Mapping[str, float]) -> Twiss:
        """Solve the same line, with the same steps, from other given values."""
        return Twiss(
            self._untuned_line, self.reference, self.cache, given, self.closure, self._also
        )

    def with_steps_for(self, rows: Collection[Indices]) -> Twiss:
        """Return the same solution, in which each of `rows` has a step even if it is idle."""
        if all(self.steps.are_elements(each).all() for each in rows):
            return self
        return Twiss(self._untuned_line, self.reference, self.cache, self.given, self.closure, rows)

    @cached_property
    def products(self) -> Array:
        """The transfer matrices from the start to each boundary."""
        return prefix_products(self.step_maps.r)

    @cached_property
    def transverse_products(self) -> Array:
        """The products at constant pt, with which the lattice functions travel."""
        if not len(self.steps.timed):
            return self.products
        timed, r = self.steps.timed, self.step_maps.r.copy()
        elements = self.step_maps.r_element[timed]
        elements[:, :, T], elements[:, PT] = IDENTITY[T], IDENTITY[PT]
        r[timed] = elements @ self.step_maps.r_gap[timed]
        return prefix_products(r)

    @cached_property
    def flips(self) -> Array | None:
        return modes.find_flips(self.frames) if self.is_coupled else None

    @cached_property
    def raw_phases(self) -> Array:
        return modes.Modes(self.frames, self.flips).phase()

    @cached_property
    def phases(self) -> Array:
        """The phase advances at each boundary, in rad.

        As in MAD-X, no single element advances them by more than π.
        """
        raw = self.raw_phases
        before = None if self.flips is None else self.flips[:-1]
        inner = modes.Modes(self.step_maps.r_gap @ self.frames[:-1], before).phase()
        turns = -np.rint((inner - raw[:-1]) / math.tau) - np.rint((raw[1:] - inner) / math.tau)
        # Half a turn does not count where an element only changes a mode's sign, as a roll by π
        # does.
        signless = np.abs(np.abs(raw[1:] - inner) - math.pi) < _HALF_TURN_WITHIN
        if signless.any():
            advance = (raw[1:] - inner) / math.tau - np.rint((raw[1:] - inner) / math.tau)
            turns -= signless * np.rint(2 * advance) / 2
        if rolls := self.line.group(SROTATION):
            steps = self.steps.at(rolls.rows[self.steps.are_elements(rolls.rows)])
            advance = (raw[steps + 1] - inner[steps]) / math.tau
            advance -= np.rint(advance)
            is_dropped = (np.abs(advance) * math.tau > _MOST_IN_A_ROLL) & ~signless[steps]
            turns[steps] -= is_dropped * advance
        phases: Array = raw + math.tau * np.array([self.start[name] for name in PHASES])
        phases[1:] += math.tau * turns.cumsum(axis=0)
        return phases

    @cached_property
    def tunes(self) -> Array:
        tunes: Array = self.phases[-1] / math.tau
        return tunes

    @cached_property
    def dispersion(self) -> Array:
        """The periodic dispersion at the start, as a deviation of all six coordinates."""
        found = self.periodic_twin.found
        return np.array([*(found[name] for name in modes.DISPERSION), 0.0, 1.0])

    @cached_property
    def turn_change(self) -> Array:
        """The derivative of the one-turn matrix by pt, along the dispersion."""
        twin = self.periodic_twin
        deviation = _times(twin.products[:-1], self.dispersion)
        changes, onward = twin.step_maps.r_change(deviation), twin.products
        if self.line.offsets is not None:
            # MAD-X does not take the second-order terms so far through a change of frame.
            step_maps, shifts = twin.step_maps, twin.steps.frame_changes
            changes[shifts] = symplectic_inverse(step_maps.r_element[shifts]) @ changes[shifts]
            r = step_maps.r.copy()
            r[shifts] = step_maps.r_gap[shifts]
            onward = prefix_products(r)
        return _sum_around(twin.products, changes, onward)

    @cached_property
    def chromaticity(self) -> Array:
        """The chromaticity dQ/dpt from the second-order terms.

        As in MAD-X, it leaves coupling out.
        """
        if not self.periodic:
            return np.zeros(2)
        return chromaticity_from(plane_traces(self.turn_change), self.periodic_twin.found)

    @cached_property
    def off_momentum(self) -> Twiss:
        return self._at_momentum(_DELTAP_STEP)

    @property
    def off_momentum_tunes(self) -> Array:
        """The tunes of `off_momentum`, which for a long line is too large to keep."""
        is_long = len(self.steps) > LONG
        return (self._at_momentum(_DELTAP_STEP) if is_long else self.off_momentum).tunes

    @cached_property
    def either_side(self) -> tuple[Twiss, Twiss]:
        """The solutions at a lower and at a higher momentum."""
        return self._at_momentum(-_CURVATURE_STEP), self._at_momentum(_CURVATURE_STEP)

    def _at_momentum(self, step: float) -> Twiss:
        reference = self.reference._replace(deltap=self.reference.deltap + step)
        return Twiss(
            self._untuned_line, reference, self.cache, self.given, self.closure, self._also
        )

    def tune_slope(self, here: Array, off_momentum: Array) -> Array:
        """Compute the chromaticity as a difference of tunes, or of their derivatives."""
        slope: Array = (off_momentum - here) / (_DELTAP_STEP * self.reference.beta)
        return slope

    def tune_curvature(self, below: Array, here: Array, above: Array) -> Array:
        """Compute d²Q/dpt² from the tunes here and on `either_side`, or from their derivatives."""
        reference = self.reference
        step = _CURVATURE_STEP / (1 + reference.deltap)
        slope, curvature = (above - below) / (2 * step), (above - 2 * here + below) / step**2
        by_pt: Array = curvature / reference.beta**2 - slope * reference.inverse_beta_gamma_squared
        return by_pt

    @cached_property
    def compaction(self) -> float:
        if not self.periodic:
            return 0.0
        return float(
            compaction_from(self.products[-1], self.reference, self.length, self.frames[-1, :4, PT])
        )

    @cached_property
    def _axis_compaction(self) -> float:
        """The momentum compaction on the axis, which is known before the orbit is found."""
        line = tuned(self._untuned_line, self.reference, self._untuned_line.circumference)
        line = line._replace(groups=tuple(group.centred() for group in line.groups))
        steps = Steps(line, self.reference, self.cache)
        turn = prefix_products(StepMaps(steps, None).r)[-1]
        try:
            dispersion = (
                modes.periodic_dispersion(turn) if self.periodic else self.closure.dispersion
            )
        except np.linalg.LinAlgError:
            return 0.0
        circumference = self._untuned_line.circumference  # even for a range, as in MAD-X
        return float(compaction_from(turn, self.reference, circumference, np.array(dispersion)))

    @cached_property
    def slip(self) -> float:
        """The advance of t per metre that follows an off-momentum reference particle."""
        reference = self.reference
        if not reference.deltap:
            return 0.0
        return reference.deltap * (self._axis_compaction - reference.gamma**-2) / reference.beta

    @cached_property
    def tuned_line(self) -> Beamline:
        """The line with the frequencies that its cavities' harmonic numbers give."""
        return tuned(self._untuned_line, self.reference, self.path, self.slip)

    @cached_property
    def path(self) -> float:
        """The length of a turn, from which the revolution frequency follows."""
        # MAD-X's period is that of the design particle, corrected by the slip.
        ratio = self.reference.beta / self.reference._replace(deltap=0.0).beta
        path_factor = ratio + self.slip * self.reference.beta / ratio
        return self._untuned_line.circumference * path_factor


@lru_cache(maxsize=4)  # a scan or a match of an open line starts from the same values each time
def _first_frame(values: tuple[float, ...]) -> Array:
    return modes.frame_of(dict(zip(modes.FRAME_FUNCTIONS, values, strict=True)))


def _has_unequal_areas(frame: Array) -> bool:
    """Tell whether the modes are coupled, and a map that is not symplectic has unbalanced them."""
    if not np.count_nonzero(frame[:2, 2:4]):
        return False
    excess = modes.determinant(frame[:2, :2]) - modes.determinant(frame[2:4, 2:4])
    return bool(abs(excess) > _EQUAL_AREAS * np.abs(frame[:4, :4]).max() ** 2)


def tuned(line: Beamline, reference: Reference, path: float, slip: float = 0.0) -> Beamline:
    """Set the frequencies that the harmonic numbers give for a turn of length `path`."""
    frequency = 1e-6 * reference.beta * SPEED_OF_LIGHT / path if path else 0.0
    return line._replace(
        groups=tuple(
            f._replace(values=f.model.tune(f.values, frequency, slip)) if f.model.tune else f
            for f in line.groups
        )
    )


def plane_traces(matrix: Array) -> Array:
    traces: Array = matrix.diagonal()[:4].reshape(2, 2).sum(axis=1)
    return traces


def chromaticity_from(trace_changes: Array, found: Mapping[str, Any]) -> Array:
    sines = np.stack([found["sinx"], found["siny"]], axis=-1)
    value: Array = -trace_changes / (2 * math.tau * sines)
    return value


def compaction_from(turn: Array, reference: Reference, length: float, dispersion: Array) -> Array:
    delay = (turn[..., T, :4] * dispersion).sum(axis=-1) + turn[..., T, PT]
    value: Array = reference.gamma**-2 - reference.beta**2 * delay / (length or math.inf)
    return value


def _times(matrices: Array, factor: Array) -> Array:
    """Multiply each of `matrices` by one matrix or vector, as a single product."""
    product = tall_product(matrices.reshape(-1, 6), factor)
    return product.reshape(len(matrices), 6, *factor.shape[1:])


def _sum_around(products: Array, changes: Array, onward: Array) -> Array:
    """Return the change of the whole product when each factor changes by one of `changes`.

    Those are taken to the end by the factors of `onward`.
    """
    total = np.zeros((6, 6))
    for block in blocks(len(changes)):
        terms = (changes[block] @ products[block]).reshape(-1, 6)
        total += symplectic_inverse(onward[1:][block]).swapaxes(1, 2).reshape(-1, 6).T @ terms
    change: Array = onward[-1] @ total
    return change
