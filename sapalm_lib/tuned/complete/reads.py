"""The read of the other factor, which forms G and a tile's P. There is one for each storage."""

from typing import Generic, TypeVar

import numpy as np

from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.solver.state import ABORT
from sapalm_lib.tuned.complete.snapshot import (
    Snapshot,
    add_all_squares,
    begin_read,
    end_read,
    gather,
    settled_version,
    take_window,
)
from sapalm_lib.tuned.complete.summaries import NO_VERSION, total_version
from sapalm_lib.tuned.factors.dense_matrix import DenseCells, add_dense_product
from sapalm_lib.tuned.factors.minibatch import is_whole, sample
from sapalm_lib.tuned.factors.sparse_matrix import add_sparse_product
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import load
from sapalm_lib.utils.buffers import add, clear
from sapalm_lib.utils.calls import call, call_bound
from sapalm_lib.utils.jit import kernel
from sapalm_lib.utils.records import Record

Cells = TypeVar("Cells", DenseCells, Compressed)


class Source(Record, Generic[Cells]):
    """What a read is bound to, so that its caller need not know how the matrix is stored."""

    cells: Cells
    rounded: int  # the address of rounded.py's product, or 0


@kernel
def read_dense(
    source: Source[DenseCells],
    P: Array,
    start: int,
    stop: int,
    snapshot: Snapshot,
    other: Array,
    runs: Array,
    counters: Array,
    may_round: bool,
) -> None:
    """Form G and add to P, over the runs of the other factor, one window after another."""
    if len(snapshot.gathered):  # for the exceptions, after this read
        settled_version(snapshot, other, counters)
    else:
        call(snapshot.summarize, (snapshot, other, 0, len(snapshot.summaries.marks), counters))
    begin_read(snapshot)
    for r in range(len(runs)):
        low, end = runs[r, 0], runs[r, 1]
        while low < end and not load(counters, ABORT):
            high = take_window(snapshot, other, low, end, counters)
            if may_round and source.rounded:
                call_bound(
                    source.rounded, (P, stop - start, snapshot.window, high - low, start, low)
                )
            else:
                out, F = P[:, : stop - start], snapshot.window[:, : high - low]
                add_dense_product(out, F, source.cells, start, low, snapshot.products)
            low = high
    end_read(snapshot)


@kernel
def read_sparse(
    source: Source[Compressed],
    P: Array,
    start: int,
    stop: int,
    snapshot: Snapshot,
    other: Array,
    runs: Array,
    counters: Array,
    may_round: bool,
) -> None:
    """Form G and add to P, over the runs of the other factor.

    If nobody writes that factor meanwhile, the copy that all workers share serves. Otherwise
    this worker makes its own.
    """
    shared = snapshot.summaries
    depth = other.shape[1]
    sums = snapshot.sums
    version = settled_version(snapshot, other, counters)
    if version != NO_VERSION and is_whole(runs, depth):
        if snapshot.version[0] != version:
            begin_read(snapshot)
            for tile in range(len(shared.parts)):
                add(snapshot.total, shared.parts[tile])
            end_read(snapshot)
            snapshot.version[0] = version
        add_sparse_product(P, 0, shared.gathered, sums, source.cells, start, stop, runs)
        if total_version(shared.marks, counters) == version:
            return
        clear(P, stop - start)

    begin_read(snapshot)
    for r in range(len(runs)):
        low, end = runs[r, 0], runs[r, 1]
        while low < end:
            if load(counters, ABORT):
                return
            high = take_window(snapshot, other, low, end, counters)
            gather(snapshot.gathered, snapshot, low, high)
            low = high
    end_read(snapshot)
    add_sparse_product(P, 0, snapshot.gathered, sums, source.cells, start, stop, runs)


@kernel
def draw_batch(
    snapshot: Snapshot, other: Array, batch: float, counters: Array, rng: np.random.Generator
) -> tuple[int, float]:
    """Fill snapshot.runs, as ``sample`` does. L_j is still that of all the columns."""
    count, weight = sample(snapshot.runs, other.shape[1], batch, rng)
    for k in range(len(other)):
        snapshot.all_squares[k] = 0
    if weight > 1:
        add_all_squares(snapshot.all_squares, snapshot, other, counters)
    return count, weight
