"""What a fit returns."""

import functools
import math
import os
import time
import types
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib.problems.base import Problem
from sapalm_lib.problems.factorization.layout import Offsets, predictions
from sapalm_lib.solver import file_format as _saved
from sapalm_lib.solver import plots
from sapalm_lib.solver.history import Record
from sapalm_lib.steps import Rule, rule_at
from sapalm_lib.utils import atomic_files, checks, escaping
from sapalm_lib.utils.checks import Array

Scores = dict[float, tuple[float, ...]]  # rows of a history, by epoch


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
    _labels: Any = None

    def __init__(self, judge: Judge, record: Record) -> None:
        self._judge, self._record, self._decoder = judge, record, judge.problem._decoder
        self.epoch, self.seconds = record.epoch, record.seconds
        self._labels = judge.problem._labels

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

    @property
    def labels(self) -> tuple["pd.Index[Any]", "pd.Index[Any]"]:
        """Of A's rows and columns. They are positions, unless the problem had names."""
        columns = len(self._decoder.kinds) if self._decoder else self.Y.shape[1]
        return self._labels or (pd.RangeIndex(self.X.shape[1]), pd.RangeIndex(columns))

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """X.T and Y.T with their labels, and a column for any offsets; Y's include the mean.

        A categorical column of A has a row for each level, named as in "size=2".
        """
        rows, columns = self.labels
        columns = self._decoder.names_in_y(columns) if self._decoder else columns
        names = [f"component {k + 1}" for k in range(len(self.X))]
        left, right = pd.DataFrame(self.X.T, rows, names), pd.DataFrame(self.Y.T, columns, names)
        if offsets := self.offsets:
            left["offset"], right["offset"] = offsets.rows, offsets.columns + offsets.mean
        return left.copy(), right.copy()

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write ``frames`` as rows.csv and columns.csv. No label can act as a formula there."""
        frames, folder = self.frames(), checks.path("folder", folder)
        folder.mkdir(parents=True, exist_ok=True)
        with (
            atomic_files.replacing(folder / "rows.csv") as rows,
            atomic_files.replacing(folder / "columns.csv") as columns,
        ):
            escaping.write_csv(frames[0], rows)
            escaping.write_csv(frames[1], columns)

    def plot_components(self, image: Any = None, *, side: str = "columns", top: int = 10) -> Any:
        """Draw each component's largest weights on the "columns" or the "rows" of A.

        With image=(height, width), draw them all as pixels. Returns the axes, 36 at most.
        """
        factor = self.frames()[checks.choice("side", side, ("rows", "columns")) == "columns"]
        return plots.components(factor.iloc[:, : len(self.X)], image, top)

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
        decoder = None if checks.flag("raw", raw) else self._decoder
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
    settings : dict
        The problem in brief and the arguments of ``solve``, as numbers and text.
    """

    settings: Mapping[str, Any] = types.MappingProxyType({})

    def __init__(
        self,
        judge: Judge,
        records: Sequence[Record],
        status: str,
        settings: dict[str, Any],
        delays: Mapping[int, int],
        scores: Scores,
    ) -> None:
        super().__init__(judge, records[-1])
        self.status, self.settings = status, settings
        self.threads, self.seed = settings["threads"], settings["seed"]
        self._earlier, self._delays, self._scores = records[:-1], dict(delays), scores

    @staticmethod
    def _of(fields: dict[str, Any]) -> "Result":
        result = Result.__new__(Result)
        vars(result).update(fields)
        return result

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
        history, self._earlier = self._scored(math.inf), []
        return history

    def _scored(self, seconds: float) -> pd.DataFrame:
        """The history, with as many iterates as can be scored in this time, evenly spread."""
        judge, deadline = self._judge, time.perf_counter() + seconds
        # The start comes first, then epochs by the largest power of two that divides them.
        for r in sorted(self._earlier, key=lambda r: -(int(r.epoch) & -int(r.epoch) or math.inf)):
            if r.epoch not in self._scores and (time.perf_counter() < deadline or not r.epoch):
                if r.epoch:
                    judge.problem._repair(r.x)
                self._scores[r.epoch] = *r[:2], judge.objective(r.x), judge.stationarity(r)
        rows = [self._scores[epoch] for epoch in sorted(self._scores) if epoch < self.epoch]
        rows.append((self.epoch, self.seconds, self.objective, self.stationarity))
        return pd.DataFrame(rows, columns=_saved.HISTORY)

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the data into one file, for ``load``. It holds no pickle.

        Any file of that name is replaced only once the new one is complete.
        """
        atomic_files.check_writable(path := checks.path("path", path))
        atomic_files.write(path, *_saved.pack(self._fields(self.history)))

    def plot(self, x: str = "epoch", axes: Any = None) -> Any:
        """Draw objective and stationarity against "epoch" or "seconds". Returns the axes."""
        return plots.convergence(self.history, x, axes)

    def _fields(self, history: pd.DataFrame) -> dict[str, Any]:
        """The scores, and neither the data nor the earlier iterates."""
        names = "objective stationarity delays settings _variables _decoder _labels"
        kept = {name: getattr(self, name) for name in names.split()}
        kept |= {"history": history, "settings": dict(self.settings)}
        return {k: v for k, v in vars(self).items() if not k.startswith("_")} | kept

    def __getstate__(self) -> dict[str, Any]:
        return self._fields(self.history)

    def _repr_html_(self) -> str:
        facts = {"objective": f"{self.objective:.8g}"}
        if "stationarity" in vars(self):  # which is too dear to compute for a display
            facts["stationarity"] = f"{self.stationarity:.2g}"
        threads = f"{self.threads} thread" + "s" * (self.threads > 1)
        facts["work"] = f"{self.epoch:g} epochs in {self.seconds:.3g} s, on {threads}"
        for name, F in ((k, v) for k, v in self._variables.items() if k in ("x", "X", "Y")):
            shape = " x ".join(f"{size:,}" for size in F.shape)
            facts[name] = f"{shape} {F.dtype}, {1 - np.count_nonzero(F) / F.size:.0%} zeros"
        return escaping.as_html(f"Result: {self.status}", facts)

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, objective={self.objective:.8g}, epoch={self.epoch:g}, "
            f"seconds={self.seconds:.3g}, threads={self.threads})"
        )


def load(path: str | os.PathLike[str]) -> Result:
    """The result that ``result.save`` or a checkpoint wrote. Reading it runs no code."""
    with atomic_files.reading(checks.path("path", path)) as contents:
        return Result._of(_saved.unpack(*contents))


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
