"""The commands of the language, one module for each family."""

from madmatch.interpreter.declarations import Declaration
from madmatch.modules import errors as imperfections
from madmatch.modules import survey
from madmatch.modules.control import files, flow, inspection, printing, settings, tables
from madmatch.modules.match import commands as match
from madmatch.modules.match import constraints, methods, steering, tradeoff
from madmatch.modules.match import export as keeping
from madmatch.modules.match.commands import finished_matches
from madmatch.modules.plot import commands as plotting
from madmatch.modules.sequence import commands as sequences
from madmatch.modules.sequence import editing
from madmatch.modules.sequence import makethin as slicing
from madmatch.modules.twiss import commands as twiss
from madmatch.modules.unsupported import UNSUPPORTED

_FAMILIES = (
    flow, settings, printing, files, sequences, editing, slicing, imperfections, tables, twiss,
    survey, match, constraints, methods, tradeoff, steering, keeping, inspection, plotting,
)  # fmt: skip
SUPPORTED = [
    declaration
    for family in _FAMILIES
    for declaration in vars(family).values()
    if isinstance(declaration, Declaration)
]
COMMANDS = {
    name: declaration for declaration in (*UNSUPPORTED, *SUPPORTED) for name in declaration.names
}

__all__ = ["COMMANDS", "SUPPORTED", "finished_matches"]
