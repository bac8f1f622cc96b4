"""A layout puts a model's factors into the flat vector x, scores it, and sets up a kernel on it."""

import math
from abc import ABC, abstractmethod

import numpy as np

from sapalm_lib.prox.base import COMPONENT, ENTRY
from sapalm_lib.results.decoding import ColumnLosses, Offsets
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.control import Control
from sapalm_lib.solver.state import Blocks
from sapalm_lib.solver.workers import Mode, Plan, Workers
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.factors.svd import Triplets
from sapalm_lib.utils import memory
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.emitter import padded
from sapalm_lib.utils.waiting import TIME_SLICES


class Layout(ABC):
    """There is one for each kernel. choice.py picks among them."""

    model: Model
    shape: tuple[int, int]  # the columns of X, and of Y
    dtype: np.dtype
    work: float  # about how many multiply-adds an epoch takes
    spread: float  # the size of what there is to explain, as the root of twice a loss
    norm: float  # the same, with the means left in
    curvature = 1.0  # about the largest second derivative of a cell's weighted loss
    shares_reads = False  # whether workers save much by reading a factor that nobody writes
    is_multiplicative = False  # whether its updates are; they neither overshoot nor end at zero
    improves_svd = False  # whether the start of an accelerated fit is "svd", but quicker or better
    decoder: ColumnLosses | None = None  # unless every prediction stands for itself

    @abstractmethod
    def factors(self, x: Array) -> tuple[Array, Array]:
        """X and Y, as views."""

    def offsets(self, x: Array) -> Offsets | None:
        """The offsets, if there are any."""
        return None

    @abstractmethod
    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        """A new x."""

    @abstractmethod
    def workers(self, x: Array, plan: Plan) -> Workers:
        """Workers that update x in place."""

    def control(self, run: Run, plan: Plan) -> Control | None:
        """If those workers need one of their own kind."""
        return None

    @abstractmethod
    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        """The objective without the regularizers, but with any ridge on the offsets."""

    def penalty(self, X: Array, Y: Array) -> float:
        """What both regularizers add to it."""
        reg_x, reg_y = self.model.regs
        return reg_x.evaluate(X) + reg_y.evaluate(Y)

    @abstractmethod
    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        """X and Y for "svd" or "random", or for whichever suits an accelerated fit."""

    @abstractmethod
    def filled_matrix(self) -> Matrix:
        """A matrix with every cell, whose SVD is close to a fit."""

    @abstractmethod
    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        """The leading triplets of what x leaves unexplained."""

    def rounded_squares(self, plan: Plan) -> float:
        """If those workers can make products in float32, the sum of the cells' squares; or 0."""
        return 0.0

    def best_offsets(self, X: Array, Y: Array, threads: int) -> Offsets | None:
        """Those that suit these factors best, if the model has any."""
        return None

    def rebalance(self, x: Array, allowance: float) -> float | None:
        """Lower the penalty and keep the predictions, for about so much work. Returns by how much.

        None leaves it to the rescaling of single components.
        """
        return None

    def largest_to_explain(self) -> float:
        """What X.T @ Y must reach in the observed cells; inf if no other cell could go wild."""
        return math.inf

    def details(self) -> dict[str, object]:
        """What it adds to a problem's summary."""
        return {}

    @property
    def numbers_per_vector(self) -> int:
        """The most that a fit holds. Over stored cells, it has padded copies of a factor too."""
        return memory.COPIES * self.model.rank + 4 * padded(self.model.rank, self.dtype.itemsize)

    @property
    def basis_work(self) -> float:
        """About how many multiply-adds it takes to find another basis for the components."""
        rank = self.model.rank
        return 4.0 * rank**2 * (sum(self.shape) + 20 * rank)

    @property
    def scale(self) -> float:
        """What stationarity is measured against.

        A large mean must not pass for progress. The floor keeps the measure above rounding.
        """
        floor = 1e-2 if self.dtype == np.float32 else 1e-4
        return max(self.spread, floor * self.norm) or 1.0

    def value(self, x: Array, threads: int) -> float:
        """The objective."""
        X, Y = self.factors(x)
        return self.loss(X, Y, self.offsets(x), threads) + self.penalty(X, Y)

    def project(self, x: Array) -> None:
        """Move x to the nearest point that meets the constraints."""
        for factor, reg in zip(self.factors(x), self.model.regs, strict=True):
            factor[:] = reg.project(factor)

    def repair(self, x: Array) -> None:
        """The same, if a vector that was caught half written could break them."""
        if any(reg.scope != ENTRY for reg in self.model.regs):
            self.project(x)


def tile_blocks(layout: Layout, edges: list[Array], plan: Plan, short: int | None = None) -> Blocks:
    """The tiles of X and then those of Y, from where each starts.

    The factor along the short axis has a block for each tile of the other.
    """
    tiles = [len(edges[1 - axis if axis == short else axis]) - 1 for axis in (0, 1)]
    joint = [reg.scope == COMPONENT or axis == short for axis, reg in enumerate(layout.model.regs)]

    def lag_behind(axis: int) -> int:
        """How many tiles of this factor may be unfinished when a worker reads it."""
        # Overshoot from a read that is even a little stale corrects one error twice, and that can
        # cost several times the epochs.
        if any(joint) or layout.shares_reads or plan.mode is Mode.ACCELERATED:
            return 0
        return max(tiles[axis] // 8, 1)

    few_epochs = TIME_SLICES + int(layout.work / 2000)  # in microseconds
    return Blocks(
        groups=np.array([0, tiles[0], sum(tiles)], np.int64),
        can_be_stale=plan.schedule != "synchronous",
        most_workers=max(tiles),
        lags=np.array([lag_behind(1), lag_behind(0)], np.int64),
        patience=0 if plan.mode is Mode.MEASURE else few_epochs,
        joint=np.array(joint),
    )


def widest(edges: Array) -> int:
    """The size of the largest tile."""
    return int((edges[1:] - edges[:-1]).max())
