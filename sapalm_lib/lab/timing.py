"""Repeated, paired timings of a fit."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import psutil

from sapalm_lib.lab.records import cores
from sapalm_lib.solver.result import Result

T = TypeVar("T")

_QUIET = 0.02  # the share of CPU time that the host may take from an undisturbed trial


def least_disturbed(
    trial: Callable[[], T], wanted: int, patience: float = 8, longest: float = math.inf
) -> list[tuple[float, T]]:
    """Outcomes of trial, each after the share of CPU time that a virtual machine's host took.

    Disturbed trials are replaced, for up to patience more seconds. Their times play no part
    in that choice, except that trials of over ``longest`` seconds are too dear to replace.
    """
    if wanted < 1:
        raise ValueError(f"repeats must be at least 1, not {wanted}.")
    kept: list[tuple[float, T]] = []
    deadline = 0.0
    while len(kept) < wanted or (kept[-1][0] > _QUIET and time.perf_counter() < deadline):
        began = time.perf_counter()
        before, outcome, after = psutil.cpu_times(), trial(), psutil.cpu_times()
        stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
        if len(kept) < wanted:
            now = time.perf_counter()
            deadline = now + patience * (now - began <= longest)
        share = stolen / max(after.user - before.user + stolen, 0.01)
        kept = sorted([*kept, (share, outcome)], key=lambda pair: pair[0])[:wanted]
    return kept


def paired_runs(
    fit: Callable[[int], Result], threads: int, repeats: int
) -> Iterator[tuple[Result, dict[str, Any]]]:
    """Each repeat of fit(threads), with the columns that describe it as a whole.

    Each follows a one-thread run, so that a drift in the machine's speed cancels in the
    speedup. Without a core for each thread, times are not used, and five repeats do.
    """
    timed = threads <= cores()
    pairs = least_disturbed(
        lambda: (fit(1) if timed and threads > 1 else None, fit(threads)),
        repeats if timed else min(repeats, 5),
        patience=8 * timed,
    )
    for repeat, (stolen, (serial, result)) in enumerate(pairs):
        if result.status != "max_epochs":
            raise RuntimeError(f"A timed run must finish its epochs, but it is {result.status}.")
        yield (
            result,
            {
                "repeat": repeat,
                "stolen": stolen,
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
