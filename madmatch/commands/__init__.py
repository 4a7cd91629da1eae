"""The commands of the language, one module for each family."""

from madmatch.commands import (
    editing,
    files,
    flow,
    match,
    printing,
    sequences,
    settings,
    tables,
    twiss,
)
from madmatch.commands.match import finished_matches
from madmatch.commands.unsupported import UNSUPPORTED
from madmatch.runtime.declarations import Declaration

SUPPORTED = [
    declaration
    for family in (flow, settings, printing, files, sequences, editing, tables, twiss, match)
    for declaration in vars(family).values()
    if isinstance(declaration, Declaration)
]
COMMANDS = {
    name: declaration for declaration in (*UNSUPPORTED, *SUPPORTED) for name in declaration.names
}

__all__ = ["COMMANDS", "SUPPORTED", "finished_matches"]
