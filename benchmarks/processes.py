"""Whole runs, from the start of a process to its end."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_MADX = """
import sys
from cpymad import libmadx
libmadx.start()
libmadx.input(f'call, file="{sys.argv[1]}";')
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def madmatch(deck: Path, strict: bool = True) -> list[str]:
    """With `strict`, a match that fails cannot pass for a fast one."""
    return [sys.executable, "-m", "madmatch", *["--strict"] * strict, deck.name]


def madx(deck: Path) -> list[str]:
    return [sys.executable, "-c", _MADX, deck.name]


def side_by_side(commands: Sequence[list[str]], folder: Path, repeat: int) -> list[Cost]:
    """The fastest run of each command. They take turns, so that a busy moment hits them alike."""
    rounds = [[_run(command, folder) for command in commands] for _ in range(repeat)]
    return [min(costs) for costs in zip(*rounds, strict=True)]


def _run(command: list[str], folder: Path) -> Cost:
    start, nowhere = time.perf_counter(), subprocess.DEVNULL
    with subprocess.Popen(command, cwd=folder, stdout=nowhere, stderr=nowhere) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        program = "MAD-X" if _MADX in command else "madmatch"
        sys.exit(f"{program} failed on '{command[-1]}', so there is nothing to compare")
    per_megabyte = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return Cost(time.perf_counter() - start, usage.ru_maxrss / per_megabyte)
