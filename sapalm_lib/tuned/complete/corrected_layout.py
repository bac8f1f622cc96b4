"""The layout of least squares on a filled matrix, with a list of exceptions and any offsets."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sapalm_lib.inputs import compressed, triples
from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.noise import Minibatch
from sapalm_lib.prox.base import COMPONENT
from sapalm_lib.results.decoding import ColumnLosses, Offsets, predictions
from sapalm_lib.solver.state import SharedState, new_shared_state
from sapalm_lib.solver.threads import ThreadWorkers
from sapalm_lib.solver.workers import Mode, Plan, Workers
from sapalm_lib.tuned.complete import corrections
from sapalm_lib.tuned.complete import offsets as tile_offsets
from sapalm_lib.tuned.complete.corrections import Corrections
from sapalm_lib.tuned.complete.sweeps import TileBuffers
from sapalm_lib.tuned.complete.tile_kernels import TileKernels, Tiling
from sapalm_lib.tuned.complete.tile_update import SOME_TASK, Side
from sapalm_lib.tuned.factors import starts
from sapalm_lib.tuned.factors.acceleration import overshoots
from sapalm_lib.tuned.factors.layout import tile_blocks, widest
from sapalm_lib.tuned.factors.matrices import filled_matrix
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import SQUARED, Model
from sapalm_lib.tuned.factors.refinement import ComponentMoves
from sapalm_lib.tuned.factors.svd import Triplets, leading_singular
from sapalm_lib.tuned.factors.tiles import OUTCOME
from sapalm_lib.tuned.observed import parabola
from sapalm_lib.tuned.observed.offset_layout import Held, OffsetLayout
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array, Sparse
from sapalm_lib.utils.buffers import scratch
from sapalm_lib.utils.lazy import cached_property


class Lists(NamedTuple):
    """What each vector of one factor has to correct, and how it does."""

    cells: Compressed  # with what their weights add to the usual one
    ways: Array


class _Less:
    """A matrix less a sparse one, for its SVD."""

    def __init__(self, matrix: Matrix, cells: Sparse) -> None:
        self._matrix = matrix
        self._cells = cells
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.norm, self.typical_size = matrix.norm, matrix.typical_size

    def multiply(self, F: Array, axis: int, threads: int) -> Array:
        cells = self._cells if axis else self._cells.T
        return np.asarray(self._matrix.multiply(F, axis, threads) - F @ cells)


class CorrectedLayout(OffsetLayout):
    """For corrections.py. x holds the rows of X and then those of Y.

    With offsets, X is followed by b and ones, and Y by ones and c.
    """

    shares_reads = True

    def __init__(self, data: Data, model: Model) -> None:
        filled, centred = data.filled, data.centred
        assert filled is not None
        unshifted = self._unshifted = filled_matrix(data)
        unshifted.check_size()
        self.filled = filled
        self.model = model
        self.shape = unshifted.shape
        self._row_count = model.rank + 2 * model.offsets
        number = unshifted.dtype.type  # so that the matrix and the lists lose the same shift
        self._centres = filled.means.astype(number) if centred else np.zeros(self.shape[1], number)
        self._losses = ColumnLosses([SQUARED], self.shape[1])

        exceptions = filled.exceptions
        excess = exceptions.weights - exceptions.weights.dtype.type(filled.weight)
        self._exceptions = self._centred(exceptions._replace(weights=excess))
        self.mean = float(number(self._weighted_mean())) if model.offsets else 0.0
        is_shifted = centred or model.offsets
        self.matrix = unshifted.minus(self._centres + self.mean) if is_shifted else unshifted
        self.dtype = self.matrix.dtype

        self.curvature = float(exceptions.weights.max(initial=filled.weight))
        self.share_observed = 1 - filled.holes / math.prod(self.shape)
        self.is_weighted = filled.weight != 1 or len(excess) > filled.holes
        heavier = np.maximum(excess, 0)
        values = self._exceptions.values - self.mean
        added = float(np.einsum("i,i,i", heavier, values, values, dtype=float))
        self.spread = math.sqrt(filled.weight * self.matrix.spread**2 + added)
        self.norm = math.sqrt(filled.weight * self.matrix.norm**2 + added) or abs(self.mean)
        self.work = 2.0 * self._row_count * self.matrix.cost + 2 * len(excess) * self.cell_cost

    def _centred(self, cells: Triples) -> Triples:
        return cells.minus(self._centres) if self._centres.any() else cells

    def _weighted_mean(self) -> float:
        """Of the observed cells."""
        weight, cells = self.filled.weight, self._exceptions
        rows, columns = self.shape
        total = weight * rows * (self._unshifted.means - self._centres).sum()
        total += np.einsum("i,i", cells.weights, cells.values, dtype=float)
        return float(total / (weight * rows * columns + cells.weights.sum(dtype=float)))

    # The flat vector.

    def _rows(self, x: Array) -> tuple[Array, Array]:
        cut = self._row_count * self.shape[0]
        return x[:cut].reshape(self._row_count, -1), x[cut:].reshape(self._row_count, -1)

    def factors(self, x: Array) -> tuple[Array, Array]:
        X, Y = (rows[: self.model.rank] for rows in self._rows(x))
        return X, Y

    def offset_parts(self, x: Array) -> list[Array]:
        return [
            rows[self.model.rank + axis] if self.offset_ridges[axis] < math.inf else x[:0]
            for axis, rows in enumerate(self._rows(x))
        ]

    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        x = np.zeros(self._row_count * sum(self.shape), self.dtype)
        self.fill(x, X, Y, offsets or self._first_offsets())
        if self.model.offsets:
            of_x, of_y = self._rows(x)
            of_x[-1] = of_y[-2] = 1
        return x

    def _first_offsets(self) -> Offsets | None:
        """The columns' means, if they are so far apart that the factors would take them on."""
        means = self.filled.means - self._centres
        if not (self.model.offsets and means.std() > 2 * self.filled_matrix().typical_size):
            return None
        return Offsets(0.0, np.zeros(1), means)

    # The objective.

    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        whole = X, Y
        if offsets is not None:
            columns = offsets.columns + (offsets.mean - self.mean)
            whole = (
                np.vstack([X, offsets.rows, np.ones_like(X[0])]),
                np.vstack([Y, np.ones_like(Y[0]), columns]),
            )
        loss = self.filled.weight * self.matrix.loss(*whole, threads)
        if len(self._exceptions.values):
            loss += self.loss_of_cells(self._by_rows, self._losses, X, Y, offsets, threads)
        return max(loss, 0.0) + self.offset_penalty(offsets)

    def largest_to_explain(self) -> float:
        if not self.filled.holes:
            return math.inf
        low, high = float(self.filled.A.min()), float(self.filled.A.max())
        has_levels = self.matrix is not self._unshifted
        return high - low if has_levels and low < high else max(high, -low)

    # Starts.

    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        if name == "random":
            factors = starts.random(self.shape, self.matrix.typical_size, self.model, rng)
        else:
            factors = self._from_svd(rng, threads)
        for axis, factor in enumerate(factors):  # no cell would ever move these
            factor[:, self._hole_counts(axis) == self.shape[1 - axis]] = 0
        return factors

    def _from_svd(self, rng: np.random.Generator, threads: int) -> list[Array]:
        matrix, model = self.filled_matrix(), self.model
        triplets = leading_singular(matrix, model.rank, rng, threads)
        X, Y = starts.from_triplets(
            triplets, self.shape, matrix.typical_size, self.dtype, model, rng
        )
        sound = self._sound_components(matrix, triplets.values)
        if sound == model.rank:
            return [X, Y]
        x = self.pack(X, Y, None)
        self.project(x)
        return list(self.factors(ComponentMoves(self, rng, threads).grown(x, sound)))

    def _sound_components(self, matrix: Matrix, values: Array) -> int:
        """How many singular pairs to trust.

        Filling holes with means acts as noise. If that is most of the noise, it can hide weak
        components that the data do have, and a fit that starts on it may never leave it.
        """
        if not self.filled.holes or len(values) < self.model.rank:
            return self.model.rank
        from_holes = (1 - self.share_observed) * matrix.centred_norm**2
        if matrix.norm**2 - np.square(values).sum() > 2 * from_holes:
            return self.model.rank
        share_of_largest = max(sum(n**-0.5 for n in self.shape) ** 2, 3 / self.filled.holes)
        return max(int((values**2 > 4 * share_of_largest * from_holes).sum()), 1)

    def filled_matrix(self) -> Matrix:
        if self.model.offsets:  # which take the columns' levels on
            return self._unshifted.minus(self.filled.means)
        return self.matrix

    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        X, Y = (rows.astype(np.float64) for rows in self._rows(x))
        holes = self._exceptions.subset(self.filled.exceptions.weights == 0)
        misfits = holes.values - self.mean - predictions(X, Y, None, holes.rows, holes.columns)
        in_holes = scipy.sparse.csr_array((misfits, (holes.rows, holes.columns)), self.shape)
        return leading_singular(_Less(self.matrix, in_holes), count, rng, threads, minus=(X, Y))

    # The kernel.

    @property
    def numbers_per_vector(self) -> int:
        return super().numbers_per_vector + 32 * self.model.offsets

    def rounded_squares(self, plan: Plan) -> float:
        may_round = overshoots(self, plan) and self.matrix.rounded
        return self.filled.weight * self.matrix.moments.squares if may_round else 0.0

    def workers(self, x: Array, plan: Plan) -> Workers:
        rank = self.model.rank
        edges = [self.matrix.edges(axis, rank, plan.threads) for axis in (0, 1)]
        gathers = len(self._exceptions.values) > 0
        samples = isinstance(plan.noise, Minibatch)
        may_round = bool(self.rounded_squares(plan))
        tiling = Tiling(edges, plan.mode, None, gathers, samples, may_round=may_round)
        tiles = TileKernels(self.matrix, self.model, self._rows(x), tiling, len(plan.rngs))
        shared = new_shared_state(x, tile_blocks(self, edges, plan), plan.schedule, self.scale)
        lists = [self._lists_for(axis, plan.mode) for axis in (0, 1)]
        vectors = [np.empty((size, rank), self.dtype) for size in self.shape]
        totals = [np.zeros((len(starts) - 1, 2)) for starts in edges]

        def correcting(worker: int, axis: int, side: Side, buffers: TileBuffers) -> Side:
            own = self._corrections(shared, axis, side, lists[axis], vectors[axis], plan)
            example = side, side.rows, buffers, 0, SOME_TASK, shared, jit.SOME_GENERATOR
            correct = jit.bound(corrections.correct_and_update, OUTCOME, own, *example)
            return side._replace(instead=correct, totals=totals[axis])

        return ThreadWorkers(shared, tiles.kernels(correcting), plan.rngs)

    def _corrections(
        self, shared: SharedState, axis: int, side: Side, lists: Lists, vectors: Array, plan: Plan
    ) -> Corrections:
        """One worker's."""
        losses = parabola.loss_handles(self._losses, self.mean)
        other_offsets = self.offset_parts(shared.x)[1 - axis]
        gathered = side.snapshot.summaries.gathered
        view = parabola.View(lists.cells, losses, axis == 0, gathered, other_offsets)
        alone = self.vector_side(shared.x, axis, vectors, view, side.edges, plan)
        if alone.most_sweeps:  # as many as the tile's, which are in proportion to its read
            alone = alone._replace(most_sweeps=side.most_sweeps)
        buffers = self.vector_buffers([alone])
        is_joint = self.model.regs[axis].scope == COMPONENT
        has_offsets = len(alone.offsets) > 0
        of_offsets = tile_offsets.TileOffsets(
            row=self.model.rank + axis,
            ridge=alone.penalty.offset_ridge,
            follow=has_offsets and plan.mode is Mode.ACCELERATED and not is_joint,
            gradients=scratch(self._row_count, widest(side.edges), self.dtype),
            went_alone=np.zeros(widest(side.edges), bool),
        )
        return Corrections(
            weight=self.filled.weight,
            ways=lists.ways,
            side=alone,
            own_side=alone._replace(data=view._replace(other=side.snapshot.gathered)),
            buffers=buffers,
            offsets=of_offsets,
            is_joint=is_joint,
        )

    def _lists_for(self, axis: int, mode: Mode) -> Lists:
        """Filling the holes is no step of the paper's, so only an accelerated fit does it.

        It shortens the step, and under a nonconvex regularizer a shorter step can get stuck.
        """
        lists, reg = self._lists[axis], self.model.regs[axis]
        may_fill = mode is Mode.ACCELERATED and reg.is_convex
        if self.held is Held.FACTORS:
            goes_alone = np.ones(self.shape[axis], bool)
        elif not may_fill and reg.scope != COMPONENT:
            goes_alone = np.diff(lists.cells.indptr) > 0
        else:
            return lists
        return lists._replace(ways=np.maximum(lists.ways, goes_alone * np.int8(corrections.ALONE)))

    @cached_property
    def _lists(self) -> list[Lists]:
        return [self._make_lists(axis) for axis in (0, 1)]

    def _make_lists(self, axis: int) -> Lists:
        cells = self._exceptions
        size, depth = self.shape[axis], self.shape[1 - axis]
        own = cells.rows if axis == 0 else cells.columns
        ways = np.full(size, corrections.IN_TILE, np.int8)
        if self.model.regs[axis].scope != COMPONENT:  # whose vectors cannot move alone
            counts = np.bincount(own, minlength=size)
            # Among so many random vectors, the most that these cells hold of any direction.
            lost = (np.sqrt(counts) + math.sqrt(self.model.rank)) ** 2 / depth
            ways[(counts > 0) & (lost > corrections.MOST_LOST)] = corrections.ALONE
            ways[own[cells.weights > 0]] = corrections.ALONE
            ways[2 * counts > depth] = corrections.FROM_OWN_CELLS
        listed = np.flatnonzero(ways == corrections.FROM_OWN_CELLS)
        if not len(listed):
            return Lists(self._by_rows if axis == 0 else self._compressed(cells, 1), ways)
        others = cells.subset(ways[own] != corrections.FROM_OWN_CELLS)
        observed = self._centred(self.filled.observed_cells(axis, listed))
        return Lists(self._compressed(triples.joined(others, observed), axis), ways)

    @cached_property
    def _by_rows(self) -> Compressed:
        return self._compressed(self._exceptions, 0)

    def _compressed(self, cells: Triples, axis: int) -> Compressed:
        values, weights = (part.astype(self.dtype, copy=False) for part in cells[3:5])
        return compressed.by_axis(cells._replace(values=values, weights=weights), axis)

    def _hole_counts(self, axis: int) -> Array:
        cells = self.filled.exceptions
        own = cells.rows if axis == 0 else cells.columns
        return np.bincount(own[cells.weights == 0], minlength=self.shape[axis])
