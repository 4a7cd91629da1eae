"""The `madmatch` command."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import NoReturn

from madmatch.cli.options import FAILED, parse
from madmatch.cli.signals import exit_status, sigterm_as_interrupt
from madmatch.process_settings import tune_process


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    # Each is imported only now, so that --help, --version and wrong usage answer at once.
    with nullcontext() if options.interactive else sigterm_as_interrupt():
        if options.is_scan:
            from madmatch.cli.scanning import scan

            return scan(options)
        from madmatch.cli.running import check, run

        return (check if options.check else run)(options)


def launch() -> None:
    """Run the command as the entry point of its own process, and exit."""
    tune_process()
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
    sys.stderr = sys.stderr or open(os.devnull, "w")  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        status = main()
    except KeyboardInterrupt as interruption:  # a second one, or one outside the deck
        status = exit_status(interruption)
    except OSError as error:  # of the terminal itself, so there may be nowhere to tell it
        with suppress(OSError):
            os.write(2, f"madmatch: error: {error.strerror}\n".encode())
        os._exit(FAILED)  # a flush at exit would fail again
    _exit(status)


def _exit(status: int) -> NoReturn:
    """End the process. Unless it has company, do not free its objects one by one."""
    gc.freeze()
    if threading.active_count() > 1 or "multiprocessing" in sys.modules or sys.getprofile():
        sys.exit(status)
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            status = status or FAILED
    os._exit(status)
