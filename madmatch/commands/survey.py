"""The command that computes where the elements stand in space."""

from __future__ import annotations

from madmatch.commands.sequences import Usage, stretch_in_use
from madmatch.commands.tables import write_table
from madmatch.errors import Skipped
from madmatch.lattice.layout import Stretch
from madmatch.runtime.declarations import FileName, Name, command
from madmatch.runtime.interpreter import Interpreter
from madmatch.runtime.survey_table import FaceTable, SurveyTable
from madmatch.values.dual import plain


def _surveyed(run: Interpreter, named: str | None) -> Stretch:
    stretch = stretch_in_use(run, run.machine.current or named)
    if named not in (None, stretch.layout.name):
        run.warn(
            f"as in MAD-X, survey takes the current sequence, '{stretch.layout.name}'",
            hint=f"add use, sequence={named};",
        )
    return stretch


@command(
    "survey",
    differentiable=True,
    bare=dict.fromkeys(("file", "table"), "survey"),
    example='survey, file="survey.tfs";',
)
def survey(
    run: Interpreter,
    *,
    sequence: Name | None = None,
    x0: float = 0.0,
    y0: float = 0.0,
    z0: float = 0.0,
    theta0: float = 0.0,
    phi0: float = 0.0,
    psi0: float = 0.0,
    file: FileName | None = None,
    table: Name = "survey",
    perm_align_survey: bool = False,
) -> None:
    """Compute the global position and direction of the reference orbit after each element.

    `perm_align_survey` gives both ends of each element, with its permanent misalignment.
    """
    stretch = _surveyed(run, sequence)
    if stretch.layout.name in run.state(Usage).continued:
        run.withheld_tables[table] = "survey"
        raise Skipped("madmatch's survey has no add_pass or next_sequ")
    start = {"x": x0, "y": y0, "z": z0, "theta": theta0, "phi": phi0, "psi": psi0}
    direction = run.machine.reference(stretch.layout.name, 0.0).direction
    result = (FaceTable if perm_align_survey else SurveyTable)(table, stretch, start, direction)
    run.add_table(result)
    if table != "survey":
        run.warn(f"MAD-X would leave table '{table}' empty", hint="leave out table=…")
    for selection in run.selections.get(table, ()):
        for name in selection.columns:
            if not result.has(name):
                result.add_constant(name, plain(run.variables[name].get()))
    if file is not None:
        write_table(run, result, file)
