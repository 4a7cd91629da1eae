"""cpymad's interface on madmatch's interpreter. Write `madmatch.cpymad` in place of `cpymad`."""

from madmatch.cpymad import madx, types, util
from madmatch.cpymad.madx import Madx, MadxError, TwissFailed

__all__ = ["Madx", "MadxError", "TwissFailed", "madx", "types", "util"]
