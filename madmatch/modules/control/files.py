"""Commands that act on files and the shell. As in MAD-X, their failure is only a warning."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from madmatch.errors import DeckError, Skipped
from madmatch.interpreter.arguments import Argument
from madmatch.interpreter.checker import Checker
from madmatch.interpreter.declarations import (
    FileName,
    InputFile,
    command,
)
from madmatch.interpreter.executor import Interpreter
from madmatch.interpreter.files import FileError, explained


@contextmanager
def _attempt(run: Interpreter, action: str, name: str) -> Iterator[None]:
    try:
        with explained(action, name):
            yield
    except FileError as error:
        run.warn(error.text)


@command("system", example='system, "echo matched > note.txt";')
def system(run: Interpreter, *text: Argument) -> None:
    """Run a shell command."""
    if run.files.confined_to is not None:
        raise DeckError("--safe forbids 'system'")
    line = " ".join(given.text() for given in text)
    run.printer.output.flush()
    with _attempt(run, "run", line):
        if status := run.files.run_shell(line):
            run.warn(f"the shell command ended with status {status}", routine=True)


@command("chdir", runs_in_check=True, example='chdir, dir="..";')
def change_folder(run: Interpreter, *, dir: InputFile) -> None:
    """Change the working folder."""
    with _attempt(run, "change to", dir):
        run.files.change_folder(dir)


@command("removefile", example='write, table=summ, file="summ.tfs";\nremovefile, file="summ.tfs";')
def remove_file(run: Interpreter, *, file: InputFile) -> None:
    """Delete a file."""
    with _attempt(run, "remove", file):
        run.files.changeable(file, removing=True).unlink()


@command(
    "renamefile",
    example='write, table=summ, file="summ.tfs";\nrenamefile, file="summ.tfs", to="matched.tfs";',
)
def rename_file(
    run: Interpreter, *, file: InputFile, to: FileName | None = None, name: FileName | None = None
) -> None:
    """Rename a file `to` another, or to `name`."""
    if name is not None:
        run.warn("MAD-X would leave the file as it is", hint="write to= in place of name=")
    if (to := to or name) is None:
        raise Skipped("'renamefile' needs to=…")
    with _attempt(run, "rename", file):
        source, target = (run.files.changeable(each, removing=True) for each in (file, to))
        source.replace(target)


@command(
    "copyfile",
    example='write, table=summ, file="summ.tfs";\ncopyfile, file="summ.tfs", to="matched.tfs";',
)
def copy_file(run: Interpreter, *, file: InputFile, to: FileName, append: bool = False) -> None:
    """Copy a file, or with `append` add it to the end of another."""
    with _attempt(run, "copy", file):
        data, target = run.files.bytes_of(file, run.files.path(file)), run.files.path(to)
        if append and target.is_file():
            data = run.files.bytes_of(to, target) + data
        with run.files.replacing(to) as draft:
            draft.write_bytes(data)


@system.checker
def _check_system(check: Checker, *line: Argument) -> None:
    check.has_run_shell = True
    if check.files.confined_to is not None:
        raise DeckError("--safe forbids 'system'")
