"""Timing the work, and cutting it into calls that are short enough for Ctrl-C."""

import contextlib
import time
from collections.abc import Iterator

_SLICE = 0.02  # seconds that a kernel may run before Python looks for Ctrl-C


class Clock:
    """A stopwatch. One thread starts and stops it, and any may read it."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._stopped_at = seconds
        self._origin: float | None = None  # when it would have shown 0, while it runs

    @property
    def seconds(self) -> float:
        """How long it has run."""
        origin = self._origin
        return self._stopped_at if origin is None else time.perf_counter() - origin

    def start(self) -> None:
        """Run on from the seconds that it shows."""
        self._origin = time.perf_counter() - self._stopped_at

    def stop(self) -> None:
        """Hold the seconds that it shows."""
        self._stopped_at = self.seconds
        self._origin = None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """It runs for the length of a ``with`` block."""
        self.start()
        try:
            yield
        finally:
            self.stop()


def updates_per_call(updates: int, seconds: float) -> int:
    """How many updates to ask a kernel for, given how long the last ones took."""
    growth = min(_SLICE / (seconds + 1e-9), 8)
    return int(min(max(updates * growth, 1), 2**40))
