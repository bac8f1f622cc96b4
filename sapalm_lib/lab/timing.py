"""Repeated, paired timings of a fit."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import psutil

from sapalm_lib.lab import contention
from sapalm_lib.lab.hardware import cores
from sapalm_lib.results.result import Result

T = TypeVar("T")

_QUIET = 0.02  # the share of CPU time that the host may take from an undisturbed trial
_LEAST_SECONDS = 0.1  # of a timing, beside which a time slice of the system is short
_MOST_FITS = 25  # in one


def least_disturbed(
    trial: Callable[[], T], wanted: int, patience: float = 8, longest: float = math.inf
) -> list[tuple[float, T]]:
    """Repeat a timed trial, and keep the repeats that a virtual machine's host disturbed least.

    The trials' own times play no part in that choice. If other programs on the machine disturb the
    trials, a note says so, and ``save_runs``, ``save_table`` and ``save_figure`` mark what they
    write.

    Parameters
    ----------
    trial : function ()
        It makes one measurement and returns its outcome.
    wanted : int
        The number of outcomes to return.
    patience : float
        For how many more seconds disturbed trials are replaced by new ones.
    longest : float
        Trials that take more seconds than this are too dear to replace.

    Returns
    -------
    list of (float, outcome)
        The share of the CPU time that the host took from each trial, and its outcome.
    """
    if wanted < 1:
        raise ValueError(f"repeats must be at least 1, not {wanted}.")
    kept: list[tuple[float, T]] = []  # the least disturbed first
    deadline = 0.0
    for _ in range(wanted):
        began = time.perf_counter()
        kept.append(_with_stolen_share(trial))
        ended = time.perf_counter()
        deadline = ended + patience if ended - began <= longest else ended
    while True:
        kept.sort(key=lambda pair: pair[0])
        del kept[wanted:]
        worst_share = max(share for share, _ in kept)
        if worst_share <= _QUIET or time.perf_counter() >= deadline:
            return kept
        kept.append(_with_stolen_share(trial))


def _with_stolen_share(trial: Callable[[], T]) -> tuple[float, T]:
    with contention.WATCH.timing():
        before = psutil.cpu_times()
        outcome = trial()
        after = psutil.cpu_times()
    stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
    used = after.user - before.user
    return stolen / max(used + stolen, 0.01), outcome


def paired_runs(
    fit: Callable[[int], Result], threads: int, repeats: int
) -> Iterator[tuple[Result, dict[str, float]]]:
    """Time a fit against the same fit on one thread, and yield each result with its measures.

    Each repeat follows a one-thread run, so that a drift in the machine's speed cancels in the
    speedup and in the ratio of CPU times. A short fit is made again until its runs add up to a
    tenth of a second, and the one of median time stands for them. The measures are a dict of
    ``repeat``, ``stolen``, ``speedup``, ``cpu_ratio``, ``zeros``, ``mean_delay`` and ``max_delay``,
    and of ``fits``, the number of those runs.

    Parameters
    ----------
    fit : function (threads) -> Result
        It runs the fit, which must end with the status "max_epochs".
    threads : int
        The number of threads. Without a core for each, the speedup is NaN.
    repeats : int
        The number of pairs of runs.
    """
    timed = threads <= cores()

    def pair() -> tuple[_Batch, _Batch]:
        least = _LEAST_SECONDS if timed else 0.0
        serial = _batch(fit, 1, least)
        return serial, _batch(fit, threads, least) if threads > 1 else serial

    pairs = least_disturbed(pair, repeats, patience=8 if timed else 0, longest=60)
    for repeat, (stolen, (serial, (result, cpu, fits))) in enumerate(pairs):
        if result.status != "max_epochs":
            raise RuntimeError(f"A timed run must finish its epochs, but it is {result.status}.")
        yield (
            result,
            {
                "repeat": repeat,
                "stolen": stolen,
                "speedup": serial.median.seconds / result.seconds if timed else np.nan,
                "cpu_ratio": cpu / serial.cpu if serial.cpu else np.nan,
                "fits": fits,
                "zeros": _share_of_zeros(result),
                "mean_delay": np.average(result.delays.index, weights=result.delays),
                "max_delay": result.delays.index.max(),
            },
        )


class _Batch(NamedTuple):
    median: Result
    cpu: float  # the seconds of one fit
    fits: int


def _batch(fit: Callable[[int], Result], threads: int, least: float) -> _Batch:
    began = time.process_time()
    results = [fit(threads)]
    while sum(result.seconds for result in results) < least and len(results) < _MOST_FITS:
        results.append(fit(threads))
    cpu = (time.process_time() - began) / len(results)
    results.sort(key=lambda result: result.seconds)
    return _Batch(results[len(results) // 2], cpu, len(results))


def _share_of_zeros(result: Result) -> float:
    if hasattr(result, "blocks"):
        x = np.concatenate([block.ravel() for block in result.blocks.values()])
    else:
        x = result.x if hasattr(result, "x") else np.hstack([result.X, result.Y])
    return float(np.mean(x == 0))


def histories(fit: Callable[[int], Result], threads: int, repeats: int) -> pd.DataFrame:
    """Return the histories of ``paired_runs`` as one DataFrame, with the measures of each run.

    The arguments ``fit``, ``threads`` and ``repeats`` are as there. One more run comes first, to
    warm the caches.
    """
    fit(threads)
    runs = paired_runs(fit, threads, repeats)
    return pd.concat(result.history.assign(**columns) for result, columns in runs)
