"""The form of a factorization whose cells are visited one by one."""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np

from sapalm_lib import prox
from sapalm_lib.inputs.compressed import Observations
from sapalm_lib.inputs.matrix import MOST_WORK, Matrix
from sapalm_lib.kernels.observed import parabola as cells
from sapalm_lib.kernels.observed import vector_loop as observed
from sapalm_lib.kernels.observed.accelerated_update import Penalty
from sapalm_lib.kernels.scheduling.state import ACCELERATED
from sapalm_lib.kernels.vector.products import aligned
from sapalm_lib.problems.base import Kernel
from sapalm_lib.problems.factorization import starts as _starts
from sapalm_lib.problems.factorization.layout import (
    Form,
    Offsets,
    Regularizers,
    Triplets,
    predictions,
)
from sapalm_lib.prox.base import COMPONENT, ENTRY, VERTEX, Regularizer
from sapalm_lib.steps import Rule
from sapalm_lib.utils import checks, jit, parallel
from sapalm_lib.utils.checks import Array

_MOST_OFFSET_RIDGE = 5.0  # by default: as if each row and column had five more cells, at the mean
VISITS, _MOST_VISITS = 30, 300  # to each row, when the other factor is held


class Options(NamedTuple):
    """What a user may add to the factors and their regularizers."""

    offsets: bool = False
    offset_ridge: tuple[float, float] | None = None  # inf leaves that side without
    by_count: bool = False


def checked_options(offsets: Any, ridge: Any, by_count: Any) -> Options:
    """From the arguments offsets, offset_ridge and scale_by_count."""
    options = Options(
        checks.flag("offsets", offsets), by_count=checks.flag("scale_by_count", by_count)
    )
    if ridge is None:
        return options
    if not offsets:
        raise ValueError("offset_ridge penalizes the offsets, so it needs offsets=True.")
    pair = ridge if isinstance(ridge, tuple | list) and len(ridge) == 2 else (ridge, ridge)
    rows, columns = (checks.real("offset_ridge", one) for one in pair)
    if min(rows, columns) < 0:
        raise ValueError(f"offset_ridge must not be negative, not {ridge}.")
    return options._replace(offset_ridge=(rows, columns))


class Observed(Form):
    """x holds the vectors of X, those of Y, and then any offsets of the rows and the columns."""

    moves = "all"  # or only "offsets", or only "rows"

    def __init__(self, data: Observations, rank: int, regs: Regularizers, options: Options) -> None:
        self.data, self.rank, self.regs, self.options = data, rank, regs, options
        self.shape, self.dtype = data.shape, data.dtype
        self.spread, self.norm, self.curvature = data.spread, data.norm, data.curvature
        self.decoder = None if data.columns.plain else data.columns
        self._costs = 60 + rank**2 / 4, 1500 + rank**2 * (10 + rank / 8)  # a cell, and a vector
        self.work = 2 * data.count * self._costs[0] + sum(self.shape) * self._costs[1]
        if options.by_count and any(reg._scope == COMPONENT for reg in regs):
            raise ValueError(
                "scale_by_count weights each vector's penalty, and a regularizer with "
                "per='component' has none. Drop one of the two."
            )
        self.ridges = (math.inf, math.inf)  # on the offsets
        if options.offsets:
            self.ridges = options.offset_ridge or (self._ridge_for(0), self._ridge_for(1))
        line = 64 // self.dtype.itemsize
        sizes = [rank * size for size in self.shape]
        sizes += [n * (r < math.inf) for n, r in zip(self.shape, self.ridges, strict=True)]
        starts = np.cumsum([0, *(-(-size // line) * line for size in sizes)]).tolist()
        self._parts = [slice(start, start + n) for start, n in zip(starts, sizes, strict=False)]
        self._size = starts[-1]

    def _ridge_for(self, axis: int) -> float:
        if axis == 1 and len(self.data.columns.losses) > 1:  # such columns have nothing in common
            return 0.0
        reg, weight = self.regs[axis], self._weights(axis).mean()
        on_one = 2 * reg._value(np.ones(1)) if reg._scope == ENTRY else 0.0
        return min(float(weight * on_one), _MOST_OFFSET_RIDGE) if on_one < math.inf else 0.0

    def _weights(self, axis: int) -> Array:
        """Of each vector's penalty."""
        return np.maximum(self.data.counts(axis), 1) if self.options.by_count else np.ones(1)

    @property
    def mean(self) -> float:
        """The global offset. Columns with different losses have none."""
        shared = self.options.offsets and len(self.data.columns.losses) == 1
        return float(self.data.constants[0]) if shared else 0.0

    def factors(self, x: Array) -> tuple[Array, Array]:
        X, Y = (x[part].reshape(-1, self.rank).T for part in self._parts[:2])
        return X, Y

    def offsets(self, x: Array) -> Offsets | None:
        if not self.options.offsets:
            return None
        parts = zip(self._parts[2:], self.shape, strict=True)
        return Offsets(self.mean, *(x[p] if x[p].size else np.zeros(n, x.dtype) for p, n in parts))

    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        x = aligned((self._size,), self.dtype)
        for mine, given in zip(self.factors(x), (X, Y), strict=True):
            mine[:] = given
        if mine_too := self.offsets(x):
            offsets = offsets or Offsets(0.0, np.zeros(1), self.data.constants)
            mine_too.rows[:] = offsets.rows
            mine_too.columns[:] = offsets.columns.astype(float) + (offsets.mean - self.mean)
        return x

    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        vectors = [np.require(F.T, self.dtype, ["C", "W", "A"]) for F in (X, Y)]
        mean, *shifts = offsets or (0.0, np.empty(0), np.empty(0))
        rows, columns = (np.require(shift, self.dtype, ["C", "W", "A"]) for shift in shifts)
        view = cells.View(self.data.cells[0], self.data.losses(mean), True, vectors[1], columns)
        edges, loss = self._cut(0, 1, 1 / 4), jit.direct(cells.loss, self.dtype)

        def job(tile: int, _: int) -> float:
            desk = cells.new_desk(self.rank, self.dtype)
            return float(loss(view, vectors[0], rows, int(edges[tile]), int(edges[tile + 1]), desk))

        total = sum(parallel.over_ranges(job, len(edges) - 1, 1, threads))
        return total + self._on_offsets(rows, columns)

    def _on_offsets(self, *shifts: Array) -> float:
        squares = (float(np.square(shift, dtype=float).sum()) for shift in shifts)
        return sum(0.5 * r * s for r, s in zip(self.ridges, squares, strict=True) if s)

    def penalty(self, X: Array, Y: Array) -> float:
        total = 0.0
        for axis, (F, reg) in enumerate(zip((X, Y), self.regs, strict=True)):
            if reg._scope == COMPONENT:
                total += reg._value(F)
            else:
                vectors, weights = np.require(F.T, self.dtype, ["C", "W", "A"]), self._weights(axis)
                handle, room = reg._handle(1), np.empty(self.rank)
                total += observed.penalty(handle, vectors, weights.astype(float), room)
        return total

    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        unit = math.sqrt(self.data.count * self.curvature) or 1.0
        if name == "svd" or (name is None and not self._is_damped(self.spread / unit)):
            X, Y = _starts.svd(self.complete(), self.rank, self.regs, rng, threads)
        else:
            size = (self.spread if self.options.offsets else self.norm) / unit
            X, Y = _starts.random(self.shape, size, self.rank, self.regs, rng, self.dtype)
        X[:, self.data.counts(0) == 0] = 0  # no cell would ever move these
        Y[:, self.data.counts(1) == 0] = 0
        if any(loss._lipschitz == math.inf for loss in self.data.columns.losses):
            # Such a loss can overflow at a start that is a little too large.
            offsets = self.offsets(self.pack(X, Y, None))
            now = self.loss(X, Y, offsets, threads)
            for _ in range(40):
                before, now = now, self.loss(X / 1.5, Y / 1.5, offsets, threads)
                if before < math.inf and not now < 0.9 * before:
                    break
                X, Y = X / 1.5, Y / 1.5
        return [X, Y]

    def _is_damped(self, size: float) -> bool:
        """Whether a ridge keeps a random start out of trouble, in less time than an SVD takes.

        That is, whether it reaches 2% of the singular values of noise of this size.
        """
        mus = [max(_ridge_of(reg), 0) * self._weights(a).mean() for a, reg in enumerate(self.regs)]
        edge = self.curvature * size * sum(math.sqrt(self.data.count / n) for n in self.shape)
        return math.sqrt(mus[0] * mus[1]) > 0.02 * edge

    def complete(self) -> Matrix:
        # Unobserved cells get their column's mean. Only the observed ones are stored.
        constants, counts = self.data.constants, np.maximum(self.data.counts(1), 1)
        rough = self.data.corrections(lambda rows, columns: constants[columns])
        means = rough.A.sum(axis=0) / counts
        levels = (constants + means * self.data._density) * (not self.options.offsets)
        return rough.shifted(-means, levels)

    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        predict = functools.partial(predictions, *self.factors(x), self.offsets(x))
        return _starts.leading_singular(self.data.corrections(predict), count, rng, threads)

    def rebalance(self, x: Array) -> float | None:
        (X, Y), offsets = self.factors(x), self.offsets(x)
        mus = [_ridge_of(reg) for reg in self.regs]
        descent = 0.0 if offsets is None else self._trade(offsets)
        if min(mus) <= 0 or self.moves != "all":
            return descent if self.options.by_count or self.moves != "all" else None
        # With weighted Gram matrices A A^T and B B^T, the SVD of A^T B gives the best basis.
        grams = [mus[a] * _gram(F, self._weights(a)) for a, F in enumerate((X, Y))]
        if not np.isfinite(grams).all():
            return descent
        A, B = (V * np.sqrt(abs(e)) for e, V in map(np.linalg.eigh, grams))
        left, values, right = np.linalg.svd(A.T @ B)
        if not values[-1] > 1e3 * np.finfo(x.dtype).eps * values[0]:
            return descent
        for F, turn in (X, right @ B.T), (Y, left.T @ A.T):
            turn = (turn / np.sqrt(values)[:, None]).T.astype(x.dtype)
            for start in range(0, F.shape[1], 2**14):
                F.T[start : start + 2**14] = F.T[start : start + 2**14] @ turn
        return descent + float(0.5 * np.trace(sum(grams)) - values.sum())

    def _trade(self, offsets: Offsets) -> float:
        """Move a constant from the rows' offsets to the columns', which no prediction notices."""
        (a, b), (rows, columns) = self.ridges, offsets[1:]
        if not 0 < a + b < math.inf:
            return 0.0
        slope = b * float(columns.sum(dtype=float)) - a * float(rows.sum(dtype=float))
        shift = slope / (a * len(rows) + b * len(columns))
        rows += shift
        columns -= shift
        return 0.5 * slope * shift

    def edges(self, axis: int, threads: int) -> Array:
        if axis == 1 and self.moves == "rows":
            return np.zeros(2, np.int64)
        return self._cut(axis, 16 * threads, VISITS if self.moves == "rows" else 1)

    def _cut(self, axis: int, wanted: int, passes: float) -> Array:
        """Equal shares of the work, since rows can differ in their cells by a factor of thousands.

        There are as many as wanted unless they would be tiny, and more to look out for Ctrl-C.
        """
        indptr, (cell, vector) = self.data.cells[axis].indptr, self._costs
        load = cell * indptr + vector * np.arange(len(indptr))
        count = max(min(wanted, load[-1] / 2e5), passes * load[-1] / (MOST_WORK / 10))
        return np.unique(np.searchsorted(load, np.linspace(0, load[-1], math.ceil(count) + 1)))

    def kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        vectors, offsets = [F.T for F in self.factors(x)], [x[part] for part in self._parts[2:]]
        losses, only_rows = self.data.losses(self.mean), self.moves == "rows"
        sides, stages = [], []
        for axis, reg in enumerate(self.regs):
            layout = self.data.cells[0 if only_rows else axis]
            handle, ridge = reg._handle(self.rank), _ridge_of(reg)
            side = observed.Side(
                vectors[axis],
                offsets[axis],
                cells.View(layout, losses, axis == 0, vectors[1 - axis], offsets[1 - axis]),
                Penalty(handle, ridge, float(self.ridges[axis]), self.options.by_count),
                self.edges(axis, threads),
                _most_sweeps(reg, only_rows) if pace == ACCELERATED else pace,
                _MOST_VISITS if only_rows else 1,
                self.moves == "offsets",
                bool(np.isinf(losses.bounds).any()),
            )
            sides.append(side)
            stages.append(self._stages(side, count))
        work = jit.direct(observed.work, self.dtype)
        return [
            functools.partial(work, tuple(sides), pair, cells.new_desk(self.rank, self.dtype))
            for pair in zip(*stages, strict=True)
        ]

    def _stages(self, side: observed.Side, count: int) -> list[observed.Stage]:
        """One for each worker, with the staged points in common."""
        size = len(side.vectors) * (side.penalty.reg.scope == COMPONENT and not side.held)
        points = np.zeros((2, size, self.rank), self.dtype)
        totals = np.zeros((len(side.edges) - 1, self.rank + 2))
        stages = [
            observed.Stage(
                points, totals, np.empty((self.rank, size), self.dtype), np.empty(size), 0
            )
            for _ in range(count)
        ]
        if not size:
            return stages
        desk = cells.new_desk(self.rank, self.dtype)
        example: Any = side, stages[0], desk, Rule(), jit.SOME_GENERATOR, side.edges
        finish = jit.address(observed.finish, numba.float64(*map(numba.typeof, example)))
        return [stage._replace(finish=finish) for stage in stages]


def _most_sweeps(reg: Regularizer, only_rows: bool) -> int:
    """After one read of a vector's cells."""
    if reg._scope == VERTEX:  # one sweep is exact, and a second confirms it
        return 2
    if only_rows:  # the other factor is held, so the exact answer is wanted
        return 100
    return 8 if reg._scope == ENTRY else 20


def _ridge_of(reg: Regularizer) -> float:
    """mu, if reg is a ridge and nothing else; otherwise -1."""
    if not isinstance(reg, prox._Convex):
        return -1.0
    lam, mu, lower, upper = reg._parameters.tolist()
    return mu if lam == 0 and (lower, upper) == (-math.inf, math.inf) else -1.0


def _gram(F: Array, weights: Array) -> Array:
    """F diag(weights) F^T in float64, without a copy of F."""
    total, weights = np.zeros((len(F), len(F))), np.broadcast_to(weights, F.shape[1])
    for start in range(0, F.shape[1], 2**12):
        piece = F[:, start : start + 2**12].astype(float)
        total += (piece * weights[start : start + 2**12]) @ piece.T
    return total
