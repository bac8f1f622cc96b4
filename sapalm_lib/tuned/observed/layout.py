"""The layout of a factorization whose cells are visited one by one."""

import functools
import math

import numpy as np

from sapalm_lib.prox.base import COMPONENT
from sapalm_lib.results.decoding import Offsets, predictions
from sapalm_lib.solver.state import new_shared_state
from sapalm_lib.solver.threads import Kernel, ThreadWorkers
from sapalm_lib.solver.workers import Mode, Plan, Workers
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors import starts
from sapalm_lib.tuned.factors.layout import tile_blocks
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.tuned.factors.svd import Triplets, leading_singular
from sapalm_lib.tuned.factors.tiles import OUTCOME
from sapalm_lib.tuned.observed import joint_update, parabola, vector_loop
from sapalm_lib.tuned.observed.joint_update import Stage
from sapalm_lib.tuned.observed.observed_cells import ObservedCells
from sapalm_lib.tuned.observed.offset_layout import Held, OffsetLayout
from sapalm_lib.tuned.observed.plain_update import VectorSide, weighted_penalty
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned

USUAL_VISITS = 30  # updates of each row when Y is held


class ObservedLayout(OffsetLayout):
    """For vector_loop.py. x holds the vectors of X, those of Y, and then any offsets."""

    def __init__(self, observed: ObservedCells, model: Model, held: Held = Held.NOTHING) -> None:
        if model.scale_by_count and any(reg.scope == COMPONENT for reg in model.regs):
            raise ValueError(
                "scale_by_count weights each vector's penalty, and a regularizer with "
                "per='component' has none. Drop one of the two."
            )
        self.observed = observed
        self.model = model
        self.held = held
        self.shape = observed.shape
        self.dtype = observed.dtype
        self.spread = observed.spread
        self.norm = observed.norm
        self.curvature = observed.curvature
        self.decoder = observed.columns if observed.columns.needs_decoding else None
        self.share_observed = observed.count / math.prod(self.shape)
        self.is_weighted = bool(len(observed.cells[0].weights))
        losses = observed.columns.losses
        self.backtracks = any(loss.lipschitz == math.inf for loss in losses)
        has_mean = model.offsets and len(losses) == 1  # columns with different losses share none
        self.mean = float(observed.constants[0]) if has_mean else 0.0

        self.work = 2 * observed.count * self.cell_cost + sum(self.shape) * self.vector_cost

        # X, Y and the offsets of the rows and of the columns, each from a cache line of x.
        sizes = [model.rank * size for size in self.shape]
        sizes += [
            n if r < math.inf else 0 for n, r in zip(self.shape, self.offset_ridges, strict=True)
        ]
        line = 64 // self.dtype.itemsize
        self._parts: list[slice] = []
        self._size = 0
        for size in sizes:
            self._parts.append(slice(self._size, self._size + size))
            self._size += math.ceil(size / line) * line

    # The flat vector.

    def factors(self, x: Array) -> tuple[Array, Array]:
        X, Y = (x[part].reshape(-1, self.model.rank).T for part in self._parts[:2])
        return X, Y

    def offset_parts(self, x: Array) -> list[Array]:
        return [x[part] for part in self._parts[2:]]

    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        x = aligned((self._size,), self.dtype)
        self.fill(x, X, Y, offsets or Offsets(0.0, np.zeros(1), self.observed.constants))
        return x

    # The objective.

    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        cells, losses = self.observed.cells[0], self.observed.columns
        on_cells = self.loss_of_cells(cells, losses, X, Y, offsets, threads)
        return on_cells + self.offset_penalty(offsets)

    def penalty(self, X: Array, Y: Array) -> float:
        total = 0.0
        for axis, (F, reg) in enumerate(zip((X, Y), self.model.regs, strict=True)):
            if reg.scope == COMPONENT:
                total += reg.evaluate(F)
            else:
                weights = self.penalty_weights(axis).astype(float)
                buffer = np.empty(self.model.rank)
                total += weighted_penalty(reg.handle(1), self.for_kernel(F.T), weights, buffer)
        return total

    def largest_to_explain(self) -> float:
        if self.decoder is not None or self.observed.count == math.prod(self.shape):
            return math.inf
        values = self.observed.cells[0].values
        low, high = float(values.min()), float(values.max())
        return high - low if self.model.offsets and low < high else max(high, -low)

    def usual_ridge(self, axis: int) -> float:
        if axis == 1 and len(self.observed.columns.losses) > 1:  # they have nothing in common
            return 0.0
        return super().usual_ridge(axis)

    def penalty_weights(self, axis: int) -> Array:
        if self.model.scale_by_count:
            return np.maximum(self.observed.counts(axis), 1)
        return super().penalty_weights(axis)

    # Starts.

    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        unit = math.sqrt(self.observed.count * self.curvature) or 1.0
        size = (self.spread if self.model.offsets else self.norm) / unit
        if name == "svd" or (name is None and not self._is_damped(self.spread / unit)):
            X, Y = starts.from_svd(self.filled_matrix(), self.model, rng, threads)
        elif name is None and self.hessian_form(0, Mode.ACCELERATED) == parabola.TERMS:
            X, Y = starts.near_zero(self.shape, size, self.model.rank, rng, self.dtype)
        else:
            X, Y = starts.random(self.shape, size, self.model, rng, self.dtype)
        X[:, self.observed.counts(0) == 0] = 0  # no cell would ever move these
        Y[:, self.observed.counts(1) == 0] = 0
        return self._shrunk(X, Y, threads) if self.backtracks else [X, Y]

    def filled_matrix(self) -> Matrix:
        # Unobserved cells get their column's level. Only the observed ones are stored.
        constants = self.observed.constants
        stored = self.observed.corrections(lambda rows, columns: constants[columns])
        means = stored.sum(axis=0) / np.maximum(self.observed.counts(1), 1)
        stored.data -= means.astype(self.dtype)[stored.indices]
        levels = constants + means * self.observed.density
        if self.model.offsets:  # which take the levels on
            levels = np.zeros_like(levels)
        matrix = SparseMatrix(stored)
        matrix.shift = -levels.astype(self.dtype)
        matrix.norm = math.hypot(matrix.norm, math.sqrt(self.shape[0]) * np.linalg.norm(levels))
        return matrix

    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        predict = functools.partial(predictions, *self.factors(x), self.offsets(x))
        return leading_singular(
            SparseMatrix(self.observed.corrections(predict)), count, rng, threads
        )

    def _is_damped(self, size: float) -> bool:
        """Whether a ridge keeps a random start out of trouble, in less time than an SVD takes.

        That is, whether it reaches 2% of the singular values of noise of this size.
        """
        mu_x, mu_y = (
            max(reg.ridge, 0) * self.penalty_weights(axis).mean()
            for axis, reg in enumerate(self.model.regs)
        )
        roots = sum(math.sqrt(self.observed.count / n) for n in self.shape)
        return bool(math.sqrt(mu_x * mu_y) > 0.02 * (self.curvature * size * roots))

    def _shrunk(self, X: Array, Y: Array, threads: int) -> list[Array]:
        """A loss without a Lipschitz bound can overflow at a start that is a little too large."""
        offsets = self.offsets(self.pack(X, Y, None))
        loss = self.loss(X, Y, offsets, threads)
        for _ in range(40):
            smaller = self.loss(X / 1.5, Y / 1.5, offsets, threads)
            if loss < math.inf and not smaller < 0.9 * loss:
                break
            X, Y = X / 1.5, Y / 1.5
            loss = smaller
        return [X, Y]

    # The kernel.

    def workers(self, x: Array, plan: Plan) -> Workers:
        edges = self.edges(plan.threads)
        count = len(plan.rngs)
        sides = tuple(self._side(x, axis, edges[axis], plan) for axis in (0, 1))
        stages = [self._stages(side, count) for side in sides]
        own = [self.vector_buffers(sides) for _ in range(count)]
        shared = new_shared_state(x, tile_blocks(self, edges, plan), plan.schedule, self.scale)
        work = jit.direct(vector_loop.work)
        kernels: list[Kernel] = [
            functools.partial(work, sides, (of_x, of_y), buffers)
            for of_x, of_y, buffers in zip(*stages, own, strict=True)
        ]
        return ThreadWorkers(shared, kernels, plan.rngs)

    def edges(self, threads: int) -> list[Array]:
        """For each factor: where each of its tiles starts, and then the number of its vectors."""
        cells = self.observed.cells
        if self.held is Held.COLUMNS:
            return [self.cut(cells[0], 16 * threads, USUAL_VISITS), np.zeros(2, np.int64)]
        return [self.cut(cells[axis], 16 * threads, 1) for axis in (0, 1)]

    def _side(self, x: Array, axis: int, edges: Array, plan: Plan) -> VectorSide:
        vectors = [F.T for F in self.factors(x)]
        view = parabola.View(
            cells=self.observed.cells[0 if self.held is Held.COLUMNS else axis],
            losses=parabola.loss_handles(self.observed.columns, self.mean),
            by_rows=axis == 0,
            other=vectors[1 - axis],
            other_offsets=self.offset_parts(x)[1 - axis],
        )
        return self.vector_side(x, axis, vectors[axis], view, edges, plan)

    def _stages(self, side: VectorSide, count: int) -> list[Stage]:
        """One for each worker."""
        rank = self.model.rank
        if side.held or side.penalty.reg.scope != COMPONENT:
            return joint_update.new_stages(count, 0, rank, 0, self.dtype)
        size, tiles = len(side.vectors), len(side.edges) - 1
        stages = joint_update.new_stages(count, size, rank, tiles, self.dtype)
        buffers = parabola.some_buffers(self.dtype)
        example = side, stages[0], buffers, StepRule(), jit.SOME_GENERATOR, side.edges
        address = jit.address_for(joint_update.update_factor, OUTCOME, *example)
        return [stage._replace(update=address) for stage in stages]
