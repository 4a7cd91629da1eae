"""MAD-X's commands that madmatch lacks. None of them may lead to a wrong number."""

from __future__ import annotations

from typing import NamedTuple, NoReturn

from madmatch.errors import DeckError, SkippedResult
from madmatch.expressions.cell import Cell
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import Declaration, command
from madmatch.interpreter.executor import Interpreter

# These only produce output. Each is listed with the tables that it would make.
OUTPUT_ONLY = {
    "ibs": "ibs",
    "touschek": "touschek",
    "sodd": "detune_1_end detune_1_all detune_2_end distort_1_f_end distort_1_h_end",
    **dict.fromkeys(
        "dumpsequ save_state sixtrack sxfwrite sddsout "
        "ripple putorbit putkick putdisp "
        "rviewer ptc_export_xml ptc_printparametric ptc_printframes ptc_dumpmaps ptc_oneturnmap "
        "ptc_track_shape ptc_open_gino".split(),
        "",
    ),
}
# What else they would set.
_VARIABLES = {"ibs": "ibs.tx ibs.ty ibs.tl"}
# These would change the machine, the variables or a match.
CHANGING = (
    "getorbit getkick getdisp sxfread "
    "sddsin distribution level couple fix rmatrix tmatrix "
    "ptc_read_errors ptc_refresh_k ptc_putbeambeam ptc_setfieldcomp ptc_eplacement "
    "ptc_enforce6d ptc_script"
).split()


class _Unknown(NamedTuple):
    """Stands as the formula of a variable that a skipped command would have set."""

    text: str
    command: str
    is_random: bool = False

    @property
    def names(self) -> list[str]:
        return []

    def value_for(self, cell: Cell) -> NoReturn:
        raise SkippedResult(f"'{self.text}'", self.command)


def _skipped(name: str, tables: str) -> Declaration:
    @command(name, differentiable=True, runs_in_check=True)
    def skip(run: Interpreter, *arguments: Argument) -> None:
        """madmatch lacks this command. It only produces output, so it is skipped."""
        named = [given.word() for given in arguments if given.name in ("table", "summary_table")]
        for table in (*tables.split(), *(named if tables else ())):
            run.state.withheld_tables[table] = name
        for file in (given for given in arguments if given.name == "file"):
            run.files.unwritten[run.files.path(file.file_name())] = name
        for variable in _VARIABLES.get(name, "").split():
            run.state.variables[variable].define(_Unknown(variable, name))
        run.warn(f"madmatch has no '{name}'; it only produces output, so it is skipped")

    return skip


def _refused(name: str) -> Declaration:
    @command(name, runs_in_check=True)
    def refuse(run: Interpreter, *arguments: Argument) -> None:
        """madmatch lacks this command. It would change numbers, so it is an error."""
        raise DeckError(f"madmatch has no '{name}', and the numbers would be wrong without it")

    return refuse


DECLARATIONS = [*(_skipped(*pair) for pair in OUTPUT_ONLY.items()), *map(_refused, CHANGING)]
