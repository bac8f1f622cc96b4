"""The two halves of tile_loop.py, for the virtual clock."""

import numpy as np

from sapalm_lib.solver.epochs import commit
from sapalm_lib.solver.state import SharedState, WorkerState
from sapalm_lib.solver.virtual_clock import READ_WORDS, Halves, halves_of
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.sweeps import TileBuffers
from sapalm_lib.tuned.complete.tile_loop import Read, read_tile, update_tile
from sapalm_lib.tuned.complete.tile_update import Side
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import getter, put
from sapalm_lib.utils.jit import kernel
from sapalm_lib.utils.records import Record

_get_read = getter(Read(0, 0, 0, 0, (0, 0), 1.0, StepRule()))


class _Parts(Record):
    sides: tuple[Side, ...]
    own: TileBuffers
    read: Array


def tile_halves(sides: tuple[Side, ...], own: TileBuffers, shared: SharedState) -> Halves:
    """Of the worker whose kernel has these first arguments."""
    return halves_of(_Parts(sides, own, np.empty(READ_WORDS)), shared, _begin, _finish)


@kernel
def _begin(
    parts: _Parts, shared: SharedState, block: int, rule: StepRule, rng: np.random.Generator
) -> None:
    put(parts.read, read_tile(parts.sides, parts.own.P, shared, block, rule, rng))


@kernel
def _finish(
    parts: _Parts, shared: SharedState, worker: WorkerState, rng: np.random.Generator
) -> int:
    delay = update_tile(parts.sides, parts.own, shared, _get_read(parts.read), rng)
    return commit(shared, worker, delay)
