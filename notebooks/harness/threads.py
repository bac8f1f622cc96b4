"""The clocks of a fit on threads: what they gain, what they add, and what they cannot share."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from unittest import mock

from harness import timing
from sapalm_lib.results.result import Result
from sapalm_lib.utils import parallel

T = TypeVar("T")


def wall_times(fit: Callable[[], Result]) -> dict[str, float]:
    """The seconds that the workers ran, those of the whole call, and the objective."""
    wall, result = timing.timed(fit)
    return {"seconds": result.seconds, "wall": wall, "objective": result.objective}


def wall_times_side_by_side(fit: Callable[[], Result]) -> dict[str, float]:
    """The workers' seconds for one fit's work, at the joint rate of two that run at once."""
    _, results = timing.timed(functools.partial(_side_by_side, fit))
    fits_per_second = sum(1 / result.seconds for result in results)
    return {"seconds": 1 / fits_per_second}


def cpu_times(fit: Callable[[], float]) -> dict[str, float]:
    """The CPU time of all threads, the part spent while no other thread works, and the gain.

    The fit returns its gain, or nan.
    """
    run = parallel.run
    together = 0.0

    def timed_run(steps: list[Callable[[], bool]], **hooks: Callable[[], None]) -> None:
        nonlocal together
        began = time.thread_time()
        run(steps, **hooks)
        if len(steps) > 1:
            together += time.thread_time() - began

    def measure() -> dict[str, float]:
        process_began = time.process_time()
        thread_began = time.thread_time()
        gain = fit()
        all_threads = time.process_time() - process_began
        this_thread = time.thread_time() - thread_began
        return {"cpu": all_threads, "gain": gain, "alone": this_thread - together}

    with mock.patch.object(parallel, "run", timed_run):
        _, times = timing.timed(measure)
    return times


def cpu_times_side_by_side(fit: Callable[[], object]) -> dict[str, float]:
    """The CPU time of a fit while another, which shares no variables, runs beside it."""

    def measure() -> dict[str, float]:
        began = time.process_time()
        _side_by_side(fit)
        return {"cpu": (time.process_time() - began) / 2}

    _, times = timing.timed(measure)
    return times


def _side_by_side(call: Callable[[], T]) -> list[T]:
    """The outcomes of two such calls, made at once."""
    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(call), pool.submit(call)]
        return [future.result() for future in futures]
