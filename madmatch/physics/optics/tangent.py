"""The derivatives of a twiss by the variables of a match.

`response` gives those of the orbit and of the transfer matrices. From there, a complex step through
the very functions that compute the lattice functions gives theirs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.maps import IDENTITY, PT, Array, T, prefix_products, symplectic_inverse
from madmatch.physics.optics import modes
from madmatch.physics.optics.beamline import Beamline
from madmatch.physics.optics.observation import R_MATRIX, Observation
from madmatch.physics.optics.response import (
    COMPLEX_STEP,
    MatrixResponse,
    Perturbation,
    Response,
    Sources,
)
from madmatch.physics.optics.solution import SECOND_CHROMATICITY, Solution
from madmatch.physics.optics.steps import StepMaps, Steps
from madmatch.physics.optics.twiss import (
    ORBIT,
    PHASES,
    Twiss,
    chromaticity_from,
    compaction_from,
    plane_traces,
)
from madmatch.physics.reference import Approximations

_PLANES = np.array([np.diag([1.0, 1, 0, 0, 0, 0]), np.diag([0.0, 0, 1, 1, 0, 0])])
_PT_STEP = 1e-7  # of the central difference along the dispersion


class NoDerivative(Exception):
    """This quantity's derivative is not carried, so finite differences have to serve.

    Any text tells when, such as "inside an element".
    """


def _stepped(value: Array | float, change: Array) -> Array:
    stepped: Array = value + (1j * COMPLEX_STEP) * change
    return stepped


def _slope(stepped: Array) -> Array:
    slope: Array = stepped.imag / COMPLEX_STEP
    return slope


def _is_symplectic(steps: Steps) -> bool:
    """Whether the matrices that a deck gives are fit for perturbation theory."""
    rows = [group.rows for group in steps.line.groups if group.model.arbitrary]
    r = steps.r[steps.at(np.concatenate(rows))] if rows else IDENTITY
    return bool(np.abs(symplectic_inverse(r) @ r - IDENTITY).max() < 1e-6)


def _reshapes_misaligned(perturbation: Perturbation, line: Beamline) -> bool:
    """Whether it moves the end of a misaligned bend, and with it the change of frame there."""
    model = perturbation.model
    if line.offsets is None or model.exit_frame is None:
        return False
    shaping = np.isin(
        perturbation.parameter, list(map(model.parameters.index, model.exit_frame.parameters))
    )
    return bool(line.offsets[perturbation.rows[shaping[perturbation.which]]].any())


class Tangent:
    """The derivatives of one twiss, in which every perturbed row must have a step of its own."""

    def __init__(
        self,
        twiss: Twiss,
        perturbations: Sequence[Perturbation],
        given: Mapping[str, Array],
        count: int,
    ) -> None:
        """`given` holds the gradients of initial values; `count` is the number of variables."""
        self.twiss, self.count = twiss, count
        self._perturbations, self._given = perturbations, given
        self._end = np.array([len(twiss.steps)])

    def of(self, twiss: Twiss) -> Tangent:
        """Return the derivatives by the same variables of another twiss with the same steps."""
        return Tangent(twiss, self._perturbations, self._given, self.count)

    @property
    def varies_start(self) -> bool:
        return any(gradient.any() for gradient in self._given.values())

    def initial(self, name: str) -> Array:
        return self._given[name] if name in self._given else np.zeros(self.count)

    def check(self) -> None:
        """Raises `NoDerivative` where perturbation theory does not describe MAD-X's model."""
        twiss, varied = self.twiss, self._perturbations
        obstacles = {
            "with a cavity and deltap": twiss.steps.slip,
            "with radiation": twiss.reference.radius,
            "with exact, thin_cf or -sympl": (
                twiss.reference.approximations._replace(thin_focusing=True) != Approximations()
            ),
            "with a matrix that is not symplectic": not _is_symplectic(twiss.steps),
            "by the angle of a misaligned bend": any(
                _reshapes_misaligned(each, twiss.line) for each in varied
            ),
            "in a ring with initial values": twiss.periodic
            and twiss.given.keys() - {"pt", *PHASES},
            "by a harmonic number": any(
                each.model.tune and (each.parameter == each.model.parameters.index("harmon")).any()
                for each in varied
            ),
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise NoDerivative(obstacle)

    def _check_orbit_follows_matrices(self) -> None:
        """A change of the orbit is carried by the matrices, so they must be its derivatives."""
        steps = self.twiss.steps
        for model, rows, parameter_set, values in steps.line.groups:
            if model.for_orbit is None:
                continue
            acting = parameter_set[steps.are_elements(rows)]
            if len(acting) and model.for_orbit(values[:, acting], steps.reference):
                raise NoDerivative(f"of the orbit through a {model.name}")

    @cached_property
    def response(self) -> Response:
        twiss = self.twiss
        self.check()
        response = Response(
            twiss.step_maps,
            twiss.products,
            Sources(twiss.step_maps, self._perturbations, self.count),
        )
        response.start = np.stack([self.initial(name) for name in ORBIT], axis=1)
        if response.moves_orbit:
            self._check_orbit_follows_matrices()
        if closed := twiss.closed:
            response.start[:, :closed] = 0
            gap = response.orbit(self._end)[0, :, :closed]
            closing = (IDENTITY - twiss.products[-1])[:closed, :closed]
            response.start[:, :closed] = np.linalg.solve(closing, gap.T).T
        return response

    @cached_property
    def matrices(self) -> MatrixResponse:
        return MatrixResponse(self.response, self.twiss.products, np.zeros(0, np.intp))

    @cached_property
    def transverse(self) -> MatrixResponse:
        twiss = self.twiss
        if twiss.transverse_products is twiss.products:
            return self.matrices
        return MatrixResponse(self.response, twiss.transverse_products, twiss.steps.timed)

    @cached_property
    def turn(self) -> Array:
        """The one-turn matrix, with a complex step for each variable."""
        return _stepped(self.twiss.products[-1], self.matrices.at(self._end)[0])

    @cached_property
    def _start(self) -> Mapping[str, Array]:
        if self.twiss.periodic:
            return modes.periodic_functions(self.turn)
        return {
            name: _stepped(self.twiss.start[name], self.initial(name))
            for name in modes.FRAME_FUNCTIONS
        }

    @cached_property
    def start_frame(self) -> Array:
        return _slope(modes.frame_of(self._start))

    def _at_end(self) -> PlaceTangent:
        return PlaceTangent(
            self, Observation(self.twiss, np.array([len(self.twiss.line.lengths) - 1]))
        )

    @cached_property
    def _tunes(self) -> Array:
        end = self._at_end()
        return np.stack([end.column(name)[0] for name in PHASES])

    @cached_property
    def _chromaticity(self) -> Array:
        """The one-turn matrix's derivative by pt responds as two nearby trajectories differ."""
        twiss = self.twiss
        if not twiss.periodic:
            return np.zeros((2, self.count))
        self._check_orbit_follows_matrices()
        dispersion_change = self.start_frame[:, :, PT]
        along = twiss.products[:-1] @ twiss.dispersion
        difference = np.zeros((2, self.count))
        for step in (_PT_STEP, -_PT_STEP):
            step_maps = StepMaps(twiss.steps, twiss.orbit[:-1] + step * along, symplectic=False)
            response = Response(step_maps, prefix_products(step_maps.r), self.response.sources)
            response.start = self.response.start + step * dispersion_change
            difference += response.traces(_PLANES) / (2 * step)
        return _slope(
            chromaticity_from(_stepped(plane_traces(twiss.turn_change), difference.T), self._start)
        ).T

    @cached_property
    def _tune_slope(self) -> Array:
        shifted = self.of(self.twiss.off_momentum)
        return self.twiss.tune_slope(self._tunes, shifted._tunes)

    @cached_property
    def _tune_curvature(self) -> Array:
        below, above = (self.of(twiss)._tunes for twiss in self.twiss.either_side)
        return self.twiss.tune_curvature(below, self._tunes, above)

    def summary(self, name: str, solution: Solution) -> Array:
        """Return the gradient of one of `SUMMARY`. Raises `NoDerivative`."""
        twiss = self.twiss
        if name in ("q1", "q2"):
            gradient: Array = self._tunes[int(name[-1]) - 1]
        elif name in ("dq1", "dq2"):
            gradient = (self._tune_slope if solution.chrom else self._chromaticity)[
                int(name[-1]) - 1
            ]
        elif name in SECOND_CHROMATICITY:
            gradient = self._tune_curvature[int(name[-1]) - 1]
        elif name in ("length", "deltap", "nflips") or (
            name in ("alfa", "gammatr") and not twiss.periodic
        ):
            gradient = np.zeros(self.count)
        elif name in ("alfa", "gammatr") and not len(twiss.steps.timed):
            dispersion = self._at_end().frames[:, :4, PT]
            gradient = _slope(compaction_from(self.turn, twiss.reference, twiss.length, dispersion))
            if name == "gammatr":
                gradient *= -0.5 * abs(solution.summary(name)) ** 3
        elif name == "orbit5":
            gradient = -self.response.start[:, T]
        elif name.endswith("max"):
            column = name[:-3].removesuffix("co")
            values = solution.column(column)
            row = np.array([np.abs(values).argmax()])
            gradient = (
                np.sign(values[row]) * PlaceTangent(self, solution.observe(row)).column(column)[0]
            )
        else:
            raise NoDerivative
        return gradient


class PlaceTangent:
    """The derivatives at an observation's places. Arrays have places first, then variables."""

    def __init__(self, tangent: Tangent, places: Observation) -> None:
        self._tangent, self._places, self._twiss = tangent, places, tangent.twiss

    @cached_property
    def _orbit_at_boundary(self) -> Array:
        return self._tangent.response.orbit(self._places.boundary)

    def _carried(self, matrices: Array, change: Array) -> Array:
        """Transport matrices and their change from boundaries to places, as one complex step."""
        places = self._places
        change = places.r[:, None] @ change
        if self._tangent.response.moves_orbit:
            gaps = np.repeat(places.gap, self._tangent.count)
            in_gap = drift.slope(
                gaps, self._twiss.reference, self._orbit_at_boundary.reshape(-1, 6)
            )
            change += 2 * in_gap.reshape(change.shape) @ matrices[:, None]
        return _stepped((places.r @ matrices)[:, None], change).reshape(-1, 6, 6)

    @cached_property
    def frames(self) -> Array:
        """The frames with a complex step, and with places and variables as one axis."""
        twiss, boundary = self._twiss, self._places.boundary
        change = self._tangent.transverse.at(boundary) @ twiss.frames[0]
        change += twiss.transverse_products[boundary, None] @ self._tangent.start_frame
        return self._carried(twiss.frames[boundary], change)

    @cached_property
    def _modes(self) -> modes.Modes:
        flips = self._places.flips
        return modes.Modes(
            self.frames, None if flips is None else np.repeat(flips, self._tangent.count)
        )

    @cached_property
    def _r_matrix(self) -> Array:
        tangent, boundary = self._tangent, self._places.boundary
        transfer = self._carried(self._twiss.products[boundary], tangent.matrices.at(boundary))
        if not self._twiss.periodic:
            return transfer
        turn: Array = (
            transfer @ np.tile(tangent.turn, (len(boundary), 1, 1)) @ symplectic_inverse(transfer)
        )
        return turn

    def column(self, name: str) -> Array:
        """Return the gradients of a column. Raises `NoDerivative`."""
        shape = (len(self._places.rows), self._tangent.count)
        if name in ("s", "l", "energy"):
            return np.zeros(shape)
        if self._places.inside or (name == "t" and self._twiss.reference.deltap):
            raise NoDerivative("inside an element" if self._places.inside else "with deltap")
        if name in ORBIT:
            gradient: Array = (
                self._orbit_at_boundary @ self._places.r[:, ORBIT.index(name), :, None]
            )[:, :, 0]
        elif name in PHASES:
            cosine, sine = self._modes.block(PHASES.index(name))[:, 0].T
            gradient = (cosine.real * _slope(sine) - sine.real * _slope(cosine)) / (
                cosine.real**2 + sine.real**2
            )
            gradient = gradient.reshape(shape) / math.tau + self._tangent.initial(name)
        elif name in R_MATRIX:
            gradient = _slope(self._r_matrix[:, int(name[2]) - 1, int(name[3]) - 1])
        elif name in modes.FRAME_FUNCTIONS or name in modes.RIPKEN:
            gradient = _slope(self._modes.function(name))
        else:
            raise NoDerivative
        return gradient.reshape(shape)
