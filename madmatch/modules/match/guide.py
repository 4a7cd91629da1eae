"""What the rescue of a match needs to know of its optics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from madmatch.autodiff.dual import Dual, plain
from madmatch.errors import DeckError
from madmatch.matching.problem import Guide, Mask, Problem, Vector
from madmatch.modules.match.constraint_groups import Sides
from madmatch.modules.match.model import MatchModel
from madmatch.modules.match.stability import OpenRings

_POSITIVE = ("betx", "bety", "beta11", "beta22", "sig11", "sig22", "sig33", "sig44")


class OpticsGuide(Guide):
    faults = (*Guide.faults, DeckError)

    def __init__(self, model: MatchModel) -> None:
        self._model = model

    @property
    def work(self) -> float:
        return self._model.work

    @property
    def has_stand_ins(self) -> bool:
        return self._model.has_ring

    def targets(self, count: int) -> Vector:
        return np.nan_to_num(np.array(self._model.targets[:count], float))

    def positive(self, count: int) -> Mask:
        columns = (
            goal.constraint.kind if goal.cell is None else goal.cell.column
            for goal in self._model.goals
        )
        return np.array([column in _POSITIVE for column in columns], bool)

    def stand_ins(self, x: Vector) -> list[Problem]:
        model = self._model
        model.set_values(x)
        # A constraint that is switched off or has no weight asks for nothing.
        relations = [
            goal.constraint.relation
            if goal.constraint.weight and goal.key not in model.switched_off
            else None
            for goal in model.goals
        ]
        is_exact = not model.run.state.options["finite_differences"]
        return [
            Problem(
                [],
                constraints,
                partial(self._errors, read),
                partial(self._jacobian, read) if is_exact else None,
            )
            for constraints, read in OpenRings(model.run, model.read).stages(relations)
        ]

    def _errors(self, read: Callable[[], Sides | None], x: Vector) -> Vector | None:
        self._model.set_values(x)
        sides = read()
        return None if sides is None else np.array(list(map(plain, sides.values)))

    def _jacobian(self, read: Callable[[], Sides | None], x: Vector) -> Vector | None:
        sides = self._model.read_with_derivatives(x, read)
        if sides is None:
            return None
        rows = [each.gradient if isinstance(each, Dual) else 0 * x for each in sides.values]
        return np.array(rows)
