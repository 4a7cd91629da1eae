"""The reference particle, about which every map is expanded."""

from __future__ import annotations

import math
from typing import NamedTuple

SPEED_OF_LIGHT = 299_792_458.0  # m/s
HBAR_C = 1.973269804593025e-16  # GeV·m


class Approximations(NamedTuple):
    """The choices that a deck has among MAD-X's approximations."""

    exact: bool = False  # drifts and solenoids are not cut off at second order
    symplectic: bool = True  # matrices about an orbit are made so
    thin_focusing: bool = True  # a thin dipole focuses, as if spread over `lrad`
    combined_function: bool = False  # a thin multipole lies in the curved frame of its dipole


class Collisions(NamedTuple):
    """What the beam and the options tell a beam-beam lens or a wire."""

    npart: float = 0.0  # particles in a bunch
    classical_radius: float = 0.0  # m
    moves_orbit: bool = False  # option, bborbit
    ultrarelativistic: bool = False  # option, bb_ultra_relati


class Reference(NamedTuple):
    design_pc: float  # GeV, the momentum for which the strengths are given
    mass: float  # GeV
    direction: float = 1.0  # -1 for a beam that meets the fields from the other side (bv)
    deltap: float = 0.0  # relative offset of the reference momentum
    radius: float = 0.0  # m, the classical one of a particle that radiates
    charge: float = 1.0  # in elementary charges
    approximations: Approximations = Approximations()
    collisions: Collisions = Collisions()

    @property
    def pc(self) -> float:
        return self.design_pc * (1 + self.deltap)

    @property
    def energy(self) -> float:
        return math.hypot(self.pc, self.mass)

    @property
    def beta(self) -> float:
        return self.pc / self.energy

    @property
    def gamma(self) -> float:
        return self.energy / self.mass

    @property
    def inverse_beta_gamma_squared(self) -> float:
        return (self.mass / self.pc) ** 2

    @property
    def strength_scale(self) -> float:
        """What this particle feels of a strength that is normalised to the design momentum."""
        return self.direction / (1 + self.deltap)
