"""Plain threads that all start together and are all gone when the call returns."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array

T = TypeVar("T")

MOST_THREADS = 1024
MOST_WORK = 1e9  # multiply-adds between two looks at Ctrl-C
_WORK_PER_THREAD = 2e6  # multiply-adds; a thread costs more to start than less work takes


def checked_count(threads: object) -> int | None:
    """The threads argument. None leaves the choice to the caller."""
    if threads is None:
        return None
    count = checks.integer("threads", threads, 1)
    if count > MOST_THREADS:
        raise ValueError(f"threads must be at most {MOST_THREADS}, not {threads}.")
    return count


def useful_count(work: float) -> int:
    """The most threads that this much work pays for."""
    return max(int(work / _WORK_PER_THREAD), 1)


def default_count(work: float) -> int:
    """The cores this process may use, or fewer where there is too little work for them."""
    wanted = useful_count(work)
    return min(wanted, int(joblib.cpu_count())) if wanted > 1 else 1


def for_one_pass(work: float, most: int) -> int:
    """The threads for a single pass of this much work, which must pay for their start alone."""
    return min(default_count(work / 10), most)


def run(
    steps: Sequence[Callable[[], bool]],
    begin: Callable[[], None] = lambda: None,
    abort: Callable[[], None] = lambda: None,
) -> None:
    """Call each step until it returns False: the first on this thread, the rest on their own.

    begin is called once all threads exist. An exception in any of them, Ctrl-C included,
    calls abort on the others and is raised here after every thread has ended.
    """
    if len(steps) == 1:
        begin()
        while steps[0]():
            pass
        return
    errors: list[BaseException] = []
    gate = threading.Event()

    def fail(error: BaseException) -> None:
        errors.append(error)
        abort()
        gate.set()

    def loop(step: Callable[[], bool], ended: threading.Event) -> None:
        try:
            gate.wait()
            while not errors and step():
                pass
        except BaseException as error:
            fail(error)
        ended.set()

    helpers = []
    try:
        for step in steps[1:]:
            ended = threading.Event()
            helper = threading.Thread(target=loop, args=(step, ended), name="sapalm", daemon=True)
            helpers.append((helper, ended))
            helper.start()
        begin()
        gate.set()
        while not errors and steps[0]():
            pass
    except BaseException as error:
        fail(error)
    while helpers:
        try:
            helper, ended = helpers[-1]
            if helper.ident is not None:
                ended.wait()  # an interrupted join() can report a running thread as ended
                helper.join()
            helpers.pop()
        except KeyboardInterrupt as error:
            fail(error)
    if errors:
        raise errors[0]


def over_ranges(job: Callable[[int, int], T], size: int, chunk: int, threads: int) -> list[T]:
    """job(start, stop) for each chunk of range(size), with the results in order."""
    starts = range(0, size, chunk)
    waiting = iter(starts)
    results = {}

    def step() -> bool:
        start = next(waiting, None)
        if start is not None:
            results[start] = job(start, min(start + chunk, size))
        return start is not None

    run([step] * min(threads, len(starts)))
    return [results[start] for start in starts]


def equal_shares(load: Array, count: int) -> Array:
    """The edges of at most count ranges, each with an equal share of this cumulative load."""
    return np.unique(np.searchsorted(load, np.linspace(0, load[-1], count + 1)))


@functools.lru_cache(maxsize=1)
def _pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()


_blas_lock = threading.Lock()
_blas_restorers: list[Callable[[], None]] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Overlapping calls undo their limits last first, in any order."""
    with _blas_lock:
        limiter = _pools(len(sys.modules)).limit(limits=1, user_api="blas")
        _blas_restorers.append(limiter.restore_original_limits)
    try:
        yield
    finally:
        with _blas_lock:
            restore = _blas_restorers.pop()
            restore()
