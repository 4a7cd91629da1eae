"""Commands that act on files and the shell. As in MAD-X, their failure is only a warning."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from madmatch.runtime.arguments import Given
from madmatch.runtime.declarations import FileName, command
from madmatch.runtime.files import FileError, explained
from madmatch.runtime.interpreter import Interpreter


@contextmanager
def _attempt(run: Interpreter, action: str, name: str) -> Iterator[None]:
    try:
        with explained(action, name):
            yield
    except FileError as error:
        run.warn(error.text)


@command("system")
def system(run: Interpreter, *text: Given) -> None:
    """Run a shell command."""
    import subprocess

    line = " ".join(given.text() for given in text)
    run.lose_derivatives()
    run.output.flush()
    with _attempt(run, "run", line):
        status = subprocess.run(line, shell=True, cwd=run.files.folder, check=False).returncode
        if status:
            run.warn(f"the shell command ended with status {status}", routine=True)


@command("chdir")
def change_folder(run: Interpreter, *, dir: FileName) -> None:
    """Change the working folder."""
    with _attempt(run, "change to", dir):
        folder = run.files.path(dir).resolve()
        os.stat(os.path.join(folder, os.curdir))
        run.files.folder = folder


@command("removefile")
def remove_file(run: Interpreter, *, file: FileName) -> None:
    """Delete a file."""
    with _attempt(run, "remove", file):
        run.files.path(file).unlink()


@command("renamefile")
def rename_file(run: Interpreter, *, file: FileName, to: FileName) -> None:
    """Rename a file."""
    with _attempt(run, "rename", file):
        run.files.path(file).replace(run.files.path(to))


@command("copyfile")
def copy_file(run: Interpreter, *, file: FileName, to: FileName, append: bool = False) -> None:
    """Copy a file, or with `append` add it to the end of another."""
    with _attempt(run, "copy", file):
        data = run.files.path(file).read_bytes()
        with run.files.path(to).open("ab" if append else "wb") as target:
            target.write(data)
