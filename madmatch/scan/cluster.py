"""Workers of a Dask cluster, for the command line."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from madmatch.errors import DeckError, Message
from madmatch.scan.dispatch import Workers

_CONNECT = "distributed.comm.timeouts.connect"
_DASKS_PATIENCE, _OURS = "30s", "10s"  # a mistyped address should not take half a minute


@contextmanager
def cluster_workers(address: str, tell: Callable[[Message], None]) -> Iterator[Workers]:
    client = _connect(address)
    try:
        if not client.nthreads():
            tell(Message("note", "the cluster has no workers yet, so the scan waits for them"))
        yield Workers(client.get_executor(pure=False))
    finally:
        with suppress(Exception):  # the scheduler may have gone, which has been reported
            client.close(timeout=5)


def _connect(address: str) -> Any:
    try:
        import dask.config
        import distributed
    except ImportError:
        hint = "install it with: pip install 'madmatch[cluster]'"
        raise DeckError("--scheduler needs Dask", hint=hint) from None

    # They log tracebacks for what the scan survives, or reports in its own words.
    for name in ("distributed", "tornado", "asyncio", "concurrent.futures"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="distributed", category=RuntimeWarning)
    patience = dask.config.get(_CONNECT)
    connect: Any = distributed.Client
    try:
        return connect(
            address,
            timeout=_OURS if patience == _DASKS_PATIENCE else patience,
            set_as_default=False,
        )
    except Exception as error:  # Dask has no one kind for a bad address, port or protocol
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise DeckError(
            f"cannot reach a Dask scheduler at '{address}': {reason[:1].lower()}{reason[1:]}",
            hint="it needs the address that the scheduler shows, such as tcp://host:8786",
        ) from None
