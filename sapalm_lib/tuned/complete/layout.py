"""The layout of a factorization with every cell and the squared loss: products of tiles."""

from typing import Generic, TypeVar

import numpy as np

from sapalm_lib.noise import Minibatch
from sapalm_lib.results.decoding import Offsets
from sapalm_lib.solver.state import BY_FUNCTION, new_shared_state
from sapalm_lib.solver.threads import Kernel, ThreadWorkers
from sapalm_lib.solver.workers import Mode, Plan, Workers
from sapalm_lib.tuned.complete.gram_norm import norm_address
from sapalm_lib.tuned.complete.ruled_tiles import rule_address
from sapalm_lib.tuned.complete.sweeps import TileBuffers
from sapalm_lib.tuned.complete.tile_kernels import TileKernels, Tiling
from sapalm_lib.tuned.complete.tile_update import Side
from sapalm_lib.tuned.factors import starts
from sapalm_lib.tuned.factors.acceleration import overshoots
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.tuned.factors.layout import Layout, tile_blocks
from sapalm_lib.tuned.factors.matrices import LocalMatrix
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.tuned.factors.svd import Triplets, leading_singular
from sapalm_lib.utils import memory
from sapalm_lib.utils.arrays import Array

M = TypeVar("M", bound=Matrix)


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
        return starts.from_svd(self.matrix, self.model, rng, threads, is_rough=name is None)

    def filled_matrix(self) -> Matrix:
        return self.matrix

    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        X, Y = (F.astype(np.float64) for F in self.factors(x))
        return leading_singular(self.matrix, count, rng, threads, minus=(X, Y))


class CompleteLayout(MatrixLayout[LocalMatrix]):
    """For tile_loop.py, on a matrix that is in this process."""

    improves_svd = True

    def __init__(self, matrix: LocalMatrix, model: Model, given: LocalMatrix | None = None) -> None:
        """given is the matrix as the user stores it, if that is otherwise."""
        super().__init__(matrix, model)
        self._given = given if given and given.dtype == matrix.dtype else matrix
        self.shares_reads = isinstance(self._given, SparseMatrix)

    @property
    def numbers_per_vector(self) -> int:
        if isinstance(self.matrix, DenseMatrix):  # whose SVD takes more than a low rank does
            return memory.COPIES * self.model.rank + 10
        return super().numbers_per_vector

    def rounded_squares(self, plan: Plan) -> float:
        may_round = overshoots(self, plan) and self.matrix.rounded
        return self.matrix.moments.squares if may_round else 0.0

    def workers(self, x: Array, plan: Plan) -> Workers:
        # Noise, rules and schedules go by tiles, so only the library's own order may get others.
        is_ours = plan.mode is not Mode.PLAIN and plan.schedule != BY_FUNCTION
        matrix = self.matrix if is_ours else self._given
        edges = [matrix.edges(axis, self.model.rank, plan.threads) for axis in (0, 1)]
        short = None
        if is_ours and plan.mode is Mode.ACCELERATED and isinstance(matrix, DenseMatrix):
            short = matrix.short_axis(self.model.rank, plan.threads)
        if short is not None:
            edges[short] = np.array([0, self.shape[short]])
        blocks = tile_blocks(self, edges, plan, short)
        shared = new_shared_state(x, blocks, plan.schedule, self.scale)
        tiling = Tiling(
            edges,
            plan.mode,
            short,
            samples=isinstance(plan.noise, Minibatch),
            is_whole=bool(plan.updates),
            may_round=bool(self.rounded_squares(plan)),
        )
        factors = self.factors(x)

        def customized(worker: int, axis: int, side: Side, own: TileBuffers) -> Side:
            if plan.schedule == BY_FUNCTION:
                side = side._replace(norm=norm_address(side.snapshot))
            if plan.updates:
                start, rng = axis * factors[0].size, plan.rngs[worker]
                address = rule_address(plan.updates, side, axis, start, own, shared, rng)
                side = side._replace(instead=address)
            return side

        tiles = TileKernels(matrix, self.model, factors, tiling, len(plan.rngs))
        kernels = tiles.kernels(customized)
        halves = tiles.halves(shared) if plan.timing else []
        return ThreadWorkers(shared, kernels, plan.rngs, plan.timing, halves)

    def edges(self, threads: int) -> list[Array]:
        """For each factor: where each of its tiles starts, and then the number of its columns."""
        return [self.matrix.edges(axis, self.model.rank, threads) for axis in (0, 1)]

    def kernels(self, x: Array, tiling: Tiling, count: int) -> list[Kernel]:
        """This many kernels, which share x."""
        return TileKernels(self.matrix, self.model, self.factors(x), tiling, count).kernels()
