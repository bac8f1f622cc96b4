"""The layout of a factorization with every cell and the squared loss: products of tiles."""

import functools
from typing import Generic, TypeVar

import numba
import numpy as np

from sapalm_lib.inputs.matrix import LocalMatrix, Matrix
from sapalm_lib.kernels.complete import span, staging, sweeps, tile_loop
from sapalm_lib.kernels.complete.relaxed_sweeps import Sweeps
from sapalm_lib.kernels.scheduling.state import new_shared_state
from sapalm_lib.problems.factorization import starts
from sapalm_lib.problems.factorization.layout import Layout, tile_blocks, widest
from sapalm_lib.problems.factorization.model import Model, Offsets
from sapalm_lib.problems.factorization.svd import Triplets, leading_singular
from sapalm_lib.problems.threads import Kernel, ThreadWorkers
from sapalm_lib.problems.workers import Mode, Plan, Workers
from sapalm_lib.prox.base import COMPONENT, VECTOR
from sapalm_lib.steps import Rule
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array

M = TypeVar("M", bound=Matrix)

_LEAST_FOR_SPAN = 2**13  # entries of a factor; a smaller one is swept in the cache anyway


class MatrixLayout(Layout, Generic[M]):
    """All that needs only the matrix's products. x holds the rows of X, and then those of Y."""

    def __init__(self, matrix: M, model: Model) -> None:
        self.matrix = matrix
        self.model = model
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self.work = 2.0 * model.rank * matrix.cost
        self.spread = matrix.spread
        self.norm = matrix.norm

    def factors(self, x: Array) -> tuple[Array, Array]:
        rank = self.model.rank
        cut = rank * self.shape[0]
        return x[:cut].reshape(rank, -1), x[cut:].reshape(rank, -1)

    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        return np.concatenate([X.ravel(), Y.ravel()], dtype=self.dtype)

    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        return self.matrix.loss(X, Y, threads)

    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        if name == "random":
            return starts.random(self.shape, self.matrix.typical_size, self.model, rng)
        return starts.from_svd(self.matrix, self.model, rng, threads)

    def filled_matrix(self) -> Matrix:
        return self.matrix

    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        X, Y = (F.astype(np.float64) for F in self.factors(x))
        return leading_singular(self.matrix, count, rng, threads, minus=(X, Y))


class CompleteLayout(MatrixLayout[LocalMatrix]):
    """For kernels/complete/, on a matrix that is in this process."""

    def __init__(self, matrix: LocalMatrix, model: Model) -> None:
        super().__init__(matrix, model)
        self.shares_reads = matrix.shares_reads

    def workers(self, x: Array, plan: Plan) -> Workers:
        edges = self.edges(plan.threads)
        shared = new_shared_state(x, tile_blocks(self, edges, plan), plan.schedule, self.scale)
        return ThreadWorkers(shared, self.kernels(x, edges, plan.mode, len(plan.rngs)), plan.rngs)

    def edges(self, threads: int) -> list[Array]:
        """For each factor: where each of its tiles starts, and then the number of its columns."""
        return [self.matrix.edges(axis, self.model.rank, threads) for axis in (0, 1)]

    def kernels(self, x: Array, edges: list[Array], mode: Mode, count: int) -> list[Kernel]:
        """This many kernels, which share x."""
        rank = self.model.rank
        tile = max(map(widest, edges))
        chunk = min(tile, sweeps.chunk_width(rank, self.dtype))
        workspaces = [sweeps.new_workspace(rank, tile, chunk, self.dtype) for _ in range(count)]
        sides = [self._sides(x, axis, edges, chunk, mode, workspaces) for axis in (0, 1)]
        joint = [
            n for n, reg in zip(self.shape, self.model.regs, strict=True) if reg.scope == COMPONENT
        ]
        pool = staging.new_pool(rank, max(joint, default=0), self.dtype)
        work = jit.direct(tile_loop.work, (type(self.matrix), self.dtype))
        return [
            functools.partial(work, (x_side, y_side), workspace, pool)
            for x_side, y_side, workspace in zip(*sides, workspaces, strict=True)
        ]

    def most_sweeps(self, axis: int) -> int:
        """After one product, in an accelerated fit: together they take about half as long as it."""
        scope = self.model.regs[axis].scope
        sweep_cost = self.shape[axis] * (self.model.rank + 25)
        count = min(max(round(1 + 0.5 * self.matrix.cost / sweep_cost), 3), 10)
        return 2 * count if scope >= VECTOR else count

    def _sides(
        self,
        x: Array,
        axis: int,
        both_edges: list[Array],
        chunk: int,
        mode: Mode,
        workspaces: list[sweeps.Workspace],
    ) -> list[tile_loop.Side]:
        """Each worker's view of one factor."""
        rank = self.model.rank
        factor = self.factors(x)[axis]
        reg = self.model.regs[axis].handle(rank)
        edges = both_edges[axis]
        cells = self.matrix.cells(axis)
        snapshots = self.matrix.new_snapshots(rank, both_edges[1 - axis], len(workspaces))
        stage = staging.new_stage(rank, edges if reg.scope == COMPONENT else edges[:1], self.dtype)
        versions = np.zeros(len(edges) - 1, np.int64)

        # numba compiles the read and the sweep for arguments like these.
        own, snapshot = workspaces[0], snapshots[0]
        to_read = own.P, cells, 0, 0, snapshot, factor, snapshot.runs, versions
        to_sweep = reg, stage, own, 1.0, Rule(), jit.SOME_GENERATOR, True
        spans = self._spans(factor, axis, stage, mode, workspaces)
        first = tile_loop.Side(
            factor=factor,
            cells=cells,
            read=jit.address_for(self.matrix.read, numba.void, to_read, self.dtype),
            reg=reg,
            sweep=jit.address_for(sweeps.sweep_for(reg.scope), numba.float64, to_sweep, self.dtype),
            moves=mode is not Mode.MEASURE,
            most_sweeps=self.most_sweeps(axis) if mode is Mode.ACCELERATED else 0,
            edges=edges,
            chunk=chunk,
            stage=stage,
            versions=versions,
            snapshot=snapshot,
            span=spans[0],
        )
        return [
            first._replace(snapshot=snapshot, span=one)
            for snapshot, one in zip(snapshots, spans, strict=True)
        ]

    def _spans(
        self,
        factor: Array,
        axis: int,
        stage: sweeps.Quadratic,
        mode: Mode,
        workspaces: list[sweeps.Workspace],
    ) -> list[span.Span]:
        """One for each worker. They are empty unless they shorten a joint update."""
        rank, columns = factor.shape
        reg = self.model.regs[axis]
        is_long = columns >= max(16 * rank, _LEAST_FOR_SPAN / rank)
        pays = mode is Mode.ACCELERATED and reg.sees_only_norms and is_long
        spans = span.new_spans(len(workspaces), rank, len(stage.G) if pays else 0, self.dtype)
        if not len(spans[0].grams):
            return spans
        how = Sweeps(0, 0, 0.0, reg.handle(rank), Rule())
        to_add = spans[0], 0, factor, stage
        to_update = spans[0], how, factor, stage, workspaces[0], jit.SOME_GENERATOR
        add_tile = jit.address_for(span.add_tile, numba.void, to_add, self.dtype)
        update = jit.address_for(span.update, numba.void, to_update, self.dtype)
        return [one._replace(add_tile=add_tile, update=update) for one in spans]
