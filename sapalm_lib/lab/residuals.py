"""How a fit misses its data."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.lab.drawing import COLOURS
from sapalm_lib.losses import Squared
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.result import Result
from sapalm_lib.utils.escaping import for_plot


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
    about_means = cells["observed"] - cells.groupby("column")["observed"].transform("mean")
    error, total = ((cells["observed"] - cells["fitted"]) ** 2).mean(), (about_means**2).mean()
    return {"rmse": error**0.5, "explained": 1 - error / total if total else np.nan}


def plot(axes: Any, cells: pd.DataFrame, names: "pd.Index[Any]") -> None:
    """Fitted against observed, the residuals' histogram, and the columns that are fitted worst."""
    errors = cells["observed"] - cells["fitted"]
    size = 2 if len(cells) > 2000 else 10
    axes[0].scatter(cells["observed"], cells["fitted"], size, alpha=0.3, lw=0, rasterized=True)
    axes[0].axline((cells["observed"].mean(),) * 2, slope=1, color=COLOURS[1], linewidth=1)
    axes[0].set(xlabel="Observed", ylabel="Fitted")
    reach = float(errors.abs().max()) or 1.0
    axes[1].hist(errors, 61, range=(-reach, reach), log=True)
    axes[1].set(xlabel="Residual: observed - fitted", ylabel="Cells")
    worst = (errors**2).groupby(cells["column"]).mean().nlargest(10)[::-1] ** 0.5
    axes[2].barh(range(len(worst)), worst)
    axes[2].set_yticks(range(len(worst)), map(for_plot, names[worst.index]), fontsize="small")
    axes[2].set(xlabel="RMSE of the worst columns")
