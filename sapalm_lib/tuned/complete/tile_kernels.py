"""The memory and the addresses with which workers run tile_loop.py on a matrix."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from sapalm_lib.prox.base import COMPONENT, VECTOR
from sapalm_lib.solver.state import SharedState
from sapalm_lib.solver.threads import Kernel
from sapalm_lib.solver.virtual_clock import Halves
from sapalm_lib.solver.workers import Mode
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete import joint_update, reads, span, sweeps, tile_loop
from sapalm_lib.tuned.complete.halves import tile_halves
from sapalm_lib.tuned.complete.relaxed_sweeps import Sweeps
from sapalm_lib.tuned.complete.rounded import rounded_product
from sapalm_lib.tuned.complete.snapshot import Snapshot, new_snapshot, summarize
from sapalm_lib.tuned.complete.summaries import new_summaries
from sapalm_lib.tuned.complete.tile_update import SOME_TASK, Side, update_columns
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.tuned.factors.layout import widest
from sapalm_lib.tuned.factors.matrices import LocalMatrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix, new_gathered
from sapalm_lib.tuned.factors.tiles import OUTCOME
from sapalm_lib.tuned.simd.products import products_for
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.lazy import cached_property

# Of a worker's index, an axis, its side along that and its buffers: the side that it is to use.
Adapting = Callable[[int, int, Side, sweeps.TileBuffers], Side]

_WINDOW_BYTES = 2048  # of each component, which a dense read copies just before it uses them
_LEAST_FOR_SPAN = 2**13  # entries of a factor; a smaller one is swept in the cache anyway


class Tiling(NamedTuple):
    """How the factors are cut up, and what is done with a tile."""

    edges: list[Array]  # for each factor
    mode: Mode
    short: int | None = None  # the axis of a factor that is one tile, whose read is shared out
    gathers: bool = False  # whether the workers share a transposed copy of what they read
    samples: bool = False  # whether they may be asked for minibatches
    is_whole: bool = False  # whether a tile is updated at once, and not in chunks
    may_round: bool = False  # whether products may be in float32 for a while


def most_sweeps(matrix: LocalMatrix, model: Model, axis: int) -> int:
    """After one product, in an accelerated fit: together they take about half as long as it."""
    sweep_cost = matrix.shape[axis] * (model.rank + 25)
    count = min(max(round(1 + 0.5 * matrix.cost / sweep_cost), 3), 10)
    return 2 * count if model.regs[axis].scope >= VECTOR else count


class TileKernels:
    """Sets up so many workers on these two factors, which may end with rows for the offsets."""

    def __init__(
        self,
        matrix: LocalMatrix,
        model: Model,
        factors: tuple[Array, Array],
        tiling: Tiling,
        count: int,
    ) -> None:
        self._matrix = matrix
        self._model = model
        self._factors = factors
        self._tiling = tiling
        self._dtype = matrix.dtype
        self._count = count
        self._both_sides: list[tuple[Side, Side]] = []  # of each worker
        tile = len(factors[0]), max(map(widest, tiling.edges))
        chunk = max(self._chunk(0), self._chunk(1))
        self._buffers = [
            sweeps.new_buffers(model.rank, tile, chunk, matrix.dtype) for _ in range(count)
        ]
        # A worker's own transposed copy takes no memory until it is used, which is seldom.
        depth = max(matrix.shape) if tiling.gathers or isinstance(matrix, SparseMatrix) else 0
        self._copies = [new_gathered(len(factors[0]), depth, matrix.dtype) for _ in range(count)]

    def kernels(self, adapting: Adapting = lambda worker, axis, side, own: side) -> list[Kernel]:
        """One for each worker."""
        work = jit.direct(tile_loop.work)
        for worker, (of_x, of_y) in enumerate(zip(self._sides(0), self._sides(1), strict=True)):
            own = self._buffers[worker]
            self._both_sides.append(
                (adapting(worker, 0, of_x, own), adapting(worker, 1, of_y, own))
            )
        pairs = zip(self._both_sides, self._buffers, strict=True)
        return [functools.partial(work, sides, own) for sides, own in pairs]

    def halves(self, shared: SharedState) -> list[Halves]:
        """Of those kernels."""
        pairs = zip(self._both_sides, self._buffers, strict=True)
        return [tile_halves(sides, own, shared) for sides, own in pairs]

    def _ties_tiles(self, axis: int) -> bool:
        return self._model.regs[axis].scope == COMPONENT and axis != self._tiling.short

    def _chunk(self, axis: int) -> int:
        """The columns of a tile that are updated together."""
        tile = widest(self._tiling.edges[axis])
        is_tied = self._model.regs[axis].scope == COMPONENT and axis == self._tiling.short
        if is_tied or self._tiling.is_whole:
            return tile
        return min(tile, sweeps.chunk_width(self._model.rank, self._dtype))

    def _sides(self, axis: int) -> list[Side]:
        """Each worker's view of one factor."""
        matrix, rank = self._matrix, self._model.rank
        edges, mode, short, _, samples, *_ = self._tiling
        rows = self._factors[axis]
        reg = self._model.regs[axis].handle(rank)
        snapshots = self._snapshots(axis)
        versions = np.zeros(len(edges[1 - axis if axis == short else axis]) - 1, np.int64)
        read = reads.read_dense if isinstance(matrix, DenseMatrix) else reads.read_sparse

        # numba compiles the read, the sweep and the update for arguments like these.
        own, snapshot, rng = self._buffers[0], snapshots[0], jit.SOME_GENERATOR
        loss = sweeps.Quadratic(own.P, snapshot.G, snapshot.squares, own.edges, 0)
        to_read = own.P, 0, 0, snapshot, rows, snapshot.runs, versions, True
        to_sweep = reg, loss, own, 1.0, StepRule(), rng, True
        to_draw = snapshot, rows, 1.0, versions, rng
        first = Side(
            factor=rows[:rank],
            rows=rows,
            edges=edges[axis],
            is_short=axis == short,
            chunk=self._chunk(axis),
            versions=versions,
            totals=np.zeros((0, 2)),
            snapshot=snapshot,
            reg=reg,
            moves=mode is not Mode.MEASURE,
            most_sweeps=most_sweeps(matrix, self._model, axis) if mode is Mode.ACCELERATED else 0,
            read=0,
            sweep=jit.address_for(sweeps.sweep_for(reg.scope), numba.float64, *to_sweep),
            draw_batch=jit.address_for(reads.draw_batch, tile_loop.BATCH, *to_draw)
            if samples
            else 0,
        )
        update = jit.address_for(update_columns, OUTCOME, first, loss, own, 0, SOME_TASK, rng)
        sources = self._sources(axis, snapshots)
        return [
            first._replace(
                snapshot=snapshot,
                read=jit.bound(read, numba.void, source, *to_read),
                update=update,
                joint_update=joint,
            )
            for snapshot, source, joint in zip(
                snapshots, sources, self._joint_updates(axis, first), strict=True
            )
        ]

    def _sources(self, axis: int, snapshots: list[Snapshot]) -> list[reads.Source[Any]]:
        """Each worker's."""
        exact: reads.Source[Any] = reads.Source(self._matrix.cells(axis), rounded=0)
        rounded = self._matrix.rounded if self._tiling.may_round else None
        if not isinstance(rounded, DenseMatrix):
            return [exact] * self._count
        P = self._buffers[0].P
        return [
            exact._replace(rounded=rounded_product(rounded, axis, one.window, P, self._count))
            for one in snapshots
        ]

    def _snapshots(self, axis: int) -> list[Snapshot]:
        """Each worker's, of the other factor. They share a transposed copy, if they have any."""
        rank = len(self._factors[axis])
        edges = self._tiling.edges[1 - axis]
        depth = int(edges[-1])
        own = [gathered[:depth] for gathered in self._copies]
        summaries = new_summaries(rank, edges, new_gathered(rank, len(own[0]), self._dtype))
        is_dense = isinstance(self._matrix, DenseMatrix)
        itemsize = 4 if self._tiling.may_round else self._dtype.itemsize
        window = min(_WINDOW_BYTES // itemsize, depth) if is_dense else 0
        centre = self._matrix.centre(axis)
        products = products_for(self._dtype, rank, self._count)
        snapshots = [new_snapshot(summaries, centre, rank, window, one, products) for one in own]
        example = snapshots[0], self._factors[1 - axis], 0, 0, edges
        address = jit.address_for(summarize, numba.void, *example)
        return [snapshot._replace(summarize=address) for snapshot in snapshots]

    def _joint_updates(self, axis: int, side: Side) -> list[int]:
        """The address for each worker, or 0 if this factor's tiles move by themselves."""
        if not (side.is_short or self._ties_tiles(axis)):
            return [0] * self._count
        rank, columns = side.factor.shape
        edges = np.arange(len(side.versions) + 1) * columns if side.is_short else side.edges
        stage = joint_update.new_stage(rank, edges, self._dtype)
        marks = side.snapshot.summaries.marks
        example = side, 0, 0, SOME_TASK, self._buffers[0], marks, side.versions, jit.SOME_GENERATOR
        joints = [joint_update.Joint(stage, self._wide, one) for one in self._spans(axis, stage)]
        return [jit.bound(joint_update.stage_and_update, OUTCOME, one, *example) for one in joints]

    @cached_property
    def _wide(self) -> joint_update.WideBuffers:
        tied = [self._matrix.shape[axis] for axis in (0, 1) if self._ties_tiles(axis)]
        return joint_update.new_wide_buffers(self._model.rank, max(tied, default=0), self._dtype)

    def _spans(self, axis: int, stage: sweeps.Quadratic) -> list[span.Span]:
        """One for each worker. They are empty unless they shorten a joint update."""
        factor = self._factors[axis][: self._model.rank]
        reg = self._model.regs[axis]
        rank, columns = factor.shape
        is_possible = self._ties_tiles(axis) and reg.sees_only_norms
        is_long = columns >= max(16 * rank, _LEAST_FOR_SPAN / rank)
        if not (is_possible and is_long and self._tiling.mode is Mode.ACCELERATED):
            return span.new_spans(1, rank, 0, self._dtype) * self._count
        spans = span.new_spans(self._count, rank, len(stage.G), self._dtype)
        how = Sweeps(0, 0, 0.0, reg.handle(rank), StepRule())
        to_add = spans[0], 0, factor, stage
        to_update = spans[0], how, factor, stage, self._buffers[0], jit.SOME_GENERATOR
        add_tile = jit.address_for(span.add_tile, numba.void, *to_add)
        update = jit.address_for(span.update, OUTCOME, *to_update)
        return [one._replace(add_tile=add_tile, update=update) for one in spans]
