"""Repeated, paired timings of a fit."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._result import Result
from .records import cores


def paired_runs(
    fit: Callable[[int], Result], threads: int, repeats: int
) -> Iterator[tuple[Result, dict[str, Any]]]:
    """Each repeat of fit(threads), with the columns that describe it as a whole.

    Each follows a one-thread run, so that a drift in the machine's speed cancels in the
    speedup. Without a core for each thread, times are not used, and three repeats do.
    """
    if repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}.")
    timed = threads <= cores()
    for repeat in range(repeats if timed else min(repeats, 3)):
        serial = fit(1) if timed and threads > 1 else None
        result = fit(threads)
        if result.status != "max_epochs":
            raise RuntimeError(f"A timed run must finish its epochs, but it is {result.status}.")
        yield (
            result,
            {
                "repeat": repeat,
                "speedup": (serial or result).seconds / result.seconds if timed else np.nan,
                "zeros": np.mean(result._record.x == 0),
                "mean_delay": np.average(result.delays.index, weights=result.delays),
                "max_delay": result.delays.index.max(),
            },
        )


def histories(fit: Callable[[int], Result], threads: int, repeats: int) -> pd.DataFrame:
    """A row for each epoch of each of ``paired_runs``, after one run to warm the caches."""
    fit(threads)
    runs = paired_runs(fit, threads, repeats)
    return pd.concat(result.history.assign(**columns) for result, columns in runs)
