"""madmatch runs MAD-X matching decks with its own optics, and optimises plain functions.

The names in `__all__` are the whole public interface.
"""

from typing import TYPE_CHECKING

from madmatch.version import __version__ as __version__

__all__ = [
    "Constraint",
    "Curve",
    "DeckError",
    "Environment",
    "History",
    "Interpreter",
    "InvalidProblem",
    "Result",
    "Status",
    "Table",
    "Tracks",
    "Variable",
    "match",
    "run_scan",
    "tradeoff",
]

if TYPE_CHECKING:
    from madmatch.api import (
        Constraint,
        Curve,
        DeckError,
        Environment,
        History,
        Interpreter,
        InvalidProblem,
        Result,
        Status,
        Table,
        Tracks,
        Variable,
        match,
        run_scan,
    )
    from madmatch.api.tradeoff import tradeoff
else:

    def __getattr__(name: str) -> object:
        # On first use, because the command line has to set up the process before NumPy loads.
        if name not in __all__:
            raise AttributeError(f"module 'madmatch' has no attribute '{name}'")
        from madmatch import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
