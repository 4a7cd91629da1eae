"""Why a match fell short, in a few plain sentences.

Take the weighted residuals r of the constraints that count, and their Jacobian J with its columns
scaled to one. What the singular vectors of J cannot span of r, no small change of the variables
removes. That rest is a combination of constraints whose slopes cancel, so they are in conflict.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from madmatch.matching.limits import Limits
from madmatch.matching.problem import Mask, Vector
from madmatch.matching.result import STALLED, Result, Status

_NAMED = 4  # in one list
_ROUND_OFF = 1e-11  # a violation, relative to the target or to 1
_SINGULAR = 1e-10  # a singular value, relative to the largest
_NEARLY_SINGULAR = 1e-4  # the same, where a method has tried that direction and failed
_TAKES_PART = 0.05  # in a conflict, relative to the constraint that does so most
_AT_REST = (*STALLED, Status.SUCCESS)


def needs_jacobian(result: Result) -> bool:
    """Whether `diagnose` would make use of one."""
    missed = result.shortfall and result.unmet and result.penalty < math.inf
    return bool(missed and result.variables and not _is_round_off(result))


def diagnose(result: Result, jacobian: Vector | None) -> tuple[str, ...]:
    """Explain why a match fell short, and suggest what to try.

    `jacobian` is that of the constraints' weighted values, at or near the final point.
    """
    if not result.shortfall or result.penalty == math.inf:
        return ()
    diagnosis = _Diagnosis(result, jacobian)
    findings = list(diagnosis.findings())
    return (
        (*findings, f"Try {listed(diagnosis.remedies, 'or')}.")
        if diagnosis.remedies
        else tuple(findings)
    )


def diagnose_invalid(result: Result, failure: str) -> tuple[str, ...]:
    """Explain a match that ended at an invalid point, for the reason `failure`."""
    moved = [
        f"{row.variable.name} from {row.initial:.6g} to {row.final + 0.0:.6g}"
        for row in result.variables
        if row.final != row.initial and not row.variable.lower <= row.initial <= row.variable.upper
    ]
    reason = f"{failure[:1].upper()}{failure[1:]}."
    sentences = [reason, *([f"A limit has moved {listed(moved)}."] if moved else [])]
    if (restarts := result.effort.restarts) is not None:
        sentences.append(
            "The search for a valid start was cut short. Try more calls."
            if restarts.cut_short
            else "No valid start was found with these variables and their limits."
        )
    return tuple(sentences)


def _is_round_off(result: Result) -> bool:
    return result.penalty > 0 and all(
        row.violation <= _ROUND_OFF * max(abs(row.target), 1) for row in result.constraints
    )


def listed(names: Sequence[str], word: str = "and") -> str:
    if len(names) > _NAMED + 1:
        names = [*names[:_NAMED], f"{len(names) - _NAMED} more"]
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


class _Diagnosis:
    def __init__(self, result: Result, jacobian: Vector | None) -> None:
        rows = result.constraints
        self._result, self._jacobian = result, None if jacobian is None else jacobian[: len(rows)]
        self._labels = np.array([row.constraint.label for row in rows], object)
        self._residuals = np.array(
            [
                math.copysign(row.constraint.weight * row.violation, row.value - row.target)
                for row in rows
            ]
        )
        is_equality = [row.constraint.relation == "=" and row.constraint.weight for row in rows]
        self._counting: Mask = np.array(is_equality, bool) | (self._residuals != 0)
        self._is_on: Mask = np.array([not row.variable.off for row in result.variables], bool)
        self._gave_up = result.status is Status.FTOL or (
            result.status is Status.XTOL and result.has_step_tolerance
        )
        self._at_rest = result.status in _AT_REST and not self._gave_up
        self._is_limited = False
        self.remedies: list[str] = []

    def findings(self) -> Iterator[str]:
        result = self._result
        if _is_round_off(result):
            yield "Every constraint holds to round-off, so the tolerance is out of reach."
            self.remedies.append(f"tolerance=1e{math.ceil(math.log10(result.penalty)) + 1}")
            return
        if names := result.effort.held_back:
            yield f"Only a huge move of {listed(names)} meets the constraints, and gains little."
            self.remedies += ["a looser tolerance", "another variable", "option, -rescue"]
            return
        causes: list[str] = []
        if result.unmet or result.objective is None:
            yield from self._largest_contributions()
            causes += self._limits()
            if self._jacobian is not None:
                causes += self._rank(self._jacobian)
        yield from causes
        off = [row.variable.name for row in result.variables if row.variable.off]
        if off and result.unmet:
            self.remedies.append(f"switching {listed(off)} on again")
        if result.effort.calls:
            yield from self._ending(is_explained=bool(causes))
            yield from self._restarts()

    def _restarts(self) -> Iterator[str]:
        restarts = self._result.effort.restarts
        if restarts is None:
            return
        if restarts.cut_short:
            after = f", after {counted(restarts.descents, 'restart')}" * bool(restarts.descents)
            yield f"The search for a solution elsewhere was cut short{after}."
            if not (self._is_limited or "more calls" in self.remedies):
                self.remedies.append("more calls")
        elif restarts.descents:
            yield f"No solution was found in {counted(restarts.descents, 'restart')} either."

    def _ending(self, is_explained: bool) -> Iterator[str]:
        result = self._result
        if result.status in (Status.MAXCALL, Status.MAXTIME):
            what = "calls" if result.status is Status.MAXCALL else "time"
            yield f"It ran out of {what}, after {counted(result.calls, 'evaluation')} in all."
            self.remedies.append(f"more {what}")
        elif self._gave_up and not is_explained:
            of_objective = result.status is Status.FTOL
            yield f"It stopped at its tolerance on the {'gain' if of_objective else 'step'}."
            self.remedies.append(
                f"a smaller {'ftol or frtol' if of_objective else 'xtol or xrtol'}"
            )
        elif not (self._at_rest and result.unmet and result.variables):
            return
        elif result.effort.met_invalid and not is_explained:
            yield "Its last steps led to points with no value, such as unstable optics."
            self.remedies += ["a nearer target", "a start beyond those points"]
        elif not is_explained:
            yield "No small change of the variables was found to help: this is a local minimum."
            self.remedies += ["another start", "another method"]

    def _largest_contributions(self) -> Iterator[str]:
        if not self._result.penalty:
            return
        shares = self._residuals**2 / self._result.penalty
        order = [row for row in np.argsort(-shares, kind="stable") if shares[row] >= 0.01][:_NAMED]
        parts = [f"{self._labels[row]} ({shares[row]:.0%})" for row in order]
        if (rest := 1 - shares[order].sum()) >= 0.01:
            others = counted(int(np.count_nonzero(shares)) - len(order), "other constraint")
            parts.append(f"{others} ({rest:.0%})")
        yield f"The penalty comes from {listed(parts)}."

    def _limits(self) -> Iterator[str]:
        """Name the limits that hold a variable; with a Jacobian, only those that are in the way."""
        rows = self._result.variables
        x = np.array([row.final for row in rows])
        limits = Limits([r.variable for r in rows], np.array([r.initial for r in rows]), False)
        pull = np.zeros(len(x)) if self._jacobian is None else -self._residuals @ self._jacobian
        low = np.isclose(x, limits.lower, rtol=1e-9, atol=1e-14) & (pull <= 0)
        high = np.isclose(x, limits.upper, rtol=1e-9, atol=1e-14) & (pull >= 0)
        held = np.flatnonzero((low | high) & self._is_on).tolist()
        if not held:
            return
        self._is_limited, places = True, []
        for index in held:
            variable, side = rows[index].variable, "lower" if low[index] else "upper"
            limit = float((limits.lower if low[index] else limits.upper)[index]) + 0.0
            kind = "slope" if limit != getattr(variable, side) else side
            kind = "sign" if variable.sign and not limit else kind
            places.append(f"{variable.name} ({kind} limit, {limit:.6g})")
        yield f"{'A limit holds' if len(held) == 1 else 'Limits hold'} {listed(places)}."
        self.remedies.append("a wider limit" if len(held) == 1 else "wider limits")
        if self._jacobian is not None:
            change, rest, _ = self._best_step(self._jacobian, self._counting)
            if rest @ rest < 0.01 * self._result.penalty:
                wanted = [f"{rows[i].variable.name}={x[i] + change[i]:.4g}" for i in held]
                yield f"To first order, the constraints ask for {listed(wanted)}."

    def _rank(self, jacobian: Vector) -> Iterator[str]:
        slopes = np.abs(jacobian[:, self._is_on])
        moved = (slopes > 1e-15 * slopes.max(axis=0, initial=0.0)).any(axis=1)
        unmet = set(map(id, self._result.unmet))
        is_unmet = np.array([id(row) in unmet for row in self._result.constraints], bool)
        if stuck := self._labels[is_unmet & ~moved].tolist():
            yield f"No variable moves {listed(stuck, 'or')}."
            self.remedies.append(f"a variable that acts on {'them' if stuck[1:] else 'it'}")
            if any(row.final == 0 for row in self._result.variables):
                self.remedies.append("a start away from zero")
        rows = self._counting & moved
        if not (rows & is_unmet).any():
            return
        _, rest, rank = self._best_step(jacobian, rows)
        residuals = self._residuals[rows]
        parts = np.abs(rest) * np.linalg.norm(
            _unit_columns(jacobian[rows][:, self._is_on])[0], axis=1
        )
        order = [row for row in np.argsort(-parts) if parts[row] > _TAKES_PART * parts.max()]
        if rest @ rest < 0.5 * (residuals @ residuals) or len(order) < 2:
            return
        free, count = int(self._is_on.sum()), int(rows.sum())
        reason = f"{counted(free, 'variable')} cannot meet {count} conditions"
        remedy = "another variable"
        if rank < min(free, count):
            remedy = "a variable that tells them apart"
            reason = f"the {free} variables act here in only {counted(rank, 'independent way')}"
        names = listed(self._labels[rows][order].tolist())
        yield f"There is a conflict between {names}: {reason}."
        self.remedies += [remedy, "giving up one of those constraints"]

    def _best_step(self, jacobian: Vector, rows: Mask) -> tuple[Vector, Vector, int]:
        """Return the linear least-squares step with no limits, its residuals, and the rank."""
        matrix, scales = _unit_columns(jacobian[rows] * self._is_on)
        rcond = _NEARLY_SINGULAR if self._at_rest else _SINGULAR
        step, _, rank, _ = np.linalg.lstsq(matrix, -self._residuals[rows], rcond)
        return step / scales, self._residuals[rows] + matrix @ step, int(rank)


def _unit_columns(matrix: Vector) -> tuple[Vector, Vector]:
    norms = np.linalg.norm(matrix, axis=0)
    scales = np.where(norms > 0, norms, 1.0)
    return matrix / scales, scales
