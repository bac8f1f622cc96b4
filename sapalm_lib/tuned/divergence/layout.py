"""The layout of a nonnegative factorization under the KL loss or another beta divergence."""

import functools
import math

import numpy as np

from sapalm_lib.inputs.triples import refuse_no_cells
from sapalm_lib.losses.base import VALUE, VALUES
from sapalm_lib.losses.divergences import Divergence
from sapalm_lib.prox.on_entries import Convex
from sapalm_lib.results.decoding import Offsets
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.control import Control
from sapalm_lib.solver.state import new_shared_state
from sapalm_lib.solver.workers import Mode, Plan, Workers, run_epochs
from sapalm_lib.steps import ADAPTIVE, PaperStep, StepRule
from sapalm_lib.tuned.divergence import count_starts
from sapalm_lib.tuned.divergence.counts import Counts
from sapalm_lib.tuned.divergence.kernels import DivergenceKernels, DivergenceWorkers
from sapalm_lib.tuned.divergence.momentum import Momentum
from sapalm_lib.tuned.divergence.tile_loop import MOST, MOST_MOMENTUM
from sapalm_lib.tuned.factors.layout import Layout, tile_blocks
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.factors.svd import Triplets
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned

# The local minima of a small table differ by some percent, so there two starts are tried.
_FEW_CELLS = 20_000  # that are positive
_TRIAL_EPOCHS = 40


def divergence_of(model: Model) -> Divergence | None:
    """The model's loss, if it is one. Refuses what multiplicative updates cannot do."""
    loss = next((loss for loss in model.losses if isinstance(loss, Divergence)), None)
    if loss is None:
        return None
    if set(model.losses) != {loss} or model.offsets or model.scale_by_count:
        raise ValueError(
            f"{loss} must be the loss of every column, without offsets or scale_by_count. With "
            "those, use losses.Poisson()."
        )
    for name, reg in zip(("reg_x", "reg_y"), model.regs, strict=True):
        if not isinstance(reg, Convex) or reg.traits.allows_negative:
            raise ValueError(
                f"{loss} needs nonnegative factors. Pass prox.NonNegative(), with or without "
                f"its penalties, or a prox.Box from 0 or above, as {name}."
            )
    return loss


class DivergenceLayout(Layout):
    """For tile_loop.py. x holds the vectors of X, and then those of Y."""

    is_multiplicative = True
    improves_svd = True

    def __init__(self, counts: Counts, loss: Divergence, model: Model) -> None:
        refuse_no_cells(counts.observed)
        counts.matrix.check_size()
        self.counts = counts
        self.model = model
        self.shape = counts.shape
        self.dtype = counts.dtype
        self.shares_reads = counts.has_subtracted_holes  # whose sums must match what is read
        self._beta = loss.beta
        self._kernels = DivergenceKernels(counts, loss.beta, model.rank)
        self.work = float(sum(self._kernels.load(axis)[-1] for axis in (0, 1)))
        self.norm, self.spread = _sizes(counts, loss)
        self._margins = [counts.margin(axis) for axis in (0, 1)]

    @property
    def numbers_per_vector(self) -> int:
        return 11 * self._kernels.width

    def factors(self, x: Array) -> tuple[Array, Array]:
        X, Y = (vectors[:, : self.model.rank].T for vectors in self._vectors(x))
        return X, Y

    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        x = aligned((sum(self.shape) * self._kernels.width,), self.dtype)
        for view, factor in zip(self.factors(x), (X, Y), strict=True):
            view[:] = factor
        return x

    def project(self, x: Array) -> None:
        """A vector of zeros could never move, so one with positive cells is lifted too."""
        super().project(x)
        small = 0.01 * math.sqrt(self._kernels.unit / self.model.rank)
        for F, margin, reg in zip(self.factors(x), self._margins, self.model.regs, strict=True):
            is_stuck = (margin > 0) & ~F.any(axis=0)
            F[:, is_stuck] = reg.project(np.full(1, small, self.dtype))

    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        kernels = self._kernels
        return kernels.loss(kernels.as_vectors(X), kernels.as_vectors(Y), threads)

    def value(self, x: Array, threads: int) -> float:
        X, Y = self._vectors(x)  # which the kernel takes without a copy
        return self._kernels.loss(X, Y, threads) + self.penalty(*self.factors(x))

    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        matrix, rank = self.counts.matrix, self.model.rank
        if name == "random":
            factors = count_starts.random(self._margins, rank, rng)
        else:
            factors = count_starts.from_svd(matrix, self._margins, rank, rng, threads, not name)
        total = self._margins[0].sum() * math.prod(self.shape) / self.counts.observed
        factors = [math.sqrt(total / rank) * F for F in factors]
        if name or self._beta != 1 or not 0 < len(self.counts.values) <= _FEW_CELLS:
            return factors
        other = count_starts.nndsvda(matrix, float(self.counts.values.min()), rank, rng, threads)
        return list(
            self.factors(min(map(self._tried, [factors, other]), key=lambda x: self.value(x, 1)))
        )

    def _tried(self, factors: list[Array]) -> Array:
        """The x that some epochs make of a start."""
        x = self.pack(factors[0], factors[1], None)
        self.project(x)
        run_epochs(self.workers, x, StepRule(), Mode.ACCELERATED, 1, _TRIAL_EPOCHS)
        return x

    def filled_matrix(self) -> Matrix:
        return self.counts.matrix

    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        """None: only a penalty can make a component die, and it would die again."""
        rows, columns = self.shape
        return Triplets(np.empty((0, rows)), np.empty(0), np.empty((0, columns)))

    def workers(self, x: Array, plan: Plan) -> Workers:
        if plan.noise is not None or isinstance(plan.step, PaperStep):
            raise ValueError(
                f"{self.model.losses[0]} has multiplicative updates, which take neither noise nor "
                "the paper's step. Leave both out, or use losses.Poisson()."
            )
        kernels = self._kernels
        trends = np.zeros_like(x)
        moves = plan.mode is not Mode.MEASURE
        tiles = 8 * plan.threads if max(plan.threads, len(plan.rngs)) > 1 else 1
        vectors, may_round = self._vectors(x), bool(self.rounded_squares(plan))
        sides = kernels.sides(
            vectors, self._vectors(trends), self.model.regs, tiles, moves, may_round
        )
        exponent = 1.0 if _has_momentum(plan) and 0 <= self._beta <= 2 else kernels.safe_exponent
        method = kernels.method(exponent, moves)
        method.momentum[MOST] = MOST_MOMENTUM if _has_momentum(plan) else 0.0

        blocks = tile_blocks(self, [side.edges for side in sides], plan)
        shared = new_shared_state(x, blocks, plan.schedule, self.scale)
        for_workers = kernels.for_workers(sides, method, len(plan.rngs))
        return DivergenceWorkers(sides, method.momentum, trends, shared, for_workers, plan.rngs)

    def rounded_squares(self, plan: Plan) -> float:
        """A pull adds up positive numbers, so no digits cancel in it."""
        counts = self.counts
        if not (self._beta == 1 and _has_momentum(plan) and len(counts.values) > _FEW_CELLS):
            return 0.0
        is_held = counts.sample.min() > 1e-6 and counts.margin(0).max() < 1e12
        return self.norm**2 if is_held and counts.usual and self.dtype == np.float64 else 0.0

    def control(self, run: Run, plan: Plan) -> Control | None:
        if not _has_momentum(plan):
            return None
        threads = parallel.for_one_pass(4 * self.work, plan.threads)
        objective = functools.partial(self.value, threads=threads)
        return Momentum(run, objective, shape=(sum(self.shape), self.model.rank))

    def _vectors(self, x: Array) -> list[Array]:
        vectors = x.reshape(-1, self._kernels.width)
        return [vectors[: self.shape[0]], vectors[self.shape[0] :]]


def _has_momentum(plan: Plan) -> bool:
    takes_turns = plan.schedule in ("sweep", "synchronous")
    return plan.mode is Mode.ACCELERATED and takes_turns and plan.step in (1, ADAPTIVE)


def _sizes(counts: Counts, loss: Divergence) -> tuple[float, float]:
    """The norm and the spread, from a sample of the positive cells."""
    a = counts.sample
    if not len(a):
        return 0.0, 0.0
    positive = len(counts.values)
    mean = a.mean() * positive / counts.observed
    values = loss.evaluate(VALUES, mean, np.append(a, 0.0))[VALUE]
    of_constant = positive * values[:-1].mean()
    if counts.has_zeros:
        of_constant += (counts.observed - positive) * values[-1]
    norm = math.sqrt(positive * np.mean(a**loss.beta))
    weights = counts.along(0)[0].weights
    root_weight = math.sqrt(weights.mean()) if len(weights) else 1.0
    return root_weight * norm, root_weight * math.sqrt(2 * max(of_constant, 0))
