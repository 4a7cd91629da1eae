"""The commands of the language, one module for each family."""

from madmatch.commands import (
    constraints,
    editing,
    files,
    flow,
    imperfections,
    inspection,
    keeping,
    match,
    methods,
    plotting,
    printing,
    sequences,
    settings,
    slicing,
    steering,
    survey,
    tables,
    tradeoff,
    twiss,
)
from madmatch.commands.match import finished_matches
from madmatch.commands.unsupported import UNSUPPORTED
from madmatch.runtime.declarations import Declaration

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
