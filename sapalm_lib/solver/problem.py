"""What the solver needs from a problem."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.results.labels import Labels
from sapalm_lib.results.trajectory import Record
from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.epochs import Totals, add_up
from sapalm_lib.solver.faults import Fault
from sapalm_lib.solver.hooks.adaptive_step import AdaptiveStep
from sapalm_lib.solver.workers import Mode, Plan, Workers, run_epochs
from sapalm_lib.steps import ADAPTIVE, StepRule, is_exact, rule_at
from sapalm_lib.utils import escaping
from sapalm_lib.utils.arrays import Array


class Sizes(NamedTuple):
    """Each is the root of twice an amount of the objective."""

    unit: float  # what stationarity is measured against
    rounding: float  # a step this long could be due to rounding alone
    typical: float = math.inf  # the unit, if each part of x were as large as the median one


class Problem(ABC):
    """f(x) + sum_j r_j(x_j), for a flat vector x.

    These members are for the library's own layers. Users are promised only those in the docs.
    """

    m: int  # the number of blocks in the paper's sense
    work: float  # about how many multiply-adds an epoch takes
    scale: float  # the least that the root of the violation is divided by
    is_regularized: bool
    can_sample = True  # whether it has a stochastic gradient
    is_general = False  # whether f is any function, whose blocks may be coupled in any way
    is_in_python = False  # whether its functions are the user's, and are not compiled
    labels: Labels | None = None  # of A's rows and columns
    decoder: ColumnLosses | None = None  # what turns predictions into values, where they differ

    # The method.

    @abstractmethod
    def start(
        self, init: object, rng: np.random.Generator, accelerate: bool, threads: int
    ) -> Array:
        """A new, feasible x from the ``init`` argument, for a fit on this many threads."""

    @abstractmethod
    def workers(self, x: Array, plan: Plan) -> Workers:
        """Workers that update x in place."""

    @abstractmethod
    def value(self, x: Array, threads: int) -> float:
        """The objective."""

    @abstractmethod
    def lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        """L, for a run that starts at x."""

    @abstractmethod
    def repair(self, x: Array) -> None:
        """Make x feasible again where a copy, or a second writer, caught a vector half written."""

    def check_custom(self, what: str, per: str) -> None:
        """Raise unless its blocks, taken so, suit a rule or a schedule of the user's."""
        return None

    def repaired_value(self, x: Array, threads: int) -> float:
        """The objective where the workers have left x; inf if they have overflowed."""
        if not np.isfinite(x).all():
            return math.inf
        self.repair(x)
        return self.value(x, threads)

    def measure(self, x: Array, rule: StepRule, threads: int) -> Array:
        """The measures of every block at x: an epoch in which nothing moves."""
        return run_epochs(self.workers, x, rule, Mode.MEASURE, threads)

    @abstractmethod
    def sizes(self, x: Array, threads: int) -> Sizes:
        """What the steps at x are measured against."""

    def pauses(self, run: Run, plan: Plan, rng: np.random.Generator) -> list[Pause]:
        """What is to be done to the whole iterate now and then. The paper's method needs none."""
        if plan.step != ADAPTIVE or not run.workers.overlap.others:
            return []
        return [AdaptiveStep(run, self.objective_for(plan), is_noisy=not is_exact(plan.noise))]

    def objective_for(self, plan: Plan) -> Callable[[Array], float]:
        """``repaired_value``, on as many of a fit's threads as pay."""
        threads = plan.threads_for(self.work)
        return functools.partial(self.repaired_value, threads=threads)

    # Results.

    @abstractmethod
    def variables(self, x: Array) -> dict[str, Array]:
        """Views of x under the names that a result gives them."""

    @abstractmethod
    def summary(self) -> dict[str, object]:
        """The problem in a few words, for its display and for a result's settings."""

    @abstractmethod
    def identity(self) -> dict[str, object]:
        """What a checkpoint must have in common with it. Files hold this, so it must not change."""

    def remarks(self, x: Array) -> list[str]:
        """Warnings about a finished fit."""
        return []

    def _repr_html_(self) -> str:
        return escaping.as_html(type(self).__name__, self.summary())


def stationarity(problem: Problem, x: Array, rule: StepRule, threads: int) -> float:
    """The measure that ``tol`` bounds: the root of the blocks' violations, free of scale."""
    try:
        return Totals(*add_up(problem.measure(x, rule, threads), problem.scale)).stationarity
    except Fault:
        return math.inf


class Evaluator(NamedTuple):
    """The ``Scorer`` of a fit. It scores iterates as the run that made them would."""

    problem: Problem
    rule: StepRule
    threads: int

    def objective(self, x: Array) -> float:
        """The loss plus the penalties."""
        return self.problem.value(x, self.threads)

    def stationarity(self, record: Record) -> float:
        """With the step of that epoch, and exact gradients."""
        exact = rule_at(self.rule, int(record.epoch))._replace(sigma=0.0, batch=0.0)
        return stationarity(self.problem, record.x, exact, self.threads)
