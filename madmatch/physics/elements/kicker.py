"""An orbit corrector, as half its kick at either end of a drift."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from madmatch.physics.elements.declaration import (
    ElementType,
    Slicing,
    attribute_names,
)
from madmatch.physics.elements.drift import drift_about, drifting
from madmatch.physics.elements.fields import kicking
from madmatch.physics.elements.focusing import rolled
from madmatch.physics.elements.model import (
    CORRECTION,
    ElementModel,
    Parameters,
    Radiation,
    on_axis,
    per_length,
)
from madmatch.physics.elements.radiating import Magnet, radiating
from madmatch.physics.elements.stepping import (
    Conditions,
    Step,
)
from madmatch.physics.integrators import magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    Settings,
    field_terms,
)
from madmatch.physics.maps import PX, PY, Array, Maps
from madmatch.physics.reference import Reference

_PARAMETERS = (
    "l", "hkick", "vkick", "tilt", "lrad",  # m, rad, rad, rad, m
    "sinkick", "sinpeak", "sintune", "sinphase",  # of a kick that oscillates, in tracking only
    "in_x", "in_y",  # flags for the planes in which it does
    "h_error", "v_error",  # rad, the parts of the kicks that MAD-X does not track
)  # fmt: skip


def _half_kick(values: Array, reference: Reference) -> Array:
    hkick, vkick, tilt = values[1:4]
    cos, sin = np.cos(tilt), np.sin(tilt)
    kick = np.zeros((len(tilt), 6), values.dtype)
    kick[:, PX], kick[:, PY] = hkick * cos - vkick * sin, hkick * sin + vkick * cos
    return kick * (reference.strength_scale / 2)


def _expand(values: Array, reference: Reference, orbit: Array) -> Maps:
    half = _half_kick(values, reference)
    maps = drift_about(values[0], reference, orbit + half)
    return maps._replace(orbit=maps.orbit + half)


def _first_half(values: Array, reference: Reference, orbit: Array) -> Maps:
    halves = np.where(values[0] == 0, 2, 1)[:, None]  # a thin kicker has acted at its centre
    return drift_about(values[0] / 2, reference, orbit + halves * _half_kick(values, reference))


def _field_length(kicker: Parameters) -> Array:
    return np.where(kicker["lrad"] != 0, kicker["lrad"], kicker["l"])


def _curvature_integral(kicker: Parameters, orbit: Array, end: int, reference: Reference) -> Array:
    return per_length(kicker["hkick"] ** 2 + kicker["vkick"] ** 2, _field_length(kicker))


def _kick_inside(kicker: Parameters, orbit: Array, end: int) -> Array:
    kick: Array = (kicker["hkick"] + 1j * kicker["vkick"]) * np.exp(1j * kicker["tilt"])
    return kick * (0.5 - end)


def _add_errors(kicker: dict[str, Array], errors: Array) -> None:
    for plane, terms in zip("hv", errors, strict=True):
        kicker[f"{plane}kick"] += terms[0] + terms[CORRECTION]
        kicker[f"{plane}_error"] += terms[0]


def _track(kicker: Parameters, conditions: Conditions) -> list[Step]:
    phase = math.tau * kicker["sintune"] * conditions.turn + kicker["sinphase"]
    swing = (kicker["sinkick"] == 1) * kicker["sinpeak"] * np.sin(phase)
    direction = conditions.reference.direction
    hkick = (kicker["hkick"] - kicker["h_error"]) * direction + swing * kicker["in_x"]
    vkick = (kicker["vkick"] - kicker["v_error"]) * direction + swing * kicker["in_y"]
    field = rolled(-hkick[None], vkick[None], kicker["tilt"], 0)
    length = np.where(kicker["lrad"] != 0, kicker["lrad"], kicker["l"])
    half, loss = (
        drifting(kicker["l"] / 2),
        radiating(Magnet(*field, length, grows=False), conditions),
    )
    return [half, *loss, *kicking(*field), *loss, half]


def _track_quirk(kicker: Parameters, reference: Reference) -> str | None:
    has_errors = kicker["h_error"].any() or kicker["v_error"].any()
    return "kickers ignore their field errors" if has_errors else None


KICKER = ElementModel(
    "kicker",
    _PARAMETERS,
    ("hkick", "vkick"),
    on_axis(_expand),
    _first_half,
    expand=_expand,
    radiation=Radiation(_curvature_integral, _kick_inside, length=_field_length),
    counts_for_coupling=True,
    add_errors=_add_errors,
    track=_track,
    track_quirk=_track_quirk,
    by_turn=("sinkick",),
)


def _nodes(planes: str, kicker: Settings, integration: Integration) -> list[Node]:
    """As in PTC, only the dipole errors act: in its own `planes`, and divided by its length."""
    kicker.refuse("sinkick")
    length = kicker.length or 1.0
    scale = integration.direction / length
    hkick, vkick = (
        (kicker.get(name) + sum(errors[:1]) / length) * scale if plane in planes else 0.0
        for name, plane, errors in zip(("hkick", "vkick"), "xy", kicker.errors, strict=True)
    )
    field = field_terms([-hkick], [vkick])
    return magnets.straight_nodes(kicker, integration, field, kicker.get("tilt"))


def _kicker_type(name: str, steers: str, *kicks: str) -> ElementType:
    """A corrector of one plane also takes `kick`. The values of chkick and cvkick are added."""
    corrections = {kick: f"c{kick}" for kick in kicks}
    overridden = {kicks[0]: "kick"} if len(kicks) == 1 else {}
    strengths = (*overridden.values(), *kicks, *corrections.values())
    others = "chflag cvflag sinkick sinpeak sintune sinphase frngmax"
    return ElementType(
        name,
        attribute_names(" ".join((*strengths, others))),
        KICKER,
        steers=steers,
        nodes=partial(_nodes, steers or "xy"),
        constants={"in_x": float("hkick" in kicks), "in_y": float("vkick" in kicks)},
        overridden=overridden,
        added=corrections,
        slicing=Slicing(divisible=True, sets_lrad=True, divided=strengths),
    )


TYPES = (
    _kicker_type("hkicker", "x", "hkick"),
    _kicker_type("vkicker", "y", "vkick"),
    _kicker_type("kicker", "xy", "hkick", "vkick"),
    _kicker_type("tkicker", "", "hkick", "vkick"),
)
