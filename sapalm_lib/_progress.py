"""The progress bar."""

import time
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """A bar that is shown at once (True), never (False), or once a fit proves long (None)."""

    def __init__(self, show: bool | None, epochs: int) -> None:
        wait = {True: 0.0, False: float("inf"), None: _QUIET_SECONDS}[show]
        self._due, self._epochs = time.perf_counter() + wait, epochs
        self._bar: Any = None

    def update(self, epoch: int, stationarity: float) -> None:
        """Show the latest epoch and its running estimate of stationarity."""
        if self._bar is None:
            if time.perf_counter() < self._due:
                return
            from tqdm.auto import tqdm  # slow to import in a notebook, and seldom needed

            # Without its monitor thread, which would outlive the fit.
            bar = type("Bar", (tqdm,), {"monitor_interval": 0})
            self._bar = bar(total=self._epochs, initial=epoch, unit="epoch", miniters=1)
        self._bar.set_postfix_str(f"stationarity {stationarity:.1e}", refresh=False)
        self._bar.update(epoch - self._bar.n)

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()
