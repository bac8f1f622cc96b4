"""Pictures of a fit, from its tables. matplotlib is imported when the first is drawn."""

import io
import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.escaping import for_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 36
_BLUE, _ORANGE = "#0173b2", "#de8f05"


def pyplot() -> ModuleType:
    """matplotlib's, or an error that says how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib. Run `pip install matplotlib`.") from None
    return plt


def fixed_figure(width: float, height: float, **margins: float) -> "Figure":
    """Outside pyplot, and without a layout engine, which would double the time to draw it."""
    import matplotlib.figure

    with matplotlib.rc_context(
        {"figure.constrained_layout.use": False, "figure.autolayout": False}
    ):
        figure = matplotlib.figure.Figure((width, height))
    figure.subplots_adjust(**margins)
    return figure


def as_png(figure: "Figure") -> bytes:
    """At the resolution of a screen."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=96)
    return png.getvalue()


def convergence(history: pd.DataFrame, x: str, axes: ArrayLike | None = None) -> Array:
    """The objective and the stationarity, side by side."""
    checks.choice("x", x, ("epoch", "seconds"))
    if axes is None:
        axes = pyplot().subplots(1, 2, figsize=(7.5, 2.8), layout="constrained")[1]
    elif np.size(axes) != 2:
        raise ValueError("axes must be two, as from plt.subplots(1, 2).")
    for ax, y in zip(np.ravel(axes), ("objective", "stationarity"), strict=True):
        line = history[np.isfinite(history[y])]
        ax.plot(line[x], line[y], marker="." if len(line) < 60 else "")
        ax.set(xlabel=x.capitalize(), ylabel=y.capitalize())
        ax.locator_params("x", integer=x == "epoch", nbins=5)
        positive = line[y][line[y] > 0]
        if line[y].min() >= 0 and len(positive) and positive.max() > 30 * positive.min():
            ax.set_yscale("log", nonpositive="mask")
    return cast(Array, axes)


def components(factor: pd.DataFrame, image: Sequence[int] | None, top: int) -> Array:
    """A panel for each column of the table: an image, or its largest entries."""
    top = checks.integer("top", top, 1)
    count = min(factor.shape[1], _MOST_PANELS)
    if image is not None:
        image = [checks.integer("A side of image", side, 1) for side in np.ravel(image)]
        if len(image) != 2 or math.prod(image) != len(factor):
            raise ValueError(
                f"image must be (height, width), with {len(factor)} pixels, not {tuple(image)}."
            )
    rows = math.ceil(count / (8 if image else 4))
    columns = math.ceil(count / rows)
    width, height = 2.7, 0.8 + 0.17 * min(top, len(factor))
    if image:
        width, height = 1.25, 0.3 + 1.2 * float(np.clip(image[0] / image[1], 0.3, 3))
    size = max(width * columns, 3), height * rows
    figure, axes = pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )
    for ax, (name, entries) in zip(axes.flat, factor.iloc[:, :count].items(), strict=False):
        ax.set_title(str(name).capitalize(), fontsize="medium")
        if image:
            draw_image(ax, entries.to_numpy().reshape(image))
        else:
            _draw_bars(ax, entries, top)
    for ax in axes.flat[count:]:
        ax.remove()
    if count < factor.shape[1]:
        figure.suptitle(f"The first {count} of {factor.shape[1]} components")
    return cast(Array, axes.ravel()[:count])


def draw_image(ax: "Axes", pixels: Array) -> None:
    """Red above zero, blue below, and white at zero."""
    limit = float(np.nanmax(abs(pixels))) or 1.0
    ax.imshow(pixels, "RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set(visible=True, color="0.8")


def _draw_bars(ax: "Axes", entries: "pd.Series[float]", top: int) -> None:
    values = entries.to_numpy()
    order = np.argsort(-abs(values), stable=True)[: min(top, np.count_nonzero(values))]
    ax.barh(range(len(order)), values[order], color=np.where(values[order] > 0, _ORANGE, _BLUE))
    ax.set_yticks(range(len(order)), map(for_plot, entries.index[order]), fontsize="small")
    ax.set(ylim=(min(top, len(values)) - 0.4, -0.6))
    ax.set_xlabel(f"Weight ({np.count_nonzero(values):,} not zero)", fontsize="small")
