"""What a fit returns."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array
from ._form import Offsets, predictions
from ._history import Record
from ._problem import Problem
from ._steps import Rule, rule_at


class ConvergenceWarning(UserWarning):
    """A fit ended without reaching its tolerance."""


class Judge(NamedTuple):
    """Evaluates iterates as the run that made them would."""

    problem: Problem
    rule: Rule
    threads: int

    def objective(self, x: Array) -> float:
        return self.problem._objective(x, self.threads)

    def stationarity(self, record: Record) -> float:
        exact = rule_at(self.rule, int(record.epoch))._replace(sigma=0.0, batch=0.0)
        return self.problem._stationarity(record.x, exact, self.threads)


class Iterate:
    """A point on the way, as a callback receives it. Its scores are computed when first read.

    Attributes
    ----------
    epoch : float
        Passes over the variables so far, summed over the workers.
    seconds : float
        How long the workers had run, without compilation, the start or any evaluation.
    """

    _decoder: Any = None

    def __init__(self, judge: Judge, record: Record) -> None:
        self._judge, self._record, self._decoder = judge, record, judge.problem._decoder
        self.epoch, self.seconds = record.epoch, record.seconds

    @functools.cached_property
    def _variables(self) -> dict[str, Array]:
        """Copies, so that nothing the user does to them can change a score."""
        return self._judge.problem._variables(self._record.x.copy())

    def _variable(self, name: str) -> Array:
        if name not in self._variables:
            has = "x" if "x" in self._variables else "X and Y"
            raise AttributeError(f"This result has {has}, not {name}.")
        return self._variables[name]

    @property
    def x(self) -> Array:
        """The flat vector of a ``Composite``."""
        return self._variable("x")

    @property
    def X(self) -> Array:
        """The first factor, rank x rows."""
        return self._variable("X")

    @property
    def Y(self) -> Array:
        """The second factor, rank x columns."""
        return self._variable("Y")

    @property
    def offsets(self) -> Offsets | None:
        """(mean, rows, columns), by those names too; None unless the problem has offsets."""
        if "mean" not in self._variables:
            return None
        mean, rows, columns = (self._variables[name] for name in Offsets._fields)
        return Offsets(float(mean), rows, columns)

    @functools.cached_property
    def objective(self) -> float:
        """The loss plus the penalties."""
        return self._judge.objective(self._record.x)

    @functools.cached_property
    def stationarity(self) -> float:
        """The scale-free measure that ``tol`` bounds, taken with the run's own step."""
        return self._judge.stationarity(self._record)

    def predict(self, rows: ArrayLike, cols: ArrayLike, *, raw: bool = False) -> Array:
        """The fitted values of the cells (rows[i], cols[i]), by position. They broadcast.

        Each column's loss turns its prediction into a value: a label, a level or a mean count.
        With ``raw`` it does not, and cols are columns of Y.
        """
        decoder = None if _checks.flag("raw", raw) else self._decoder
        rows = positions("rows", rows, self.X.shape[1])
        cols = positions("cols", cols, len(decoder.kinds) if decoder else self.Y.shape[1])
        try:
            rows, cols = np.broadcast_arrays(rows, cols)
        except ValueError:
            raise ValueError(
                f"rows and cols name cells in pairs, but have shapes {rows.shape} and "
                f"{cols.shape}. For a whole block, pass *np.ix_(rows, cols)."
            ) from None
        predict = functools.partial(predictions, self.X, self.Y, self.offsets)
        if decoder is None:
            return predict(rows, cols)
        return np.asarray(decoder.decode(predict, rows.ravel(), cols.ravel()).reshape(rows.shape))


class Result(Iterate):
    """The outcome of ``solve``: its final iterate, and how the run went.

    Attributes
    ----------
    X and Y (or x), offsets, epoch, seconds, objective, stationarity
        Those of the final iterate.
    status : str
        "converged", "max_epochs", "max_seconds", "interrupted" or "diverged".
    threads : int
        The workers that were used.
    seed : int
        The seed that was given, or the one that was drawn.
    """

    def __init__(
        self,
        judge: Judge,
        records: Sequence[Record],
        status: str,
        threads: int,
        seed: int,
        delays: Mapping[int, int],
    ) -> None:
        super().__init__(judge, records[-1])
        self.status, self.threads, self.seed = status, threads, seed
        self._earlier, self._delays = records[:-1], dict(delays)

    @functools.cached_property
    def stationarity(self) -> float:
        """The scale-free measure that ``tol`` bounds, taken with the run's own step."""
        self._check_data()
        return self._judge.stationarity(self._record)

    @functools.cached_property
    def history(self) -> pd.DataFrame:
        """epoch, seconds, objective and stationarity, from the start to the final iterate.

        The fit only keeps copies of its iterates. They are evaluated when this is first read.
        """
        self._check_data()
        judge = self._judge
        for record in self._earlier[1:]:
            judge.problem._repair(record.x)
        rows = [(*r[:2], judge.objective(r.x), judge.stationarity(r)) for r in self._earlier]
        rows.append((self.epoch, self.seconds, self.objective, self.stationarity))
        self._earlier = []
        return pd.DataFrame(rows, columns=["epoch", "seconds", "objective", "stationarity"])

    @functools.cached_property
    def delays(self) -> "pd.Series[int]":
        """How many block updates (the values) were written with each delay (the index).

        A delay counts the blocks that other workers wrote between an update's read and its
        write. A factorization counts entries, and 0 if the factor that was read is unchanged.
        """
        counts = pd.Series(self._delays, name="updates", dtype="int64")
        return counts.sort_index().rename_axis("delay")

    def _check_data(self) -> None:
        if "objective" in vars(self) and self.objective != self._judge.objective(self._record.x):
            raise RuntimeError(
                "The problem's data changed after the fit, so its iterates cannot be scored. "
                "Restore the data, or read result.history before changing it."
            )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the scores, and neither the data nor the earlier iterates."""
        scores: dict[str, Any] = {
            "history": self.history,
            "delays": self.delays,
            "_variables": self._variables,
        }
        scores["_decoder"] = self._decoder
        return {k: v for k, v in vars(self).items() if not k.startswith("_")} | scores

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, objective={self.objective:.8g}, epoch={self.epoch:g}, "
            f"seconds={self.seconds:.3g}, threads={self.threads})"
        )


def positions(name: str, given: ArrayLike, size: int) -> Array:
    """Indices into an axis of this size."""
    array = np.asarray(given)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integer positions, not {array.dtype}.")
    if array.size and not -size <= array.min() <= array.max() < size:
        raise IndexError(
            f"{name} must be positions below {size}, not {array.min()}..{array.max()}."
        )
    return array.astype(np.intp)
