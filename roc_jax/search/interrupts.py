"""Ctrl-C and SIGTERM. No other file sets a signal's handler."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], object]


@contextlib.contextmanager
def _replaced_handlers(replace: Callable[[Any], Handler | None]) -> Iterator[None]:
    """Give both signals the handler `replace(present one)` for a while, unless that is `None`."""
    with contextlib.ExitStack() as stack:
        # Python lets only the main thread set handlers, and runs them only there.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                present = signal.getsignal(number)
                if handler := replace(present):
                    stack.callback(signal.signal, number, present)
                    signal.signal(number, handler)
        yield


@contextlib.contextmanager
def signals_as_interrupts() -> Iterator[list[int]]:
    """Let SIGTERM act as Ctrl-C does, and provide the list of the signals that came.

    That is for a program to ask for. A library call leaves SIGTERM's meaning to its caller.
    """
    received: list[int] = []

    def interrupt(number: int, _: FrameType | None) -> None:
        received.append(number)
        raise KeyboardInterrupt

    with _replaced_handlers(lambda _: interrupt):
        yield received


@contextlib.contextmanager
def held_signals() -> Iterator[Callable[[], None]]:
    """Hold back the first signal, and provide a function that passes it on to its handler.

    A handler's exception is lost if it arises in a finaliser, and corrupts JAX's caches if it
    arises in a compilation. A second signal is not held, so that a search that hangs can be left.
    """
    waiting: list[Callable[[], object]] = []
    first = True

    def hold(handler: Callable, number: int, frame: FrameType | None) -> None:
        nonlocal first
        waiting[:] = [functools.partial(handler, number, frame)]
        if not first:
            deliver()
        first = False

    def deliver() -> None:
        if waiting:
            waiting.pop()()

    def holding(present: Any) -> Handler | None:
        # A signal that is ignored, or left to the system, has no handler to pass it on to.
        return functools.partial(hold, present) if callable(present) else None

    with _replaced_handlers(holding):
        yield deliver
    deliver()
