"""Emulates updates of any duration, by arithmetic that keeps a worker's core busy.

Users' copies of an earlier notebook 11 call it. The present one has the virtual clock instead.
"""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numba

from harness import timing

_CALIBRATION_TURNS = 10**6

# The last entry is in force. It gives the turns of _spin that one update takes.
_laws: list[Callable[[], float]] = [lambda: 0.0]


@contextmanager
def emulated(duration: Callable[[], float], milliseconds: float) -> Iterator[None]:
    """Within this block, each call of ``idle`` lasts duration() times these milliseconds."""
    turns = milliseconds * _turns_per_millisecond()
    _laws.append(lambda: turns * duration())
    try:
        yield
    finally:
        _laws.pop()


def is_first_worker() -> bool:
    """Whether this is the thread that called ``solve``, which is also one of its workers."""
    return threading.current_thread() is threading.main_thread()


@numba.njit
def idle() -> float:
    """Stay busy for one duration, and return zero.

    Add the zero to a result, or the compiler will drop the arithmetic as unused.
    """
    return float(0.0 * _spin(int(_next_turns())))


@numba.njit
def _spin(turns: int) -> float:
    """Square roots, each of which must wait for the one before."""
    total = 1.0
    for _ in range(turns):
        total = math.sqrt(total + 1)
    return total


# Compiled code can call Python only through a C function pointer.
_next_turns = ctypes.CFUNCTYPE(ctypes.c_double)(lambda: _laws[-1]())


@functools.cache
def _turns_per_millisecond() -> float:
    _spin(1)  # compiles it
    spin = functools.partial(_spin, _CALIBRATION_TURNS)
    fastest = min(timing.seconds(spin) for _ in range(5))
    return _CALIBRATION_TURNS / (1000 * fastest)
