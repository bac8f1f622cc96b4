"""``Regression``: its arguments, and the user's variables beside the solver's."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib.inputs import features
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.divergences import Divergence
from sapalm_lib.losses.for_labels import Binary
from sapalm_lib.losses.for_numbers import Squared
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.regression import remarks
from sapalm_lib.problems.regression.groups import Group, Regs, blocks_of, checked_groups
from sapalm_lib.prox.on_entries import NO_PENALTY
from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.oracle import Functions
from sapalm_lib.solver.problem import Sizes
from sapalm_lib.solver.workers import Mode, Plan, Workers
from sapalm_lib.steps import ADAPTIVE, Noise, StepRule
from sapalm_lib.tuned.regression import newton, plain
from sapalm_lib.tuned.regression.design import Design
from sapalm_lib.tuned.regression.points import Fitted, Objective
from sapalm_lib.tuned.regression.rounds import Rounds
from sapalm_lib.tuned.regression.tile_loop import RoundWorker
from sapalm_lib.utils import checks, memory, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.hashes import checksum, digest


class Regression(Composite):
    """A linear model, which minimizes the mean loss of ``A @ x`` against b, plus ``reg(x)``.

    The result of a fit has ``x`` and ``intercept``. Under ``losses.Categorical``, x has a column
    for each level, and the intercept has an entry for each. A regression is a ``Composite``, so it
    takes every schedule, step and noise. It keeps ``A``, ``b`` and ``loss`` as attributes.

    Parameters
    ----------
    A : matrix, samples x features
        The features, dense or sparse, without missing cells. Leave the matrix unchanged while the
        problem is in use.
    b : vector
        The response, with a value for each row of A. They are matched by position.
    loss : one from ``losses``
        The loss of each sample. The default is least squares.
    reg : regularizer, or a list of pairs (columns, regularizer), optional
        The penalty on the coefficients. One that couples entries acts on x as a whole, or on the
        columns that it is paired with, which may be positions, names, a slice or a mask. Columns
        that are in no pair have no penalty.
    intercept : bool
        Whether to add a fitted constant to the predictions. It has no penalty.
    """

    def __init__(
        self,
        A: UserMatrix,
        b: ArrayLike,
        *,
        loss: Loss = Squared(),  # noqa: B008, since a loss is frozen
        reg: Regs = None,
        intercept: bool = False,
    ) -> None:
        if not isinstance(loss, Loss):
            raise TypeError(f"loss must be one such as losses.Squared(), not {loss!r:.80}.")
        # Pickles hold these names.
        self.loss = loss
        self._has_intercept = checks.flag("intercept", intercept)
        self.A, self.labels = features.checked_features(A)
        self.b = features.checked_targets(b, self.A.shape[0], loss, self.labels)
        self._groups = checked_groups(reg, self._names)
        self._derive()

    @property
    def data(self) -> Any:
        """The pair (A, b)."""
        return self.A, self.b

    def objective(self, x: ArrayLike) -> float:
        """Return the mean loss plus the penalty at ``x``, or ``inf`` if it breaks a constraint.

        Pass a result or the coefficients. If the problem has an intercept, coefficients alone get
        the one that suits them best.
        """
        return super().objective(x)

    def __repr__(self) -> str:
        samples, count = self.A.shape
        return f"Regression({samples} samples of {count} features, {self.loss})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._derive()

    # What the solver needs.

    def check_custom(self, what: str, per: str) -> None:
        raise ValueError(
            f"{what} is not for a Regression, whose blocks are centred and reordered for its own "
            "kernel. State the problem as a Composite or a BlockProblem."
        )

    def new_functions(self, noise: Noise) -> Functions:
        return plain.new_functions(self._of, noise)

    def workers(self, x: Array, plan: Plan) -> Workers:
        if plan.timing and _goes_in_rounds(plan):
            raise ValueError(
                "An accelerated Regression has one worker, whose read cannot be parted from its "
                "write. For the virtual clock, pass accelerate=False."
            )
        self._of.compile()
        if _goes_in_rounds(plan):
            newton.apply_each(self.regs.penalties, x, x[:0])  # compile, off the clock
            return RoundWorker(self._of, x, self.scale, plan)
        return super().workers(x, plan)

    def pauses(self, run: Run, plan: Plan, rng: np.random.Generator) -> list[Pause]:
        if not _goes_in_rounds(plan):
            return super().pauses(run, plan, rng)
        threads = plan.threads_for(self.work)
        return [Rounds(run, self._of, functools.partial(self._point_at, threads=threads))]

    def value(self, x: Array, threads: int) -> float:
        return Fitted(self._of, x, threads).objective

    def linearize(self, x: Array, threads: int) -> tuple[Array, Array]:
        point = self._point_at(x, threads)
        return point.gradient, point.constants

    def measure(self, x: Array, rule: StepRule, threads: int) -> Array:
        return self._point_at(x, threads).survey(rule).measures

    def lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        curvature = self.loss.lipschitz
        if curvature == math.inf:  # no L is global then
            curvature = float(self._point_at(x, threads).curvatures.max())
        design = self._of.design
        return curvature * design.eigenvalue(design.variables, 1e-10)

    def variables(self, x: Array) -> dict[str, Array]:
        table = self._table(x)
        shape = (self.loss.width,) if self.loss.width > 1 else ()
        count = self.A.shape[1]
        variables = {"x": table[:count].reshape(count, *shape)}
        if self._has_intercept:
            variables["intercept"] = table[count].reshape(shape)
        return variables

    def as_stated(self, path: Array) -> Array:
        return self._table(path).reshape(path.shape)

    def sizes(self, x: Array, threads: int) -> Sizes:
        """Without a minimum to come closer to, any step counts as short beside the objective."""
        sizes = super().sizes(x, threads)
        has_no_minimum = remarks.lack_of_minimum(self._of, self._point_at(x, threads))
        return sizes._replace(rounding=math.inf) if has_no_minimum else sizes

    def remarks(self, x: Array) -> list[str]:
        return remarks.about(self._of, self._point_at(x, self._latest.threads))

    def summary(self) -> dict[str, object]:
        return {
            "samples": self.A.shape[0],
            "variables": len(self._x0),
            "blocks": self.m,
            "loss": str(self.loss),
            "regs": self.regs.summary(),
            "intercept": self._has_intercept,
        }

    def identity(self) -> dict[str, object]:
        return self.regs.identity() | {
            "shape": list(self.A.shape),
            "data": [checksum(self.A), digest(self.b)],
            "groups": digest(self._of.design.columns.order),
            "loss": self.loss.description,
            "intercept": self._has_intercept,
        }

    @property
    def _names(self) -> pd.Index:
        return self.labels[1] if self.labels else pd.RangeIndex(self.A.shape[1])

    def _derive(self) -> None:
        """All that a pickle need not hold."""
        stated = set(vars(self))
        is_signed = isinstance(self.loss, Binary) and bool((self.b == -1).any())
        if isinstance(self.loss, Binary):
            self.loss = self.loss.with_lower_label(-1 if is_signed else 0)
        self.decoder = ColumnLosses([self.loss], 1)
        self.decoder.signed[:] = is_signed
        count = self.A.shape[1]
        levels = self.loss.width
        self._require_memory()
        groups = self._groups
        if self._has_intercept:
            groups = [*groups, Group(np.array([count]), NO_PENALTY)]
        order, self.regs = blocks_of(groups, count + self._has_intercept, levels)
        with parallel.fitting(parallel.default_count):
            design = Design(self.A, order, levels, self._has_intercept)
            self._refuse_unusable_column(design.unusable_column())
            observed = self.loss.encode(self.b).T.astype(np.float64).ravel()
            baseline = np.zeros(design.size)
            if self._has_intercept:
                baseline += self._best_shifts(baseline, observed).repeat(design.samples)
            self._of = Objective(design, self.regs, self.loss, observed, baseline)
        self.m = len(self.regs.sizes)
        # With a large share of the columns in hand at once, a sweep needs far more epochs.
        self.most_workers = math.ceil(self.m / 16)
        self.work = design.work
        self.is_regularized = not self.regs.is_zero()
        self._x0 = np.zeros(len(order))
        if isinstance(self.loss, Divergence):
            self._x0 += self._positive_start()
        self._latest = Fitted(self._of, self._x0, 1)
        self.scale = self._least_size(self._latest)
        self._derived = {*vars(self), "_derived"} - stated

    def _require_memory(self) -> None:
        """At its peak, a fit holds about so many numbers for each coefficient and prediction."""
        samples, count = self.A.shape
        numbers = 42 * count + (18 if isinstance(self.loss, Squared) else 28) * samples
        what = f"A regression on {samples:,} x {count:,}"
        memory.require(8 * self.loss.width * numbers, what, "Drop its empty rows and columns.")

    def _refuse_unusable_column(self, column: int | None) -> None:
        if column is None:
            return
        cells = self.A[:, [column]]
        values = cells.ravel() if isinstance(cells, np.ndarray) else cells.data
        name = self._names.tolist()[column]
        if np.isfinite(values).all():
            raise ValueError(
                f"Column {name!r} of A has cells of size {abs(values).max():.1e}, whose squares "
                "leave the range of floats. Rescale it."
            )
        raise ValueError(
            f"Column {name!r} of A has {values[~np.isfinite(values)][0]}, and a regression needs "
            "every cell. Drop those samples or that column, or impute them, as GLRM does."
        )

    def _positive_start(self) -> float:
        """The coefficient at which the predictions add up to b, for a loss that needs them >= 0."""
        allows_negative = any(reg.traits.allows_negative for reg in self.regs.distinct)
        sums = self._of.design.times(np.ones(len(self._x0)), 1)
        if allows_negative or self.A.min() < 0 or self.b[sums == 0].any():
            raise ValueError(
                f"{self.loss} needs positive predictions: an A without negative cells or rows of "
                "zeros, reg=prox.NonNegative(), and no intercept. Otherwise use losses.Poisson()."
            )
        return float(self.b.sum() / (sums.sum() or 1))

    def _least_size(self, start: Fitted) -> float:
        """A thousandth of the root of twice the loss that the predictions could remove."""
        with np.errstate(all="ignore"):
            removable = np.where(start.curvatures > 0, start.slopes**2 / start.curvatures, 0)
        size = math.sqrt(removable.sum() / len(self.b))
        if not math.isfinite(size + start.loss):
            raise ValueError(f"{self.loss} overflows on b at x = 0. Rescale b.")
        return 1e-3 * size

    def _best_shifts(self, predictions: Array, observed: Array) -> Array:
        """For each level, the constant that is best added to its predictions."""
        levels = self.loss.width
        pairs = zip(predictions.reshape(levels, -1), observed.reshape(levels, -1), strict=True)
        if isinstance(self.loss, Squared):
            return np.array([np.mean(a - u) for u, a in pairs])
        return np.array([self.loss.best_constant(a, np.ones(len(a)), u) for u, a in pairs])

    def _point_at(self, x: Array, threads: int) -> Fitted:
        """The last one is kept, since the driver confirms what a round has just measured."""
        latest = self._latest
        if not (np.array_equal(latest.x, x) and latest.threads == threads):
            latest = self._latest = Fitted(self._of, x, threads)
        return latest

    def _table(self, x: Array) -> Array:
        """From flat vectors to the user's coefficients by feature and level; intercepts last."""
        design = self._of.design
        natural = np.empty_like(x)
        natural[..., design.columns.order] = x
        table = natural.reshape(*x.shape[:-1], self.loss.width, design.width)
        if self._has_intercept:
            table[..., -1] += self._intercept_at_zero(table[..., :-1])
        return table.swapaxes(-1, -2)

    def _intercept_at_zero(self, coefficients: Array) -> Array:
        """The solver's intercept counts from the best constant, and its columns are centred."""
        design = self._of.design
        return np.asarray(self._of.baseline[:: design.samples] - coefficients @ design.means)

    def _checked(self, name: str, x: object) -> Array:
        design = self._of.design
        count = self.A.shape[1]
        levels = self.loss.width
        shape = (count, levels) if levels > 1 else (count,)
        table = np.zeros((levels, design.width))
        table[:, :count] = checks.finite_array(name, getattr(x, "x", x), shape).T
        if self._has_intercept and hasattr(x, "intercept"):
            table[:, -1] = x.intercept - self._intercept_at_zero(table[:, :-1])
        elif self._has_intercept:
            without = Fitted(self._of, table.ravel()[design.columns.order], 1)
            table[:, -1] = self._best_shifts(without.predictions, self._of.observed)
        return np.asarray(table.ravel()[design.columns.order])

    def _smooth_value(self, x: Array) -> float:
        return Fitted(self._of, x, 1).loss

    def _block_gradient(self, j: int, x: Array) -> Array:
        offsets = self.regs.offsets
        return self._point_at(x, 1).gradient[offsets[j] : offsets[j + 1]]

    def _block_constants(self, x: Array, threads: int) -> Array:
        return self._point_at(x, threads).constants

    def _prepare_anchors(self, x: Array) -> None:
        """Its own functions need no check."""


def _goes_in_rounds(plan: Plan) -> bool:
    """Whether the fit is accelerated, and asks for no order or step of its own."""
    return plan.mode is Mode.ACCELERATED and plan.schedule == "sweep" and plan.step in (1, ADAPTIVE)
