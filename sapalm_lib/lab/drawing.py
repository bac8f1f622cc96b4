"""Figures and tables fit for a paper."""

import math
from typing import Any

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from tabulate import tabulate

from sapalm_lib.lab.records import root, writing

COLOURS = sns.color_palette("colorblind")
sns.set_theme(
    "paper",
    "ticks",
    COLOURS,
    font_scale=1.1,
    rc={"pdf.fonttype": 42, "figure.constrained_layout.use": True},
)


def thread_style(threads: int) -> dict[str, Any]:
    """One colour and marker for each thread count, the same in every figure."""
    power = math.log2(threads)
    index = int(power) if power.is_integer() and power < 7 else 7 + threads % 3
    return {
        "color": COLOURS[index],
        "marker": "os^Dv<>pPX"[index],
        "markersize": 4.5,
        "label": "1 thread (PALM)" if threads == 1 else f"{threads} threads",
    }


def plot_runs(ax: Axes, runs: pd.DataFrame, x: str, y: str) -> None:
    """For each thread count, the median over the repeats at each epoch, and its quartiles."""
    counts = sorted(set(runs["threads"]))
    for turn, threads in enumerate(counts):
        epochs = runs[runs["threads"] == threads].groupby("epoch")
        (left, across, right), (low, up, high) = (
            [epochs[column].quantile(q) for q in (0.25, 0.5, 0.75)] for column in (x, y)
        )
        style = thread_style(threads)
        ax.plot(across, up, markevery=(turn, len(counts)), **style)  # curves often coincide
        ax.fill_between(across, low, high, color=style["color"], alpha=0.2, linewidth=0)
        ax.fill_betweenx(up, left, right, color=style["color"], alpha=0.2, linewidth=0)
    if x == "epoch":
        ax.locator_params("x", integer=True)


def label_seconds(ax: Axes) -> None:
    """Plain numbers on a logarithmic axis of time, enough of them to read it by."""
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=[1] if high > 100 * low else [1, 3]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_xlabel("Seconds, whole call")


def save_figure(figure: Figure, output: str, name: str, within: str = "figures") -> None:
    """Write figures/name as PNG and PDF."""
    folder = root() / output / within
    with writing(folder / f"{name}.png") as path:
        figure.savefig(path, dpi=170)
    with writing(folder / f"{name}.pdf") as path:
        figure.savefig(path, metadata={"CreationDate": None})


def save_table(numbers: pd.DataFrame, shown: pd.DataFrame, output: str, name: str) -> None:
    """Write figures/name: the tidy numbers as CSV, and their layout as Markdown and LaTeX."""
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
            path.write_text(text + "\n", encoding="utf-8")
