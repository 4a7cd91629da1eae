"""MAD-X's modules, each a file or a folder that declares its commands, tables and checks."""

from types import ModuleType

from madmatch.interpreter.declarations import Declaration
from madmatch.modules import emit, errors, survey
from madmatch.modules.aperture import commands as aperture
from madmatch.modules.control import files, flow, inspection, printing, settings, tables
from madmatch.modules.correct import commands as correct
from madmatch.modules.match import commands as match
from madmatch.modules.match import constraints, export, methods, steering, tradeoff
from madmatch.modules.match.commands import finished_matches
from madmatch.modules.plot import commands as plot
from madmatch.modules.ptc import knobs as ptc_knobs
from madmatch.modules.ptc import map_tables as ptc_maps
from madmatch.modules.ptc import moments as ptc_moments
from madmatch.modules.ptc import normal as ptc_normal
from madmatch.modules.ptc import session as ptc_session
from madmatch.modules.ptc import tracking as ptc_tracking
from madmatch.modules.ptc import twiss as ptc_twiss
from madmatch.modules.sequence import commands as sequence
from madmatch.modules.sequence import editing, makethin
from madmatch.modules.track import commands as track
from madmatch.modules.track import dynap
from madmatch.modules.twiss import commands as twiss
from madmatch.modules.unsupported import UNSUPPORTED

# The files that declare commands, under their titles in `help` and in the reference.
_FAMILIES: dict[str, ModuleType] = {
    "Flow": flow,
    "Settings": settings,
    "Printing": printing,
    "Files and the shell": files,
    "Sequences and beams": sequence,
    "Editing a sequence": editing,
    "Slicing": makethin,
    "Errors": errors,
    "Tables": tables,
    "Optics": twiss,
    "Orbit correction": correct,
    "Radiation": emit,
    "Survey": survey,
    "Aperture": aperture,
    "Tracking": track,
    "Analysis of tracking": dynap,
    "PTC layouts": ptc_session,
    "PTC optics": ptc_twiss,
    "PTC maps": ptc_maps,
    "PTC normal forms": ptc_normal,
    "PTC moments": ptc_moments,
    "PTC knobs": ptc_knobs,
    "PTC tracking": ptc_tracking,
    "Matching": match,
    "Constraints": constraints,
    "Methods": methods,
    "Trade-off curves": tradeoff,
    "Steering a match": steering,
    "Keeping a result": export,
    "Looking around": inspection,
    "Plots": plot,
}


def _declared(title: str, module: ModuleType) -> list[Declaration]:
    found = [each for each in vars(module).values() if isinstance(each, Declaration)]
    for declaration in found:
        declaration.family = title
    return found


SUPPORTED = [each for family in _FAMILIES.items() for each in _declared(*family)]
COMMANDS = {
    name: declaration for declaration in (*UNSUPPORTED, *SUPPORTED) for name in declaration.names
}

__all__ = ["COMMANDS", "SUPPORTED", "finished_matches"]
