"""What the layouts share whose models can have missing cells, weights and offsets."""

import copy
import enum
import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.prox.base import COMPONENT, ENTRY, NOT_A_RIDGE
from sapalm_lib.prox.on_entries import NO_PENALTY
from sapalm_lib.results.decoding import ColumnLosses, Offsets
from sapalm_lib.solver.state import DESCENT
from sapalm_lib.solver.workers import Mode, Plan, run_epochs
from sapalm_lib.steps import ADAPTIVE, StepRule
from sapalm_lib.tuned.factors import ridges
from sapalm_lib.tuned.factors.layout import Layout, widest
from sapalm_lib.tuned.observed import parabola
from sapalm_lib.tuned.observed.accelerated_update import improve_vector
from sapalm_lib.tuned.observed.plain_update import VectorPenalty, VectorSide, update_vector
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import PAIR
from sapalm_lib.utils.lazy import cached_property

_MOST_OFFSET_RIDGE = 5.0  # by default: as if each row and column had five more cells, at the mean
_MOST_VISITS = 300  # updates of each row when Y is held, since the exact answer is then wanted
_MANY_CELLS = 50  # in a row or a column
# The highest ranks at which it pays to form a vector's Hessian: to eliminate, and to sweep.
_MOST_ELIMINATED = 16
_MOST_SWEPT = 80


class Held(enum.Enum):
    """What stays as it is."""

    NOTHING = enum.auto()
    FACTORS = enum.auto()  # so only the offsets move
    COLUMNS = enum.auto()  # Y and its offsets, so only the rows move


class OffsetLayout(Layout):
    """Some or all of its vectors are updated one by one, by vector_loop.py."""

    held = Held.NOTHING
    mean: float  # the global offset
    share_observed: float
    is_weighted: bool
    backtracks = False  # whether some loss has no Lipschitz bound

    @cached_property
    def offset_ridges(self) -> tuple[float, float]:
        """For the rows and the columns. inf leaves that side without offsets."""
        if not self.model.offsets:
            return math.inf, math.inf
        return self.model.offset_ridge or (self.usual_ridge(0), self.usual_ridge(1))

    def usual_ridge(self, axis: int) -> float:
        """On one side's offsets: twice what its regularizer charges for an entry of 1."""
        reg = self.model.regs[axis]
        ridge = 2 * reg.evaluate(np.ones(1)) if reg.scope == ENTRY else 0.0
        if ridge == math.inf:
            return 0.0
        return min(float(self.penalty_weights(axis).mean() * ridge), _MOST_OFFSET_RIDGE)

    def penalty_weights(self, axis: int) -> Array:
        """For each vector, or one for all."""
        return np.ones(1)

    def offset_penalty(self, offsets: Offsets | None) -> float:
        """What their ridges add to the objective."""
        if offsets is None:
            return 0.0
        squares = [float(np.square(side, dtype=float).sum()) for side in offsets[1:]]
        return sum(0.5 * r * s for r, s in zip(self.offset_ridges, squares, strict=True) if s)

    @abstractmethod
    def offset_parts(self, x: Array) -> list[Array]:
        """The offsets of the rows and of the columns, as views. A side without any is empty."""

    def offsets(self, x: Array) -> Offsets | None:
        if not self.model.offsets:
            return None
        rows, columns = (
            part if part.size else np.zeros(size, x.dtype)
            for part, size in zip(self.offset_parts(x), self.shape, strict=True)
        )
        return Offsets(self.mean, rows, columns)

    def fill(self, x: Array, X: Array, Y: Array, offsets: Offsets | None) -> None:
        """Put these into x. The offsets may have another mean."""
        for factor, given in zip(self.factors(x), (X, Y), strict=True):
            factor[:] = given
        own = self.offsets(x)
        if own is not None and offsets is not None:
            own.rows[:] = offsets.rows
            own.columns[:] = offsets.columns.astype(float) + (offsets.mean - self.mean)

    def best_offsets(self, X: Array, Y: Array, threads: int) -> Offsets | None:
        if not self.model.offsets:
            return None
        layout = copy.copy(self)
        layout.held = Held.FACTORS
        layout.offset_ridges = self.offset_ridges  # whose defaults come from the regularizers
        layout.model = self.model._replace(regs=(NO_PENALTY, NO_PENALTY))
        x = self.pack(X, Y, None)
        for _ in range(200):
            measures = run_epochs(layout.workers, x, StepRule(), Mode.ACCELERATED, threads)
            descent = measures[DESCENT].sum() + ridges.trade(self.offsets(x), self.offset_ridges)
            if not descent > 1e-13 * self.scale**2:
                break
        return self.offsets(x)

    def rebalance(self, x: Array, allowance: float) -> float | None:
        descent = ridges.trade(self.offsets(x), self.offset_ridges)
        mus = [reg.ridge for reg in self.model.regs]
        if min(mus) <= 0:  # the rescaling of single components knows nothing of counts
            return descent if self.model.scale_by_count else None
        factors = self.factors(x)
        weights = [self.penalty_weights(axis) for axis in (0, 1)]
        if self.basis_work > allowance:
            return descent + ridges.change_scales(factors, mus, weights)
        # Updates move a mean between a factor and the offsets slowly where cells outweigh ridges.
        if self.share_observed * max(self.shape) >= _MANY_CELLS:
            for axis, other in (0, 1), (1, 0):
                offsets, ridge = self.offset_parts(x)[other], self.offset_ridges[other]
                on_own = mus[axis] * weights[axis]
                descent += ridges.recentre(factors[axis], factors[other], offsets, on_own, ridge)
            descent += ridges.trade(self.offsets(x), self.offset_ridges)
        return descent + ridges.change_basis(factors, mus, weights)

    def details(self) -> dict[str, object]:
        return {
            "observed": f"{self.share_observed:.3%}".replace(".000", ""),
            "offset_ridge": str(self.offset_ridges) if self.model.offsets else None,
            "weights": self.is_weighted,
            "scale_by_count": self.model.scale_by_count,
        }

    # Vectors with their own cells.

    @property
    def cell_cost(self) -> float:
        """About how many multiply-adds take as long as a cell's part in an update."""
        return 60 + self.model.rank * self._depth / 4

    @property
    def vector_cost(self) -> float:
        """And as the rest of a vector's update."""
        return 1500 + self.model.rank * self._depth * (10 + self._depth / 8)

    @property
    def _depth(self) -> int:
        """For each component, a Hessian in terms costs as much as a small one that is formed."""
        forms = [self.hessian_form(axis, Mode.ACCELERATED) for axis in (0, 1)]
        return self.model.rank if parabola.FORMED in forms else _MOST_ELIMINATED

    def cut(self, cells: Compressed, wanted: int, passes: float) -> Array:
        """Equal shares of the work, since rows can differ in their cells by a factor of thousands.

        There are as many as wanted unless they would be tiny, and more to look out for Ctrl-C.
        """
        load = self.cell_cost * cells.indptr + self.vector_cost * np.arange(len(cells.indptr))
        tiles = max(min(wanted, load[-1] / 2e5), passes * load[-1] / (parallel.MOST_WORK / 10))
        return parallel.equal_shares(load, math.ceil(tiles))

    def loss_of_cells(
        self,
        by_rows: Compressed,
        losses: ColumnLosses,
        X: Array,
        Y: Array,
        offsets: Offsets | None,
        threads: int,
    ) -> float:
        """The weighted sum over these cells."""
        mean, rows, columns = offsets or (0.0, np.empty(0), np.empty(0))
        Xt, Yt, rows, columns = map(self.for_kernel, (X.T, Y.T, rows, columns))
        view = parabola.View(by_rows, parabola.loss_handles(losses, mean), True, Yt, columns)
        edges = self.cut(by_rows, wanted=1, passes=1 / 4)
        loss = jit.direct(parabola.loss)

        def job(tile: int, _: int) -> float:
            buffers = parabola.new_buffers(self.model.rank, self.dtype)
            return float(loss(view, Xt, rows, int(edges[tile]), int(edges[tile + 1]), buffers))

        return sum(parallel.over_ranges(job, len(edges) - 1, 1, threads))

    def for_kernel(self, array: Array) -> Array:
        """Contiguous, and of the layout's float type."""
        return np.require(array, self.dtype, ["C", "W", "A"])

    def hessian_form(self, axis: int, mode: Mode) -> int:
        """The least that this side's updates need, unless forming it is quicker."""
        if self.held is Held.FACTORS:
            return parabola.ONLY_DIAGONAL
        if self.held is Held.COLUMNS or self.model.regs[axis].scope != ENTRY:
            return parabola.FORMED
        if mode is Mode.MEASURE:
            return parabola.ONLY_DIAGONAL
        eliminates = mode is Mode.ACCELERATED and self.model.regs[axis].ridge != NOT_A_RIDGE
        most = _MOST_ELIMINATED if eliminates else _MOST_SWEPT
        return parabola.FORMED if self.model.rank <= most else parabola.TERMS

    def vector_side(
        self, x: Array, axis: int, vectors: Array, view: parabola.View, edges: Array, plan: Plan
    ) -> VectorSide:
        """For the kernel that updates these vectors, which are its rows."""
        reg, mode = self.model.regs[axis], plan.mode
        buffers = parabola.some_buffers(self.dtype)
        to_rise = view, 0, 0.0, 0.0, parabola.Batch(0, 0, 1.0), buffers
        rise = (
            jit.address_for(parabola.rise_above_tangent, PAIR, *to_rise) if self.backtracks else 0
        )
        penalty = VectorPenalty(
            reg=reg.handle(self.model.rank),
            ridge=reg.ridge,
            offset_ridge=float(self.offset_ridges[axis]),
            by_count=self.model.scale_by_count,
        )
        side = VectorSide(
            vectors=vectors,
            offsets=self.offset_parts(x)[axis],
            data=view,
            penalty=penalty,
            edges=edges,
            form=self.hessian_form(axis, mode),
            moves=mode is not Mode.MEASURE,
            held=self.held is Held.FACTORS,
            bounded=mode is Mode.PLAIN,
            most_sweeps=self._most_sweeps(reg.scope) if mode is Mode.ACCELERATED else 0,
            most_visits=_MOST_VISITS if self.held is Held.COLUMNS else 1,
            rise=rise,
        )
        # A stated step asks for steps, and not for a minimum.
        minimizes = side.most_sweeps and plan.step in (1.0, ADAPTIVE)
        update = improve_vector if minimizes else update_vector
        example = side, 0, buffers, StepRule(), 0.0, jit.SOME_GENERATOR
        return side._replace(update=jit.address_for(update, PAIR, *example))

    def vector_buffers(self, sides: Sequence[VectorSide]) -> parabola.VectorBuffers:
        """One worker's, for these sides."""
        kept = [side.data.cells.indptr for side in sides if side.form == parabola.TERMS]
        return parabola.new_buffers(self.model.rank, self.dtype, max(map(widest, kept), default=0))

    def _most_sweeps(self, scope: int) -> int:
        """After one read of a vector's cells, in an accelerated fit."""
        if self.held is Held.FACTORS or scope == COMPONENT:  # no vector moves by itself
            return 0
        if self.held is Held.COLUMNS:
            return 100
        return 8 if scope == ENTRY else 20
