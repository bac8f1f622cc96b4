"""Noticing that other programs use the machine while a notebook takes times."""

import contextlib
import os
import time
from collections.abc import Iterator
from typing import NamedTuple

import psutil
from psutil import cpu_times

from sapalm_lib.utils.parallel import allowed_cpus
from sapalm_lib.utils.topology import online_cpus

MARK = "Timed while other programs were using the machine."
SIDE_BY_SIDE = "SAPALM_SIDE_BY_SIDE"

_WINDOW = 1.0  # seconds; the system counts CPU time in hundredths, so less would be noisy
_SHORTEST_WINDOW = 0.3
_TOLERATED_SHARE = 0.1  # of the timed seconds, which a median hardly feels


class Usage(NamedTuple):
    """The CPU seconds that other programs had used by some moment."""

    moment: float
    seconds: float

    def cores_since(self, earlier: "Usage") -> float:
        """How many cores they kept at work in between, on average."""
        return (self.seconds - earlier.seconds) / (self.moment - earlier.moment)


def usage_by_others() -> Usage:
    """All the use of this process's CPUs so far, less its own and that of its descendants."""
    allowed = allowed_cpus()
    times = cpu_times(percpu=True)  # of the online CPUs, in order, and without their numbers
    numberings = [sorted(allowed), online_cpus(), list(range(len(times)))]
    numbers = next(numbers for numbers in numberings if len(numbers) == len(times))
    ours = [cpu for number, cpu in zip(numbers, times, strict=True) if number in allowed]
    everyone = sum(cpu.user + cpu.system + getattr(cpu, "nice", 0) for cpu in ours)
    return Usage(time.perf_counter(), everyone - _own_seconds())


def _own_seconds() -> float:
    this = psutil.Process()
    seconds = 0.0
    for process in this, *this.children(recursive=True):
        with contextlib.suppress(psutil.Error):  # it has just ended
            used = process.cpu_times()
            seconds += used.user + used.system + used.children_user + used.children_system
    return seconds


def is_side_by_side() -> bool:
    """Whether a sweep runs other points meanwhile, which share the caches and the memory."""
    return SIDE_BY_SIDE in os.environ


def is_busy(other_cores: float) -> bool:
    """Whether that is over a quarter of a core, and over a twentieth of a large machine."""
    return other_cores > max(0.25, len(allowed_cpus()) / 20)


def busy_note(other_cores: float) -> str:
    """What the user is told."""
    return (
        f"Note: the machine is busy. Other programs are using {other_cores:.1f} of its cores, so "
        "times and speedups will be off, and are marked. For true ones, stop those and start again."
    )


class Watch:
    """Counts the timed seconds, and those of them during which the machine was busy."""

    def __init__(self) -> None:
        self._window_start: Usage | None = None
        self._timed_in_window = 0.0
        self._timed = 0.0
        self._timed_while_busy = 0.0

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        """Around a measurement. It looks at the machine before and after, and never during it."""
        self._close_window(_WINDOW)
        began = time.perf_counter()
        yield
        self._timed_in_window += time.perf_counter() - began
        self._close_window(_WINDOW)

    def was_busy(self) -> bool:
        """Whether the times that this process has taken are in doubt."""
        if self._timed_in_window:
            self._close_window(_SHORTEST_WINDOW)
        return self._is_in_doubt() or (is_side_by_side() and self.has_timed())

    def has_timed(self) -> bool:
        """Whether it has taken any."""
        return self._timed + self._timed_in_window > 0

    def _is_in_doubt(self) -> bool:
        return self._timed_while_busy > _TOLERATED_SHARE * self._timed

    def _close_window(self, shortest: float) -> None:
        start = self._window_start
        if start is not None and time.perf_counter() - start.moment < shortest:
            return
        self._window_start = usage_by_others()
        if start is not None:
            self._count(self._window_start.cores_since(start))

    def _count(self, other_cores: float) -> None:
        was_in_doubt = self._is_in_doubt()
        self._timed += self._timed_in_window
        if is_busy(other_cores):
            self._timed_while_busy += self._timed_in_window
        self._timed_in_window = 0.0
        if self._is_in_doubt() and not was_in_doubt:
            print(busy_note(other_cores), flush=True)
        elif was_in_doubt and not self._is_in_doubt():
            print("Note: nearly all the times were taken in quiet after all, and are not marked.")


WATCH = Watch()
