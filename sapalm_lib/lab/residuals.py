"""How a fit misses its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from matplotlib.axes import Axes

from sapalm_lib.lab.drawing import COLOURS
from sapalm_lib.losses import Squared
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.result import Result
from sapalm_lib.utils.escaping import for_plot

__all__ = ["plot", "sample", "scores"]


def sample(problem: Factorization, result: Result, count: int = 50_000) -> pd.DataFrame:
    """The observed and the fitted value of up to this many cells; of numbers, if there are any."""
    rng, (height, width) = np.random.default_rng(0), problem.A.shape

    def drawn(size: int) -> Any:
        return np.arange(size) if size <= count else rng.integers(size, size=count)

    if hasattr(problem._form, "data"):
        _, cells, losses = problem._cells()
        real = np.array([isinstance(loss, Squared) for loss in losses.losses])[losses.kinds]
        cells = cells.subset(real[cells.columns]) if real.any() and not real.all() else cells
        rows, columns, values = cells.subset(drawn(len(cells.values)))[1:4]
    else:
        rows, columns = np.divmod(drawn(height * width), width)
        A = problem.A.tocsr() if scipy.sparse.issparse(problem.A) else problem.A
        values = np.asarray(A[rows, columns])
    fitted = result.predict(rows, columns)
    return pd.DataFrame({"column": columns, "observed": values, "fitted": fitted})


def scores(cells: pd.DataFrame) -> dict[str, float]:
    """The RMSE, and the share of the variance about each column's mean that the fit explains."""
    column_means = cells.groupby("column")["observed"].transform("mean")
    variance = ((cells["observed"] - column_means) ** 2).mean()
    squared_error = ((cells["observed"] - cells["fitted"]) ** 2).mean()
    explained = 1 - squared_error / variance if variance else np.nan
    return {"rmse": squared_error**0.5, "explained": explained}


def plot(axes: Sequence[Axes], cells: pd.DataFrame, names: pd.Index) -> None:
    """Fitted against observed, the residuals' histogram, and the columns that are fitted worst."""
    errors = cells["observed"] - cells["fitted"]
    _plot_fitted(axes[0], cells)
    _plot_histogram(axes[1], errors)
    _plot_worst_columns(axes[2], errors, cells["column"], names)


def _plot_fitted(ax: Axes, cells: pd.DataFrame) -> None:
    size = 2 if len(cells) > 2000 else 10
    ax.scatter(cells["observed"], cells["fitted"], size, alpha=0.3, lw=0, rasterized=True)
    mean = cells["observed"].mean()
    ax.axline((mean, mean), slope=1, color=COLOURS[1], linewidth=1)
    ax.set(xlabel="Observed", ylabel="Fitted")


def _plot_histogram(ax: Axes, errors: pd.Series) -> None:
    reach = float(errors.abs().max()) or 1.0
    ax.hist(errors, 61, range=(-reach, reach), log=True)
    ax.set(xlabel="Residual: observed - fitted", ylabel="Cells")


def _plot_worst_columns(ax: Axes, errors: pd.Series, columns: pd.Series, names: pd.Index) -> None:
    mean_squares = (errors**2).groupby(columns).mean()
    worst = mean_squares.nlargest(10)[::-1] ** 0.5
    ax.barh(range(len(worst)), worst)
    ax.set_yticks(range(len(worst)), map(for_plot, names[worst.index]), fontsize="small")
    ax.set(xlabel="RMSE of the worst columns")
