"""The explorer's picture, its panel of sliders, and a warm start at another rank."""

import html
from collections.abc import Callable
from typing import Any

import ipywidgets as widgets
import numpy as np
from matplotlib.figure import Figure

from sapalm_lib.lab.models import sides
from sapalm_lib.solver import plots
from sapalm_lib.utils.checks import Array


def resized(fit: Any, rank: int) -> tuple[Array, Array]:
    """The largest components of a fit. Small random ones stand in for any that lack or are dead."""
    sizes = np.linalg.norm(fit.X, axis=1) * np.linalg.norm(fit.Y, axis=1)
    kept = np.sort(np.argsort(-sizes)[: min(rank, np.count_nonzero(sizes))])
    rng, factors = np.random.default_rng(rank), []
    for F in fit.X, fit.Y:
        fresh = (F.std() or 1) * 0.3 * rng.random((rank - len(kept), F.shape[1]))
        factors.append(np.vstack([F[kept], fresh]))
    return factors[0], factors[1]


def figure(fit: Any, image: str, title: str, seconds: float) -> Figure:
    """The objective, and the rows of Y. Two axes and a fixed layout keep it quick."""
    drawn: Figure = plots.fixed_figure(
        9, 3, left=0.09, bottom=0.16, right=0.99, top=0.78, wspace=0.08
    )
    rank, shape = len(fit.Y), sides(image)
    left, right = drawn.subplots(1, 2, width_ratios=[1, 1.8])
    left.plot(fit.history["epoch"], fit.history["objective"])
    left.set(xlabel="Epoch of this refit", ylabel="Objective")
    left.ticklabel_format(useOffset=False)
    left.locator_params("x", integer=True, nbins=5)
    Y = fit.Y / np.where(fit.Y.any(axis=1), abs(fit.Y).max(axis=1), 1)[:, None]
    if np.prod(shape) == Y.shape[1]:
        across = min(rank, 6)
        tiles = np.full((-(-rank // across) * across, shape[0] + 1, shape[1] + 1), np.nan)
        tiles[:rank, :-1, :-1] = Y.reshape(rank, *shape)
        plots.draw_image(right, np.block(list(map(list, np.split(tiles, len(tiles) // across)))))
        right.set_axis_off()
    else:
        plots.draw_image(right, Y)
        right.set(aspect="auto", xlabel="Column of A")
    right.set_title(f"Components: {(Y == 0).mean():.0%} zeros", fontsize="medium")
    outcome = f"{fit.status} after {fit.epoch:g} epochs and {seconds:.2f} s"
    drawn.suptitle(f"{title}\n{outcome}: objective {fit.objective:.6g}", fontsize="medium")
    return drawn


def panel(controls: dict[str, Any], draw: Callable[..., Figure]) -> Any:
    """The controls above a picture, which is redrawn whenever one of them changes."""
    picture, note = widgets.Image(format="png"), widgets.HTML()

    def update(_: Any = None) -> None:
        values = {name: control.value for name, control in controls.items()}
        values = {k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in values.items()}
        note.value = "Fitting ..."
        try:
            picture.value, note.value = plots.as_png(draw(**values)), ""
        except (ValueError, TypeError) as error:  # which Jupyter would only log
            note.value = f'<b class="mathjax_ignore">{html.escape(str(error))}</b>'

    for name, control in controls.items():
        control.description = name
        control.observe(update, "value")
    update()
    sliders = widgets.HBox(list(controls.values()), layout={"flex_flow": "row wrap"})
    return widgets.VBox([sliders, widgets.Box([picture]), note])
