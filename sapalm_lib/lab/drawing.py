"""Figures and tables fit for a paper."""

import math
from pathlib import Path
from typing import TypedDict

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from tabulate import tabulate

from sapalm_lib.lab import contention
from sapalm_lib.lab.hardware import blas_kernel
from sapalm_lib.lab.paths import root, writing

_QUARTILES = 0.25, 0.5, 0.75

COLOURS = sns.color_palette("colorblind")
sns.set_theme(
    "paper",
    "ticks",
    COLOURS,
    font_scale=1.1,
    rc={"pdf.fonttype": 42, "figure.constrained_layout.use": True},
)


class LineStyle(TypedDict):
    """Arguments for matplotlib's ``plot``."""

    color: tuple[float, float, float]
    marker: str
    markersize: float
    label: str


def thread_style(threads: int) -> LineStyle:
    """Return the colour, marker and label for this number of ``threads``.

    They are keyword arguments for matplotlib's ``plot``, and are the same in every figure.
    """
    # 1, 2, 4, ..., 64 have the first seven colours. Any other count is its own marker.
    power = math.log2(threads)
    is_usual = power.is_integer() and power < 7
    return {
        "color": COLOURS[int(power) if is_usual else 7 + threads % 3],
        "marker": "os^Dv<>"[int(power)] if is_usual else f"${threads}$",
        "markersize": 4.5 if is_usual else 3 + 3.5 * len(str(threads)),
        "label": "1 thread (PALM)" if threads == 1 else f"{threads} threads",
    }


def plot_runs(ax: Axes, runs: pd.DataFrame, x: str, y: str) -> None:
    """Draw a curve for each thread count: the median over the repeats, and its quartiles.

    Parameters
    ----------
    ax : matplotlib axes
        Where to draw.
    runs : DataFrame
        A row for each epoch of each repeat, with the columns ``threads`` and ``epoch``.
    x, y : str
        The columns that go on the two axes.
    """
    counts = sorted(set(runs["threads"]))
    for turn, threads in enumerate(counts):
        epochs = runs[runs["threads"] == threads].groupby("epoch")
        x_low, x_median, x_high = (epochs[x].quantile(q) for q in _QUARTILES)
        y_low, y_median, y_high = (epochs[y].quantile(q) for q in _QUARTILES)
        style = thread_style(threads)
        # Curves often coincide, so their markers take turns.
        ax.plot(x_median, y_median, markevery=(turn, len(counts)), **style)
        ax.fill_between(x_median, y_low, y_high, color=style["color"], alpha=0.2, linewidth=0)
        ax.fill_betweenx(y_median, x_low, x_high, color=style["color"], alpha=0.2, linewidth=0)
    if x == "epoch":
        ax.locator_params("x", integer=True)


def label_seconds(ax: Axes) -> None:
    """Label the logarithmic axis of time of ``ax`` with plain numbers, enough to read it by."""
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=[1] if high > 100 * low else [1, 3]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_xlabel("Seconds, whole call")


def save_figure(figure: Figure, output: str | Path, name: str, within: str = "figures") -> None:
    """Write a figure as PNG and as PDF.

    If other programs were using the machine while times were taken, the figure gets a remark that
    says so.

    Parameters
    ----------
    figure : matplotlib figure
        The figure to write.
    output : str or path
        The folder to write under, relative to ``root()``.
    name : str
        The name of the files, without a suffix.
    within : str
        The folder in ``output`` that holds them.
    """
    bounds = None
    if contention.WATCH.was_busy():
        figure.text(0.5, 0, contention.MARK, color="firebrick", ha="center", va="top")
        bounds = "tight"  # which take in that line, below all the rest
    folder = root() / output / within
    with writing(folder / f"{name}.png") as path:
        figure.savefig(path, dpi=170, bbox_inches=bounds)
    with writing(folder / f"{name}.pdf") as path:
        figure.savefig(path, metadata={"CreationDate": None}, bbox_inches=bounds)


def save_table(numbers: pd.DataFrame, shown: pd.DataFrame, output: str | Path, name: str) -> None:
    """Write a table into output/figures/, as CSV, Markdown and LaTeX.

    If other programs were using the machine while times were taken, the files say so. If any were
    taken, the last two name the kernel of BLAS.

    Parameters
    ----------
    numbers : DataFrame
        The tidy numbers, which go into the CSV file.
    shown : DataFrame
        Their layout for a reader, which goes into the other two files with its index.
    output : str or path
        The folder to write under, relative to ``root()``.
    name : str
        The name of the files, without a suffix.
    """
    remark = ""
    if contention.WATCH.has_timed():
        remark = f"\nThe kernel of BLAS was {blas_kernel()}.\n"
    if contention.WATCH.was_busy():
        numbers = numbers.assign(busy=True)
        remark += f"\n{contention.MARK}\n"
    folder = root() / output / "figures"
    with writing(folder / f"{name}.csv") as path:
        numbers.to_csv(path, index=False, float_format="%.8g")
    for suffix, style in ("md", "pipe"), ("tex", "latex_booktabs"):
        text = tabulate(
            shown.reset_index(),
            "keys",
            style,
            stralign="right",
            showindex=False,
            disable_numparse=True,
        )
        with writing(folder / f"{name}.{suffix}") as path:
            path.write_text(f"{text}\n{remark}", encoding="utf-8")
