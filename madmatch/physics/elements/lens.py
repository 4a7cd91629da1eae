"""The steps of a thick magnet of one order, which is tracked as four thin lenses."""

from __future__ import annotations

from collections.abc import Callable

from madmatch.physics.elements.fields import in_slices, kicking, of_one_order
from madmatch.physics.elements.focusing import rolled
from madmatch.physics.elements.model import Parameters
from madmatch.physics.elements.radiating import Magnet, radiating
from madmatch.physics.elements.stepping import Conditions, Step
from madmatch.physics.integrators import magnets
from madmatch.physics.integrators.nodes import (
    Integration,
    Node,
    Settings,
)


def sliced_lens(order: int) -> Callable[[Parameters, Conditions], list[Step]]:
    """Build `track` for a magnet with the strengths k{order} and k{order}s."""

    def track(lens: Parameters, conditions: Conditions) -> list[Step]:
        length = lens["l"] / 4
        scale = length * (1 + lens["ktap"]) * conditions.reference.direction
        strengths = lens[f"k{order}"] * scale, lens[f"k{order}s"] * scale
        field = of_one_order(order, *rolled(*strengths, lens["tilt"], order))
        loss = radiating(Magnet(*field, length), conditions)
        return in_slices(lens["l"], [*loss, *kicking(*field), *loss])

    return track


def lens_nodes(order: int) -> Callable[[Settings, Integration], list[Node]]:
    """Build the splitting of a magnet of one order, where 2 is a sextupole."""

    def steps(lens: Settings, integration: Integration) -> list[Node]:
        # As in PTC, an octupole takes no notice of its taper.
        taper, names = 1 + lens.get("ktap") * (order < 3), (f"k{order}", f"k{order}s")
        normal, skew = ([*[0.0] * order, lens.get(name) * taper] for name in names)
        field = magnets.magnet_field(lens, integration, normal, skew)
        return magnets.straight_nodes(lens, integration, field, lens.get("tilt"))

    return steps
