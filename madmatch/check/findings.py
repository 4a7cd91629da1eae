"""What a check has found, and its report."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from madmatch.errors import Message
from madmatch.interpreter.output import StyledLine
from madmatch.report.terminal import message_lines
from madmatch.tables.formats import counted

_QUOTED = re.compile(r"'[^']*'")
_SYNTAX = ("unexpected", "something is missing", "this '")
_ALL_SHOWN = 12  # findings; of more, each kind shows its first in each file
_LISTED = 3  # places after the first


class Findings:
    """Collects the messages of a check, in place of a run's output."""

    def __init__(self) -> None:
        self._messages: dict[tuple[str, str], Message] = {}

    def print(self, text: str) -> None:
        pass

    def report(self, lines: Iterable[StyledLine]) -> None:
        pass

    def flush(self) -> None:
        pass

    def warn(self, message: Message) -> None:
        self._messages.setdefault((str(message.position), message.text), message)

    def count(self, severity: str) -> int:
        return sum(message.severity == severity for message in self._messages.values())

    def lines(self, deck: str) -> Iterator[StyledLine]:
        """Errors come last, next to the verdict. Those of syntax are never grouped."""
        kinds: dict[object, list[Message]] = {}
        for key, message in sorted(
            self._messages.items(), key=lambda pair: pair[1].severity == "error"
        ):
            file = message.position and message.position.source.name
            alone = len(self._messages) <= _ALL_SHOWN or message.text.startswith(_SYNTAX)
            kinds.setdefault(key if alone else (file, _QUOTED.sub("", message.text)), []).append(
                message
            )
        for first, *others in kinds.values():
            yield from message_lines(first._replace(callers=first.callers[:2]))
            if others:
                yield StyledLine(f"  and {len(others):,} more like it: {_listed(others)}")
        yield self._verdict(deck)

    def _verdict(self, deck: str) -> StyledLine:
        errors, warnings = self.count("error"), self.count("warning")
        found = f"{deck}: {counted(errors, 'error')} and {counted(warnings, 'warning')}."
        if any(m.severity == "error" and not m.position for m in self._messages.values()):
            return StyledLine(f"{found} A run will fail.", "bad")  # whichever way it goes
        if errors:
            return StyledLine(f"{found} Those statements will fail if they are reached.", "bad")
        return StyledLine(f"{found} Nothing was found that stops it.", "good")


def _listed(messages: list[Message]) -> str:
    """List the places of a few messages, with each different name once."""
    by_name: dict[str, Message] = {}
    for message in messages:
        by_name.setdefault(next(iter(_QUOTED.findall(message.text)), ""), message)
    shown = [
        f"{name} at {str(message.position).rpartition('/')[2]}".strip()
        for name, message in list(by_name.items())[:_LISTED]
    ]
    return ", ".join(shown) + ", …" * (len(messages) > len(shown))
