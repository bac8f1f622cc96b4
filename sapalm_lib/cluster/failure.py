"""Ending the whole job, with the cause, when one rank fails or waits too long."""

import contextlib
import math
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from types import ModuleType
from typing import NoReturn


def abort(MPI: ModuleType, error: BaseException) -> NoReturn:
    """For an error that the other ranks cannot be told of."""
    text = "".join(traceback.format_exception(error))
    _say(f"Rank {MPI.COMM_WORLD.rank} failed, which ends the job.\n{text}")
    MPI.COMM_WORLD.Abort(1)
    os._exit(1)


def portable(error: BaseException) -> BaseException:
    """The error, or its words if it would not survive pickling."""
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError("".join(traceback.format_exception_only(error)))


class Watchdog:
    """MPI has no timeouts, so a thread of its own times this rank's waits."""

    def __init__(self, index: int, timeout: float, ended: threading.Event) -> None:
        self._index = index
        self._timeout = timeout
        self._ended = ended
        self._wait: tuple[float, str] | None = None

    @contextlib.contextmanager
    def waiting(self, what: str, since: float | None = None) -> Iterator[None]:
        """A wait on other ranks, which may last up to the timeout."""
        self._wait = since or time.monotonic(), what
        try:
            yield
        finally:
            self._wait = None

    def watch(self) -> None:
        """What that thread does. It may not call MPI, so it leaves, and the launcher ends all."""
        while not self._ended.wait(min(self._timeout / 4, 5)):
            since, what = self._wait or (math.inf, "")
            if time.monotonic() > since + self._timeout:
                _say(
                    f"Rank {self._index} has waited {self._timeout:g} s for {what}, so the job "
                    "ends. A rank is stuck or cut off; if it is only slow, raise timeout."
                )
                os._exit(1)


def _say(last_words: str) -> None:
    print(last_words, file=sys.stderr, flush=True)
    time.sleep(0.2)  # for the launcher to pass them on
