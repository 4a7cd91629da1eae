"""The Python interface. Import its names from `madmatch`."""

from madmatch.api.functions import match
from madmatch.api.interpreter import Interpreter, Table
from madmatch.api.model import Constraint, Environment, History, Result, Variable
from madmatch.api.scans import run_scan
from madmatch.api.tracking import Tracks
from madmatch.api.tradeoff import Curve, tradeoff
from madmatch.errors import DeckError
from madmatch.matching.problem import InvalidProblem
from madmatch.matching.result import Status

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
