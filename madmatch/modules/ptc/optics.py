"""The lattice functions and the summary of `ptc_twiss`, in PTC's conventions.

All are read from the map that takes normalised coordinates at the start to the coordinates at each
point. Its matrix gives Ripken's functions, and its terms in the momentum give the dispersion.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import cached_property

import numpy as np

from madmatch.autodiff import power_series, taylor_maps
from madmatch.autodiff.power_series import Series, arctan2
from madmatch.modules.ptc.expansion import COORDINATES, SIGNS, Expansion
from madmatch.physics.maps import Array, Indices
from madmatch.physics.normal_form.edwards_teng import EdwardsTeng
from madmatch.physics.normal_form.linear import phases, ripken
from madmatch.physics.normal_form.nonlinear import NormalForm, jacobian

UNKNOWN = -1e6  # what PTC shows for a value that it has not computed
_RIPKEN = re.compile(r"(beta|alfa|gama)([123])([123])(p?)")
_DISPERSION = re.compile(r"disp([1234])(|p|p2|p3)")
_EXTREME = re.compile(r"(beta_[xy]_|beta\d\d|disp\d|\w+co)(min|max|rms)")
_MAD_ORDER = [0, 1, 2, 3, 5, 4]
_EDWARDS_TENG = {"betx": "beta11", "alfx": "alfa11", "bety": "beta22", "alfy": "alfa22"}
_RING = "alpha_c alpha_c_p alpha_c_p2 alpha_c_p3 eta_c gamma_tr q1 q2 dq1 dq2 qs".split()
_EXTREMES = [
    f"{name}{end}"
    for name in (
        *("beta_x_", "beta_y_"),
        *(f"beta{i}{j}" for i in "123" for j in "123"),
        *(f"disp{i}" for i in "1234"),
    )
    for end in ("min", "max")
]
SUMMARY = [
    "length", *_RING, *_EXTREMES, "deltap", *(f"orbit_{name}" for name in COORDINATES),
    *(f"{name}co{end}" for end in ("rms", "max", "min") for name in "x y px py t pt".split()),
]  # fmt: skip


class Optics:
    def __init__(
        self,
        expansion: Expansion,
        counts: Indices,
        start: Series | Callable[[int], NormalForm],
        is_ring: bool,
        chromatic: bool,
        scaled: bool,
    ) -> None:
        """There is a point after each of `counts` steps.

        The `start` is the 6×6 matrix from normalised coordinates, or gives the normal form of each
        order from which that follows. With `scaled`, β and γ refer to slopes and not to momenta.
        """
        self.expansion, self.counts, self._start = expansion, counts, start
        self.is_ring, self._chromatic, self._scaled = is_ring, chromatic, scaled
        self._scalars = expansion.line.scalars
        self._running: dict[int, Series] = {}
        self._from_normalised: dict[int, Series] = {}
        self._columns: dict[str, Series | None] = {}
        has_time = expansion.icase == 6 or (
            expansion.icase == 56 and start != expansion.normal_form
        )
        self.planes = 3 if has_time else 2

    def running(self, order: int) -> Series:
        """Return the maps from the start to each point."""
        if order not in self._running:
            self._running[order] = self.expansion.maps(order).running(self.counts)
        return self._running[order]

    def normalised(self, order: int) -> Series:
        """Return the maps from the normalised coordinates at the start to each point."""
        if order not in self._from_normalised:
            algebra, start = self.expansion.algebra(order), self._start
            if isinstance(start, Series):
                first = taylor_maps.linear_map(algebra, start[:, : algebra.variables])
            else:
                first = start(order).chromatic_floquet
            self._from_normalised[order] = taylor_maps.compose(self.running(order), first[:, None])
        return self._from_normalised[order]

    @cached_property
    def positions(self) -> Array:
        return self.expansion.splitting.positions[self.counts]

    @cached_property
    def orbit(self) -> Series:
        return self.expansion.orbit_at(self.counts)

    @cached_property
    def matrices(self) -> Series:
        """From the start to each point. Those columns that are no variables are zero."""
        matrices = Series.constant(self._scalars, np.zeros((len(self.counts), 6, 6)))
        matrices[..., : self.expansion.variables] = taylor_maps.matrix_of(self.running(1))
        if self.expansion.icase == 56:
            matrices.coefficients[0, :, 5, 5] = 1
        return matrices

    @cached_property
    def frames(self) -> Series:
        if isinstance(self._start, Series):
            return self.matrices @ self._start
        first, size = Series.constant(self._scalars, np.eye(6)), self.expansion.variables
        first[:size, :size] = taylor_maps.matrix_of(self._start(1).chromatic_floquet)
        if size == 5:  # the time that keeps the matrix symplectic
            first[5, :4] = (
                first[:4:2, 4:5] * first[1:4:2, :4] - first[1:4:2, 4:5] * first[:4:2, :4]
            ).sum(0) * -1
        return self.matrices @ first

    @cached_property
    def _momentum(self) -> Series:
        pt = self.orbit[4] * self._scaled
        return (1 + pt * (2 / self.expansion.beta + pt)) ** 0.5

    def column(self, name: str) -> Series | None:
        """Return a quantity at each point, or None if it is not computed."""
        if name not in self._columns:
            with np.errstate(all="ignore"):
                self._columns[name] = self._column(name)
        return self._columns[name]

    def _column(self, name: str) -> Series | None:
        if name in COORDINATES:
            index = COORDINATES.index(name)
            shown = 6 if self.expansion.icase == 56 else self.expansion.variables
            return self.orbit[index] * int(SIGNS[index]) if index < shown else None
        if found := _RIPKEN.fullmatch(name):
            return self._ripken(found[1], int(found[2]) - 1, int(found[3]) - 1, bool(found[4]))
        if found := _DISPERSION.fullmatch(name):
            return self._dispersion(int(found[1]) - 1, ["", "p", "p2", "p3"].index(found[2]) + 1)
        if name in ("mu1", "mu2", "mu3"):
            return self._phase(int(name[2]) - 1)
        if name in _EDWARDS_TENG:
            return self.known(_EDWARDS_TENG[name]) / (1 - self._edwards_teng.share)
        if re.fullmatch("r[12][12]", name):
            return self._edwards_teng.coupling[name]
        if re.fullmatch("re[1-6][1-6]", name):
            row, column = (_MAD_ORDER[int(digit) - 1] for digit in name[2:])
            return self.matrices[:, row, column] * int(SIGNS[row] * SIGNS[column])
        return None

    def known(self, name: str) -> Series:
        found = self.column(name)
        return (
            Series.constant(self._scalars, np.zeros(len(self.counts))) if found is None else found
        )

    def _ripken(self, function: str, plane: int, mode: int, by_momentum: bool) -> Series | None:
        position, momentum = (5, 4) if plane == 2 else (2 * plane, 2 * plane + 1)
        rows = {"beta": (position,) * 2, "alfa": (position, momentum), "gama": (momentum,) * 2}
        if max(plane, mode) >= self.planes:
            return None
        if not by_momentum:
            value = ripken(self.frames, *rows[function], mode)
        elif (
            self._chromatic
            and self.expansion.order > 1
            and self.expansion.variables == 5
            and max(plane, mode) < 2
        ):
            value = ripken(jacobian(self.normalised(2)), *rows[function], mode).coefficient([1])
        else:
            return None
        return (
            -value
            if function == "alfa"
            else value * self._momentum ** (1 if function == "beta" else -1)
        )

    def _dispersion(self, row: int, order: int) -> Series | None:
        if order > 1 and self._chromatic and self.expansion.icase == 56 and self.planes == 3:
            return Series.constant(self._scalars, np.full(len(self.counts), UNKNOWN))
        if self.expansion.variables == 4 or order > self.expansion.order:
            return None
        if order == 1 and self.expansion.icase == 6:
            inverse = power_series.inverse(self.frames)
            projection = self.frames[..., 4:] @ inverse[:, 4:]
            return projection[:, row, 4] / projection[:, 4, 4]
        if order == 1:
            return self.frames[:, row, 4]
        if not self._chromatic or self.expansion.icase == 6:
            return None
        return self.normalised(order)[row].coefficient([0, 0, 0, 0, order]) * math.factorial(order)

    def _phase(self, plane: int) -> Series | None:
        if plane == 2 and self.expansion.icase != 6:
            return None
        frames = self.frames
        if plane == 2:
            angle = arctan2(frames[:, 5, 4], frames[:, 5, 5])
        else:
            angle = phases(frames[:, :4, :4])[:, plane]
        angle.coefficients[0] = np.unwrap(angle.value)
        return (angle - angle[:1]) / (2 * np.pi)

    @cached_property
    def _edwards_teng(self) -> EdwardsTeng:
        return EdwardsTeng(self.frames, self.expansion.icase == 6, self._momentum)

    def summary(self, name: str) -> Series:
        with np.errstate(all="ignore"):
            value = self._summary(name)
        return value if isinstance(value, Series) else Series.constant(self._scalars, value)

    def _summary(self, name: str) -> Series | float:
        expansion = self.expansion
        if found := _EXTREME.fullmatch(name):
            return self._extreme(found[1], found[2])
        if name.startswith("orbit_"):
            index = COORDINATES.index(name.removeprefix("orbit_"))
            return expansion.orbit[index, 0] * int(SIGNS[index])
        if name in ("length", "deltap"):
            return expansion.layout.length if name == "length" else expansion.deltap
        if not self.is_ring:
            return self.known(f"mu{name[1]}")[-1] if name in ("q1", "q2") else UNKNOWN
        if name in ("q1", "q2"):
            tune = expansion.normal_form(1).linear_tunes[int(name[1]) - 1]
            return tune + float(tune.value < 0)
        if name == "qs":
            return -expansion.normal_form(1).linear_tunes[2] if expansion.icase == 6 else 0.0
        if name in ("dq1", "dq2"):
            if expansion.given_icase not in (5, 56) or expansion.order < 2:
                return 0.0
            return expansion.normal_form(2).chromatic_tunes[int(name[2]) - 1].coefficient([1])
        return self._compaction(name)

    def _extreme(self, quantity: str, kind: str) -> Series | float:
        name = {"beta_x_": "betx", "beta_y_": "bety"}.get(quantity, quantity.removesuffix("co"))
        values = self.known(name)
        if name == "t" and self.expansion.switches.totalpath:
            values = -values
        if kind == "rms":
            return (
                ((values * values).sum(0) / values.shape[0]) ** 0.5 if values.value.any() else 0.0
            )
        extreme = values[int(values.value.argmax() if kind == "max" else values.value.argmin())]
        if name.startswith("disp") and (extreme.value > 0) == (kind == "min"):
            return 0.0  # as in PTC, the range of the dispersion always includes zero
        return extreme

    def _compaction(self, name: str) -> Series | float:
        expansion, reference = self.expansion, self.expansion.layout.reference
        if expansion.variables == 4:
            return 0.0 if name == "gamma_tr" else UNKNOWN
        order = {"alpha_c_p": 2, "alpha_c_p2": 3, "alpha_c_p3": 4}.get(name, 1)
        if order > 1 and (expansion.given_icase != 56 or order > expansion.order):
            return UNKNOWN
        particle, length = reference._replace(deltap=expansion.deltap), expansion.layout.length
        if expansion.icase == 6:
            matrix = taylor_maps.matrix_of(expansion.total(1))
            dispersion = power_series.stack([self.known(f"disp{row}")[0] for row in "1234"])
            slope = ((matrix[5, :4] * dispersion).sum(0) + matrix[5, 4]) / length
        else:
            dispersion = expansion.normal_form(order).dispersion
            delay = taylor_maps.compose(expansion.total(order), dispersion)[5] / length
            if order > 1:
                path = _path_by_momentum(delay, particle.beta if expansion.switches.time else 1.0)
                return path.coefficient([0, 0, 0, 0, order]) * math.factorial(order)
            slope = delay.coefficient([0, 0, 0, 0, 1])
        alpha = slope * particle.beta**2 + particle.gamma**-2 if expansion.switches.time else slope
        if name == "gamma_tr":
            return alpha**-0.5 if alpha.value > 0 else 0.0
        return alpha - particle.gamma**-2 if name == "eta_c" else alpha


def _path_by_momentum(delay: Series, beta: float) -> Series:
    """Turn the delay per metre, as a function of pt, into the relative path as one of δ."""
    variables = taylor_maps.identity(delay.algebra)
    momentum = 1 + variables[4]
    energy = (momentum * momentum + (beta**-2 - 1)) ** 0.5
    variables[4] = energy.weighted(delay.algebra.degrees > 0)
    return (taylor_maps.substitute(delay[None], variables)[0] + 1 / beta) * momentum / energy
