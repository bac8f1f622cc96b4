"""The explorer's picture, its panel of sliders, and a warm start at another rank."""

import html
import math
from collections.abc import Callable

import ipywidgets as widgets
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sapalm_lib.lab.datasets import sides
from sapalm_lib.results import plots
from sapalm_lib.results.result import Iterate, Result
from sapalm_lib.solver.simulate import Simulation
from sapalm_lib.utils.arrays import Array

__all__ = ["figure", "panel", "resized"]

_IMAGES_IN_A_ROW = 6
_MOST_NAMES = 30  # of columns


def resized(fit: Iterate, rank: int) -> tuple[Array, Array]:
    """The largest components of a fit. Small random ones stand in for any that lack or are dead."""
    sizes = np.linalg.norm(fit.X, axis=1) * np.linalg.norm(fit.Y, axis=1)
    largest_first = np.argsort(-sizes)
    alive = int(np.count_nonzero(sizes))
    kept = np.sort(largest_first[: min(rank, alive)])
    rng = np.random.default_rng(rank)

    def filled_up(factor: Array) -> Array:
        scale = 0.3 * (factor.std() or 1)
        fresh = scale * rng.random((rank - len(kept), factor.shape[1]))
        return np.vstack([factor[kept], fresh])

    return filled_up(fit.X), filled_up(fit.Y)


def figure(
    fit: Result | Simulation, image: str, title: str, seconds: float, serial: Result | None = None
) -> Figure:
    """The objective, beside that of any ``serial`` fit, and the rows of Y.

    Two axes and a fixed layout keep it quick.
    """
    _, names = fit.labels
    is_named = not isinstance(names, pd.RangeIndex)
    margins = {"left": 0.11, "bottom": 0.3 if is_named else 0.16, "right": 0.99, "top": 0.78}
    drawn: Figure = plots.fixed_figure(9, 3.6 if is_named else 3, wspace=0.08, **margins)
    left, right = drawn.subplots(1, 2, width_ratios=[1, 1.8])
    left.plot(fit.history["epoch"], fit.history["objective"])
    if serial is not None:
        plain = serial.history[serial.history["epoch"] <= fit.epoch]
        left.plot(plain["epoch"], plain["objective"], "k:", label="One worker, no noise")
        left.legend()
    left.set(xlabel="Epoch", ylabel="Objective")
    left.yaxis.set_major_formatter("{x:.6g}")
    left.locator_params("x", integer=True, nbins=5)
    _draw_components(right, fit.Y, image, names if is_named else None)
    outcome = f"{fit.status} after {fit.epoch:g} epochs and {seconds:.2g} s"
    drawn.suptitle(f"{title}\n{outcome}: objective {fit.objective:.6g}", fontsize="medium")
    return drawn


def _draw_components(ax: Axes, Y: Array, image: str, names: pd.Index | None) -> None:
    """Each row scaled to a peak of 1: as an image if it has that many cells, or else as a strip."""
    height, width = sides(image)
    peaks = np.where(Y.any(axis=1), abs(Y).max(axis=1), 1)
    scaled = Y / peaks[:, None]
    if height * width == Y.shape[1]:
        plots.draw_image(ax, _mosaic(scaled.reshape(len(Y), height, width)))
        ax.set_axis_off()
    else:
        plots.draw_image(ax, scaled)
        ax.set(aspect="auto", xlabel="Column of A" if names is None else "")
        if names is not None:
            every = slice(None, None, math.ceil(len(names) / _MOST_NAMES))
            slanted = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
            plots.name_ticks(ax.xaxis, range(len(names))[every], names[every], **slanted)
    ax.set_title(f"Components: {(scaled == 0).mean():.0%} zeros", fontsize="medium")


def _mosaic(images: Array) -> Array:
    """The images in rows, with a line of NaN beside and beneath each."""
    count, height, width = images.shape
    across = min(count, _IMAGES_IN_A_ROW)
    down = math.ceil(count / across)
    tiles = np.full((down * across, height + 1, width + 1), np.nan)
    tiles[:count, :height, :width] = images
    return np.block([list(row) for row in np.split(tiles, down)])


def panel(controls: dict[str, widgets.ValueWidget], draw: Callable[..., Figure]) -> widgets.VBox:
    """The controls above a picture, which is redrawn whenever one of them changes."""
    picture = widgets.Image(format="png")
    note = widgets.HTML()

    def update(change: object = None) -> None:
        values = {name: _rounded(control.value) for name, control in controls.items()}
        note.value = "Fitting ..."
        try:
            picture.value = plots.as_png(draw(**values))
            note.value = ""
            picture.layout.visibility = "visible"
        except (Exception, KeyboardInterrupt) as error:  # which Jupyter would only log
            cause = (
                str(error) if isinstance(error, Exception) else "Stopped. Move a slider to go on."
            )
            note.value = f'<b class="mathjax_ignore">{html.escape(cause)}</b>'
            picture.layout.visibility = "hidden"  # since it is of other settings

    for name, control in controls.items():
        control.description = name
        control.observe(update, "value")
    update()
    sliders = widgets.HBox(list(controls.values()), layout={"flex_flow": "row wrap"})
    return widgets.VBox([sliders, widgets.Box([picture]), note])


def _rounded(value: object) -> object:
    """A float to three digits, and anything else as it is."""
    return float(f"{value:.3g}") if isinstance(value, float) else value
