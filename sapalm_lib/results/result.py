"""What a fit returns."""

import functools
import os
import types
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib.results import archive, file_format, plots
from sapalm_lib.results.decoding import ColumnLosses, Offsets, as_features, predictions
from sapalm_lib.results.file_format import Contents
from sapalm_lib.results.labels import Labels
from sapalm_lib.results.trajectory import Point, Trajectory
from sapalm_lib.utils import atomic_files, checks, escaping
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.lazy import cached_property


class ConvergenceWarning(UserWarning):
    """The warning that a fit ran out of its budget, was interrupted or diverged.

    The estimators ``NMF``, ``SparsePCA`` and ``GLRM`` issue scikit-learn's warning of the same name
    instead.
    """


class Iterate:
    """A point on the way, as a callback receives it. Its scores are computed when first read.

    Attributes
    ----------
    epoch : float
        Passes over the variables so far, summed over the workers.
    seconds : float
        How long the workers had run, without compilation, the start or any evaluation.
    """

    # A pickle holds these two, and the cached properties. It has no point.
    _decoder: ColumnLosses | None = None
    _labels: Labels | None = None

    def __init__(self, point: Point | Contents) -> None:
        self._point = point
        self._decoder = point.decoder
        self._labels = point.labels
        self.epoch = point.epoch
        self.seconds = point.seconds

    def __getstate__(self) -> dict[str, object]:
        """The scores, and neither the problem's data nor any earlier iterate."""
        scores = {"objective": self.objective, "stationarity": self.stationarity}
        own = {name: value for name, value in vars(self).items() if name != "_point"}
        return own | scores | {"_variables": self._variables}

    @cached_property
    def _variables(self) -> dict[str, Array]:
        return self._point.variables

    def _variable(self, name: str) -> Array:
        if name not in self._variables:
            has = (
                "x" if "x" in self._variables else "X and Y" if "X" in self._variables else "blocks"
            )
            raise AttributeError(f"This result has {has}, not {name}.")
        return self._variables[name]

    @property
    def blocks(self) -> dict[str, Array]:
        """The solution of a ``BlockProblem``: a dict of its arrays, under their names."""
        blocks = file_format.named_blocks(self._variables)
        if not blocks:
            self._variable("blocks")
        return blocks

    @property
    def x(self) -> Array:
        """The solution of a ``Composite``, or the coefficients of a ``Regression``."""
        return self._variable("x")

    @property
    def intercept(self) -> float | Array:
        """The intercept of a ``Regression``, or 0 if it has none.

        Under ``losses.Categorical`` it is an array, with an entry for each level.
        """
        self._variable("x")
        intercept = self._variables.get("intercept", np.zeros(()))
        return intercept if intercept.ndim else float(intercept)

    @property
    def X(self) -> Array:
        """The first factor of a factorization, of shape rank x rows."""
        return self._variable("X")

    @property
    def Y(self) -> Array:
        """The second factor of a factorization, of shape rank x columns."""
        return self._variable("Y")

    @property
    def offsets(self) -> Offsets | None:
        """The named tuple (mean, rows, columns), or None if the problem has no offsets.

        The prediction of cell (i, j) includes ``mean + rows[i] + columns[j]``.
        """
        if "mean" not in self._variables:
            return None
        mean, rows, columns = (self._variables[name] for name in Offsets._fields)
        return Offsets(float(mean), rows, columns)

    @property
    def labels(self) -> Labels:
        """The names of A's rows and of its columns, as a pair of pandas indexes.

        A factorization without names gives the positions. The result of a ``Regression`` has labels
        only if its A had names.
        """
        if self._labels:
            return self._labels
        if "x" in self._variables:
            raise AttributeError("This result has no labels. Pass Regression a DataFrame for A.")
        columns = len(self._decoder.kinds) if self._decoder else self.Y.shape[1]
        return pd.RangeIndex(self.X.shape[1]), pd.RangeIndex(columns)

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return X.T and Y.T as two DataFrames, with the labels of A's rows and columns.

        Each has a column for each component, and one for any offsets. Those of the second frame
        include the mean. A categorical column of A has a row for each level, named as in "size=2".
        """
        rows, columns = self.labels
        columns = self._decoder.names_in_y(columns) if self._decoder else columns
        names = [f"component {k + 1}" for k in range(len(self.X))]
        left = pd.DataFrame(self.X.T, rows, names)
        right = pd.DataFrame(self.Y.T, columns, names)
        if offsets := self.offsets:
            left["offset"] = offsets.rows
            right["offset"] = offsets.columns + offsets.mean
        return left.copy(), right.copy()

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write the two ``frames`` into ``folder``, as rows.csv and columns.csv.

        The folder is made if need be. Labels are escaped, so that a spreadsheet cannot take one for
        a formula.
        """
        frames = self.frames()
        folder = checks.path("folder", folder)
        folder.mkdir(parents=True, exist_ok=True)
        with (
            atomic_files.replacing(folder / "rows.csv") as rows,
            atomic_files.replacing(folder / "columns.csv") as columns,
        ):
            escaping.write_csv(frames[0], rows)
            escaping.write_csv(frames[1], columns)

    def plot_components(
        self, image: Sequence[int] | None = None, *, side: str = "columns", top: int = 10
    ) -> Array:
        """Draw a panel for each component of a factorization, up to 36, and return the axes.

        Parameters
        ----------
        image : (height, width), optional
            With this shape, all of a component's weights are drawn as pixels. Otherwise the largest
            are drawn as bars.
        side : "columns" or "rows"
            Whether to draw the weights on A's columns, which are in Y, or on its rows.
        top : int
            The most bars in a panel.
        """
        rows, columns = self.frames()
        factor = rows if checks.choice("side", side, ("rows", "columns")) == "rows" else columns
        return plots.components(factor.iloc[:, : len(self.X)], image, top)

    @cached_property
    def objective(self) -> float:
        """The loss plus the penalties, at this iterate."""
        return self._point.objective

    @cached_property
    def stationarity(self) -> float:
        """The scale-free measure that ``tol`` bounds, taken with the run's own step."""
        return self._point.stationarity

    def predict(self, rows: Any, cols: ArrayLike | None = None, *, raw: bool = False) -> Array:
        """Return a factorization's fitted cells (rows[i], cols[i]), or a regression's predictions.

        Parameters
        ----------
        rows, cols : int or arrays of int
            The positions of the cells. They broadcast, so ``*np.ix_(rows, cols)`` gives a whole
            block. A negative position counts from the end, so first remove the -1 that pandas'
            ``get_indexer`` gives an unknown id. For a ``Regression``, pass only a matrix of
            features with a row for each sample. A DataFrame's columns are matched by name, if those
            of the fit had names.
        raw : bool
            By default, the loss turns each prediction into a value, such as a label, a level or a
            mean count. With True it does not, and ``cols`` are columns of Y.
        """
        if ("x" in self._variables) != (cols is None):
            raise TypeError("predict takes A for a Regression, and rows and cols for factors.")
        if cols is None:
            u = as_features(rows, len(self.x), self._labels) @ self.x + self.intercept
            return np.asarray(u) if checks.flag("raw", raw) else self._decoded(u)
        decoder = None if checks.flag("raw", raw) else self._decoder
        rows = checks.positions("rows", rows, self.X.shape[1])
        cols = checks.positions("cols", cols, len(decoder.kinds) if decoder else self.Y.shape[1])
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

    def _decoded(self, u: Array) -> Array:
        if self._decoder is None:
            raise ValueError(
                "This result holds no loss, since it is not a Regression's or was saved by an "
                "earlier version. Pass raw=True, and give the answer to the loss's decode."
            )
        return self._decoder.labelled(self._decoder.losses[0].decode(u), np.zeros(len(u), int))


class Result(Iterate):
    """What ``solve`` and ``load`` return: the final iterate, and how the run went.

    The result of a factorization has ``X``, ``Y`` and ``offsets``. That of a ``Composite`` or a
    ``Regression`` has ``x`` and ``intercept``, and that of a ``BlockProblem`` has ``blocks``.

    Attributes
    ----------
    status : str
        Why the fit ended: "converged", "max_epochs", "max_seconds", "interrupted" or "diverged".
    epoch : float
        The number of passes over the variables, summed over the workers.
    seconds : float
        The workers' running time and their pauses, without compilation, the start or any scoring.
    threads : int
        The number of workers that were used.
    seed : int
        The seed that was given, or the one that was drawn.
    settings : dict
        The problem in brief and the arguments of ``solve``, as numbers and text.
    """

    settings: Mapping[str, Any] = types.MappingProxyType({})

    _point: Trajectory | Contents

    def __init__(
        self,
        point: Trajectory | Contents,
        status: str,
        settings: dict[str, Any],
        delays: Mapping[int, int],
    ) -> None:
        super().__init__(point)
        self.status = status
        self.settings = settings
        self.threads = settings["threads"]
        self.seed = settings["seed"]
        self._delays = dict(delays)
        if isinstance(point, Contents):
            self.history = point.history
        if isinstance(point, Contents) or point.is_scored:
            self.stationarity = point.stationarity

    @cached_property
    def stationarity(self) -> float:
        """How far the iterate is from a stationary point, which is what ``tol`` bounds.

        The measure is free of the problem's scale, and is taken with the run's own step.
        """
        return self._checked_trajectory().stationarity

    @cached_property
    def history(self) -> pd.DataFrame:
        """A DataFrame of epoch, seconds, objective and stationarity, from start to end.

        The fit only keeps copies of its iterates. They are scored when this is first read, so leave
        the data unchanged until then. Under a virtual clock there is also the column ticks.
        """
        return self._checked_trajectory().history()

    @cached_property
    def delays(self) -> "pd.Series[int]":
        """A Series of how many block updates (the values) had each delay (the index).

        A delay counts the blocks that other workers wrote between an update's read and its write. A
        factorization counts entries, and 0 if the factor that was read is unchanged.
        """
        counts = pd.Series(self._delays, name="updates", dtype="int64")
        return counts.sort_index().rename_axis("delay")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the problem's data into the file ``path``, for ``load``.

        The file holds no pickle. Any file of that name is replaced only once the new one is
        complete.
        """
        path = checks.path("path", path)
        atomic_files.check_writable(path)
        archive.write(path, *file_format.pack(contents_of(self)))

    def plot(self, x: str = "epoch", axes: ArrayLike | None = None) -> Array:
        """Draw the objective and the stationarity side by side, and return the two axes.

        Parameters
        ----------
        x : "epoch" or "seconds"
            The column of ``history`` that goes on the horizontal axis.
        axes : two matplotlib axes, optional
            Where to draw. The default is a new figure.
        """
        return plots.convergence(self.history, x, axes)

    def __getstate__(self) -> dict[str, object]:
        more = {"history": self.history, "delays": self.delays, "settings": dict(self.settings)}
        return super().__getstate__() | more

    def _repr_html_(self) -> str:
        facts = {"objective": f"{self.objective:.8g}"}
        if "stationarity" in vars(self):  # which is too dear to compute for a display
            facts["stationarity"] = f"{self.stationarity:.2g}"
        threads = "1 thread" if self.threads == 1 else f"{self.threads} threads"
        facts["work"] = f"{self.epoch:g} epochs in {self.seconds:.3g} s, on {threads}"
        for name, F in self._variables.items():
            if name in ("x", "X", "Y") or name.startswith(file_format.BLOCK):
                shape = " x ".join(f"{size:,}" for size in F.shape or [1])
                facts[name] = f"{shape} {F.dtype}, {1 - np.count_nonzero(F) / F.size:.0%} zeros"
        return escaping.as_html(f"Result: {self.status}", facts)

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, objective={self.objective:.8g}, epoch={self.epoch:g}, "
            f"seconds={self.seconds:.3g}, threads={self.threads})"
        )

    def _checked_trajectory(self) -> Trajectory:
        trajectory = cast(Trajectory, self._point)  # any other has been scored
        trajectory.check_data()
        return trajectory


def load(path: str | os.PathLike[str]) -> Result:
    """Return the ``Result`` that ``result.save`` or a checkpoint wrote to the file ``path``.

    The file holds no pickle, so reading it runs no code.
    """
    with archive.reading(checks.path("path", path)) as (about, arrays):
        return result_of(file_format.unpack(about, arrays))


def result_of(contents: Contents) -> Result:
    """A result that needs no problem behind it."""
    return Result(contents, contents.status, contents.settings, contents.delays)


def contents_of(result: Result, scoring_seconds: float | None = None) -> Contents:
    """All that it holds. With a limit on the scoring, the history may leave out some epochs."""
    if scoring_seconds is None:
        history, stationarity = result.history, result.stationarity
    else:
        trajectory = cast(Trajectory, result._point)
        history, stationarity = trajectory.history(scoring_seconds), trajectory.stationarity
    return Contents(
        status=result.status,
        epoch=result.epoch,
        seconds=result.seconds,
        objective=result.objective,
        stationarity=stationarity,
        settings=dict(result.settings),
        history=history,
        delays=dict(zip(result.delays.index.tolist(), result.delays.tolist(), strict=True)),
        variables=result._variables,
        labels=result._labels,
        decoder=result._decoder,
    )


def final_iterate(result: Result) -> Iterate:
    """Of a result that ``solve`` has just returned: without the copies that its history keeps."""
    trajectory = cast(Trajectory, result._point)
    return Iterate(Point(trajectory.evaluator, trajectory.record))
