"""Showing a fit while it runs: a bar, or in Jupyter a live plot."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from sapalm_lib.results import plots

if TYPE_CHECKING:
    from IPython.display import DisplayHandle
    from tqdm import tqdm as Bar

_QUIET_SECONDS = 2.0


class _NoLock(contextlib.nullcontext[None]):
    """Ctrl-C can leave tqdm's lock held, and any thread that later frees a bar would hang."""

    def acquire(self, *_: object, **__: object) -> bool:
        return True

    def release(self) -> None:
        pass


class Progress:
    """A bar that is shown at once (True), never (False), or once a fit proves long (None)."""

    def __init__(self, show: bool | None, total: int, unit: str = "epoch") -> None:
        wait = {True: 0.0, False: float("inf"), None: _QUIET_SECONDS}[show]
        self._due = time.perf_counter() + wait
        self._total = total
        self._unit = unit
        self._bar: Bar | None = None

    def update(self, epoch: int, stationarity: float) -> None:
        """Show the latest epoch and its running estimate of stationarity."""
        if time.perf_counter() >= self._due:
            self.advance(epoch, f"stationarity {stationarity:.1e}")

    def advance(self, done: int, remark: str = "") -> None:
        """Show how much is done."""
        if self._bar is None:
            if time.perf_counter() < self._due:
                return
            from tqdm import tqdm  # as text, since a widget is an error once its kernel has gone

            # Without its monitor thread, which would outlive the fit.
            bar = type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": _NoLock()})
            file = sys.stdout if _is_in_jupyter() else sys.stderr  # which Jupyter would paint red
            self._bar = bar(total=self._total, initial=done, unit=self._unit, miniters=1, file=file)
        self._bar.set_postfix_str(remark, refresh=False)
        self._bar.update(done - self._bar.n)

    def complete(self, done: int) -> None:
        """The work has converged, after so much of it."""
        self._total = done
        if self._bar is not None:
            self._bar.total = done
            self.advance(done, "converged")

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()


class LivePlot(Progress):
    """One output that is redrawn in place. It takes about a tenth of the calling thread's time."""

    def __init__(self, objective: Callable[[], float]) -> None:
        plots.pyplot()
        super().__init__(show=False, total=0)
        self._objective = objective
        self._due = 0.0  # for the next drawing
        self._scoring_due = 0.0
        self._rows: dict[int, list[float]] = {}
        self._output: DisplayHandle | None = None

    def update(self, epoch: int, stationarity: float) -> None:
        """Note this epoch, and score it and redraw if there is time."""
        now = time.perf_counter()
        row = self._rows.setdefault(epoch, [epoch, math.nan, stationarity])
        if len(self._rows) > 2000:
            kept = list(self._rows.items())
            self._rows = dict(kept[:1000] + kept[1001::2])
        if now >= self._scoring_due and math.isnan(row[1]):
            row[1] = self._objective()
            self._scoring_due = now + 20 * (time.perf_counter() - now)
        if now >= self._due:
            self._draw()
            self._due = now + min(max(10 * (time.perf_counter() - now), 0.5), 5)

    def close(self) -> None:
        """Draw the last state."""
        if self._rows:
            self._rows[max(self._rows)][1] = self._objective()
            self._draw()

    def _draw(self) -> None:
        from IPython.display import Image, display

        figure = plots.fixed_figure(7.5, 2.8, left=0.12, bottom=0.17, right=0.98, wspace=0.35)
        history = pd.DataFrame(self._rows.values(), columns=["epoch", "objective", "stationarity"])
        plots.convergence(history, "epoch", figure.subplots(1, 2))
        figure.suptitle(f"Epoch {max(self._rows)}", fontsize="medium")
        image = Image(plots.as_png(figure))
        if self._output is None:
            self._output = display(image, display_id=True)
        else:
            self._output.update(image)


def new_progress(show: bool | str | None, epochs: int, objective: Callable[[], float]) -> Progress:
    """What the progress argument asks for. Outside Jupyter, "plot" gives the bar."""
    if not isinstance(show, str):
        return Progress(show, epochs)
    return LivePlot(objective) if _is_in_jupyter() else Progress(True, epochs)


def _is_in_jupyter() -> bool:
    shell = sys.modules["IPython"].get_ipython() if sys.modules.get("IPython") else None
    return hasattr(shell, "kernel")
