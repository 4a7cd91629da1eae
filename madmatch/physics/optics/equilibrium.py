"""Radiation damping and the equilibrium emittances, by Chao's SLIM formalism.

The one-turn matrix has three eigenvectors E, scaled so that Re(E)ᵀ·S·Im(E) = 1. The derivative of
the energy loss by the coordinates adds a small matrix at either end of each magnet, with which an
eigenvalue shrinks by exp(-α) per turn. Each photon changes pt alone, which excites a mode through
the t component of its vector. The two balance at

    ε = C·∮ |κ|³·|E_t|² ds / (4·α),        C = 55/(24·√3)·r·ƛ·γ⁵,

where κ is the curvature of the closed orbit, r the classical radius and ƛ the reduced Compton
wavelength. As in MAD-X, each magnet's share of the integral comes from the values and the slopes
at its two ends, so a long magnet has to be sliced.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.elements.cavity import CAVITY
from madmatch.physics.elements.model import ENTRANCE, EXIT, Parameters, Radiation
from madmatch.physics.maps import IDENTITY, PT, PX, PY, Array, Indices, T, X, Y, prefix_products
from madmatch.physics.optics.beamline import OpticsFailure
from madmatch.physics.optics.radiation import loss_in, share_lost
from madmatch.physics.optics.twiss import Twiss
from madmatch.physics.reference import HBAR_C, Reference

_NO_AREA = 1e-10  # of an eigenvector of length 1
_STEP = 1e-6  # m or rad, of the central differences of a loss, which is nearly a parabola


class Eigenmodes(NamedTuple):
    """The horizontal, the vertical and the longitudinal mode."""

    values: Array  # (3,)
    vectors: Array  # (6, 3), with zeros for a longitudinal mode that does not oscillate

    @property
    def has_synchrotron_motion(self) -> bool:
        return bool(self.vectors[:, 2].any())

    @property
    def tunes(self) -> Array:
        """The fractional tunes. The synchrotron tune is positive on either side of transition."""
        turns = np.angle(self.values) / math.tau
        return np.append(turns[:2] % 1, abs(turns[2]))


class Equilibrium(NamedTuple):
    energy_loss: float  # GeV per turn
    tunes: Array  # with damping
    decrements: Array  # of the amplitudes, per turn, and negative where they grow
    partitions: Array
    emittances: Array  # m


class _End(NamedTuple):
    """The entrances, or the exits, of the magnets of one kind."""

    radiation: Radiation
    end: int
    steps: Indices
    parameters: Parameters
    orbit: Array  # before the loss


def eigenmodes(turn: Array) -> Eigenmodes:
    """Find the modes of a one-turn matrix. Raises `OpticsFailure`."""
    if not np.isfinite(turn).all():
        raise OpticsFailure("the one-turn matrix is not finite")
    values, vectors = np.linalg.eig(turn)
    areas = (vectors[0::2].conj() * vectors[1::2]).imag  # by plane and mode
    # Of each pair of conjugate vectors one encloses a positive area, unless it is unstable.
    remaining = np.flatnonzero(areas.sum(axis=0) > _NO_AREA).tolist()
    is_bunched = len(remaining) == 3 and turn[PT, :PT].any()
    found = Eigenmodes(np.ones(3, complex), np.zeros((6, 3), complex))
    for plane in (2, 0, 1) if is_bunched else (0, 1):
        if not remaining:
            raise OpticsFailure("the coupled transverse and longitudinal motion is unstable")
        shares = areas[plane, remaining] / areas[:, remaining].sum(axis=0)
        index = remaining.pop(int(shares.argmax()))
        found.values[plane] = values[index]
        found.vectors[:, plane] = vectors[:, index] / math.sqrt(areas[:, index].sum())
    return found


def largest_amplitudes(twiss: Twiss, modes: Eigenmodes) -> Array:
    """Return the largest |E|² at the exit of any element, by coordinate and mode."""
    done, gaps = twiss.steps.locate_exits(np.arange(len(twiss.line.lengths)))
    done = done - ((gaps == 0) & twiss.steps.frame_changes[done - 1])  # in the element's own frame
    _, onward = drift.track(gaps, twiss.reference, twiss.orbit[done])
    largest: Array = (np.abs(onward @ (twiss.products @ modes.vectors)[done]) ** 2).max(axis=0)
    return largest


def equilibrium(twiss: Twiss, modes: Eigenmodes) -> Equilibrium | None:
    """Balance damping and excitation in a bunched beam. Return None if nothing radiates."""
    reference, vectors = twiss.reference, twiss.products @ modes.vectors
    # As in MAD-X, a beam with deltap is damped and excited on the design curvature.
    unscaled = reference._replace(design_pc=reference.pc, deltap=0.0)
    damped, loss, excitation = twiss.step_maps.r.copy(), 0.0, np.zeros(3)
    for end in _ends(twiss):
        integral = end.radiation.curvature_integral(end.parameters, end.orbit, end.end, reference)
        loss += float(share_lost(integral, reference) @ (1 / reference.beta + end.orbit[:, PT]))
        if end.radiation.for_damping:
            end = end._replace(parameters=end.radiation.for_damping(end.parameters))
        damped[end.steps] = _damping(end, unscaled) @ damped[end.steps]
        excitation += _excitation(end, vectors[end.steps + 1], unscaled)
    if not loss:
        return None
    loss = (loss + _excess_gain(twiss)) * reference.pc
    with_damping = eigenmodes(prefix_products(damped)[-1])
    decrements = -np.log(np.abs(with_damping.values))
    if not decrements.all():
        raise OpticsFailure("the radiation damping is lost in round-off")
    wavelength = HBAR_C / reference.mass
    strength = 55 / (24 * math.sqrt(3)) * reference.radius * wavelength * reference.gamma**5
    return Equilibrium(
        loss,
        with_damping.tunes,
        decrements,
        2 * decrements * reference._replace(deltap=0.0).energy / loss,
        strength * excitation / (4 * decrements),
    )


def _excess_gain(twiss: Twiss) -> float:
    """Return what MAD-X adds to the loss of pt, by taking the cavities' gain at their centres."""
    excess = 0.0
    for model, steps, values in twiss.steps.nonlinear:
        if model is CAVITY:
            late, exits = twiss.step_maps.inner[steps], twiss.step_maps.exit[steps]
            late[:, T] = (late[:, T] + exits[:, T]) / 2
            excess += (model.about(values, twiss.reference, late).orbit - exits)[:, PT].sum()
    return float(excess)


def _ends(twiss: Twiss) -> Iterator[_End]:
    steps_of = {model: (steps, values) for model, steps, values in twiss.steps.nonlinear}
    for model in (group.model for group in twiss.line.groups):
        for end in (ENTRANCE, EXIT):
            if model.radiation and loss_in(model, end) in steps_of:
                steps, values = steps_of[loss_in(model, end)]
                radiating = (
                    model.radiation.length(dict(zip(model.parameters, values, strict=True))) > 0
                )
                steps, values = steps[radiating], values[:, radiating]
                parameters = dict(zip(model.parameters, values, strict=True))
                yield _End(model.radiation, end, steps, parameters, twiss.step_maps.inner[steps])


def _curvature_integral(end: _End, reference: Reference) -> tuple[Array, Array]:
    """Return ∫κ² ds of each magnet, and its derivatives by the six coordinates."""
    radiation = end.radiation

    def at(orbit: Array) -> Array:
        return radiation.curvature_integral(end.parameters, orbit, end.end, reference)

    integral, gradient = at(end.orbit), np.zeros_like(end.orbit)
    for index, step in enumerate(_STEP * IDENTITY[:T]):
        gradient[:, index] = (at(end.orbit + step) - at(end.orbit - step)) / (2 * _STEP)
    if radiation.design_curvature and not radiation.stretch:
        # The path is longer on the outside of a thin dipole too.
        curvature = radiation.design_curvature(end.parameters, reference)
        gradient[:, X] += integral * curvature.real
        gradient[:, Y] += integral * curvature.imag
    return integral, gradient


def _damping(end: _End, reference: Reference) -> Array:
    """Return the matrices of a loss that goes with the square of the energy."""
    share, gradient = (share_lost(each, reference) for each in _curvature_integral(end, reference))
    energy = 1 / reference.beta + end.orbit[:, PT]
    if end.end == EXIT:  # MAD-X takes the energy outside the magnet at both ends
        energy = energy * (1 - share)
    pt = energy - 1 / reference.beta
    momentum_squared = energy**2 - reference.inverse_beta_gamma_squared
    speed_squared = momentum_squared / energy**2
    # The particle keeps its direction, so px and py shrink by this factor.
    kept = np.sqrt(1 - share * (2 - share) / speed_squared)
    slope = -gradient * ((1 - share) / (speed_squared * kept))[:, None]
    slope[:, PT] = (1 - kept**2) * (1 / speed_squared - 1) / (energy * kept)

    matrices = np.tile(IDENTITY, (len(share), 1, 1))
    matrices[:, PT] -= gradient * momentum_squared[:, None]
    matrices[:, PT, PT] -= 2 * share * (1 + pt)
    for momentum in (PX, PY):
        matrices[:, momentum, momentum] = kept
        matrices[:, momentum] += slope * end.orbit[:, momentum, None]
    return matrices


def _excitation(end: _End, vectors: Array, reference: Reference) -> Array:
    """Return these ends' share of ∮ |κ|³·|E_t|² ds for each mode, by Hermite's rule."""
    radiation, parameters = end.radiation, end.parameters
    length = radiation.length(parameters)

    def cubed_curvature(orbit: Array) -> Array:
        path = length
        if radiation.stretch:
            path = path * radiation.stretch(parameters, orbit, end.end, reference)
        squared = radiation.curvature_integral(parameters, orbit, end.end, reference) / path
        cubed: Array = squared[:, None] ** 1.5
        return cubed

    step = np.zeros_like(end.orbit)
    step[:, [X, Y]] = _STEP * end.orbit[:, [PX, PY]]
    cubed = cubed_curvature(end.orbit)
    cubed_slope = (cubed_curvature(end.orbit + step) - cubed_curvature(end.orbit - step)) / (
        2 * _STEP
    )

    delay, delay_slope = vectors[:, T], vectors[:, PT] * reference.inverse_beta_gamma_squared
    if radiation.design_curvature:
        h = radiation.design_curvature(parameters, reference)[:, None] / reference.beta
        delay_slope = delay_slope - h.real * vectors[:, X] - h.imag * vectors[:, Y]
    value = cubed * np.abs(delay) ** 2
    slope = cubed_slope * np.abs(delay) ** 2 + 2 * cubed * (delay.conj() * delay_slope).real
    inward = parameters["l"] * (1 if end.end == ENTRANCE else -1)  # zero for a thin magnet
    integral: Array = length / 2 @ value + length * inward / 12 @ slope
    return integral
