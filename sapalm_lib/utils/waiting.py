"""Giving way to other threads."""

import platform
import sys
import time

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.emitter import I64, Emitter, Operand, Value, instructions
from sapalm_lib.utils.jit import subroutine

# In microseconds.
TIME_SLICES = 20_000  # within which a thread that has lost its core usually has it back
AWAKE = 300  # of a wait, before it begins to sleep
_LONGEST_SLEEP = 2000
_TIMEOUT = 10_000  # of a sleep that another thread should end

# Linux's call by which a thread sleeps until another wakes it, and its two private operations.
_FUTEX = {"x86_64": 202, "aarch64": 98}.get(platform.machine(), 0) if sys.platform == "linux" else 0
_WAIT, _WAKE = 128, 129


@instructions(types.int64)
def _microseconds(e: Emitter) -> Value:
    """The time on POSIX's monotonic clock."""
    builder = e.builder
    int32 = ir.IntType(32)
    timespec = cgutils.alloca_once(builder, ir.ArrayType(I64, 2))
    e.call("clock_gettime", int32, int32(time.CLOCK_MONOTONIC), timespec)
    seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
    return builder.add(builder.mul(seconds, I64(10**6)), builder.udiv(nanoseconds, I64(1000)))


@instructions()
def _futex(e: Emitter, words: Operand, index: Value, operation: Value, value: Value) -> None:
    builder = e.builder
    timeout = cgutils.alloca_once_value(builder, ir.ArrayType(I64, 2)([0, 1000 * _TIMEOUT]))
    signature = ir.FunctionType(I64, [I64], var_arg=True)
    syscall = cgutils.get_or_insert_function(builder.module, signature, "syscall")
    builder.call(syscall, [I64(_FUTEX), words.at(index), operation, value, timeout])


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
        if waited < AWAKE:
            _sched_yield()
        else:
            _usleep(types.uint32(min(waited // 2, _LONGEST_SLEEP)))
        return int(waited + _microseconds() - began)


if _FUTEX:

    @subroutine
    def sleep_while(words: Array, index: int, value: int, waited: int) -> int:
        """Like ``give_way``, until words[index] has another value and ``wake`` is called."""
        began = _microseconds()
        _futex(words, index, _WAIT, value & 0xFFFFFFFF)
        return int(waited + _microseconds() - began)

    @subroutine
    def wake(words: Array, index: int) -> None:
        """All that sleep on this word."""
        _futex(words, index, _WAKE, 2**31 - 1)

else:

    @subroutine
    def sleep_while(words: Array, index: int, value: int, waited: int) -> int:
        """Elsewhere a sleeper wakes by itself."""
        return give_way(waited)

    @subroutine
    def wake(words: Array, index: int) -> None:
        """So nobody need wake it."""
