"""The line editor, with its history, key bindings and syntax highlighting."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from prompt_toolkit import PromptSession
from prompt_toolkit.auto_suggest import AutoSuggestFromHistory
from prompt_toolkit.document import Document
from prompt_toolkit.filters import Condition, has_focus
from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.layout.processors import TabsProcessor
from prompt_toolkit.lexers import Lexer
from prompt_toolkit.output import create_output
from prompt_toolkit.styles import Style

from madmatch.errors import Message
from madmatch.interpreter.executor import Interpreter
from madmatch.repl.completion import NameCompleter
from madmatch.repl.session import is_complete
from madmatch.report.terminal import Terminal
from madmatch.source import clean
from madmatch.syntax.grammar import grammar

STYLES = {
    "command": "ansiblue bold",
    "class": "ansicyan bold",
    "attribute": "ansicyan",
    "number": "ansimagenta",
    "string": "ansigreen",
    "comment": "ansibrightblack italic",
}
_LONGEST = 50_000  # characters; it is done again at each key

_BLOCKS = {"endmatch": "match", "endedit": "seqedit", "endsequence": "sequence"}


class Highlighter(Lexer):
    def __init__(self, run: Interpreter) -> None:
        self._run = run

    def lex_document(self, document: Document) -> Callable[[int], StyleAndTextTuples]:
        text = document.text
        if len(text) > _LONGEST:
            return lambda number: [("", document.lines[number])]
        styles = list(self._styles(text))

        def line(number: int) -> StyleAndTextTuples:
            start = document.translate_row_col_to_index(number, 0)
            pairs = zip(styles[start:], document.lines[number], strict=False)
            return [
                (style and f"class:{style}", "".join(character for _, character in run))
                for style, run in groupby(pairs, key=lambda pair: pair[0])
            ]

        return line

    def _styles(self, text: str) -> Iterator[str]:
        """Yield the style of each character."""
        found = list(grammar().token.finditer(clean(text)))
        tokens, done = [";", *(each[1] for each in found), ";"], 0
        for index, each in enumerate(found):
            yield from ["comment"] * (each.start(1) - done)
            yield from [self._style(*tokens[index : index + 3])] * len(each[1])
            done = each.end()
        yield from ["comment"] * (len(text) - done)

    def _style(self, before: str, token: str, after: str) -> str:
        if token[0] in "\"'":
            return "string"
        if token.lstrip(".")[:1].isdigit():
            return "number"
        if after in ("=", ":=", "<", ">") and before == ",":
            return "attribute"
        if before not in (";", "{", "}", ":"):
            return ""
        if token in grammar().keywords or (self._run.declaration(token) and after not in "=:="):
            return "command"
        return "class" if token in self._run.state.machine.elements and after != ":" else ""


class _KeptHistory(FileHistory):
    """A history that ignores write errors, so that a full disk does not lose a statement."""

    def load_history_strings(self) -> Iterable[str]:
        try:
            return super().load_history_strings()
        except OSError:
            return []

    def store_string(self, string: str) -> None:
        with suppress(OSError, UnicodeError):
            super().store_string(string)


def _history(terminal: Terminal) -> History:
    try:
        path = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "madmatch"
        path.mkdir(parents=True, exist_ok=True)
        (path / "history").touch(0o600)
    except (OSError, RuntimeError) as error:
        terminal.tell(Message("warning", f"the history cannot be kept: {error}"))
        return InMemoryHistory()
    return _KeptHistory(path / "history")


class Prompt:
    def __init__(self, run: Interpreter, terminal: Terminal) -> None:
        self._run = run
        self._session = PromptSession[str](
            multiline=True,
            prompt_continuation=lambda width, *_: "... ".rjust(width),
            lexer=Highlighter(run),
            style=Style.from_dict({**STYLES, "prompt": "bold"}),
            completer=NameCompleter(run),
            complete_while_typing=False,
            history=_history(terminal),
            auto_suggest=AutoSuggestFromHistory(),
            key_bindings=self._keys(),
            enable_suspend=True,
            input_processors=[TabsProcessor(char1=" ", char2=" ")],
            output=None if sys.stdout.isatty() else create_output(always_prefer_tty=True),
        )

    def read(self) -> str:
        """Read one input. Raises `EOFError` and `KeyboardInterrupt`."""
        names = [_BLOCKS.get(closing, closing) for closing in self._run.open_blocks]
        return self._session.prompt(f"{names[-1] if names else 'madmatch'}> ")

    def _keys(self) -> KeyBindings:
        keys, editing = KeyBindings(), has_focus("DEFAULT_BUFFER")

        @keys.add("enter", filter=editing)
        def enter(event: KeyPressEvent) -> None:
            buffer = event.current_buffer
            waiting = "".join(key.data for key in event.key_processor.input_queue)
            if buffer.complete_state and buffer.complete_state.current_completion:
                buffer.complete_state = None
            elif is_complete(self._run, buffer.text, waiting):
                buffer.validate_and_handle()
            else:
                buffer.cursor_position += buffer.document.get_end_of_line_position()
                buffer.newline(copy_margin=False)

        @keys.add("escape", "enter", filter=editing)
        def new_line(event: KeyPressEvent) -> None:
            event.current_buffer.newline()

        @Condition
        def is_indenting() -> bool:
            return not self._session.default_buffer.document.current_line_before_cursor.strip()

        @keys.add("tab", filter=editing & is_indenting)
        def indent(event: KeyPressEvent) -> None:
            event.current_buffer.insert_text("  ")

        return keys
