"""Giving way to other threads."""

import sys
import time

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sapalm_lib.utils.emitter import I64, Emitter, Value, instructions
from sapalm_lib.utils.jit import subroutine

# In microseconds.
TIME_SLICES = 20_000  # within which a thread that has lost its core usually has it back
_AWAKE = 300  # of a wait, before it begins to sleep
_LONGEST_SLEEP = 2000


@instructions(types.int64)
def _microseconds(e: Emitter) -> Value:
    """The time on POSIX's monotonic clock."""
    builder = e.builder
    int32 = ir.IntType(32)
    timespec = cgutils.alloca_once(builder, ir.ArrayType(I64, 2))
    e.call("clock_gettime", int32, int32(time.CLOCK_MONOTONIC), timespec)
    seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
    return builder.add(builder.mul(seconds, I64(10**6)), builder.udiv(nanoseconds, I64(1000)))


if sys.platform == "win32":
    _switch_to_thread = types.ExternalFunction("SwitchToThread", types.int32())

    @subroutine
    def give_way(waited: int) -> int:
        """Windows has no short sleep, so this only yields, which takes about a microsecond."""
        _switch_to_thread()
        return waited + 1

else:
    _sched_yield = types.ExternalFunction("sched_yield", types.int32())
    _usleep = types.ExternalFunction("usleep", types.int32(types.uint32))

    @subroutine
    def give_way(waited: int) -> int:
        """Wait a little more, and return the total in microseconds.

        A long wait sleeps for half as long as it has lasted, which frees the core.
        """
        began = _microseconds()
        if waited < _AWAKE:
            _sched_yield()
        else:
            _usleep(types.uint32(min(waited // 2, _LONGEST_SLEEP)))
        return int(waited + _microseconds() - began)
