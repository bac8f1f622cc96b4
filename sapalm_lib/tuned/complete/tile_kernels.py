"""The memory and the addresses with which workers run tile_loop.py on a matrix."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from sapalm_lib.prox.base import COMPONENT, VECTOR
from sapalm_lib.solver.threads import Kernel
from sapalm_lib.solver.workers import Mode
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete import joint_update, reads, span, sweeps, tile_loop
from sapalm_lib.tuned.complete.corrections import Corrections
from sapalm_lib.tuned.complete.relaxed_sweeps import Sweeps
from sapalm_lib.tuned.complete.snapshot import Snapshot, new_snapshot
from sapalm_lib.tuned.complete.summaries import new_summaries
from sapalm_lib.tuned.complete.tile_update import Side, Task
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.tuned.factors.layout import widest
from sapalm_lib.tuned.factors.matrices import LocalMatrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix, new_gathered
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array

Correcting = Callable[[tuple[Side, Side]], tuple[Corrections, ...]]  # for one worker

_WINDOW_BYTES = 2048  # of each component, which a dense read copies just before it uses them
_LEAST_FOR_SPAN = 2**13  # entries of a factor; a smaller one is swept in the cache anyway


class Tiling(NamedTuple):
    """How the factors are cut up, and what is done with a tile."""

    edges: list[Array]  # for each factor
    mode: Mode
    short: int | None = None  # the axis of a factor that is one tile, whose read is shared out
    gathers: bool = False  # whether the workers share a transposed copy of what they read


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
        tile = len(factors[0]), max(map(widest, tiling.edges))
        chunk = max(self._chunk(0), self._chunk(1))
        self._buffers = [
            sweeps.new_workspace(model.rank, tile, chunk, matrix.dtype) for _ in range(count)
        ]
        # A worker's own transposed copy takes no memory until it is used, which is seldom.
        depth = max(matrix.shape) if tiling.gathers or isinstance(matrix, SparseMatrix) else 0
        self._copies = [new_gathered(len(factors[0]), depth, matrix.dtype) for _ in range(count)]
        tied = [matrix.shape[axis] for axis in (0, 1) if self._ties_tiles(axis)]
        self._wide = joint_update.new_wide_buffers(model.rank, max(tied, default=0), matrix.dtype)

    def kernels(self, correcting: Correcting | None = None) -> list[Kernel]:
        """One for each worker."""
        work = jit.direct(tile_loop.work)
        sides = zip(self._sides(0), self._sides(1), strict=True)
        return [
            functools.partial(work, pair, own, self._wide, correcting and correcting(pair))
            for pair, own in zip(sides, self._buffers, strict=True)
        ]

    def _ties_tiles(self, axis: int) -> bool:
        return self._model.regs[axis].scope == COMPONENT and axis != self._tiling.short

    def _chunk(self, axis: int) -> int:
        """The columns of a tile that are updated together."""
        tile = widest(self._tiling.edges[axis])
        if self._model.regs[axis].scope == COMPONENT and axis == self._tiling.short:
            return tile
        chunk = sweeps.chunk_width(self._model.rank, self._dtype)
        if self._tiling.mode is not Mode.ACCELERATED:  # a single sweep gains less from the cache
            chunk = max(chunk, 64)
        return min(tile, chunk)

    def _stage_edges(self, axis: int) -> Array:
        edges = self._tiling.edges
        if axis == self._tiling.short:
            return np.arange(len(edges[1 - axis])) * self._matrix.shape[axis]
        return edges[axis] if self._ties_tiles(axis) else edges[axis][:1]

    def _sides(self, axis: int) -> list[Side]:
        """Each worker's view of one factor."""
        matrix, dtype, rank = self._matrix, self._dtype, self._model.rank
        edges, mode, short, _ = self._tiling
        rows = self._factors[axis]
        factor = rows[:rank]
        reg = self._model.regs[axis].handle(rank)
        cells = matrix.cells(axis)
        read = reads.read_dense if isinstance(matrix, DenseMatrix) else reads.read_sparse
        snapshots = self._snapshots(axis)
        stage = joint_update.new_stage(rank, self._stage_edges(axis), dtype)
        spans = self._spans(axis, stage)
        versions = np.zeros(max(len(edges[axis]), len(stage.edges)) - 1, np.int64)

        # numba compiles the read and the sweep for arguments like these.
        own, snapshot = self._buffers[0], snapshots[0]
        to_read = own.P, cells, 0, 0, snapshot, factor, snapshot.runs, versions
        to_sweep = reg, stage, own, 1.0, StepRule(), jit.SOME_GENERATOR, True
        first = Side(
            factor=factor,
            rows=rows,
            cells=cells,
            read=jit.address_for(read, numba.void, to_read, dtype),
            reg=reg,
            sweep=jit.address_for(sweeps.sweep_for(reg.scope), numba.float64, to_sweep, dtype),
            moves=mode is not Mode.MEASURE,
            most_sweeps=most_sweeps(matrix, self._model, axis) if mode is Mode.ACCELERATED else 0,
            edges=edges[axis],
            is_short=axis == short,
            chunk=self._chunk(axis),
            stage=stage,
            joint_update=0,
            versions=versions,
            snapshot=snapshot,
            span=spans[0],
            outcome=np.empty(3),
        )
        if len(stage.G):
            first = first._replace(joint_update=self._joint_update(first))
        return [
            first._replace(snapshot=snapshot, span=one, outcome=np.empty(3))
            for snapshot, one in zip(snapshots, spans, strict=True)
        ]

    def _snapshots(self, axis: int) -> list[Snapshot]:
        """Each worker's, of the other factor. They share a transposed copy, if they have any."""
        rank = len(self._factors[axis])
        edges = self._tiling.edges[1 - axis]
        depth = int(edges[-1])
        own = [gathered[:depth] for gathered in self._copies]
        summaries = new_summaries(rank, edges, new_gathered(rank, len(own[0]), self._dtype))
        is_dense = isinstance(self._matrix, DenseMatrix)
        window = min(_WINDOW_BYTES // self._dtype.itemsize, depth) if is_dense else 0
        centre = self._matrix.centre(axis)
        return [new_snapshot(summaries, centre, rank, window, gathered) for gathered in own]

    def _joint_update(self, side: Side) -> int:
        """Its address. Most fits need not compile it."""
        task = Task(0, 0, 1.0, StepRule(), 0.0)
        marks = side.snapshot.summaries.marks
        own, rng = self._buffers[0], jit.SOME_GENERATOR
        example = side, 0, 0, task, own, self._wide, marks, side.versions, rng
        kind = type(self._matrix), self._dtype
        return jit.address_for(joint_update.stage_and_update, numba.void, example, kind)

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
        add_tile = jit.address_for(span.add_tile, numba.void, to_add, self._dtype)
        update = jit.address_for(span.update, numba.void, to_update, self._dtype)
        return [one._replace(add_tile=add_tile, update=update) for one in spans]
