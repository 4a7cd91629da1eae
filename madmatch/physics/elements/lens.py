"""The steps of a thick magnet of one order, which is tracked as four thin lenses."""

from __future__ import annotations

from collections.abc import Callable

from madmatch.physics.elements.fields import in_slices, kicking, of_one_order
from madmatch.physics.elements.focusing import rolled
from madmatch.physics.elements.model import Parameters
from madmatch.physics.elements.radiating import radiating
from madmatch.physics.elements.stepping import Conditions, Step


def sliced_lens(order: int) -> Callable[[Parameters, Conditions], list[Step]]:
    """Build `track` for a magnet with the strengths k{order} and k{order}s."""

    def track(lens: Parameters, conditions: Conditions) -> list[Step]:
        length = lens["l"] / 4
        scale = length * (1 + lens["ktap"]) * conditions.reference.strength_scale
        strengths = lens[f"k{order}"] * scale, lens[f"k{order}s"] * scale
        field = of_one_order(order, *rolled(*strengths, lens["tilt"], order))
        loss = radiating(*field, length, conditions)
        return in_slices(lens["l"], [*loss, *kicking(*field), *loss])

    return track
