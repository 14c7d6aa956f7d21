"""Holding back Ctrl-C and SIGTERM until a search can stop safely."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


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

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, functools.partial(hold, handler))
        yield deliver
    deliver()
