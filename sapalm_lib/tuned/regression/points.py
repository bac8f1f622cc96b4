"""The objective of a regression at one x, and its derivatives, all from exact predictions."""

import math

import numpy as np

from sapalm_lib.losses.base import CURVATURE, DERIVATIVES, SLOPE, VALUE, VALUES, Loss
from sapalm_lib.losses.for_labels import Binary, Levels
from sapalm_lib.losses.for_numbers import Squared, squared, squared_derivatives
from sapalm_lib.solver.blocks import BlockRegularizers
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.regression import columns, survey
from sapalm_lib.tuned.regression.design import Design
from sapalm_lib.tuned.regression.survey import Linearized, Survey
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.lazy import cached_property

_LEAST_SHARE = 8192  # predictions or blocks that are worth a thread


class Objective:
    """The mean loss of baseline + A @ x against the observed values, plus the penalties."""

    def __init__(
        self, design: Design, regs: BlockRegularizers, loss: Loss, observed: Array, baseline: Array
    ) -> None:
        self.design = design
        self.regs = regs
        self.loss = loss
        self.observed = observed
        self.baseline = baseline
        self.is_squared = isinstance(loss, Squared)
        # A robust loss is far flatter than its bound wherever the residuals are large.
        self.has_fixed_constants = isinstance(loss, Squared | Binary | Levels)
        self.shares = design.shares(regs.offsets)
        self.unit_constants = self.by_block(design.squares, regs.sizes, self.shares)

    def compile(self) -> None:
        """The kernels of a survey, which would otherwise compile while a fit's clock runs."""
        nothing = np.empty(0)
        columns.dots(self.design.columns, self.design.variables[:0], nothing, nothing)
        at = Linearized(self.regs.penalties, nothing, nothing, nothing)
        buffers = self.regs.buffers(2)
        survey.take(at, StepRule(), 0, 0, buffers, nothing, Survey(buffers, nothing))

    def by_block(self, squares: Array, sizes: Array, shares: Array) -> Array:
        """L_j of some blocks, from the Hessian's diagonal.

        For a larger block under unequal curvatures that is an estimate, and steps are checked.
        """
        if len(squares) == len(sizes):
            return squares
        return np.asarray(shares * np.add.reduceat(squares, np.cumsum(sizes) - sizes))

    def values(self, predictions: Array, threads: int) -> Array:
        """The loss at each prediction."""
        if self.is_squared:
            return squared(predictions, self.observed)
        return np.asarray(self._table(VALUES, predictions, threads)[VALUE])

    def derivatives(self, predictions: Array, threads: int) -> tuple[Array, Array]:
        """Its slopes, and the curvatures of its parabolas, which lie above it if it has a bound."""
        if self.is_squared:
            slopes, curvature = squared_derivatives(predictions, self.observed)
            return slopes, np.broadcast_to(curvature, predictions.shape)
        table = self._table(DERIVATIVES, predictions, threads)
        return table[SLOPE], table[CURVATURE]

    def _table(self, task: int, predictions: Array, threads: int) -> Array:
        threads = min(threads, len(predictions) // _LEAST_SHARE + 1)
        return self.loss.evaluate_vectors(task, predictions, self.observed, threads)


class Fitted:
    """Everything is computed when it is first read."""

    def __init__(
        self, objective: Objective, x: Array, threads: int, predictions: Array | None = None
    ) -> None:
        self._of = objective
        self.threads = threads
        self._surveys: dict[StepRule, Survey] = {}
        self.x = x.copy()
        if predictions is None:
            with np.errstate(over="ignore", invalid="ignore"):
                predictions = objective.design.times(x, threads) + objective.baseline
        self.predictions = predictions

    @cached_property
    def loss(self) -> float:
        """f(x); inf where it has overflowed."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = self._of.values(self.predictions, self.threads).sum()
        mean = float(total) / self._of.design.samples
        return math.inf if math.isnan(mean) else mean

    @cached_property
    def penalty(self) -> float:
        """sum_j r_j(x_j)"""
        return self._of.regs.value(self.x)

    @property
    def objective(self) -> float:
        """The two together."""
        return self.loss + self.penalty

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        return self._of.derivatives(self.predictions, self.threads)

    @property
    def slopes(self) -> Array:
        """Of the loss at each prediction."""
        return self._derivatives[0]

    @property
    def curvatures(self) -> Array:
        """Of the loss's parabolas there."""
        return self._derivatives[1]

    @cached_property
    def gradient(self) -> Array:
        """Of f."""
        design = self._of.design
        return design.mean_products(design.variables, self.slopes, self.threads)

    @cached_property
    def constants(self) -> Array:
        """L_j"""
        of = self._of
        if of.has_fixed_constants:
            return of.loss.lipschitz * of.unit_constants
        squares = of.design.mean_squares(of.design.variables, self.curvatures, self.threads)
        return of.by_block(squares, of.regs.sizes, of.shares)

    def survey(self, rule: StepRule) -> Survey:
        """What an update by this rule would do to each block."""
        if rule not in self._surveys:
            self._surveys[rule] = self._survey(rule)
        return self._surveys[rule]

    def _survey(self, rule: StepRule) -> Survey:
        regs = self._of.regs
        m = len(regs.sizes)
        out = Survey(np.zeros((3, m)), np.zeros(m))
        at = Linearized(regs.penalties, self.x, self.gradient, self.constants)

        def job(start: int, stop: int) -> None:
            survey.take(at, rule, start, stop, regs.buffers(2), np.empty(survey.CHUNK), out)

        threads = min(self.threads, m // _LEAST_SHARE + 1)
        parallel.over_ranges(job, m, m // threads + 1, threads)
        return out

    def towards(self, other: "Fitted", share: float) -> "Fitted":
        """So far along the way to another, without a product with A."""
        x = self.x + share * (other.x - self.x)
        predictions = self.predictions + share * (other.predictions - self.predictions)
        return Fitted(self._of, x, self.threads, predictions)
