"""The latest writes to x, from which each worker brings its own data up to date without a lock."""

from typing import NamedTuple

import numba

from sapalm_lib.solver.blocks import Penalties, block
from sapalm_lib.solver.oracle import AFRESH, EVERY_BLOCK, Functions, follow
from sapalm_lib.solver.state import PER_FIT
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load, store
from sapalm_lib.utils.buffers import copy
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.records import Record

NEXT_WRITE, READ_IN = range(2)  # the entries of a cursor
UNREAD = -1
_WRITTEN = PER_FIT  # the counter of the writes


class Journal(NamedTuple):
    """As one worker holds it."""

    ring: Array  # shared: the k-th write, to block j of m, leaves k m + j in its slot
    cursor: Array  # its own: the first write that it has not seen, and the epoch of its last read


class _Copy(Record):
    x: Array
    penalties: Penalties


def with_private_copy(functions: Functions, x: Array) -> Functions:
    """Those of a problem whose data hold nothing of the iterate, made to keep this copy of it."""
    own = _Copy(x, functions.penalties)
    return functions._replace(follow=jit.bound(_follow_copy, numba.void, own, 0, x))


@kernel
def _follow_copy(own: _Copy, j: int, x: Array) -> None:
    if j < 0:
        copy(own.x, x)
    else:
        copy(own.x[block(own.penalties, j)], x[block(own.penalties, j)])


@inlined
def announce(functions: Functions, journal: Journal, counters: Array, j: int) -> None:
    """Block j has just been written."""
    if functions.follow:
        k = fetch_add(counters, _WRITTEN, 1)
        store(journal.ring, k % len(journal.ring), k * len(functions.constants) + j)


@inlined
def catch_up(functions: Functions, journal: Journal, counters: Array, x: Array, epoch: int) -> None:
    """Follow the writes that this worker has not seen. Once an epoch, start afresh."""
    first = journal.cursor[NEXT_WRITE]
    end = load(counters, _WRITTEN)
    journal.cursor[NEXT_WRITE] = end
    if journal.cursor[READ_IN] != epoch:
        journal.cursor[READ_IN] = epoch
        follow(functions, AFRESH, x)
        return
    for k in range(first, end):
        entry = load(journal.ring, k % len(journal.ring))
        j = entry - k * len(functions.constants)
        if not 0 <= j < len(functions.constants):  # overwritten already, or not filled in yet
            follow(functions, EVERY_BLOCK, x)
            return
        follow(functions, j, x)
