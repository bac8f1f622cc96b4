"""The read of the other factor, which forms G and a tile's P. There is one for each storage."""

from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.solver.state import ABORT
from sapalm_lib.tuned.complete.snapshot import (
    Snapshot,
    begin_read,
    end_read,
    gather,
    settled_version,
    summarize,
    take_window,
)
from sapalm_lib.tuned.complete.summaries import NO_VERSION, total_version
from sapalm_lib.tuned.factors.dense_matrix import DenseCells, add_dense_product
from sapalm_lib.tuned.factors.minibatch import is_whole
from sapalm_lib.tuned.factors.sparse_matrix import add_sparse_product
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import load
from sapalm_lib.utils.buffers import add, clear
from sapalm_lib.utils.jit import ZERO, kernel


@kernel
def read_dense(
    P: Array,
    cells: DenseCells,
    start: int,
    stop: int,
    snapshot: Snapshot,
    other: Array,
    runs: Array,
    counters: Array,
) -> None:
    """Form G and add to P, over the runs of the other factor, one window after another."""
    if len(snapshot.gathered):  # for the exceptions, after this read
        settled_version(snapshot, other, counters)
    else:
        summarize(snapshot, other, ZERO, len(snapshot.summaries.marks), counters)
    begin_read(snapshot)
    for r in range(len(runs)):
        low, end = runs[r, 0], runs[r, 1]
        while low < end and not load(counters, ABORT):
            high = take_window(snapshot, other, low, end, counters)
            F = snapshot.window[:, : high - low]
            add_dense_product(P[:, : stop - start], F, cells, start, low, snapshot.products)
            low = high
    end_read(snapshot, other, runs, counters)


@kernel
def read_sparse(
    P: Array,
    cells: Compressed,
    start: int,
    stop: int,
    snapshot: Snapshot,
    other: Array,
    runs: Array,
    counters: Array,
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
            end_read(snapshot, other, runs, counters)
            snapshot.version[0] = version
        add_sparse_product(P, 0, shared.gathered, sums, cells, start, stop, runs)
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
    end_read(snapshot, other, runs, counters)
    add_sparse_product(P, 0, snapshot.gathered, sums, cells, start, stop, runs)
