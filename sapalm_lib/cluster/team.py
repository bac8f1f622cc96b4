"""The ranks of a job: how they take orders, keep answering, and share an error."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import joblib

from sapalm_lib.cluster.failure import Watchdog, abort, portable

T = TypeVar("T")


def mpi() -> Any:
    """mpi4py's MPI, which starts when it is first imported."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise ImportError(
            'A cluster needs mpi4py and an MPI library. Run `pip install ".[mpi]"` in the '
            "repository, and `pip install mpich` if the machine has no MPI."
        ) from error
    if MPI.Query_thread() < MPI.THREAD_SERIALIZED:
        raise RuntimeError(
            "MPI was started without threads. Set MPI4PY_RC_THREAD_LEVEL=serialized."
        )
    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = lambda kind, error, trace: abort(MPI, error)  # or the rest would wait
    return MPI


class Team:
    """One thread at a time calls MPI."""

    def __init__(self, timeout: float) -> None:
        self.MPI, self.interrupted = mpi(), False
        self._agreed: BaseException | None = None  # a failure that all ranks know of
        self._windows: list[Any] = []
        self._ended, self._in_mpi = threading.Event(), threading.Lock()
        self.index, self.size = self.MPI.COMM_WORLD.rank, self.MPI.COMM_WORLD.size
        self._watchdog = Watchdog(self.index, timeout, self._ended)
        self.waiting = self._watchdog.waiting

    def __enter__(self) -> "Team":
        from mpi4py.util import pkl5  # which lifts the 2 GB limit on messages

        threading.Thread(target=self._watchdog.watch, daemon=True).start()
        with self.waiting("every rank to call solve"):
            self.comm = pkl5.Intracomm(self.MPI.COMM_WORLD.Dup())
            host = self.comm.Split_type(self.MPI.COMM_TYPE_SHARED)
        self.cores = max(min(joblib.cpu_count(), (os.cpu_count() or 1) // host.size), 1)
        self.on_one_host = host.size == self.size
        host.Free()
        self._in_mpi.acquire()
        if self.size > 1:
            threading.Thread(target=self._answer, daemon=True).start()
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        if error and error is not self._agreed and self.size > 1:  # the others would wait for ever
            abort(self.MPI, error)
        with self.waiting("the other ranks to finish"):
            for window in self._windows:
                window.Unlock_all()
                window.Free()
            self.comm.Free()
        self._ended.set()

    def window(self, size: int) -> Any:
        """Floats that every rank can reach, this many of them here. All call this together."""
        with self.waiting("the other ranks to share their memory"):
            window = self.MPI.Win.Allocate(8 * size, 8, comm=self.comm)
            window.Lock_all(self.MPI.MODE_NOCHECK)  # which excludes nobody
        self._windows.append(window)
        return window

    @contextlib.contextmanager
    def stoppable(self) -> Iterator[None]:
        """Ctrl-C only sets a flag, since no rank may leave by itself."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGINT, lambda *_: setattr(self, "interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)

    def meet(self, what: str) -> None:
        """A barrier that leaves the core to others, unlike MPI's own."""
        with self.waiting(what):
            request, began = self.comm.Ibarrier(), time.perf_counter()
            while not request.Test():
                time.sleep(min((time.perf_counter() - began) / 50, 2e-3))

    def _answer(self) -> None:
        """A one-sided call may proceed only while its target is inside MPI."""
        # Each answer takes time from the kernels, and through shared memory few are needed.
        while not self._ended.wait(1e-2 if self.on_one_host else 1e-3):
            if self._in_mpi.acquire(blocking=False):
                for _ in range(3):
                    self.comm.Iprobe()
                self._in_mpi.release()

    def meanwhile(self, job: Callable[..., T], *arguments: Any) -> T:
        """Run a job that makes no MPI call, while another thread answers the other ranks."""
        self._in_mpi.release()
        try:
            return job(*arguments)
        finally:
            self._in_mpi.acquire()

    def agreed(self, job: Callable[[], T], what: str) -> T:
        """Run a job on each rank. If it fails on any, all raise the first failure."""
        failure = None
        try:
            answer = job()
        except Exception as error:
            error.add_note(f"Raised on rank {self.index}.")
            failure = error
        self.meet(what)
        with self.waiting(what):
            failures = self.comm.allgather(failure and portable(failure))
        if first := next(filter(None, failures), None):
            self._agreed = failure or first
            raise self._agreed
        return answer

    def lead(self, crew: Any, plan: Callable[[], T]) -> T:
        """Rank 0 follows the plan while the others take its orders. All get the outcome."""
        self._crew = crew
        if self.index:
            while (order := self._exchange(None))[0]:
                self._obey(order, None)
            failure, outcome = order[1]
        else:
            try:
                failure, outcome = None, plan()
            except Exception as error:
                error.add_note("Raised on rank 0.")
                failure, outcome = error, None
            self._exchange(("", (failure and portable(failure), outcome), False))
        if failure:
            self._agreed = failure
            raise failure
        return outcome  # type: ignore[no-any-return]

    def order(self, name: str, own: list[Any], *common: Any, add: bool = False) -> Any:
        """Have each crew run name(own[its rank], *common). Returns the answers, or their sum."""
        return self._obey(self._exchange((name, common, add)), own)

    def _exchange(self, order: Any) -> Any:
        self.meet("rank 0's next order")
        with self.waiting("rank 0's next order"):
            return self.comm.bcast(order)

    def _obey(self, order: Any, own: Any) -> Any:
        name, common, add = order
        try:
            with self.waiting("its part of the factors"):
                mine = self.comm.scatter(own)
            answer = getattr(self._crew, name)(mine, *common)
            self.meet("the other ranks to finish their part")
            with self.waiting("the other ranks' answers"):
                return self.comm.reduce(answer) if add else self.comm.gather(answer)
        except BaseException as error:
            if self.size == 1:
                raise
            abort(self.MPI, error)  # here, since lead would wait to tell the others
