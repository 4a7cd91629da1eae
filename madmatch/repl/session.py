"""Classifies and runs what is typed, so that no error ends the prompt or closes an open block."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain

from madmatch.autodiff.dual import plain
from madmatch.errors import DeckError, Message, Suggestion, message_of
from madmatch.expressions.compiler import compile_phrase
from madmatch.interpreter.declarations import Declaration
from madmatch.interpreter.executor import Interpreter, Return, Stop
from madmatch.interpreter.scope import Scope, variable_slots
from madmatch.modules.control.inspection import is_defined
from madmatch.modules.match.block import Matches
from madmatch.modules.match.export import Typed
from madmatch.repl.transcript import Transcript, written
from madmatch.report.terminal import Terminal
from madmatch.source import Source, plain_lines
from madmatch.state.checkpoint import Checkpoint
from madmatch.syntax import ast
from madmatch.syntax.grammar import Rejected, grammar
from madmatch.syntax.reader import Block, Statement, fragment

_GOES_ON = ", = := : + - * / ^ ** -> < > <= >= == <> && ||".split()  # as a last token
# Half of one of these does no harm, so they need no ';' even in the middle of a paste.
_ONLY_LOOKING = ("Looking around", "Steering a match", "Keeping a result")

_NOT_REPEATED = ("help", "explain", "view", "savedeck", "return")
_FOLLOWED_BY_STATUS = ("tradeoff", "rollback", "enable", "disable", "reopen")  # and the methods


def command_of(run: Interpreter, statement: Statement) -> Declaration | None:
    node = statement.node
    return run.declaration(statement.tokens[node.name]) if isinstance(node, ast.Command) else None


def as_expression(run: Interpreter, statement: Statement) -> ast.Phrase | None:
    """Return the input as a bare expression, or None if it is none or is also a statement."""
    if not isinstance(statement.node, ast.Command | ast.Invalid) or statement.body is not None:
        return None
    if command_of(run, statement) or statement.tokens[0] in ("if", "elseif", "else", "while"):
        return None
    shape = grammar().shape_of(statement.tokens)
    phrase = ast.Phrase(0, len(shape), shape)
    try:
        compile_phrase(phrase)
    except (Rejected, RecursionError):
        return None
    return phrase


def is_complete(run: Interpreter, text: str, waiting: str = "") -> bool:
    """Whether Enter should run it. A whole statement needs no ';', and an empty line ends any.

    `waiting` has arrived already, as in a paste that the terminal does not mark as one.
    """
    statements = list(Block(Source.of("", text)))
    if not statements:
        return True
    last = statements[-1]
    if last.tokens == ["{"] or (last.tokens[-2:] == ["/", "*"] and not last.ended):
        return last.source.text.rstrip().endswith("}") and _is_closed(last)
    if last.ended:
        return True
    if last.tokens[-1] == "," or waiting.lstrip()[:1] in tuple(",;"):
        return False
    if not text.rpartition("\n")[2].strip():
        return not waiting.strip()
    if not waiting.strip():
        return _is_whole(last)
    if declaration := command_of(run, last):
        is_harmless = declaration.group in _ONLY_LOOKING or last.tokens[0] in ("show", "value")
        return is_harmless or last.tokens[1:] in ([], ["(", ")"])
    return len(last.tokens) == 1 or as_expression(run, last) is not None


def _is_whole(statement: Statement) -> bool:
    tokens = statement.tokens
    if isinstance(statement.node, ast.Control | ast.MacroDefinition) or tokens[-1] in _GOES_ON:
        return False
    is_open = any(tokens.count(left) > tokens.count(right) for left, right in ("()", "{}", "[]"))
    return not (is_open or '"' in tokens)


def _is_closed(brace: Statement) -> bool:
    rest = brace.source.text[brace.offset :]
    return rest.count("{") <= rest.count("}")


class Session:
    """Runs the inputs of one interactive session, and records them in a transcript."""

    def __init__(self, run: Interpreter, terminal: Terminal) -> None:
        self._run, self._terminal, self._transcript = run, terminal, Transcript(run)
        run.state.of(Typed).deck = self._transcript.deck
        self._inputs = 0
        self._decided: bool | None = None  # so that an `else` can follow in the next input
        self._waiting = 0  # statements of the present input
        self._open_before: list[str] = []
        self.is_over = False

    def load(self, text: str, name: str) -> None:
        """Run the deck of `madmatch -i`."""
        run, changes = self._run, self._run.state.checkpoint()
        with self._guarded(), run.running(Source.of(name, text)) as block:
            try:
                with suppress(Return):
                    run.run_block(block)
            except BaseException as error:
                self._transcript.add_unfinished(None, error, changes)
                raise
            finally:
                changes.pause()
            quote = "'" if '"' in name else '"'
            self._transcript.add_call(f"call, file={quote}{name}{quote};", name)

    def enter(self, text: str) -> None:
        run, text = self._run, plain_lines(text)
        self._inputs += 1
        run.diagnostics.forget_warnings()
        source = Source.of(f"<input {self._inputs}>", text)
        with self._guarded(), run.running(source) as block:
            statements = list(block)
            cuts = [0, *(statement.offset for statement in statements[1:]), len(text)]
            if text.strip() and not statements:
                self._transcript.add(text)
            for index, statement in enumerate(statements):
                self._waiting = len(statements) - index - 1
                self._perform(statement, text[cuts[index] : cuts[index + 1]])
                if self.is_over:
                    return
            if statements and self._calls_for_status(statements[-1]):
                self._transcript.end_line()
                self._perform(fragment("status", statements[-1].position())[0], "status;")

    def _calls_for_status(self, last: Statement) -> bool:
        run, declaration = self._run, command_of(self._run, last)
        if declaration is None or run.diagnostics.skipped is last or not run.is_open("endmatch"):
            return False
        return declaration.group == "Methods" or declaration.names[0] in _FOLLOWED_BY_STATUS

    def _perform(self, statement: Statement, text: str) -> None:
        """Run and record a statement. `text` includes the blanks and comments after it."""
        run, declaration = self._run, command_of(self._run, statement)
        if not statement.ended:
            statement.ended, text = True, f"{written(statement)};\n"
        if (phrase := as_expression(run, statement)) is not None:
            self._evaluate(statement, phrase)
            return
        if declaration is not None and "stop" in declaration.names:
            self.is_over = True
            return
        # To watch costs a pass over the variables, which a pasted lattice could not afford.
        changes = run.state.checkpoint() if declaration or statement.body is not None else None
        before, self._decided = self._decided, None
        try:
            with suppress(Return):
                self._decided = run.run_statement(statement, before)
        except BaseException as error:
            self._transcript.add_unfinished(statement, error, changes)
            raise
        finally:
            if changes is not None:
                changes.pause()
        if block := run.state.of(Matches).block:
            block.lost.pop(str(statement.position()), None)  # it is seen, and can be typed again
        if run.interrupted and statement.tokens[0] == "system":
            run.allow_interrupt()  # the shell got it too
        if run.diagnostics.skipped is statement or (
            declaration and declaration.names[0] in _NOT_REPEATED
        ):
            self._decided = before
        else:
            self._record(statement, text, declaration, changes)

    def _record(
        self,
        statement: Statement,
        text: str,
        command: Declaration | None,
        changes: Checkpoint | None,
    ) -> None:
        # A history is numbered otherwise without the methods that were interrupted.
        is_repeatable = command is None or not (
            command.names[0] == "rollback" or "maxtime" in statement.tokens
        )
        if command is not None and command.names[0] == "call":
            assert isinstance(statement.node, ast.Command)
            _, given = command.arguments(self._run, statement, statement.node)
            self._transcript.add_call(text.strip(), given["file"])
        elif is_repeatable or changes is None:
            self._transcript.copy(text)
        else:
            self._transcript.add_changes(" ".join(written(statement).split()), changes)

    def _evaluate(self, statement: Statement, phrase: ast.Phrase) -> None:
        run, tokens = self._run, statement.tokens
        if len(tokens) == 1 and tokens[0] not in run.state.variables:
            shower = (
                "explain"
                if is_defined(run, tokens[0])
                else "view" * (tokens[0] in run.state.tables)
            )
            if shower:
                run.run_statement(fragment(f"{shower}, {tokens[0]}", statement.position())[0], None)
                return
        with run.located_at(statement.position()), _all_warnings(run):
            scope = Scope(run, statement)
            for slot in variable_slots(statement, scope.compile(phrase)):
                if tokens[slot] not in run.state.variables:
                    known = chain(run.state.variables, run.commands if len(tokens) == 1 else ())
                    hint = Suggestion(tokens[slot], known)
                    raise DeckError(f"'{tokens[slot]}' is not set", statement.position(slot), hint)
            self._terminal.print(f"{plain(scope.evaluate(phrase)) + 0.0:.15g}")
        if not scope.lasting or any(
            run.state.variables[t].formula for t in tokens if t in run.state.variables
        ):
            self._transcript.add(f"value, {written(statement)};")  # it may draw random numbers
            self._decided = None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        run, self._waiting = self._run, 0
        self._open_before = run.open_blocks
        try:
            with run.deferring_interrupts(always=True):
                yield
        except Stop:
            pass
        except (Exception, KeyboardInterrupt) as error:
            self._fail(message_of(error, run.position))
        self._transcript.end_line()
        self._terminal.flush()

    def _fail(self, message: Message) -> None:
        self._terminal.tell(message)
        if self._waiting:
            rest = "statement" if self._waiting == 1 else f"{self._waiting} statements"
            self._terminal.print(f"The {rest} after it did not run.")
        if message.text == "interrupted" and self._run.is_open("endmatch"):
            self._terminal.print("The match is still open, at the best point so far.")
        elif opened := [each for each in self._run.open_blocks if each not in self._open_before]:
            self._terminal.print(f"A block is still open; '{opened[-1]};' closes it.")


@contextmanager
def _all_warnings(run: Interpreter) -> Iterator[None]:
    """Turn warnings on, so that `option, -warn` cannot let a failed look-up pass for a 0."""
    was, run.state.options["warn"] = run.state.options["warn"], True
    try:
        yield
    finally:
        run.state.options["warn"] = was
