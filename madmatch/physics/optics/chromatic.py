"""The chromatic functions of Montague, and the second-order dispersion.

With B = β′/β and A = α′ - α·B, primes being derivatives by pt, W = B + i·A turns through twice the
phase advance of each element, which also adds a source term from the derivative of its matrix. So
W·exp(-2iμ) is a cumulative sum. As in MAD-X, each plane is followed through its own 2×2 blocks, so
the functions are only approximate in a coupled lattice.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.maps import (
    IDENTITY,
    PT,
    Array,
    Indices,
    apply,
    prefix_products,
    symplectic_inverse,
)
from madmatch.physics.optics.modes import determinant
from madmatch.physics.optics.observation import Observation
from madmatch.physics.optics.twiss import Twiss

_SECOND_DISPERSION = ("ddx", "ddpx", "ddy", "ddpy")
_PLANES = {"x": slice(0, 2), "y": slice(2, 4)}
_UNCOUPLED = 1e-9  # how far the determinant of a block may be from 1 without needing a correction


class ChromaticFunctions:
    """The chromatic functions at every row of an observation that holds all the rows."""

    def __init__(self, observation: Observation) -> None:
        self._places = observation
        self._twiss = twiss = observation.twiss
        dispersion = _delayed_dispersion(twiss)
        step_maps, reference = twiss.step_maps, twiss.reference
        self._dispersion = dispersion
        self._inner_dispersion = apply(step_maps.r_gap, dispersion[:-1])
        # Gaps and elements alternate here, because the blocks of a product are not the products
        # of the blocks.
        self._r = _interleave(step_maps.r_gap, step_maps.r_element)
        in_gaps = drift.slope(twiss.steps.gaps, reference, dispersion[:-1], step_maps.entrance)
        in_gaps = in_gaps[:, :4, :4].copy()  # which frees the rest, in a long line
        self._change = _interleave(in_gaps, step_maps.element_slope(self._inner_dispersion))
        self._change *= 2
        self._planes: dict[str, dict[str, Array]] = {}

    def column(self, name: str) -> Array:
        if name in _SECOND_DISPERSION:
            return self._second_dispersion[:, _SECOND_DISPERSION.index(name)]
        plane = name[-1]
        if plane not in self._planes:
            with np.errstate(all="ignore"):
                self._planes[plane] = self._follow(plane)
        return self._planes[plane][name]

    @cached_property
    def _last_leg(self) -> Array:
        """Return the derivative of the matrix from each place's boundary to the place."""
        return self._places.r_change(self._dispersion[self._places.boundary])

    @cached_property
    def _second_dispersion(self) -> Array:
        twiss, places = self._twiss, self._places
        products = twiss.products
        source = apply(twiss.step_maps.r_change(self._dispersion[:-1]), self._dispersion[:-1]) / 2
        start = np.array([twiss.start[name] for name in _SECOND_DISPERSION])
        if twiss.periodic:
            drive = twiss.turn_change[:4] @ twiss.dispersion / 2
            found = np.linalg.solve(np.eye(4) - twiss.periodic_twin.products[-1, :4, :4], drive)
            start = np.array(
                [twiss.given.get(*pair) for pair in zip(_SECOND_DISPERSION, found, strict=True)]
            )
        pulled_back = apply(symplectic_inverse(products[1:]), source)
        total = np.vstack([np.pad(start, (0, 2)), pulled_back]).cumsum(axis=0)
        at_boundary = apply(products, total)[places.boundary]
        last = apply(self._last_leg, self._dispersion[places.boundary])[:, :4] / 2
        value: Array = apply(places.r[:, :4], at_boundary) + last
        return value

    @cached_property
    def _ellipses(self) -> dict[str, tuple[Array, Array]]:
        with np.errstate(all="ignore"):
            return {
                plane: _follow_ellipse(
                    self._r[:, part, part], *_initial_ellipse(self._twiss, plane)
                )
                for plane, part in _PLANES.items()
            }

    def at_entrances(self, rows: Indices) -> tuple[Array, Array, Array, Array]:
        """Return the horizontal β, α, D and D′ at the entrances of the powered `rows`."""
        steps = self._twiss.steps.at(rows)
        beta, alpha = self._ellipses["x"]
        d, slope = self._inner_dispersion[steps, :2].T
        return beta[2 * steps + 1], alpha[2 * steps + 1], d, slope

    def _follow(self, plane: str) -> dict[str, Array]:
        twiss, places = self._twiss, self._places
        part = _PLANES[plane]
        blocks, change = self._r[:, part, part], self._change[:, part, part]
        beta, alpha = self._ellipses[plane]
        turn, source, direct = _element_terms(blocks, change, beta[:-1], alpha[:-1])
        rotation = np.exp(2j * np.append(0.0, turn.cumsum()))
        w = rotation * np.append(_initial_w(twiss, plane), source / rotation[1:]).cumsum()
        dmu = np.append(0.0, (direct + _phase_response(turn, w[:-1])).cumsum())

        at = 2 * places.boundary
        leg = places.r[:, part, part], self._last_leg[:, part, part]
        turn, source, direct = _element_terms(*leg, beta[at], alpha[at])
        dmu = dmu[at] + direct + _phase_response(turn, w[at])
        w = w[at] * np.exp(2j * turn) + source
        angle = np.angle(w) / math.tau
        first = twiss.given.get(f"phi{plane}", 0.0 if not twiss.periodic else angle[0])
        return {
            f"w{plane}": np.abs(w),
            f"phi{plane}": np.unwrap(np.append(first, np.where(w == 0, first, angle)), period=1)[
                1:
            ],
            f"dmu{plane}": twiss.start[f"dmu{plane}"] + dmu / math.tau,
        }


def _delayed_dispersion(twiss: Twiss) -> Array:
    """Return the dispersion at constant pt.

    Unlike the lattice functions, it feels its own delay in a cavity.
    """
    if not len(twiss.steps.timed):
        return twiss.frames[:, :, PT]
    r = twiss.step_maps.r.copy()
    r[:, PT] = IDENTITY[PT]
    dispersion: Array = prefix_products(r) @ twiss.frames[0, :, PT]
    return dispersion


def _interleave(even: Array, odd: Array) -> Array:
    return np.stack([even[:, :4, :4], odd[:, :4, :4]], axis=1).reshape(-1, 4, 4)


def _periodic_block(twiss: Twiss, plane: str) -> tuple[float, float, complex]:
    """Return the periodic β, α and W from one plane's block of the one-turn matrix."""
    part = _PLANES[plane]
    turn, change = twiss.periodic_twin.products[-1, part, part], twiss.turn_change[part, part]
    skew = (turn[0, 0] - turn[1, 1]) / 2
    sine = np.copysign(np.sqrt(-turn[0, 1] * turn[1, 0] - skew**2), turn[0, 1])
    alpha = skew / sine
    sine_change = -np.trace(change) * np.trace(turn) / (4 * sine)
    b = change[0, 1] / turn[0, 1] - sine_change / sine
    alpha_change = ((change[0, 0] - change[1, 1]) / 2 - alpha * sine_change) / sine
    return turn[0, 1] / sine, alpha, complex(b, alpha_change - alpha * b)


def _initial_ellipse(twiss: Twiss, plane: str) -> tuple[float, float]:
    if twiss.periodic:
        beta, alpha, _ = _periodic_block(twiss, plane)
        return beta, twiss.given.get(f"alf{plane}", alpha)
    return twiss.start[f"bet{plane}"], twiss.start[f"alf{plane}"]


def _initial_w(twiss: Twiss, plane: str) -> complex:
    w = _periodic_block(twiss, plane)[2] if twiss.periodic else 0j
    size = twiss.given.get(f"w{plane}", abs(w))
    angle = twiss.given.get(f"phi{plane}", math.atan2(w.imag, w.real) / math.tau)
    return size * complex(math.cos(math.tau * angle), math.sin(math.tau * angle))


def _follow_ellipse(blocks: Array, beta: float, alpha: float) -> tuple[Array, Array]:
    """Transport β and α through the blocks.

    One that is not symplectic scales both by its determinant.
    """
    scale = determinant(blocks)
    products = prefix_products(blocks / np.sqrt(np.abs(scale))[:, None, None])
    seeds = np.empty((len(products), 2), complex)
    seeds[:] = _ray(beta, alpha)
    for index in np.flatnonzero(np.abs(scale - 1) > _UNCOUPLED) + 1:
        beta, alpha = map(float, _ellipse_of(products[index] @ seeds[index]))
        (a, b), (c, d) = products[index]
        u, v = _ray(beta * abs(scale[index - 1]), alpha * abs(scale[index - 1]))
        seeds[index:] = d * u - b * v, a * v - c * u
    return _ellipse_of((products[:, :, 0] * seeds[:, :1] + products[:, :, 1] * seeds[:, 1:]).T)


def _ray(beta: float, alpha: float) -> tuple[complex, complex]:
    root = np.sqrt(beta)
    return root, (1j - alpha) / root


def _ellipse_of(ray: Array) -> tuple[Array, Array]:
    return np.abs(ray[0]) ** 2, -(ray[0] * ray[1].conj()).real


def _element_terms(
    blocks: Array, change: Array, beta: Array, alpha: Array
) -> tuple[Array, Array, Array]:
    """Return each element's phase advance, source of W, and direct change of the phase."""
    u, v = (blocks[:, i, 0] * beta + blocks[:, i, 1] * (1j - alpha) for i in (0, 1))
    du, dv = (change[:, i, 0] * beta + change[:, i, 1] * (1j - alpha) for i in (0, 1))
    relative = du / u
    a = (du * v.conj() - u * dv.conj()).real / beta - (1 + determinant(blocks)) * relative.imag
    return np.angle(u), 2 * relative.real + 1j * a, relative.imag


def _phase_response(turn: Array, w: Array) -> Array:
    """Return the change of a phase advance `turn` that follows from W at its start."""
    sine = np.sin(turn)
    response: Array = sine * (sine * w.imag - np.cos(turn) * w.real)
    return response
