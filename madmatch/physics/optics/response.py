"""How the orbit and the transfer matrices of a trajectory respond to many variables at once.

This is first-order perturbation through the prefix products P. A change of a parameter in step j is
a *source*: it kicks the orbit by δf and changes the step's matrix by δr. Pulled back to the start,

    κ = Pⱼ₊₁⁻¹·δf,        g = Pⱼ₊₁⁻¹·δr·Pⱼ,

sources simply add. A moved orbit also changes every later matrix through the second-order terms T.
With Cₙ the sum over the first n steps of 2T, pulled back likewise, and w a source's gradient,

    δzₙ = Pₙ·uₙ,    uₙ = δz₀ + Σ κ·w,
    δPₙ = Pₙ·Gₙ,    Gₙ = Cₙ·uₙ + Σ (g - Cⱼ₊₁·κ)·w,        both summed over the sources before n.

The work along the line does not depend on the number of variables, which enter only in the sums.
Last, G is projected on the Hamiltonian matrices, which is what symplectifying does to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madmatch.physics.elements import drift
from madmatch.physics.elements.model import ElementModel
from madmatch.physics.maps import (
    PT,
    Array,
    Indices,
    Maps,
    T,
    apply,
    contract,
    symplectic_inverse,
    tall_product,
    transform,
)
from madmatch.physics.optics.steps import StepMaps

COMPLEX_STEP = 1e-100
_BLOCK = 128  # steps whose second-order terms fit the processor's cache


class Perturbation(NamedTuple):
    """The parameters of one element group that depend on the variables."""

    model: ElementModel
    parameter_set: Indices  # for each such parameter,
    parameter: Indices  # its index in the parameter set,
    gradient: Array  # and its derivatives (parameters, variables)
    rows: Indices  # for each element that has one of them, its row,
    which: Indices  # and which of them it has


class Sources:
    """The perturbations in the order of the steps, ready to be evaluated on any trajectory."""

    def __init__(
        self, step_maps: StepMaps, perturbations: Sequence[Perturbation], count: int
    ) -> None:
        steps = step_maps.steps
        self._parts: list[tuple[ElementModel, Indices, Maps | Array]] = []
        for model, parameter_set, parameter, _, rows, which in perturbations:
            group = steps.line.group(model)
            assert group is not None
            values = group.values[:, parameter_set].astype(complex)
            values[parameter, np.arange(len(parameter_set))] += 1j * COMPLEX_STEP
            if model.expand is None:
                maps = _imaginary(model.polynomial(values, steps.reference))
                self._parts.append((model, steps.at(rows), maps.take(which)))
            else:
                self._parts.append((model, steps.at(rows), values[:, which]))
        located = np.concatenate([np.zeros(0, np.intp), *(at for _, at, _ in self._parts)])
        self._order = located.argsort(kind="stable")
        self.steps = located[self._order]
        gradients = [np.zeros((0, count)), *(p.gradient[p.which] for p in perturbations)]
        self.gradient = np.concatenate(gradients)[self._order]

    def on(self, step_maps: StepMaps) -> tuple[Array, Array]:
        """Return δf and δr, the changes that each source makes to the orbit and the matrix."""
        kicks, matrices = [np.zeros((0, 6))], [np.zeros((0, 6, 6))]
        for model, at, known in self._parts:
            if isinstance(known, Maps):
                maps = known.about(step_maps.inner[at])
            else:
                maps = _imaginary(
                    model.about(known, step_maps.steps.reference, step_maps.inner[at])
                )
            kicks.append(maps.orbit)
            matrices.append(maps.r @ step_maps.r_gap[at])
        return np.concatenate(kicks)[self._order], np.concatenate(matrices)[self._order]

    def sum_before(self, terms: Array, boundaries: Indices) -> Array:
        """Sum term·w over the sources before each boundary, as (boundaries, variables, terms)."""
        counts, inverse = np.unique(self.steps.searchsorted(boundaries), return_inverse=True)
        sums = np.empty((len(counts), self.gradient.shape[1], terms.shape[1]))
        for index, (start, stop) in enumerate(zip([0, *counts[:-1]], counts, strict=True)):
            sums[index] = self.gradient[start:stop].T @ terms[start:stop]
        total: Array = sums.cumsum(axis=0)[inverse]
        return total


def _imaginary(maps: Maps) -> Maps:
    return Maps(*(terms.imag / COMPLEX_STEP for terms in maps))


class Response:
    """The derivatives of one trajectory. Arrays have the boundaries first, then the variables."""

    def __init__(self, step_maps: StepMaps, products: Array, sources: Sources) -> None:
        self.step_maps, self.products, self.sources = step_maps, products, sources
        self.invert = symplectic_inverse if step_maps.symplectic else np.linalg.inv
        kicks, self.changes = sources.on(step_maps)
        self.kicks = apply(self.invert(products[sources.steps + 1]), kicks)
        self.start = np.zeros((sources.gradient.shape[1], 6))  # δz₀, which the user sets

    @property
    def moves_orbit(self) -> bool:
        return bool(self.kicks.any() or self.start.any())

    def pulled_back_orbit(self, boundaries: Indices) -> Array:
        return self.start + self.sources.sum_before(self.kicks, boundaries)

    def orbit(self, boundaries: Indices) -> Array:
        change: Array = self.pulled_back_orbit(boundaries) @ self.products[boundaries].swapaxes(
            1, 2
        )
        return change

    def traces(self, weights: Array) -> Array:
        """Return tr(W·δP) at the line's end for a few matrices W, as (weights, variables).

        For so few numbers it is cheaper to carry W back along the line than to accumulate C.
        """
        step_maps, sources, products = self.step_maps, self.sources, self.products
        steps, count = step_maps.steps, len(weights)
        # How each trace responds to the matrix of each element, and of each gap.
        behind = products[:-1, None] @ (weights @ products[-1]) @ self.invert(products[1:])[:, None]
        of_element = (step_maps.r_gap[:, None] @ behind).swapaxes(2, 3).reshape(-1, count, 36)
        of_gap = (behind @ step_maps.r_element[:, None]).swapaxes(2, 3).reshape(-1, 36)
        to_orbit = of_element @ step_maps.t_element.reshape(-1, 36, 6) @ step_maps.r_gap
        in_gap = tall_product(of_gap, drift.per_metre(steps.reference)[1].reshape(36, 6))
        to_orbit += in_gap.reshape(-1, count, 6) * steps.gaps[:, None, None]
        ahead = np.zeros((len(products), count, 6))
        ahead[:-1] = 2 * (to_orbit @ products[:-1])[::-1].cumsum(axis=0)[::-1]

        terms = np.einsum("swij,sji->sw", behind[sources.steps], self.changes)
        terms += apply(ahead[sources.steps + 1], self.kicks)
        total: Array = terms.T @ sources.gradient + ahead[0] @ self.start.T
        return total


class MatrixResponse:
    """The derivatives of `products` along a trajectory. The `timed` steps leave pt and t out."""

    def __init__(self, response: Response, products: Array, timed: Indices) -> None:
        self._response, self._products, self._timed = response, products, timed
        steps = response.sources.steps
        changes = _at_constant_pt(response.changes, np.isin(steps, timed))
        terms = symplectic_inverse(products[steps + 1]) @ changes @ products[steps]
        self._curvature = self._accumulate_curvature() if response.moves_orbit else None
        if self._curvature is not None:
            terms -= contract(self._curvature[steps + 1], response.kicks)
        self._terms = terms.reshape(-1, 36)

    def _accumulate_curvature(self) -> Array:
        step_maps, products, orbits = (
            self._response.step_maps,
            self._products,
            self._response.products,
        )
        steps = step_maps.steps
        t, t_gap = (
            _at_constant_pt(step_maps.t_element, self._timed),
            drift.per_metre(steps.reference)[1],
        )
        inner = step_maps.r_gap @ products[:-1]
        inner_orbits = inner if orbits is products else step_maps.r_gap @ orbits[:-1]
        after_element = 2 * symplectic_inverse(products[1:])
        after_gap = symplectic_inverse(inner) * (2 * steps.gaps[:, None, None])
        curvature = np.empty((len(products), 6, 6, 6))
        curvature[0] = 0
        for start in range(0, len(steps), _BLOCK):
            block = slice(start, min(start + _BLOCK, len(steps)))
            terms = _pull_back(after_element[block], t[block], inner[block], inner_orbits[block])
            terms += _pull_back(after_gap[block], t_gap, products[block], orbits[block])
            terms[0] += curvature[start]
            np.cumsum(terms, axis=0, out=curvature[1:][block])
        return curvature

    def at(self, boundaries: Indices) -> Array:
        """Return δP, the change of the products, at the boundaries."""
        response = self._response
        g = response.sources.sum_before(self._terms, boundaries)
        if self._curvature is not None:
            curvature = self._curvature[boundaries].reshape(-1, 36, 6)
            g += response.pulled_back_orbit(boundaries) @ curvature.swapaxes(1, 2)
        g = g.reshape(len(boundaries), -1, 6, 6)
        change: Array = self._products[boundaries, None] @ (0.5 * (g - symplectic_inverse(g)))
        return change


def _at_constant_pt(terms: Array, chosen: Array) -> Array:
    """Remove the changes of pt and the effects of t from the `chosen` entries."""
    if len(terms[chosen]):
        terms = terms.copy()
        terms[chosen, PT] = terms[chosen, ..., T] = 0
    return terms


def _pull_back(outer: Array, t: Array, columns: Array, orbits: Array) -> Array:
    """Compute outer·t(columns, orbits), as three products of 36×6 matrices."""
    half = t.reshape(-1, 36, 6) @ columns
    full = half.reshape(-1, 6, 6, 6).swapaxes(2, 3).reshape(-1, 36, 6) @ orbits
    return transform(outer, full.reshape(-1, 6, 6, 6))
