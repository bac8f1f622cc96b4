"""How many threads a job gets, running it on them, and keeping BLAS out of their way."""

import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from typing import NamedTuple, TypeVar

import joblib
import numba
import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from sapalm_lib.utils import cgroups, checks
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.pool import POOL

T = TypeVar("T")
ThreadCount = Callable[[float], int]  # how many threads may help with this much work

MOST_THREADS = 1024
MOST_WORK = 1e9  # multiply-adds between two looks at Ctrl-C
_WORK_PER_THREAD = 2e6  # multiply-adds; a thread costs more to start than less work takes
_PIECE = 4e6  # multiply-adds, beside which a few calls of NumPy cost little


def checked_count(threads: object) -> int | None:
    """The threads argument. None leaves the choice to the caller."""
    if threads is None:
        return None
    count = checks.integer("threads", threads, 1)
    if count > MOST_THREADS:
        raise ValueError(f"threads must be at most {MOST_THREADS}, not {threads}.")
    return count


def allowed_cpus() -> set[int]:
    """The numbers of those on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """The cores that this process is allowed, by its affinity, its cgroups and its parent.

    joblib's workers are told their share through NUMBA_NUM_THREADS, which a user can set too.
    """
    allowed = min(joblib.cpu_count(), cgroups.cpu_quota(), numba.config.NUMBA_NUM_THREADS)
    return int(max(min(allowed, MOST_THREADS), 1))


def useful_count(work: float) -> int:
    """The most threads that this much work pays for."""
    return max(int(work / _WORK_PER_THREAD), 1)


def default_count(work: float) -> int:
    """The usable cores, or fewer where there is too little work for them."""
    wanted = useful_count(work)
    return min(wanted, usable_cores()) if wanted > 1 else 1


def for_one_pass(work: float, most: int) -> int:
    """The threads for a single pass of this much work."""
    return min(useful_count(work / 4), most)


_allowance: ContextVar[ThreadCount] = ContextVar("allowance", default=default_count)
# The libraries of BLAS that are held to one thread, and whose limit may bind only the caller.
_limited_by_thread: ContextVar[Sequence[LibController]] = ContextVar("limited", default=())


def run(
    steps: Sequence[Callable[[], bool]],
    begin: Callable[[], None] = lambda: None,
    abort: Callable[[], None] = lambda: None,
) -> None:
    """Call each step until it returns False: the first on this thread, the rest on their own.

    begin is called once all threads exist. An exception in any of them, Ctrl-C included,
    calls abort on the others and is raised here after they have ended.
    """
    if len(steps) == 1:
        begin()
        while steps[0]():
            pass
        return
    errors: list[BaseException] = []
    finished: SimpleQueue[None] = SimpleQueue()

    def fail(error: BaseException) -> None:
        errors.append(error)
        abort()

    def loop(step: Callable[[], bool]) -> None:
        try:
            while not errors and step():
                pass
        except BaseException as error:
            fail(error)
        finished.put(None)

    def help_with(step: Callable[[], bool]) -> bool:
        for library in _limited_by_thread.get():
            library.set_num_threads(1)
        return step()

    if _limited_by_thread.get():
        steps = [steps[0], *(functools.partial(help_with, step) for step in steps[1:])]
    with POOL.lent(len(steps) - 1) as helpers:
        try:
            begin()
            for helper, step in zip(helpers, steps[1:], strict=True):
                # The context has NumPy's error settings, and the fit's allowance.
                helper.jobs.put(functools.partial(copy_context().run, loop, step))
            loop(steps[0])
            for _ in steps:
                finished.get()
        except BaseException as error:
            fail(error)
        if errors:
            raise errors[0]


def over_ranges(job: Callable[[int, int], T], size: int, chunk: int, threads: int) -> list[T]:
    """job(start, stop) for each chunk of range(size), with the results in order."""
    starts = range(0, size, chunk)
    waiting = deque(starts)  # whose pops are atomic even without the GIL, unlike an iterator's
    results = {}

    def step() -> bool:
        try:
            start = waiting.popleft()
        except IndexError:
            return False
        results[start] = job(start, min(start + chunk, size))
        return True

    run([step] * max(min(threads, len(starts)), 1))
    return [results[start] for start in starts]


def allowed_count(work: float) -> int:
    """The threads that the present fit allows for this much work."""
    return _allowance.get()(work)


def in_pieces(job: Callable[[slice], T], size: int, cost: float) -> list[T]:
    """job(piece) for slices of range(size), each index of which costs so many multiply-adds.

    It uses the threads that the present fit allows. The pieces do not depend on those.
    """
    chunk = max(int(_PIECE / max(cost, 1)), 1)
    if size <= chunk:
        return [job(slice(0, size))]
    threads = allowed_count(size * cost / 4)
    return over_ranges(lambda start, stop: job(slice(start, stop)), size, chunk, threads)


def for_each(job: Callable[[int], T], count: int) -> list[T]:
    """The same for so many jobs, each of which is worth a thread."""
    return in_pieces(lambda piece: job(piece.start), count, 4 * _PIECE)


class Turns:
    """A lock that Ctrl-C cannot leave held, as it can one in a ``with`` on Python 3.14."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def take(self, job: Callable[..., T], *arguments: object) -> T:
        """Call the job, once no other thread is in one of its own."""
        try:
            self.lock.acquire()
            return job(*arguments)
        finally:
            try:  # noqa: SIM105, since Ctrl-C could land in a call of suppress
                self.lock.release()
            except RuntimeError:  # Ctrl-C came during the wait
                pass


def equal_shares(load: Array, count: int) -> Array:
    """The edges of at most count ranges, each with an equal share of this cumulative load."""
    return np.unique(np.searchsorted(load, np.linspace(0, load[-1], count + 1)))


@functools.lru_cache(maxsize=1)
def _pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so look again only after an import."""
    return ThreadpoolController()


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Hold OpenMP to one thread, on the calling one."""
    with _pools(len(sys.modules)).select(user_api="openmp").limit(limits=1):
        yield


class _Limit(NamedTuple):
    """What a library had before it was held to one thread."""

    library: LibController
    threads: int


_blas_turns = Turns()
_holders: dict[object, int] = {}  # each open serial_blas, with its thread
_shared_limits: list[_Limit] = []  # which the last of them restores
_own_limits: dict[int, list[_Limit]] = {}  # which the last on that thread restores


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Calls may overlap on any threads, and end in any order."""
    holder = object()
    by_thread: list[LibController] = []

    def hold() -> None:
        thread = _holders[holder] = threading.get_ident()
        own_limits = _own_limits.setdefault(thread, [])
        for library in _pools(len(sys.modules)).select(user_api="blas").lib_controllers:
            before = library.num_threads
            library.set_num_threads(1)
            if not _has_one_pool(library):
                by_thread.append(library)
            if library.num_threads != before:
                limits = _shared_limits if _has_one_pool(library) else own_limits
                limits.append(_Limit(library, before))

    before = _limited_by_thread.set(by_thread)
    try:
        _blas_turns.take(_change_limits, hold)
        yield
    finally:
        _limited_by_thread.reset(before)
        _blas_turns.take(_change_limits, functools.partial(_release, holder))


def _release(holder: object) -> None:
    thread = _holders.pop(holder, 0)
    if thread not in _holders.values():
        _restore(_own_limits.pop(thread, []))
    if not _holders:
        _restore(_shared_limits)


@contextmanager
def fitting(threads: int | ThreadCount, holds_blas: bool = True) -> Iterator[None]:
    """For a fit on at most so many threads, which last from one pass or pause to the next.

    If it holds BLAS, that has one thread meanwhile.
    """
    allowed = threads if callable(threads) else lambda work: min(useful_count(work), threads)
    before = _allowance.set(allowed)
    try:
        with serial_blas() if holds_blas else nullcontext(), POOL.kept():
            yield
    finally:
        _allowance.reset(before)


def _has_one_pool(library: LibController) -> bool:
    """Whether its limit binds the whole process. MKL's and OpenMP's may bind one thread alone."""
    return bool(library.internal_api == "openblas" and library.threading_layer != "openmp")


def _restore(limits: list[_Limit]) -> None:
    for library, before in limits:
        if library.num_threads == 1:  # or else it has been set again since
            library.set_num_threads(before)
    limits.clear()


def _change_limits(change: Callable[[], None]) -> None:
    """From threadpoolctl 3.8, a thread that sets a limit shuts out others until a ``with`` ends.

    This is such a block, on no library. So the thread that restores need not be the one that set.
    """
    no_library = _pools(len(sys.modules)).select(user_api=[])
    with no_library.limit():
        change()


def _forget_fits() -> None:
    """A forked process has none of its parent's fits, and so none of their limits."""
    _blas_turns.lock.release()
    _allowance.set(default_count)
    _limited_by_thread.set(())
    for holder in list(_holders):
        _change_limits(functools.partial(_release, holder))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_blas_turns.lock.acquire,
        after_in_parent=_blas_turns.lock.release,
        after_in_child=_forget_fits,
    )
