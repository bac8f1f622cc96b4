"""How a fit misses its data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sapalm_lib.inputs import triples
from sapalm_lib.lab.drawing import COLOURS
from sapalm_lib.losses import KL, Squared
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.results import plots
from sapalm_lib.results.result import Result
from sapalm_lib.utils.arrays import Array

__all__ = ["plot", "sample", "scores"]


def sample(problem: Factorization, result: Result, count: int = 50_000) -> pd.DataFrame:
    """The observed and the fitted value of up to this many cells; of numbers, if there are any."""
    rng = np.random.default_rng(0)

    def drawn(size: int) -> Array:
        return np.arange(size) if size <= count else rng.integers(size, size=count)

    height, width = problem.data.shape
    losses = problem.layout.model.losses
    is_number = np.broadcast_to([isinstance(loss, Squared | KL) for loss in losses], width)
    data = problem.data
    if data.weights is None and not data.unstored_missing and is_number.all() and data.filled:
        rows, columns = np.divmod(drawn(height * width), width)  # too many cells to list
        cells = triples.at(data.A, rows, columns, None).without_nan()
    else:
        cells = data.cells()
        if is_number.any():
            cells = cells.subset(is_number[cells.columns])
        cells = cells.subset(drawn(len(cells.values)))
    rows, columns, values = cells.rows, cells.columns, cells.values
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
    ax.set(title="The cells", xlabel="Observed", ylabel="Fitted")
    ax.locator_params("x", nbins=4)
    ax.ticklabel_format(scilimits=(-2, 4))


def _plot_histogram(ax: Axes, errors: pd.Series) -> None:
    reach = float(errors.abs().max()) or 1.0
    ax.hist(errors, 61, range=(-reach, reach), log=True, linewidth=0)
    ax.set(title="Observed - fitted", xlabel=f"Residual{plots.shorten_ticks(ax)}", ylabel="Cells")


def _plot_worst_columns(ax: Axes, errors: pd.Series, columns: pd.Series, names: pd.Index) -> None:
    mean_squares = (errors**2).groupby(columns).mean()
    worst = mean_squares.nlargest(10)[::-1] ** 0.5
    ax.barh(range(len(worst)), worst)
    plots.name_bars(ax, names[worst.index])
    ax.set(title="The worst columns", xlabel=f"RMSE{plots.shorten_ticks(ax)}")
