"""Setting up tile_loop.py on some counts: for a fit, for its loss, and for new rows."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from sapalm_lib.prox.base import Regularizer
from sapalm_lib.solver.state import SharedState
from sapalm_lib.solver.threads import Kernel, ThreadWorkers
from sapalm_lib.solver.workers import Watcher
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.divergence import pulls, tile_loop, update
from sapalm_lib.tuned.divergence.counts import Counts
from sapalm_lib.tuned.divergence.terms import CHUNK, Cells, TermBuffers
from sapalm_lib.tuned.divergence.tile_loop import CountSide, Method
from sapalm_lib.tuned.divergence.update import BoxedPenalty
from sapalm_lib.tuned.factors.overshoot import ROUNDED_UNTIL
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array, read_only
from sapalm_lib.utils.buffers import aligned
from sapalm_lib.utils.emitter import padded

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_USUAL_UPDATES = 100  # of a vector whose other factor is held
_VECTOR_COST = 10  # cells take as long as the rest of a vector's update


class DivergenceKernels:
    """Their factors have a row for each vector, which zeros fill up to whole SIMD vectors."""

    def __init__(self, counts: Counts, beta: float, rank: int) -> None:
        self._counts = counts
        self._beta = beta
        self._rank = rank
        self._dtype = counts.dtype
        self.width = padded(rank, counts.dtype.itemsize)
        self.unit = float(counts.sample.mean()) if len(counts.sample) else 1.0
        if abs(math.log10(self.unit)) * max(abs(beta), abs(beta - 1)) > 200:
            raise ValueError(f"Cells of {self.unit:.0e} overflow at beta = {beta:g}. Rescale them.")
        self._worth = self.unit ** (beta - 1)
        # A cell takes a dot, a division and a sum. Any other power takes far longer.
        self._cell_cost = 4.0 * self.width + (24 if beta in (0, 1) else 200)
        # The exponent with which no update raises the loss (Fevotte and Idier, 2011).
        self.safe_exponent = 1 / max(2 - beta, 1, beta - 1)
        self._loads: dict[int, Array] = {}

    def load(self, axis: int) -> Array:
        """The multiply-adds of a pass over this factor, before each of its vectors and in all."""
        if axis in self._loads:
            return self._loads[axis]
        counts = self._counts
        positive, exceptions = counts.along(axis)
        is_dense_pass = self._beta != 1 and counts.has_zeros and counts.usual
        each = _VECTOR_COST + (counts.shape[1 - axis] if is_dense_pass else 0)
        cells = positive.indptr + exceptions.indptr + each * np.arange(counts.shape[axis] + 1)
        self._loads[axis] = self._cell_cost * cells
        return self._loads[axis]

    def edges(self, axis: int, tiles: int, passes: int = 1) -> Array:
        """Of at least so many tiles, which are short enough for Ctrl-C."""
        load = self.load(axis)
        tiles = max(tiles, math.ceil(passes * load[-1] / parallel.MOST_WORK))
        return parallel.equal_shares(load, tiles) if tiles > 1 else np.array([0, len(load) - 1])

    def as_vectors(self, F: Array) -> Array:
        """A rank x size factor, as the kernels take it."""
        vectors = aligned((F.shape[1], self.width), self._dtype)
        vectors[:, : self._rank] = F.T
        return vectors

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        """For factors as the kernels take them."""
        cells = self._cells(0, Y)
        other_sum = Y.sum(axis=0, dtype=np.float64)
        edges = self.edges(0, min(int(self.load(0)[-1] / 2e6) + 1, 64))
        kernel = jit.direct(update.loss_of_vectors)

        def job(tile: int, _: int) -> float:
            return float(kernel(cells, X, edges[tile], edges[tile + 1], self._buffers(other_sum)))

        total = sum(parallel.over_ranges(job, len(edges) - 1, 1, threads))
        return max(total * self._worth * self.unit, 0.0)

    def solve_rows(self, Y: Array, reg: Regularizer) -> Array:
        """rows x rank: the best X for a rank x columns Y, each row's vector on its own."""
        cells = self._cells(0, self.as_vectors(Y))
        other_sum = cells.other.sum(axis=0, dtype=np.float64)
        X = aligned((self._counts.shape[0], self.width), self._dtype)
        largest = math.sqrt(np.finfo(self._dtype).max) * min(self.unit, 1)  # Y may have shrunk
        alike = self._counts.margin(0) / (other_sum.sum() or 1)
        X[:, : self._rank] = np.minimum(alike, largest)[:, None]
        count = parallel.allowed_count(_USUAL_UPDATES * self.load(0)[-1] / 10)
        edges = self.edges(0, 8 * count - 7, _USUAL_UPDATES)
        how = self._penalty(reg), self.safe_exponent
        kernel = jit.direct(update.solve_vectors)

        def job(tile: int, _: int) -> None:
            trend = np.empty((1, self.width), self._dtype)
            own, pull = self._buffers(other_sum), self._pull(cells.other)
            kernel(cells, X, edges[tile], edges[tile + 1], *how, trend, own, int(pull))

        parallel.over_ranges(job, len(edges) - 1, 1, count)
        return X[:, : self._rank].copy()

    def sides(
        self,
        factors: list[Array],
        trends: list[Array],
        regs: Sequence[Regularizer],
        tiles: int,
        moves: bool,
        may_round: bool,
    ) -> tuple[CountSide, ...]:
        """For a fit."""
        sides = []
        for axis in 0, 1:
            cells = self._cells(axis, factors[1 - axis])
            edges = self.edges(axis, tiles)
            sums = np.empty((len(edges) - 1, self.width))
            penalty = self._penalty(regs[axis])
            vectors = factors[axis] if moves else factors[axis].copy()
            rounded = aligned((len(vectors) * may_round, padded(self._rank, 4)), _SINGLE)
            sides.append(CountSide(cells, vectors, trends[axis], penalty, edges, sums, rounded))
        return tuple(sides)

    def method(self, exponent: float, moves: bool) -> Method:
        """Without momentum, until that is set."""
        return Method(np.zeros(2), exponent, self._worth, moves)

    def for_workers(self, sides: tuple[CountSide, ...], method: Method, count: int) -> list[Kernel]:
        """So many kernels."""
        work = jit.direct(tile_loop.work)
        spaces = [self._buffers(aligned((self.width,), np.dtype(float))) for _ in range(count)]
        loss = jit.direct(update.loss_of_vectors)
        loss(sides[0].cells, sides[0].vectors, 0, 0, spaces[0])  # compile, off the clock
        return [functools.partial(work, self._with_pulls(sides), method, own) for own in spaces]

    def _with_pulls(self, sides: tuple[CountSide, ...]) -> tuple[CountSide, ...]:
        """For one worker."""
        return tuple(
            side._replace(
                pull=self._pull(side.cells.other),
                rounded_pull=self._pull(other.rounded) if len(other.rounded) else 0,
            )
            for side, other in zip(sides, sides[::-1], strict=True)
        )

    def _pull(self, other: Array) -> int:
        is_plain_kl = self._beta == 1 and self._counts.usual
        return pulls.bound_pull(other, self._dtype, self.unit) if is_plain_kl else 0

    def _cells(self, axis: int, other: Array) -> Cells:
        counts = self._counts
        # The steepest power of the floor must leave room for a sum of such terms.
        floor = pulls.floor_for(self._dtype) ** self.safe_exponent
        everyone = read_only(np.arange(len(other) if self._beta != 1 else 0, dtype=np.int32))
        sizes = float(self._beta), self.unit, floor
        return Cells(*counts.along(axis), counts.usual, counts.has_zeros, other, everyone, *sizes)

    def _penalty(self, reg: Regularizer) -> BoxedPenalty:
        lam, mu, lower, upper = reg.parameter_table(1)[0].tolist()
        if self._dtype == np.float32:  # the nearest bounds that it can hold
            lower, upper = reg.project(np.array([lower, upper], np.float32)).tolist()
        return BoxedPenalty(lam / self._worth, mu / self._worth, lower, upper, self._rank)

    def _buffers(self, other_sum: Array) -> TermBuffers:
        points, own_pulls, pushes = aligned((3, update.BATCH, self.width), self._dtype)
        rows = aligned((3, self.width), self._dtype)
        u, terms = aligned((2, CHUNK), self._dtype)
        steps = aligned((4, update.BATCH, self.width), _DOUBLE)
        tile_sum = aligned((self.width,), _DOUBLE)
        return TermBuffers(
            points, own_pulls, pushes, steps, rows[0], rows[1:], other_sum, tile_sum, u, terms
        )


class DivergenceWorkers(ThreadWorkers):
    """They add up each tile before they begin, since x may have been edited."""

    def __init__(
        self,
        sides: tuple[CountSide, ...],
        momentum: Array,
        trends: Array,
        shared: SharedState,
        kernels: list[Kernel],
        rngs: Sequence[np.random.Generator],
    ) -> None:
        self._sides = sides
        self.momentum = momentum  # as in Method
        self.trends = trends  # laid out like x
        super().__init__(shared, kernels, rngs)

    def work(self, until: int, rule: StepRule, watcher: Watcher, deadline: float) -> None:
        for side in self._sides:
            tile_loop.sum_tiles(side.tile_sums, side.vectors, side.edges)
            if self.shared.hook_state[ROUNDED_UNTIL]:
                self._round(side)
        super().work(until, rule, watcher, deadline)

    def _round(self, side: CountSide) -> None:
        """Unless the scale is split so unevenly between the factors that float32 cannot hold it."""
        vectors = side.vectors[:, : side.penalty.rank]
        largest = vectors.max(axis=0)
        if ((largest == 0) | ((largest > 1e-12) & (largest < 1e12))).all():
            side.rounded[:, : side.penalty.rank] = vectors
        else:
            self.shared.hook_state[ROUNDED_UNTIL] = 0
