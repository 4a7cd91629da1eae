"""Which way to go where two branches of the curve cross.

That takes a symmetry, such as a magnet that starts from zero and acts alike with either sign. Going
straight on may then lead along a ridge to a saddle, while the best compromises lie on the other
branch. At the crossing [M R] has a second null vector, which points towards it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from madmatch.matching.tradeoff.corrector import corrected
from madmatch.matching.tradeoff.course import OBJECTIVE, Course, Node, equations
from madmatch.matching.tradeoff.curvature import is_locally_best


def turning(course: Course, before: Node, after: Node, length: float) -> tuple[Node, Node] | None:
    """The first two nodes of the other branch, if the curve is to leave this one."""

    def is_promising(node: Node) -> bool:
        return is_locally_best(course, node) and node.slopes[OBJECTIVE] < 0

    if not is_promising(before) or is_promising(after):
        return None
    regime = before.regime._replace()  # another object, which marks a corner
    aside = np.linalg.svd(equations(before.local, before.hessians, regime, before.multiplier))[2][
        -2
    ]
    turns = []
    for heading in (aside, -aside):
        guess = before.place + length * heading * course.units * np.append(regime.free, True)
        if node := corrected(course, guess, heading, regime, 5 * length, before.hessians):
            turns.append((replace(before, regime=regime, tangent=heading, orientation=0.0), node))
    return max(turns, key=lambda turn: is_promising(turn[1]), default=None)
