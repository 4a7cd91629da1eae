"""Recursion as deep as a deck asks for, without a change of Python's limit for the whole process.

Python counts the depth of each thread on its own. So a call that finds the stack deep continues in
a new thread, while its caller waits.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_FRAMES_PER_THREAD = 250  # which leaves the rest of the usual 1000 to one nested expression
_MOST_THREADS = 800
_threads_waiting = ContextVar("threads_waiting", default=0)


def is_stack_deep() -> bool:
    try:
        sys._getframe(_FRAMES_PER_THREAD)
    except ValueError:
        return False
    return True


def on_new_stack(function: Callable[[], T], interrupt: Callable[[], None] | None = None) -> T:
    """Call the function in a new thread and wait. On Ctrl-C, `interrupt` has to make it end."""
    results: list[T] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def call() -> None:
        try:
            _threads_waiting.set(_threads_waiting.get() + 1)
            results.append(function())
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    if _threads_waiting.get() >= _MOST_THREADS:
        raise RecursionError
    try:
        threading.Thread(target=copy_context().run, args=(call,), daemon=True).start()
    except RuntimeError:  # the system allows no more threads
        raise RecursionError from None
    try:
        done.wait()
    except KeyboardInterrupt:
        if interrupt is not None:
            interrupt()
        done.wait()
        raise
    if errors:
        raise errors.pop()
    return results[0]


def deeply_recursive(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function call itself, directly or not, beyond Python's limit."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_stack_deep():
            return on_new_stack(lambda: function(*args, **kwargs))
        return function(*args, **kwargs)

    return call
