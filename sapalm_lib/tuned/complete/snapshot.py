"""A worker's read of the other factor: a few tiles at a time, each as it is at that moment.

G is always the Gram matrix of the very numbers that went into P. So G x - P is the exact
gradient at what was read, however the writers interleave.
"""

import numpy as np

from sapalm_lib.solver.state import ABORT
from sapalm_lib.tuned.complete.summaries import (
    BUSY,
    NO_VERSION,
    STAMP,
    Summaries,
    is_being_written,
    summarized_version,
    total_version,
    version_of,
)
from sapalm_lib.tuned.factors.matrix import Centre
from sapalm_lib.tuned.factors.minibatch import new_runs
from sapalm_lib.tuned.simd.products import Products, add_lower_gram
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load, store
from sapalm_lib.utils.buffers import (
    add,
    aligned,
    clear,
    copy,
    copy_columns,
    dot,
    first_at_least,
    scratch,
)
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record
from sapalm_lib.utils.waiting import TIME_SLICES, give_way

_COPY_RATE = 500  # entries that a reader could copy for itself in a microsecond


class Snapshot(Record):
    """What one worker knows of the other factor."""

    summaries: Summaries  # of that factor, and shared
    centre: Centre
    window: Array  # rank x as many of its columns as are copied at once
    gathered: Array  # for sparse cells: its columns as padded rows,
    sums: Array  # and one more such row
    part: Array  # the summary of some columns,
    total: Array  # and the sum of those read so far
    squares: Array  # 1 x rank, the squared norm of each row: L_j
    G: Array  # 1 x rank x rank, the Gram matrix of the columns in the batch
    all_squares: Array  # the same over all the columns, if the batch has only some
    shift: Array  # their product with Centre.other
    runs: Array  # the batch
    version: Array  # of the factor that G is of, if that is known
    products: Products
    summarize: int = 0  # the address of that function


def new_snapshot(
    summaries: Summaries,
    centre: Centre,
    rank: int,
    window: int,
    gathered: Array,
    products: Products,
) -> Snapshot:
    """Its window has at least this many columns."""
    dtype = gathered.dtype
    edges = summaries.edges
    widest = int(np.diff(edges).max())
    part, total = np.empty((2, rank * (rank + 3) // 2), dtype)
    return Snapshot(
        summaries=summaries,
        centre=centre,
        window=scratch(rank, max(window, widest), dtype),
        gathered=gathered,
        sums=aligned((1, gathered.shape[1]), dtype),
        part=part,
        total=total,
        squares=np.empty((1, rank)),
        G=scratch(rank, rank, dtype)[None],
        all_squares=np.zeros(rank),
        shift=np.empty(rank),
        runs=new_runs(int(edges[-1])),
        version=np.array([NO_VERSION]),
        products=products,
    )


@kernel
def summarize(snapshot: Snapshot, other: Array, first: int, end: int, counters: Array) -> None:
    """Make whatever summaries these tiles lack, unless someone else is at work on them."""
    shared = snapshot.summaries
    for tile in range(first, end):
        mark = shared.marks[tile]
        version = version_of(mark, counters)
        if version == NO_VERSION or load(mark, STAMP) == version or load(counters, ABORT):
            continue
        if fetch_add(mark, BUSY, 1) == 0 and load(mark, STAMP) < version:
            low, high = shared.edges[tile], shared.edges[tile + 1]
            copy_columns(snapshot.window, 0, other, low, high - low)
            _summarize_window(snapshot, 0, low, high)
            copy(shared.parts[tile], snapshot.part)
            if len(shared.gathered):
                gather(shared.gathered, snapshot, low, high)
            store(mark, STAMP, version)  # if the tile has changed meanwhile, nobody will trust it
        fetch_add(mark, BUSY, -1)


@subroutine
def settled_version(snapshot: Snapshot, other: Array, counters: Array) -> int:
    """Help with the summaries, and wait for the rest.

    If the factor is being written, a wait may be in vain. It then lasts no longer than a copy.
    """
    marks = snapshot.summaries.marks
    copy_time = other.size // _COPY_RATE
    waited = 0
    while True:
        call(snapshot.summarize, (snapshot, other, 0, len(marks), counters))
        version = total_version(marks, counters)
        patience = copy_time if is_being_written(marks, counters) else copy_time + TIME_SLICES
        if version != NO_VERSION or waited > patience or load(counters, ABORT):
            return version
        waited = give_way(waited)


@subroutine
def begin_read(snapshot: Snapshot) -> None:
    """Start the sum anew."""
    snapshot.version[0] = NO_VERSION
    for i in range(len(snapshot.total)):
        snapshot.total[i] = 0


@subroutine
def take_window(snapshot: Snapshot, other: Array, start: int, stop: int, counters: Array) -> int:
    """Copy as many of these columns as fit, and add their summary. Returns where they end."""
    shared = snapshot.summaries
    limit = min(start + snapshot.window.shape[1], stop)
    tile = first_at_least(shared.edges, 0, len(shared.edges), start)
    if shared.edges[tile] != start or shared.edges[tile + 1] > limit:  # a run of a minibatch
        copy_columns(snapshot.window, 0, other, start, limit - start)
        _summarize_window(snapshot, 0, start, limit)
        add(snapshot.total, snapshot.part)
        return limit

    while tile < len(shared.marks) and shared.edges[tile + 1] <= limit:
        low, high = shared.edges[tile], shared.edges[tile + 1]
        mark = shared.marks[tile]
        version = summarized_version(mark, counters)
        copy_columns(snapshot.window, low - start, other, low, high - low)
        copy(snapshot.part, shared.parts[tile, : len(snapshot.part)])
        if version == NO_VERSION or version_of(mark, counters) != version:
            _summarize_window(snapshot, low - start, low, high)
        add(snapshot.total, snapshot.part)
        tile += 1
    return int(shared.edges[tile])


@subroutine
def end_read(snapshot: Snapshot) -> None:
    """Unpack the sum into G, the shift and the squares."""
    rank = len(snapshot.shift)
    G = snapshot.G[0]
    for k in range(rank):
        row = snapshot.total[_row_start(k) : _row_start(k + 1)]
        copy(G[k], row)
        for j in range(k):
            G[j, k] = row[j]
        snapshot.squares[0, k] = max(np.float64(row[k]), snapshot.all_squares[k])
        snapshot.shift[k] = snapshot.total[_row_start(rank) + k]


@subroutine
def add_all_squares(out: Array, snapshot: Snapshot, other: Array, counters: Array) -> None:
    """Those of each row of the factor, over all its columns."""
    shared = snapshot.summaries
    for tile in range(len(shared.marks)):
        part = shared.parts[tile]
        if summarized_version(shared.marks[tile], counters) == NO_VERSION:
            low, high = shared.edges[tile], shared.edges[tile + 1]
            copy_columns(snapshot.window, 0, other, low, high - low)
            _summarize_window(snapshot, 0, low, high)
            part = snapshot.part
        for k in range(len(other)):
            out[k] += part[_row_start(k) + k]


@subroutine
def _summarize_window(snapshot: Snapshot, at: int, low: int, high: int) -> None:
    """Into snapshot.part, for these columns of the factor, which the window has from at on."""
    columns = snapshot.window[:, at : at + high - low]
    rank = len(columns)
    G = snapshot.G[0]
    snapshot.version[0] = NO_VERSION  # since G is overwritten
    clear(G, rank)
    add_lower_gram(snapshot.products, G, columns)
    for k in range(rank):
        copy(snapshot.part[_row_start(k) :], G[k, : k + 1])
        shift = dot(snapshot.centre.other[low:high], snapshot.window[k, at:])
        snapshot.part[_row_start(rank) + k] = shift


@inlined
def _row_start(k: int) -> int:
    return k * (k + 1) // 2


@subroutine
def gather(out: Array, snapshot: Snapshot, low: int, high: int) -> None:
    """The window's columns, which are these of the factor, become these rows of out."""
    window = snapshot.window
    for i in range(high - low):
        row = out[low + i]
        for k in range(len(window)):
            row[k] = window[k, i]
        for k in range(len(window), len(row)):
            row[k] = 0


@subroutine
def subtract_centre(P: Array, snapshot: Snapshot, start: int, stop: int) -> None:
    """Turn P from a product with the stored cells into one with the centred matrix."""
    own = snapshot.centre.own[start:stop]
    for k in range(len(P)):
        row = P[k]
        shift = snapshot.shift[k]
        for i in range(len(own)):
            row[i] -= shift * own[i]
