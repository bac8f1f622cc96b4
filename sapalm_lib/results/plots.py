"""Pictures of a fit, from its tables. matplotlib is imported when the first is drawn."""

import io
import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib.results.fonts import families_for
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.escaping import for_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_PANELS = 36
_BLUE, _ORANGE = "#0173b2", "#de8f05"
_LABEL_START, _LABEL_END = 15, 12  # the characters that a long label keeps
_PLAIN_POWERS = range(-1, 3)  # of ten: the ticks of such numbers are short as they are

# A panel's lengths are in units of the font's size, so that its text fits under any style.
_IMAGE_WIDTH = 9.0
_BARS_WIDTH = 16.0  # without their labels
_BAR_HEIGHT = 1.25
_TITLE_HEIGHT = 2.2
_AXIS_HEIGHT = 4.0  # of the ticks and the label beneath the bars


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
    shape = None if image is None else _checked_shape(image, len(factor))
    count = min(factor.shape[1], _MOST_PANELS)
    rows = math.ceil(count / (8 if shape else 4))
    columns = math.ceil(count / rows)
    figure, grid = pyplot().subplots(rows, columns, squeeze=False, layout="constrained")
    axes = grid.ravel()[:count]
    for ax in grid.flat[count:]:
        ax.remove()

    for ax, (name, entries) in zip(axes, factor.items(), strict=False):
        ax.set_title(str(name).capitalize(), fontsize="medium")
        if shape:
            draw_image(ax, entries.to_numpy().reshape(shape))
        else:
            _draw_bars(ax, entries, top)
    if count < factor.shape[1]:
        figure.suptitle(f"The first {count} of {factor.shape[1]} components")

    width, height = _image_panel(shape) if shape else _bar_panel(axes, min(top, len(factor)))
    figure.set_size_inches(max(width * columns, 3), height * rows)
    return cast(Array, axes)


def _checked_shape(image: Sequence[int], pixels: int) -> list[int]:
    shape = [checks.integer("A side of image", side, 1) for side in np.ravel(image)]
    if len(shape) != 2 or math.prod(shape) != pixels:
        raise ValueError(
            f"image must be (height, width), with {pixels} pixels, not {tuple(shape)}."
        )
    return shape


def _font_inches() -> float:
    return float(pyplot().rcParams["font.size"]) / 72


def _image_panel(shape: Sequence[int]) -> tuple[float, float]:
    """The width and the height of a panel with such an image, in inches."""
    aspect = float(np.clip(shape[0] / shape[1], 0.3, 3))
    height = _TITLE_HEIGHT + _IMAGE_WIDTH * aspect
    return _IMAGE_WIDTH * _font_inches(), height * _font_inches()


def _bar_panel(axes: Iterable["Axes"], bars: int) -> tuple[float, float]:
    """The same for so many bars. Long labels widen the panel, and take no room from the bars."""
    label_widths = [
        label.get_window_extent().width / ax.figure.dpi
        for ax in axes
        for label in ax.get_yticklabels()
    ]
    width = max(label_widths, default=0) + _BARS_WIDTH * _font_inches()
    height = _TITLE_HEIGHT + _BAR_HEIGHT * bars + _AXIS_HEIGHT
    return width, height * _font_inches()


def draw_image(ax: "Axes", pixels: Array) -> None:
    """Red above zero, blue below, and white at zero."""
    limit = float(np.nanmax(abs(pixels))) or 1.0
    ax.imshow(pixels, "RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set(visible=True, color="0.8")


def _draw_bars(ax: "Axes", entries: "pd.Series[float]", top: int) -> None:
    weights = entries.to_numpy()
    nonzeros = int(np.count_nonzero(weights))
    largest = np.argsort(-abs(weights), stable=True)[: min(top, nonzeros)]
    colours = np.where(weights[largest] > 0, _ORANGE, _BLUE)
    ax.barh(range(len(largest)), weights[largest], color=colours)
    name_bars(ax, entries.index[largest])
    ax.set_ylim(min(top, len(weights)) - 0.4, -0.6)
    ax.tick_params("x", labelsize="small")
    if nonzeros:
        ax.set_xlabel(f"Weight{shorten_ticks(ax)} ({nonzeros:,} not zero)", fontsize="small")
    else:
        ax.set_xticks([])
        ax.set_xlabel("Every weight is zero", fontsize="small")


def name_bars(ax: "Axes", names: pd.Index) -> None:
    """Put a user's labels, as plain text, beside the horizontal bars at 0, 1, and so on."""
    name_ticks(ax.yaxis, range(len(names)), names)


def name_ticks(axis: "Axis", places: Iterable[int], names: Iterable[object], **style: Any) -> None:
    """The same at any places along an axis, in whatever script they are."""
    labels = list(map(_bar_label, names))
    axis.set_ticks(list(places), labels, fontsize="small", family=families_for(labels), **style)


def _bar_label(name: object) -> str:
    """A long label loses its middle, since it is often the end that tells two apart."""
    text = " ".join(str(name).split())
    if len(text) > _LABEL_START + 1 + _LABEL_END:
        text = f"{text[:_LABEL_START]}…{text[-_LABEL_END:]}"
    return for_plot(text, most=len(text))


def shorten_ticks(ax: "Axes") -> str:
    """Give the x axis a few short numbers. Returns their unit, such as " / 10⁻⁴", for its label.

    matplotlib's own ticks run together at 0.00025, and its note of a power runs into the label.
    """
    ax.locator_params("x", nbins=4, steps=[1, 2, 5, 10])
    power = math.floor(math.log10(max(map(abs, ax.get_xlim()))))
    if power in _PLAIN_POWERS:
        return ""
    ax.ticklabel_format(axis="x", style="scientific", scilimits=(power, power))
    ax.xaxis.get_offset_text().set_visible(False)
    return f" / $10^{{{power}}}$"
