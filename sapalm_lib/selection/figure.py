"""A picture of a search's table."""

from typing import TYPE_CHECKING

import pandas as pd

from sapalm_lib.results import plots
from sapalm_lib.utils import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXIS_LABELS = {
    "loss": "Mean loss, held-out cells",
    "rmse": "RMSE, held-out cells",
    "objective": "Objective",
    "stability": "Stability (mean silhouette)",
    "error": "Error",
}


def plot(table: pd.DataFrame, y: str = "loss", ax: "Axes | None" = None) -> "Axes":
    """Draw the scores of a search, with a star on the best row, and return the axes.

    Parameters
    ----------
    table : DataFrame
        What ``cross_validate``, ``path``, ``early_stopping`` or ``consensus`` returned.
    y : "loss", "rmse", "objective", "stability" or "error"
        The column to draw. By default, a table from ``consensus`` gets its stability, and its error
        on a second axis.
    ax : matplotlib axes, optional
        Where to draw. The default is a new figure.
    """
    if not isinstance(table, pd.DataFrame) or "best" not in table:
        raise TypeError(
            "plot takes what cross_validate, path, early_stopping or consensus returned."
        )
    has_two_axes = y == "loss" and "stability" in table
    y = "stability" if has_two_axes else y
    checks.choice("y", y, [name for name in _AXIS_LABELS if name in table])
    if ax is None:
        _, ax = plots.pyplot().subplots(figsize=(4.5, 3.2))
    x = _what_varies(table)
    if x == "penalty" and "rank" in table:
        for rank, line in table.groupby("rank"):
            _draw_line(ax, line, x, y, f"Rank {rank!s}")
    else:
        _draw_line(ax, table, x, y, "Stability" if has_two_axes else None)
    best = table[table["best"]]
    ax.plot(best[x], best[y], "k*", markersize=10, label="Best", zorder=3)
    ax.set(xlabel=x.capitalize(), ylabel=_AXIS_LABELS[y])
    if x != "penalty":
        ax.locator_params("x", integer=True)
    elif (table[x] > 0).all():
        ticks = table[x].unique()[:: table[x].nunique() // 8 + 1]
        ax.set_xscale("log")
        ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        ax.minorticks_off()
    if has_two_axes:
        _add_error(ax, table)
    else:
        ax.legend()
    return ax


def _add_error(ax: "Axes", table: pd.DataFrame) -> None:
    right = ax.twinx()
    right.plot(table["rank"], table["error"], "C1s--", markersize=3, label="Error")
    right.set_ylabel(_AXIS_LABELS["error"])
    handles = ax.get_legend_handles_labels()[0] + right.get_legend_handles_labels()[0]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _what_varies(table: pd.DataFrame) -> str:
    if "rank" in table and ("penalty" not in table or table["penalty"].nunique() < 2):
        return "rank"
    return "epoch" if "epoch" in table else "penalty"


def _draw_line(ax: "Axes", line: pd.DataFrame, x: str, y: str, label: str | None) -> None:
    line = line.sort_values(x)
    ax.errorbar(line[x], line[y], line.get(f"{y}_error"), marker=".", label=label)
