"""The ranks of a job: how they take orders, keep answering, and share an error."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np

from sapalm_lib.cluster.failure import Watchdog, abort, portable
from sapalm_lib.utils import cgroups, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.parallel import allowed_cpus

if TYPE_CHECKING:  # importing it starts MPI
    from mpi4py.MPI import Win

T = TypeVar("T")

_SERIALIZED = "Set MPI4PY_RC_THREAD_LEVEL=serialized."


def mpi() -> ModuleType:
    """mpi4py's MPI, which starts when it is first imported."""
    try:
        import mpi4py

        # Under the default, "multiple", Open MPI 4 can make no window over TCP.
        mpi4py.rc.thread_level = "serialized"
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise ImportError(
            'A cluster needs mpi4py and an MPI library. Run `pip install ".[mpi]"` in the '
            "repository, and `pip install mpich` if the machine has no MPI."
        ) from error
    if MPI.Query_thread() < MPI.THREAD_SERIALIZED:
        raise RuntimeError(f"MPI was started without threads. {_SERIALIZED}")
    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = lambda kind, error, trace: abort(MPI, error)  # or the rest would wait
    return MPI


def share_of_cores(affinities: Sequence[set[int]]) -> int:
    """A rank's default threads, given the cores that each rank on its machine may run on."""
    pooled = min(len(set().union(*affinities)), cgroups.cpu_quota())
    return max(min(int(pooled) // len(affinities), parallel.usable_cores()), 1)


class _Order(NamedTuple):
    """What rank 0 asks of every rank."""

    method: str
    common: tuple[object, ...]  # arguments, after each rank's own
    add: bool  # whether the answers are added up


class _Outcome(NamedTuple):
    """How rank 0's plan ended."""

    failure: BaseException | None
    answer: Any


class Communicator:
    """One thread at a time calls MPI."""

    def __init__(self, timeout: float) -> None:
        self.MPI = mpi()
        self.index: int = self.MPI.COMM_WORLD.rank
        self.size: int = self.MPI.COMM_WORLD.size
        self.is_first = self.index == 0
        self.interrupted = False
        self._agreed: BaseException | None = None  # a failure that all ranks know of
        self._windows: list[Win] = []
        self._ended = threading.Event()
        self._in_mpi = threading.Lock()
        self._watchdog = Watchdog(self.index, timeout, self._ended)
        self.waiting = self._watchdog.waiting

    def __enter__(self) -> "Communicator":
        from mpi4py.util import pkl5  # which lifts the 2 GB limit on messages

        threading.Thread(target=self._watchdog.watch, daemon=True).start()
        with self.waiting("every rank to call solve"):
            self.comm = pkl5.Intracomm(self.MPI.COMM_WORLD.Dup())
            host = self.comm.Split_type(self.MPI.COMM_TYPE_SHARED)
            self.cores = share_of_cores(host.allgather(allowed_cpus()))
        self.on_one_host = host.size == self.size
        host.Free()
        self._in_mpi.acquire()
        if self.size > 1:
            threading.Thread(target=self._answer, daemon=True).start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error and error is not self._agreed and self.size > 1:  # the others would wait for ever
            abort(self.MPI, error)
        with self.waiting("the other ranks to finish"):
            for window in self._windows:
                window.Unlock_all()
                window.Free()
            self.comm.Free()
        self._ended.set()

    def window(self, size: int) -> "Win":
        """Floats that every rank can reach, this many of them here. All call this together."""
        size += size % 2  # which keeps the next rank's complex numbers aligned
        with self.waiting("the other ranks to share their memory"):
            try:
                window: Win = self.MPI.Win.Allocate(8 * size, 8, comm=self.comm)
            except self.MPI.Exception as error:
                if self.MPI.Query_thread() > self.MPI.THREAD_SERIALIZED:
                    error.add_note(f"This MPI may need fewer threads. {_SERIALIZED}")
                raise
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
            request = self.comm.Ibarrier()
            began = time.perf_counter()
            while not request.Test():
                time.sleep(min((time.perf_counter() - began) / 50, 2e-3))

    def total(self, part: Array | float) -> Array:
        """The sum of every rank's part, on rank 0. A pickled sum would be limited to 2 GB."""
        part = np.asarray(part, order="C")
        total = np.empty_like(part)
        self.comm.Reduce(part, total)
        return total

    def _answer(self) -> None:
        """A one-sided call may proceed only while its target is inside MPI."""
        # Each answer takes time from the kernels, and through shared memory few are needed.
        while not self._ended.wait(1e-2 if self.on_one_host else 1e-3):
            if self._in_mpi.acquire(blocking=False):
                for _ in range(3):
                    self.comm.Iprobe()
                self._in_mpi.release()

    def meanwhile(self, job: Callable[..., T], *arguments: object) -> T:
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

    def lead(self, share: object, plan: Callable[[], T]) -> T:
        """Rank 0 follows the plan while the others take its orders. All get the outcome."""
        self._share = share
        if self.is_first:
            try:
                outcome = sent = _Outcome(None, plan())
            except Exception as error:
                error.add_note("Raised on rank 0.")
                outcome = _Outcome(error, None)
                sent = _Outcome(portable(error), None)
            self._broadcast(sent)
        else:
            outcome = self._follow()
        if outcome.failure:
            self._agreed = outcome.failure
            raise outcome.failure
        return cast(T, outcome.answer)

    def order(self, method: str, own: Sequence[object], *common: object, add: bool = False) -> Any:
        """Have each share run method(own[its rank], *common). Returns the answers, or their sum."""
        order = _Order(method, common, add)
        self._broadcast(order)
        return self._obey(order, own)

    def _follow(self) -> _Outcome:
        while True:
            message = self._broadcast(None)
            if isinstance(message, _Outcome):
                return message
            self._obey(message, None)

    def _broadcast(self, message: _Order | _Outcome | None) -> _Order | _Outcome:
        self.meet("rank 0's next order")
        with self.waiting("rank 0's next order"):
            return cast(_Order | _Outcome, self.comm.bcast(message))

    def _obey(self, order: _Order, own: Sequence[object] | None) -> Any:
        try:
            with self.waiting("its part of the factors"):
                mine = self.comm.scatter(own)
            answer = getattr(self._share, order.method)(mine, *order.common)
            self.meet("the other ranks to finish their part")
            with self.waiting("the other ranks' answers"):
                return self.total(answer) if order.add else self.comm.gather(answer)
        except BaseException as error:
            if self.size == 1:
                raise
            abort(self.MPI, error)  # here, since lead would wait to tell the others
