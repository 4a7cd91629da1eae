"""What the rescue of a match needs to know of its optics."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from madmatch.autodiff.dual import Dual, plain
from madmatch.errors import DeckError
from madmatch.matching.problem import Guide, Mask, Problem, Vector
from madmatch.modules.match.constraint_groups import Goal, Sides
from madmatch.modules.match.model import MatchModel
from madmatch.modules.match.stability import OpenRings

_BETAS = ("betx", "bety", "beta11", "beta22", "sig11", "sig22", "sig33", "sig44")
_BETA_OF = {"alfx": "betx", "alfy": "bety"}


def _cell(goal: Goal) -> tuple[str, Hashable]:
    """Return the column that a goal reads, and the place."""
    return goal.cell or (goal.constraint.kind, goal.constraint.name)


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
        targets: Vector = np.nan_to_num(np.array(self._model.targets[:count], float))
        return targets

    def betas(self, count: int) -> Mask:
        return np.array([_cell(goal)[0] in _BETAS for goal in self._model.goals], bool)

    def alphas_and_betas(self) -> list[tuple[int, int]]:
        rows = {
            (*_cell(goal), number): row
            for row, (number, goal) in enumerate(self._numbered_goals())
            if goal.constraint.relation == "=" and self._counts(goal)
        }
        return [
            (row, rows[partner])
            for (column, *place), row in rows.items()
            if (partner := (_BETA_OF.get(column), *place)) in rows
        ]

    def _numbered_goals(self) -> list[tuple[int, Goal]]:
        """Return each goal with the number of its group, since each group has its own twiss."""
        groups = enumerate(self._model.groups)
        return [(number, goal) for number, group in groups for goal in group.goals()]

    def _counts(self, goal: Goal) -> bool:
        return bool(goal.constraint.weight) and goal.key not in self._model.switched_off

    def stand_ins(self, x: Vector) -> list[Problem]:
        model = self._model
        model.set_values(x)
        relations = [
            goal.constraint.relation if self._counts(goal) else None for goal in model.goals
        ]
        is_exact = not model.run.state.options["finite_differences"]
        stages = OpenRings(model.run, model.read).stages(relations)
        return [
            Problem(
                [],
                constraints,
                partial(self._errors, read),
                partial(self._jacobian, read) if is_exact and has_derivatives else None,
            )
            for constraints, read, has_derivatives in stages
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
