"""The layout of a factorization whose cells are visited one by one."""

import enum
import functools
import math

import numba
import numpy as np

from sapalm_lib.inputs.matrix import Matrix
from sapalm_lib.inputs.observed_cells import ObservedCells
from sapalm_lib.inputs.sparse_matrix import SparseMatrix
from sapalm_lib.kernels.observed import joint_update, parabola, vector_loop
from sapalm_lib.kernels.observed.joint_update import Stage
from sapalm_lib.kernels.observed.plain_update import Penalty, Side, weighted_penalty
from sapalm_lib.kernels.scheduling.state import DESCENT, new_shared_state
from sapalm_lib.kernels.vector.buffers import aligned
from sapalm_lib.problems.factorization import ridges, starts
from sapalm_lib.problems.factorization.layout import Layout, tile_blocks
from sapalm_lib.problems.factorization.model import Model, Offsets, predictions
from sapalm_lib.problems.factorization.svd import Triplets, leading_singular
from sapalm_lib.problems.threads import Kernel, ThreadWorkers
from sapalm_lib.problems.workers import Mode, Plan, Workers, run_epochs
from sapalm_lib.prox.base import COMPONENT, ENTRY
from sapalm_lib.steps import Rule
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array

_MOST_OFFSET_RIDGE = 5.0  # by default: as if each row and column had five more cells, at the mean
# Updates of each row when Y is held, since the exact answer is then wanted.
USUAL_VISITS = 30
_MOST_VISITS = 300


class Held(enum.Enum):
    """What stays as it is."""

    NOTHING = enum.auto()
    FACTORS = enum.auto()  # so only the offsets move
    COLUMNS = enum.auto()  # Y and its offsets, so only the rows move


class ObservedLayout(Layout):
    """For kernels/observed/. x holds the vectors of X, those of Y, and then any offsets."""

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

        rank = model.rank
        self._cell_cost = 60 + rank**2 / 4
        self._vector_cost = 1500 + rank**2 * (10 + rank / 8)
        self.work = 2 * observed.count * self._cell_cost + sum(self.shape) * self._vector_cost

        self.offset_ridges = (math.inf, math.inf)  # inf leaves that side without offsets
        if model.offsets:
            self.offset_ridges = model.offset_ridge or (self._usual_ridge(0), self._usual_ridge(1))

        # X, Y and the offsets of the rows and of the columns, each from a cache line of x.
        sizes = [rank * size for size in self.shape]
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

    @property
    def mean(self) -> float:
        """The global offset. Columns with different losses have none."""
        is_shared = self.model.offsets and len(self.observed.columns.losses) == 1
        return float(self.observed.constants[0]) if is_shared else 0.0

    def factors(self, x: Array) -> tuple[Array, Array]:
        X, Y = (x[part].reshape(-1, self.model.rank).T for part in self._parts[:2])
        return X, Y

    def offsets(self, x: Array) -> Offsets | None:
        if not self.model.offsets:
            return None
        rows, columns = (
            x[part] if x[part].size else np.zeros(size, x.dtype)
            for part, size in zip(self._parts[2:], self.shape, strict=True)
        )
        return Offsets(self.mean, rows, columns)

    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        x = aligned((self._size,), self.dtype)
        for factor, given in zip(self.factors(x), (X, Y), strict=True):
            factor[:] = given
        own = self.offsets(x)
        if own is not None:
            if offsets is None:
                offsets = Offsets(0.0, np.zeros(1), self.observed.constants)
            own.rows[:] = offsets.rows
            own.columns[:] = offsets.columns.astype(float) + (offsets.mean - self.mean)
        return x

    # The objective.

    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        mean, rows, columns = offsets or (0.0, np.empty(0), np.empty(0))
        Xt, Yt, rows, columns = map(self._for_kernel, (X.T, Y.T, rows, columns))
        handles = self.observed.loss_handles(mean)
        view = parabola.View(self.observed.cells[0], handles, True, Yt, columns)
        edges = self._cut(axis=0, wanted=1, passes=1 / 4)
        loss = jit.direct(parabola.loss, self.dtype)

        def job(tile: int, _: int) -> float:
            workspace = parabola.new_workspace(self.model.rank, self.dtype)
            return float(loss(view, Xt, rows, int(edges[tile]), int(edges[tile + 1]), workspace))

        on_cells = sum(parallel.over_ranges(job, len(edges) - 1, 1, threads))
        squares = [float(np.square(side, dtype=float).sum()) for side in (rows, columns)]
        on_offsets = sum(0.5 * r * s for r, s in zip(self.offset_ridges, squares, strict=True) if s)
        return on_cells + on_offsets

    def penalty(self, X: Array, Y: Array) -> float:
        total = 0.0
        for axis, (F, reg) in enumerate(zip((X, Y), self.model.regs, strict=True)):
            if reg.scope == COMPONENT:
                total += reg.evaluate(F)
            else:
                weights = self._penalty_weights(axis).astype(float)
                buffer = np.empty(self.model.rank)
                total += weighted_penalty(reg.handle(1), self._for_kernel(F.T), weights, buffer)
        return total

    def best_offsets(self, X: Array, Y: Array, threads: int) -> Offsets | None:
        if not self.model.offsets:
            return None
        layout = ObservedLayout(self.observed, self.model, Held.FACTORS)
        x = self.pack(X, Y, None)
        for _ in range(200):
            measures = run_epochs(layout.workers, x, Rule(), Mode.ACCELERATED, threads)
            descent = measures[DESCENT].sum() + ridges.trade(self.offsets(x), self.offset_ridges)
            if not descent > 1e-13 * self.scale**2:
                break
        return self.offsets(x)

    def rebalance(self, x: Array) -> float | None:
        descent = ridges.trade(self.offsets(x), self.offset_ridges)
        mus = [reg.ridge for reg in self.model.regs]
        if min(mus) <= 0:  # the rescaling of single components knows nothing of counts
            return descent if self.model.scale_by_count else None
        weights = [self._penalty_weights(axis) for axis in (0, 1)]
        return descent + ridges.change_basis(self.factors(x), mus, weights)

    def largest_to_explain(self) -> float:
        if self.decoder is not None or self.observed.count == math.prod(self.shape):
            return math.inf
        values = self.observed.cells[0].values
        low, high = float(values.min()), float(values.max())
        return high - low if self.model.offsets and low < high else max(high, -low)

    def details(self) -> dict[str, object]:
        share = self.observed.count / math.prod(self.shape)
        return {
            "observed": f"{share:.3%}".replace(".000", ""),
            "offset_ridge": str(self.offset_ridges) if self.model.offsets else None,
            "weights": bool(len(self.observed.cells[0].weights)),
            "scale_by_count": self.model.scale_by_count,
        }

    def _usual_ridge(self, axis: int) -> float:
        """On one side's offsets: twice what its regularizer charges for an entry of 1."""
        if axis == 1 and len(self.observed.columns.losses) > 1:  # they have nothing in common
            return 0.0
        reg = self.model.regs[axis]
        ridge = 2 * reg.evaluate(np.ones(1)) if reg.scope == ENTRY else 0.0
        if ridge == math.inf:
            return 0.0
        return min(float(self._penalty_weights(axis).mean() * ridge), _MOST_OFFSET_RIDGE)

    def _penalty_weights(self, axis: int) -> Array:
        """For each vector, or one for all."""
        if self.model.scale_by_count:
            return np.maximum(self.observed.counts(axis), 1)
        return np.ones(1)

    def _for_kernel(self, array: Array) -> Array:
        return np.require(array, self.dtype, ["C", "W", "A"])

    # Starts.

    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        unit = math.sqrt(self.observed.count * self.curvature) or 1.0
        if name == "svd" or (name is None and not self._is_damped(self.spread / unit)):
            X, Y = starts.from_svd(self.filled_matrix(), self.model, rng, threads)
        else:
            size = (self.spread if self.model.offsets else self.norm) / unit
            X, Y = starts.random(self.shape, size, self.model, rng, self.dtype)
        X[:, self.observed.counts(0) == 0] = 0  # no cell would ever move these
        Y[:, self.observed.counts(1) == 0] = 0
        return self._shrunk(X, Y, threads) if self._backtracks else [X, Y]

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
            max(reg.ridge, 0) * self._penalty_weights(axis).mean()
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
        sides = tuple(self._side(x, axis, edges[axis], plan.mode) for axis in (0, 1))
        stages = [self._stages(side, count) for side in sides]
        work = jit.direct(vector_loop.work, self.dtype)
        kernels: list[Kernel] = [
            functools.partial(
                work, sides, pair, parabola.new_workspace(self.model.rank, self.dtype)
            )
            for pair in zip(*stages, strict=True)
        ]
        shared = new_shared_state(x, tile_blocks(self, edges, plan), plan.schedule, self.scale)
        return ThreadWorkers(shared, kernels, plan.rngs)

    def edges(self, threads: int) -> list[Array]:
        """For each factor: where each of its tiles starts, and then the number of its vectors."""
        if self.held is Held.COLUMNS:
            return [self._cut(0, 16 * threads, USUAL_VISITS), np.zeros(2, np.int64)]
        return [self._cut(axis, 16 * threads, 1) for axis in (0, 1)]

    @property
    def _backtracks(self) -> bool:
        return any(loss.lipschitz == math.inf for loss in self.observed.columns.losses)

    def _cut(self, axis: int, wanted: int, passes: float) -> Array:
        """Equal shares of the work, since rows can differ in their cells by a factor of thousands.

        There are as many as wanted unless they would be tiny, and more to look out for Ctrl-C.
        """
        indptr = self.observed.cells[axis].indptr
        load = self._cell_cost * indptr + self._vector_cost * np.arange(len(indptr))
        tiles = max(min(wanted, load[-1] / 2e5), passes * load[-1] / (parallel.MOST_WORK / 10))
        return parallel.equal_shares(load, math.ceil(tiles))

    def _side(self, x: Array, axis: int, edges: Array, mode: Mode) -> Side:
        vectors = [F.T for F in self.factors(x)]
        offsets = [x[part] for part in self._parts[2:]]
        reg = self.model.regs[axis]
        only_rows = self.held is Held.COLUMNS
        view = parabola.View(
            cells=self.observed.cells[0 if only_rows else axis],
            losses=self.observed.loss_handles(self.mean),
            by_rows=axis == 0,
            other=vectors[1 - axis],
            other_offsets=offsets[1 - axis],
        )
        penalty = Penalty(
            reg=reg.handle(self.model.rank),
            ridge=reg.ridge,
            offset_ridge=float(self.offset_ridges[axis]),
            by_count=self.model.scale_by_count,
        )
        return Side(
            vectors=vectors[axis],
            offsets=offsets[axis],
            data=view,
            penalty=penalty,
            edges=edges,
            moves=mode is not Mode.MEASURE,
            held=self.held is Held.FACTORS,
            bounded=mode is Mode.PLAIN,
            backtracks=self._backtracks,
            most_sweeps=self._most_sweeps(reg.scope) if mode is Mode.ACCELERATED else 0,
            most_visits=_MOST_VISITS if only_rows else 1,
        )

    def _most_sweeps(self, scope: int) -> int:
        """After one read of a vector's cells, in an accelerated fit."""
        if self.held is Held.FACTORS or scope == COMPONENT:  # no vector moves by itself
            return 0
        if self.held is Held.COLUMNS:
            return 100
        return 8 if scope == ENTRY else 20

    def _stages(self, side: Side, count: int) -> list[Stage]:
        """One for each worker."""
        rank = self.model.rank
        if side.held or side.penalty.reg.scope != COMPONENT:
            return joint_update.new_stages(count, 0, rank, 0, self.dtype)
        size, tiles = len(side.vectors), len(side.edges) - 1
        stages = joint_update.new_stages(count, size, rank, tiles, self.dtype)
        workspace = parabola.new_workspace(rank, self.dtype)
        example = side, stages[0], workspace, Rule(), jit.SOME_GENERATOR, side.edges
        address = jit.address_for(joint_update.update_factor, numba.void, example, self.dtype)
        return [stage._replace(update=address) for stage in stages]
