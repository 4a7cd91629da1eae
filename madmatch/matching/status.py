"""Why a method stopped."""

from __future__ import annotations

from enum import StrEnum


class Status(StrEnum):
    """Each member equals its name. A `code` is what a deck reads, and is negative for an error."""

    code: int
    meaning: str

    def __new__(cls, name: str, code: int = 0, meaning: str = "") -> Status:
        member = str.__new__(cls, name)
        member._value_, member.code, member.meaning = name, code, meaning
        return member

    SUCCESS = "SUCCESS", 1, "NLopt's own test of convergence is met"
    FMIN = "FMIN", 2, "the goal is reached"
    FTOL = "FTOL", 3, "the last step changed the objective by less than its tolerance"
    XTOL = "XTOL", 4, "the variables no longer move: this is a local minimum, or it rests on limits"
    MAXCALL = "MAXCALL", 5, "the limit on calls was reached"
    MAXTIME = "MAXTIME", 6, "the limit on time was reached"
    ROUNDOFF = "ROUNDOFF", 7, "round-off limits further progress"
    STOPPED = "STOPPED", 8, "the search was stopped"
    BUDGET = "BUDGET", 9, "the budget of cost is spent"
    INCOMPLETE = "INCOMPLETE", 10, "the rest is solved"
    FAILURE = "FAILURE", -1, "the problem cannot be evaluated, or the method broke down"
    INVALID_ARGS = "INVALID_ARGS", -2, "NLopt refused the problem"
    OUT_OF_MEMORY = "OUT_OF_MEMORY", -3, "NLopt ran out of memory"


STALLED = (Status.XTOL, Status.ROUNDOFF)
CONVERGED = (Status.SUCCESS, Status.FMIN, Status.FTOL, Status.BUDGET, *STALLED)


class Finished(Exception):
    """A stopping rule ends the method, wherever it is."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status
