"""Holes and weights, as corrections to a tile's G and P.

The matrix has every cell, and each vector has a list of the cells that are exceptions.

- Most vectors fill their holes with their present predictions, at O(d) for each. The loss of the
  filled matrix then lies above the true one, and has the same gradient. So they stay in the tile.
- Where that would be a poor bound, or none, a vector is updated alone by ../observed/. Its
  parabola is the tile's, plus that of its exceptions.
"""

import numpy as np

from sapalm_lib.solver.state import ABORT, SharedState
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete import offsets
from sapalm_lib.tuned.complete.offsets import Tile
from sapalm_lib.tuned.complete.summaries import NO_VERSION, total_version
from sapalm_lib.tuned.complete.sweeps import TileBuffers
from sapalm_lib.tuned.complete.tile_update import Side, Task, update_in_chunks
from sapalm_lib.tuned.factors.tiles import Outcome
from sapalm_lib.tuned.observed import parabola, plain_update
from sapalm_lib.tuned.simd.hessian_loops import COUPLING, DIAGONAL, GRADIENT
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import load
from sapalm_lib.utils.calls import call_for_pair
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record

# How a vector is updated.
IN_TILE = 0  # with its holes filled, unless they turn out to hold too much of its curvature
ALONE = 1
FROM_OWN_CELLS = 2  # alone, and its list has its observed cells in place of its exceptions

MOST_LOST = 0.75  # the share of a vector's curvature that filled holes may stand for


class Corrections(Record):
    """One worker's, for one factor."""

    weight: float  # of every cell but the exceptions
    ways: Array  # in which each vector is updated
    side: plain_update.VectorSide  # which reads the shared transposed factor
    own_side: plain_update.VectorSide  # and the same with this worker's copy of that
    buffers: parabola.VectorBuffers
    offsets: offsets.TileOffsets
    is_joint: bool  # whether the factor has a joint update, so that no vector can go alone


@kernel
def correct_and_update(
    own: Corrections,
    side: Side,
    other: Array,
    buffers: TileBuffers,
    number: int,
    task: Task,
    shared: SharedState,
    rng: np.random.Generator,
) -> Outcome:
    """Update this tile. Under a joint update, only its offsets move here."""
    start, stop = side.edges[number], side.edges[number + 1]
    tile = Tile(side.factor, side.rows, side.snapshot, buffers.P, start, stop)
    violation, descent = _correct(own, tile, other, task, shared, rng)
    outcome = Outcome(stop - start, violation, descent)
    if not own.is_joint:
        return _update_the_rest(own, side, buffers, tile, task, outcome, rng)
    side.totals[number, 0] = violation
    side.totals[number, 1] = descent
    return outcome


@subroutine
def _correct(
    own: Corrections,
    tile: Tile,
    other: Array,
    task: Task,
    shared: SharedState,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Update the offsets and the vectors that go alone, and correct G and P for the rest.

    Returns the violation and the descent of those updates.
    """
    if own.weight != 1:
        _scale_read(tile, own.weight)
    side = own.side
    indptr = side.data.cells.indptr
    has_lists = indptr[tile.stop] > indptr[tile.start]
    if has_lists and total_version(tile.snapshot.summaries.marks, shared.counters) == NO_VERSION:
        side = own.own_side  # since the shared copy is not of the present factor
        _transpose(side.data.other, other)
    # A minibatch samples the product. The exceptions are few, and all of them count.
    rule = StepRule(task.rule.damping, task.rule.allowance, task.rule.sigma, 0.0, 0.0, 0.0, 0.0)

    violation = descent = 0.0
    has_background = False
    for i in range(tile.start, tile.stop):
        own.offsets.went_alone[i - tile.start] = False
        if own.ways[i] == IN_TILE:
            is_complete = indptr[i] == indptr[i + 1]
            if is_complete or _fill_holes(own, side, tile, i, task.weight):
                continue
        if load(shared.counters, ABORT):
            return violation, descent
        if not has_background:
            _begin_background(own.buffers.background, own.offsets, tile, task.weight)
            has_background = True
        _take_background(own, tile, i, task.weight)
        vector = side.vectors[i]
        for k in range(len(vector)):
            vector[k] = tile.factor[k, i]
        measured = call_for_pair(side.update, (side, i, own.buffers, rule, task.overshoot, rng))
        if side.moves:
            for k in range(len(vector)):
                tile.factor[k, i] = vector[k]
        violation += measured[0]
        descent += measured[1]
        own.offsets.went_alone[i - tile.start] = True

    if len(side.offsets):
        measured = offsets.update(own.offsets, tile, task.weight, task.rule, side.moves, rng)
        violation += measured[0]
        descent += measured[1]
    offsets.subtract(tile)
    if own.offsets.follow:
        offsets.eliminate(own.offsets, tile)
    return violation, descent


@subroutine
def _update_the_rest(
    own: Corrections,
    side: Side,
    buffers: TileBuffers,
    tile: Tile,
    task: Task,
    so_far: Outcome,
    rng: np.random.Generator,
) -> Outcome:
    """Update the runs of vectors between those that went alone."""
    start, stop = tile.start, tile.stop
    columns, violation, descent = so_far
    low = start
    for high in range(start, stop + 1):
        if high < stop and not own.offsets.went_alone[high - start]:
            continue
        if low < high:
            outcome = update_in_chunks(side, buffers, start, low, high, task, rng)
            if not outcome.columns:  # another worker has been here meanwhile
                columns = 0
                break
            violation += outcome.violation
            descent += outcome.descent
        low = high + 1
    if own.offsets.follow and columns:
        offsets.follow(own.offsets, tile)
    return Outcome(columns, violation, descent)


@subroutine
def _scale_read(tile: Tile, weight: float) -> None:
    snapshot, P = tile.snapshot, tile.P
    snapshot.version[0] = NO_VERSION  # since G is overwritten
    for k in range(len(P)):
        snapshot.squares[0, k] *= weight
        for j in range(len(P)):
            snapshot.G[0, k, j] *= weight
        for i in range(tile.stop - tile.start):
            P[k, i] *= weight


@subroutine
def _transpose(out: Array, factor: Array) -> None:
    for j in range(factor.shape[1]):
        for k in range(len(factor)):
            out[j, k] = factor[k, j]


@inlined
def _fill_holes(
    own: Corrections, side: plain_update.VectorSide, tile: Tile, i: int, weight: float
) -> bool:
    """Correct vector i's column of P, unless it had better go alone. weight is a minibatch's."""
    buffers = own.buffers
    rank = len(tile.factor)
    for k in range(rank):
        buffers.old[k] = tile.factor[k, i]
    offset = np.float64(side.offsets[i]) if len(side.offsets) else 0.0
    buffers.background.numbers[0] = False
    holes = parabola.all_cells(side.data.cells.indptr, i)
    at = parabola.read(side.data, i, offset, holes, 1.0, False, parabola.ONLY_DIAGONAL, buffers)

    # The holes have negative weights, since they take cells away.
    curvatures, gradient = buffers.G[DIAGONAL], buffers.G[GRADIENT]
    squares = tile.snapshot.squares[0]
    is_poor = False
    for k in range(rank):
        is_poor |= -curvatures[k] > MOST_LOST * squares[k]
    if is_poor and not own.is_joint:
        return False
    share = 1 / weight
    column = i - tile.start
    for k in range(rank):
        tile.P[k, column] -= share * gradient[k]
    if len(side.offsets):
        tile.P[own.offsets.row, column] -= share * at.slope
    return True


@subroutine
def _begin_background(
    background: parabola.Background, own: offsets.TileOffsets, tile: Tile, weight: float
) -> None:
    """The Hessian and the gradients that the tile's vectors would have without exceptions."""
    G, squares = tile.snapshot.G[0], tile.snapshot.squares[0]
    rank = len(tile.factor)
    # Where holes take away nearly all of a diagonal entry, rounding must not take the rest.
    margin = 1 + 30 * np.float64(np.finfo(G.dtype).eps)
    for k in range(rank):
        for j in range(rank):
            background.G[k, j] = weight * G[k, j]
        background.G[k, k] = background.G[DIAGONAL, k] = margin * squares[k]
    if len(tile.rows) > rank:
        for k in range(rank):
            background.G[COUPLING, k] = weight * G[own.row, k]
        background.numbers[2] = squares[own.row]
    offsets.find_gradients(own.gradients, tile, 0, len(tile.rows))


@inlined
def _take_background(own: Corrections, tile: Tile, i: int, weight: float) -> None:
    """That of vector i."""
    background, gradients = own.buffers.background, own.offsets.gradients
    rank = len(tile.factor)
    column = i - tile.start
    background.numbers[0] = own.ways[i] != FROM_OWN_CELLS
    for k in range(rank):
        background.G[GRADIENT, k] = weight * gradients[k, column]
    if len(tile.rows) > rank:
        background.numbers[1] = weight * gradients[own.offsets.row, column]
