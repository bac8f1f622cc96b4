"""The one driver: it owns the workers, the clock, the history and the decision to stop.

The calling thread is worker 0. A kernel returns to Python when its worker completes an
epoch, and otherwise every few milliseconds. It holds no block at that moment, so the
other workers never wait for the bookkeeping.
"""

import functools
import math
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import _threads
from ._checks import Array
from ._history import History, Record
from ._kernels import schedule
from ._kernels.schedule import ABORT, CULPRIT, DONE, FAULTS, FINISH, PAUSED, RECORDED, TICKET
from ._problem import Kernel
from ._progress import Progress
from ._result import ConvergenceWarning, Iterate, Judge, Result

_SLICE = 0.02  # seconds that a kernel may run before Python looks for Ctrl-C
_SUSPECT = 1e6  # growth of the violation at which the workers stop for a look at the objective
_BACKLOG = 16  # epochs that a callback may fall behind before it skips some


def next_quota(updates: int, seconds: float) -> int:
    """How many updates to ask a kernel for, given how long the last ones took."""
    return int(min(max(updates * min(_SLICE / (seconds + 1e-9), 8), 1), 2**40))


def blew_up(usual: float, violation: float, start: Callable[[], float], objective: float) -> bool:
    """Whether steps have grown tenfold while the objective rose far above that at the start."""
    return violation > 10 * usual and objective - (first := start()) > 10 * abs(first)


@dataclass(frozen=True)
class Settings:
    """The checked arguments of ``solve``."""

    threads: int
    max_epochs: int
    tol: float
    max_seconds: float
    seed: int
    schedule: str
    accelerate: bool
    callback: Callable[[Iterate], object] | None
    progress: bool | None


@dataclass
class _Worker:
    kernel: Kernel
    seat: schedule.Seat
    rng: np.random.Generator
    delays: Counter[int]
    quota: int = 1

    def collect_delays(self) -> None:
        values, counts = np.unique(
            self.seat.delays[: self.seat.state[RECORDED]], return_counts=True
        )
        self.delays.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
        self.seat.state[RECORDED] = 0


class Run:
    """One fit, which overwrites x."""

    def __init__(
        self, judge: Judge, x: Array, settings: Settings, rng: np.random.Generator
    ) -> None:
        self.judge, self.settings = judge, settings
        problem, threads = judge.problem, settings.threads
        groups = problem._blocks(threads, settings.schedule == "synchronous").groups
        self.board = schedule.new_board(x, groups, settings.schedule, settings.max_epochs)
        self.history = History(x, settings.max_epochs + threads)
        # A second sweep over one noisy gradient would only fit the noise.
        sweeps = 2 if settings.accelerate and not (judge.rule.sigma or judge.rule.batch) else 1
        kernels = problem._kernels(x, threads, threads, sweeps)
        self.workers = [
            _Worker(kernel, schedule.new_seat(index, self.history.spare()), stream, Counter())
            for index, (kernel, stream) in enumerate(zip(kernels, rng.spawn(threads), strict=True))
        ]
        first = self.workers[0]
        first.kernel(self.board, first.seat, first.rng, judge.rule, 0)  # compile, off the clock
        self.backlog: deque[Record] = deque(maxlen=min(_BACKLOG, self.history.capacity))
        self.progress = Progress(settings.progress, settings.max_epochs)
        self.status: str | None = None
        self.seconds = self.origin = self.reported = 0.0
        self.cause = ""  # of a divergence, where it is known
        self.estimate = math.nan  # of stationarity
        self.violation = self.usual = 0.0  # the same before scaling: now, and at first
        self.threshold, self.not_before = settings.tol, 0.0

    def finish(self) -> Result:
        """Run to the end, however it comes."""
        try:
            while True:
                self._work()
                result = self._result()
                if self._diverged(result):
                    self.status = "diverged"
                    return self._result()
                if self._confirm(result):
                    return result
        except KeyboardInterrupt:
            self.status = "interrupted"
            message = (
                f"Interrupted at epoch {self._epoch():g}. The result holds the iterate so far."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            return self._result()
        finally:
            self.progress.close()

    def _work(self) -> None:
        """Let the workers run until the budget is spent or one of them signals."""
        counters = self.board.counters
        counters[TICKET], counters[FINISH] = counters[DONE], 0
        self.origin = math.inf

        def begin() -> None:
            self.origin = time.perf_counter() - self.seconds

        steps = [functools.partial(self._step, worker) for worker in self.workers]
        try:
            _threads.run(steps, begin, abort=lambda: counters.put(ABORT, 1))
        finally:
            self.seconds = max(self.seconds, time.perf_counter() - self.origin)
        self._report()

    def _step(self, worker: _Worker) -> bool:
        seat, called = worker.seat, time.perf_counter()
        if seat.state[RECORDED] + worker.quota > len(seat.delays):
            worker.collect_delays()
        before = seat.state[RECORDED]
        outcome = worker.kernel(self.board, seat, worker.rng, self.judge.rule, worker.quota)
        if outcome in FAULTS:
            self.cause = self.cause or FAULTS[outcome].format(seat.state[CULPRIT])
            self._stop("diverged")
            self.board.counters[ABORT] = 1  # its block will never be done
        if outcome < PAUSED:
            return False
        now, updates = time.perf_counter(), int(seat.state[RECORDED] - before)
        worker.quota = min(next_quota(updates, now - called), len(seat.delays) // 2)
        if outcome > 0:
            self._watch(outcome)
            self._keep(worker, Record(float(outcome), now - self.origin, seat.keepsake))
        if now - self.origin >= self.settings.max_seconds:
            self._stop("max_seconds")
        if worker is self.workers[0]:
            now = time.perf_counter()
            self._report()
            if len(self.workers) == 1:  # nobody worked meanwhile
                self.origin += time.perf_counter() - now
        return True

    def _watch(self, epoch: int) -> None:
        """Judge the run by what its updates measured in passing."""
        self.violation, self.estimate = self.judge.problem._relative(self.board)
        self.usual = self.usual or max(self.violation, self.judge.problem._scale)
        if not math.isfinite(self.violation):
            self._stop("diverged")
        elif self.violation > _SUSPECT * self.usual or (
            self.estimate < self.threshold and epoch >= self.not_before
        ):
            self._stop(None)

    def _keep(self, worker: _Worker, record: Record) -> None:
        if self.settings.callback:
            self.backlog.append(record._replace(x=record.x.copy()))
        if self.history.wants(int(record.epoch)):
            worker.seat = worker.seat._replace(keepsake=self.history.spare())
            self.history.add(record)

    def _stop(self, status: str | None) -> None:
        self.status = self.status or status
        self.board.counters[FINISH] = 1

    def _report(self) -> None:
        """The callback and the bar, which run on the calling thread alone."""
        for _ in range(len(self.backlog)):
            record = self.backlog.popleft()
            if (
                self.settings.callback
                and record.epoch > self.reported
                and self.status not in ("interrupted", "diverged")
            ):
                self.reported = record.epoch
                answer = self.settings.callback(Iterate(self.judge, record))
                if answer is True or answer is np.True_:
                    self._stop("interrupted")
        self.progress.update(int(self._epoch()), self.estimate)

    def _epoch(self) -> float:
        return int(self.board.counters[DONE]) / len(self.board.violation)

    def _result(self) -> Result:
        records = self.history.until(Record(self._epoch(), self.seconds, self.board.x))
        if self.status == "diverged" or not np.isfinite(self.board.violation).all():
            self.status = "diverged"
            records = [record for record in records if np.isfinite(record.x).all()]
            while len(records) > 1 and not math.isfinite(self.judge.objective(records[-1].x)):
                records.pop()
        delays: Counter[int] = Counter()
        for worker in self.workers:
            worker.collect_delays()
            delays += worker.delays
        settings, status = self.settings, self.status or "max_epochs"
        return Result(self.judge, records, status, settings.threads, settings.seed, delays)

    def _diverged(self, result: Result) -> bool:
        start = functools.partial(self.judge.objective, self.history.start.x)
        objective = result.objective
        return not math.isfinite(objective) or blew_up(self.usual, self.violation, start, objective)

    def _confirm(self, result: Result) -> bool:
        """Settle the status on the final iterate itself. False means: run on."""
        tol = self.settings.tol
        if result.status in ("diverged", "interrupted"):
            return True
        if tol > 0 and result.stationarity <= tol:
            result.status = "converged"
        elif self.status is None and result.epoch < self.settings.max_epochs:
            if self.violation > _SUSPECT * self.usual:  # it was leaving a saddle, downhill
                self.usual = self.violation
            elif tol > 0:  # the estimate was too hopeful; a check costs an epoch, so ask for more
                self.threshold *= max(0.9 * tol / result.stationarity, 0.5)
                self.not_before = 1.1 * result.epoch
            return False
        return True
