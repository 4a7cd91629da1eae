"""Commands that set options."""

from __future__ import annotations

from madmatch.errors import Suggestion
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.declarations import Name, Text, command
from madmatch.interpreter.executor import Interpreter
from madmatch.state.deck_state import DEFAULT_OPTIONS

_ALIASES = {"warning": "warn"}
_WITHOUT_EFFECT = (
    "echomacro echosystem info debug verbose tell trace verify no_fatal_stop randid synrad "
    "cfsbend keep_exp_move missing_file_fatal fdstep bb_sxy_update "
    "emittance_update fast_error_func exit_loss_turn bucket_swap"
).split()


@command("option", runs_in_check=True, differentiable=True, example="option, -twiss_print;")
def option(run: Interpreter, *flags: Argument) -> None:
    """Turn options on (`name`) or off (`-name`). `warn`, `echo`, `twiss_print`, `rbarc`, `sympl`,
    `thin_foc`, `thin_cf`, `threader`, `bborbit`, `bb_ultra_relati`, `update_from_parent`, `plot`
    and `finite_differences` have an effect."""
    for given in flags:
        if given.name == "rand":
            if given.word() != "default":
                run.warn(
                    "madmatch has only the default generator, so its random numbers will differ",
                    given.position,
                )
            continue
        name, state = given.flag()
        if name in _ALIASES:
            run.warn(f"MAD-X knows this option only as '{_ALIASES[name]}'", given.name_position)
            name = _ALIASES[name]
        if name == "rbarc":
            run.state.machine.rbarc = state
        elif name == "reset" and state:
            run.state.machine.rbarc = True
            run.state.options.update(DEFAULT_OPTIONS)
        elif name in run.state.options:
            run.state.options[name] = state
        elif name not in (*_WITHOUT_EFFECT, "reset") and not name.startswith("sc_"):
            hint = Suggestion(name, [*run.state.options, "rbarc", *_WITHOUT_EFFECT])
            run.warn(f"there is no option '{name}'", given.name_position, hint)


@command("set", differentiable=True, example='set, format="22.15e";')
def set_(
    run: Interpreter, *, format: list[Text] | None = None, sequence: Name | None = None
) -> None:
    """Set the formats of numbers and text in output, or the sequence that commands refer to."""
    for given in format or ():
        run.state.formats = run.state.formats.updated(given)
    if sequence is not None:
        run.state.machine.beamline(sequence)
        run.state.machine.current = sequence


@command("title", differentiable=True, example='title, "Working point A";')
def title(run: Interpreter, *text: Argument) -> None:
    """Set the title that goes into the headers of tables."""
    run.state.title = " ".join(given.text() for given in text)
