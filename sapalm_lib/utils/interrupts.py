"""Letting Ctrl-C wait for a change that must be made whole."""

import _signal  # type: ignore[import-not-found]  # signal's wrappers take 30 times as long
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

Handler = Callable[[int, FrameType | None], object]


class _Waiting:
    """A handler of SIGINT that holds back so many of them from the one that it replaces."""

    def __init__(self, handler: Handler, most: float) -> None:
        self.handler = handler
        self._most = most
        self._held = 0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._held += 1
        if self._held > self._most:
            self.pass_on()

    def pass_on(self) -> None:
        held, self._held = self._held, 0
        if held:
            self.handler(signal.SIGINT, None)


def _handler() -> Handler | None:
    """The function that hears Ctrl-C, if that can interrupt this thread."""
    if threading.current_thread() is not threading.main_thread():
        return None
    handler = _signal.getsignal(signal.SIGINT)
    return handler if callable(handler) else None


@contextmanager
def postponed(most: float = math.inf) -> Iterator[None]:
    """Ctrl-C takes effect at the end of this block, unless it comes more often than ``most``."""
    handler = _handler()
    if handler is None:
        yield
        return
    waiting = _Waiting(handler, most)
    try:
        _signal.signal(signal.SIGINT, waiting)
        yield
    finally:
        _signal.signal(signal.SIGINT, handler)
        waiting.pass_on()


def admit() -> None:
    """Within long work that has changed nothing yet: let a postponed Ctrl-C take effect now."""
    if isinstance(waiting := _handler(), _Waiting):
        waiting.pass_on()


def _stop_waiting() -> None:
    """A forked process would never reach the end of the block."""
    while isinstance(waiting := _signal.getsignal(signal.SIGINT), _Waiting):
        _signal.signal(signal.SIGINT, waiting.handler)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_stop_waiting)
