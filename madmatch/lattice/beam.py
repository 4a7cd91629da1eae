"""A beam: the particle, its energy, and the sizes that go with them."""

from __future__ import annotations

import math
from collections.abc import Mapping

from madmatch.errors import DeckError
from madmatch.expressions.variables import CONSTANTS

# The mass (GeV) and the charge of each particle that fixes them.
PARTICLES = {
    "positron": (CONSTANTS["emass"], 1.0),
    "electron": (CONSTANTS["emass"], -1.0),
    "proton": (CONSTANTS["pmass"], 1.0),
    "antiproton": (CONSTANTS["pmass"], -1.0),
    "posmuon": (CONSTANTS["mumass"], 1.0),
    "negmuon": (CONSTANTS["mumass"], -1.0),
}
ENERGIES = ("energy", "pc", "gamma", "beta", "brho")  # in order of priority
_DEFAULTS = {
    "mass": CONSTANTS["emass"], "charge": 1.0, "energy": 1.0, "ex": 1.0, "ey": 1.0, "et": 1e-3,
    "sigt": 1.0, "sige": 1e-3, "kbunch": 1.0, "npart": 1.0, "bv": 1.0, "bunched": 1.0,
    "n1min": -1.0,
}  # fmt: skip
QUANTITIES = (
    *_DEFAULTS, *ENERGIES[1:], "exn", "eyn", "radiate", "bcurrent", "freq0", "circ", "dtbyds",
    "deltap", "alfa", "u0", "qs", "arad",
)  # fmt: skip
_GEV_PER_TESLA_METRE = CONSTANTS["clight"] * 1e-9


class Beam:
    def __init__(self) -> None:
        self.particle = "positron"
        self.values = dict.fromkeys(QUANTITIES, 0.0) | _DEFAULTS
        self.partitions: tuple[float, ...] = (1.0, 1.0, 2.0)  # pdamp, which only `show` reads
        self.update(None, {})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Beam) and vars(self) == vars(other)

    def copy(self) -> Beam:
        twin = Beam()
        twin.particle, twin.values = self.particle, dict(self.values)
        twin.partitions = self.partitions
        return twin

    def update(self, particle: str | None, given: Mapping[str, float]) -> None:
        """Take the `given` values, keep the others, and derive what follows."""
        values = self.values | dict(given)
        if particle in PARTICLES:
            values["mass"], values["charge"] = PARTICLES[particle]
        elif particle is not None:
            values["mass"] = given.get("mass", CONSTANTS["nmass" if particle == "ion" else "emass"])
            values["charge"] = given.get("charge", 1.0)
        if "npart" in given or "bcurrent" not in given:
            values["bcurrent"] = 0.0  # the next twiss derives it from npart
        mass, charge = values["mass"], values["charge"]
        if not (0 < mass < math.inf and charge):
            raise DeckError("the particle needs a positive mass and a charge")

        leading = next((name for name in ENERGIES if name in given), "energy")
        pc = _momentum(leading, values[leading], mass, charge)
        energy = values["energy"] if leading == "energy" else math.hypot(pc, mass)
        values.update(
            energy=energy,
            pc=pc,
            gamma=energy / mass,
            beta=pc / energy,
            brho=pc / (abs(charge) * _GEV_PER_TESLA_METRE),
            alfa=(mass / energy) ** 2,
            arad=1e-16 * charge**2 * CONSTANTS["qelect"] * CONSTANTS["clight"] ** 2 / mass,
        )
        for plane in ("ex", "ey"):
            if f"{plane}n" in given and plane not in given:
                values[plane] = given[f"{plane}n"] * mass / pc
            values[f"{plane}n"] = values[plane] * pc / mass
        self.particle, self.values = particle or self.particle, values

    def circulate(self, circumference: float) -> None:
        """Derive what depends on the machine, as each twiss does."""
        values = self.values
        if circumference > 0:
            frequency = values["beta"] * CONSTANTS["clight"] / circumference
            values.update(circ=circumference, freq0=frequency / 1e6)
            per_particle = CONSTANTS["qelect"] * values["beta"] * frequency
            if values["bcurrent"] > 0 and per_particle:
                values["npart"] = values["bcurrent"] / per_particle
            else:
                values["bcurrent"] = values["npart"] * per_particle


def _momentum(name: str, value: float, mass: float, charge: float) -> float:
    lower, upper = {"energy": (mass, math.inf), "gamma": (1, math.inf), "beta": (0, 1)}.get(
        name, (0, math.inf)
    )
    if not lower < value < upper:
        limits = f"above {lower:.10g}" + (f" and below {upper:g}" if upper < math.inf else "")
        hint = "energy is the total energy in GeV, rest mass included" if name == "energy" else None
        raise DeckError(f"the beam's {name} is {value:g}; it must be {limits}", hint=hint)
    match name:
        case "energy":
            return math.sqrt((value - mass) * (value + mass))
        case "gamma":
            return mass * math.sqrt((value - 1) * (value + 1))
        case "beta":
            return mass * value / math.sqrt(1 - value * value)
        case "brho":
            return value * abs(charge) * _GEV_PER_TESLA_METRE
    return value
