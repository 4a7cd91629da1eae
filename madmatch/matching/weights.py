"""MAD-NG's weights for the kinds of constraints."""

from __future__ import annotations

from collections.abc import Mapping

# A generic name, its weight, and the kinds that it stands for.
_FAMILIES = (
    ("d", 10.0, "dx dy dt"),
    ("dp", 100.0, "dpx dpy dpt"),
    ("dd", 10.0, "ddx ddy ddt"),
    ("ddp", 100.0, "ddpx ddpy ddpt"),
    ("w", 1.0, "wx wy wz"),
    ("phi", 1.0, "phix phiy phiz"),
    ("beta", 1.0, "betx bety betz beta1 beta2 beta3"),
    ("alfa", 10.0, "alfx alfy alfz alfa1 alfa2 alfa3"),
    ("mu", 10.0, "mux muy muz mu1 mu2 mu3"),
    ("q", 10.0, "q1 q2 q3"),
    ("dq", 1.0, "dq1 dq2 dq3"),
)
_GENERIC = {kind: generic for generic, _, kinds in _FAMILIES for kind in kinds.split()}
WEIGHTS = {
    **dict.fromkeys(("x", "y", "t"), 10.0),
    **dict.fromkeys(("px", "py", "pt"), 100.0),
    **{kind: weight for generic, weight, kinds in _FAMILIES for kind in (generic, *kinds.split())},
}


def weight_of(
    kind: str, given: Mapping[str, float], defaults: Mapping[str, float] = WEIGHTS
) -> float:
    """A weight that is `given` for a generic name holds for all of its kinds."""
    return given.get(kind, given.get(_GENERIC.get(kind, kind), defaults.get(kind, 1.0)))
