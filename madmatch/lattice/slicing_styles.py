"""Where slices go, as shares of the element's length that count from its centre.

The teapot spacing is that of H. Burkhardt, R. De Maria, M. Giovannozzi and T. Risselada, IPAC 2013,
MOPWO027, as the MAD-X manual cites it.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise

STYLES = ("teapot", "simple", "collim", "hybrid")
_MOST_TEAPOT_IN_HYBRID = 4


@lru_cache(256)
def thin_offsets(style: str, count: int) -> tuple[float, ...]:
    """The slices are evenly spaced, and only that spacing depends on the style."""
    if count == 1:
        return (0.0,)
    if style == "collim":
        spacing = 1 / (count - 1)
    elif style == "teapot" or (style == "hybrid" and count <= _MOST_TEAPOT_IN_HYBRID):
        spacing = count / (count**2 - 1)
    else:
        spacing = 1 / count
    return tuple((index - (count - 1) / 2) * spacing for index in range(count))


@lru_cache(256)
def thick_spans(style: str, count: int) -> tuple[tuple[float, float], ...]:
    """The centre and the length of each piece. They meet where one thin slice fewer would be."""
    cuts = thin_offsets("teapot" if style == "teapot" else "simple", count - 1) if count > 1 else ()
    return tuple(((start + end) / 2, end - start) for start, end in pairwise((-0.5, *cuts, 0.5)))
