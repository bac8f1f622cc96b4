"""The one driver: it owns the workers, the clock, the history and the decision to stop.

The calling thread is worker 0. A kernel returns to Python when its worker completes an
epoch, and otherwise every few milliseconds. It holds no block at that moment, so the
other workers never wait for the bookkeeping. An accelerated factorization also pauses
all workers for its upkeep, at epochs that lie ever further apart.
"""

import functools
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sapalm_lib.kernels.scheduling import state as schedule
from sapalm_lib.kernels.scheduling.state import (
    ACCELERATED,
    CULPRIT,
    DONE,
    FAULTS,
    LEAST_DESCENT,
    LIMIT,
    MOST_OVERSHOOT,
    NOT_BEFORE,
    OVERSHOOT,
    PAUSED,
    PLAIN,
    RECORDED,
    ROUNDING,
    THRESHOLD,
    VIOLATION,
)
from sapalm_lib.problems.base import Kernel, quota_for
from sapalm_lib.solver.history import History, Record
from sapalm_lib.solver.progress import new_progress
from sapalm_lib.solver.result import Iterate, Judge, Result, Scores
from sapalm_lib.steps import Rule, has_stalled
from sapalm_lib.utils import parallel
from sapalm_lib.utils.checks import Array

_SLICE = 0.02  # seconds that a kernel may run before Python looks for Ctrl-C
_SUSPECT = 1e6  # growth of the violation at which the workers stop for a look at the objective
_AUDIT_FROM = 27  # the epoch from which a look at the objective costs little beside the work
_NEVER = 2**62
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
    progress: bool | str | None
    # The estimators' rule: stop once an epoch lowers the objective by less than this share.
    # They keep each epoch's descent in place of the iterates.
    stall: float | None = None
    shown: dict[str, Any] = field(default_factory=dict)  # what becomes result.settings


@dataclass
class _Worker:
    kernel: Kernel
    seat: schedule.Seat
    rng: np.random.Generator
    delays: Counter[int]
    quota: int

    def collect_delays(self) -> None:
        recorded = self.seat.delays[: self.seat.state[RECORDED]]
        late = recorded[recorded > 0].tolist()
        self.delays.update(late)
        self.delays[0] += len(recorded) - len(late)
        self.seat.state[RECORDED] = 0


class Run:
    """One fit, which overwrites x."""

    def __init__(
        self, judge: Judge, x: Array, settings: Settings, rng: np.random.Generator
    ) -> None:
        self.judge, self.settings = judge, settings
        problem, threads = judge.problem, settings.threads
        # A second sweep over one noisy gradient would only fit the noise.
        exact = not (judge.rule.sigma or judge.rule.batch)
        self.pace = pace = ACCELERATED if settings.accelerate and exact else PLAIN
        blocks = problem._blocks(threads, settings.schedule == "synchronous", pace)
        self.board = schedule.new_board(x, blocks, settings.schedule, problem._scale)
        self.board.dials[THRESHOLD] = settings.tol
        self.board.dials[LEAST_DESCENT] = (settings.stall or 0) * 0.5 * problem._scale**2
        # Overshoot pays only if the factors take turns, and is not what a stated step asks for.
        in_turns = settings.schedule in ("sweep", "synchronous")
        if pace == ACCELERATED and in_turns and judge.rule == Rule():
            self.board.dials[[MOST_OVERSHOOT, ROUNDING]] = problem._overshoot_limits()
        self.upkeep = problem._upkeep(rng, judge.threads) if pace == ACCELERATED else None
        self.history = History(x, settings.max_epochs + threads, settings.stall is None)
        kernels = problem._kernels(x, threads, threads, pace)
        quota = quota_for(blocks, problem._work) if problem._work_is_known else 1
        self.workers = [
            _Worker(
                kernel, schedule.new_seat(index, self.history.spare()), stream, Counter(), quota
            )
            for index, (kernel, stream) in enumerate(zip(kernels, rng.spawn(threads), strict=True))
        ]
        first = self.workers[0]
        first.kernel(self.board, first.seat, first.rng, judge.rule, 0)  # compile, off the clock
        self.backlog: deque[Record] = deque(maxlen=min(_BACKLOG, self.history.capacity))
        self.status: str | None = None
        self.seconds = self.origin = self.reported = 0.0
        self.cause = ""  # of a divergence, where it is known
        self.estimate = math.nan  # of stationarity
        self.violation = self.usual = 0.0  # the same before scaling: now, and at first
        self.descents: dict[int, float] = {}
        self.audited = self.history.start.x, math.nan  # a sound iterate, and its objective
        self.scores: Scores = {}
        self.until = self._begin()  # the epoch of the next pause
        self.deadline = self.seconds + settings.max_seconds
        self.progress = new_progress(settings.progress, settings.max_epochs, self._glimpse)

    def finish(self) -> Result:
        """Run to the end."""
        try:
            while True:
                signalled = self._work(min(self.until, self.settings.max_epochs))
                if self.status is None and self._epoch() < self.settings.max_epochs:
                    self.until = self._tend()
                    if not signalled:
                        continue
                result = self._result()
                if self._diverged(result):
                    self.status = "diverged"
                    return self._result()
                if self._confirm(result):
                    return result
        finally:
            self.progress.close()

    def interrupted(self) -> Result:
        """The result so far, after Ctrl-C has ended ``finish``."""
        self.status = "interrupted"
        return self._result()

    def _begin(self) -> int:
        return self._tend() if self.settings.max_epochs else 0

    def _glimpse(self) -> float:
        """The objective now, while others may be writing."""
        self.judge.problem._repair(x := self.board.x.copy())
        return self.judge.objective(x) if np.isfinite(x).all() else math.nan

    def _tend(self) -> int:
        """The upkeep of an accelerated fit. Returns the epoch at which it is next due."""
        x, epoch = self.board.x, int(self._epoch())
        if self.upkeep is None or not np.isfinite(x).all():
            return _NEVER
        called = time.perf_counter()
        self.judge.problem._repair(x)
        descent = self._audit(epoch) + self.upkeep(x, epoch)
        self._note(epoch, descent)
        if epoch:  # the first call belongs to the start, and may compile
            self.seconds += time.perf_counter() - called
        return max(3 * epoch, 3) if descent else max(4 * epoch, 8)

    def _audit(self, epoch: int) -> float:
        """A worker checks its overshoot only against what it read. So check them together.

        If the objective has risen, go back, and go on without overshoot.
        """
        x, dials = self.board.x, self.board.dials
        racing = len(self.workers) > 1 and self.settings.schedule == "sweep"
        due = epoch >= _AUDIT_FROM or self.violation > _SUSPECT * self.usual
        if not (racing and dials[MOST_OVERSHOOT] and due):
            return 0.0
        (sound, least), objective = self.audited, self.judge.objective(x)
        least = self.judge.objective(sound) if math.isnan(least) else least
        if objective <= least + 1e-6 * max(abs(least), self.board.scale**2):
            self.audited = x.copy(), objective
            return 0.0
        x[:], dials[OVERSHOOT], dials[MOST_OVERSHOOT] = sound, 0.0, 0.0
        return objective - least

    def _work(self, until: int) -> bool:
        """Let the workers run up to this epoch. Returns whether one of them signalled a stop."""
        if elsewhere := self.judge.problem._work_elsewhere:
            return bool(elsewhere(self, until))
        schedule.open_board(self.board, until)
        self.origin = math.inf

        def begin() -> None:
            self.origin = time.perf_counter() - self.seconds

        steps = [functools.partial(self._step, worker) for worker in self.workers]
        try:
            parallel.run(steps, begin, abort=functools.partial(schedule.abort, self.board))
        finally:
            self.seconds = max(self.seconds, time.perf_counter() - self.origin)
        self._report()
        return bool(self.board.counters[LIMIT] == 0)

    def _step(self, worker: _Worker) -> bool:
        seat, called = worker.seat, time.perf_counter()
        before = seat.state.item(RECORDED)
        if before + worker.quota > len(seat.delays):
            worker.collect_delays()
            before = 0
        outcome = worker.kernel(self.board, seat, worker.rng, self.judge.rule, worker.quota)
        if outcome in FAULTS:
            self.cause = self.cause or FAULTS[outcome].format(seat.state[CULPRIT])
            self._stop("diverged")
            schedule.abort(self.board)  # its block will never be done
        if outcome < PAUSED:
            return False
        now, updates = time.perf_counter(), seat.state.item(RECORDED) - before
        worker.quota = min(next_quota(updates, now - called), len(seat.delays) // 2)
        if outcome > 0:
            self._watch(outcome, *seat.totals.tolist())
            self._keep(worker, Record(float(outcome), now - self.origin, seat.keepsake))
        if now - self.origin >= self.deadline:
            self._stop("max_seconds")
        if worker is self.workers[0]:
            now = time.perf_counter()
            self._report()
            if len(self.workers) == 1:  # nobody worked meanwhile
                self.origin += time.perf_counter() - now
        return True

    def _watch(self, epoch: int, violation: float, estimate: float, descent: float) -> None:
        """Judge the run by what its updates measured in passing."""
        self.violation, self.estimate = violation, estimate
        self.usual = self.usual or max(violation, self.board.scale)
        self._note(epoch, descent)
        if not math.isfinite(violation):
            self._stop("diverged")
        elif violation > _SUSPECT * self.usual:
            self._stop(None)

    def _note(self, epoch: int, descent: float) -> None:
        if self.settings.stall is not None:
            self.descents[epoch] = self.descents.get(epoch, 0.0) + descent

    def _keep(self, worker: _Worker, record: Record) -> None:
        if self.settings.callback:
            self.backlog.append(record._replace(x=record.x.copy()))
        if self.history.wants(int(record.epoch)):
            worker.seat = schedule.Seat(*worker.seat[:-1], self.history.spare())
            self.history.add(record)

    def _stop(self, status: str | None) -> None:
        self.status = self.status or status
        self.board.counters[LIMIT] = 0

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
                self.judge.problem._repair(record.x)
                answer = self.settings.callback(Iterate(self.judge, record))
                if answer is True or answer is np.True_:
                    self._stop("interrupted")
        self.progress.update(int(self._epoch()), self.estimate)

    def _epoch(self) -> float:
        return float(self.board.counters.item(DONE) / self.board.measures.shape[1])

    def _result(self) -> Result:
        self.judge.problem._repair(self.board.x)
        records = self.history.until(Record(self._epoch(), self.seconds, self.board.x))
        if self.status == "diverged" or not np.isfinite(self.board.measures[VIOLATION]).all():
            self.status = "diverged"
            records = [record for record in records if np.isfinite(record.x).all()]
            while len(records) > 1 and not math.isfinite(self.judge.objective(records[-1].x)):
                records.pop()
        delays: Counter[int] = Counter()
        for worker in self.workers:
            worker.collect_delays()
            delays += worker.delays
        used = {"threads": self.settings.threads, "seed": self.settings.seed}
        status, shown = self.status or "max_epochs", self.settings.shown | used
        return Result(self.judge, records, status, shown, delays, self.scores)

    def _diverged(self, result: Result) -> bool:
        start = functools.partial(self.judge.objective, self.history.start.x)
        objective = result.objective
        return not math.isfinite(objective) or blew_up(self.usual, self.violation, start, objective)

    def _stalled(self, result: Result) -> bool:
        """Whether the last epoch fell short of settings.stall. Tells the workers what would."""
        # Near an exact fit the objective keeps falling by a fixed share, so it has a floor.
        least = (self.settings.stall or 0) * max(result.objective, 1e-6 * self.board.scale**2)
        self.board.dials[LEAST_DESCENT] = 0.9 * least
        return has_stalled(self.descents.get(int(result.epoch), math.inf), least, result.epoch)

    def _confirm(self, result: Result) -> bool:
        """Settle the status on the final iterate itself. False means: run on."""
        tol = self.settings.tol
        if result.status in ("diverged", "interrupted"):
            return True
        if (tol > 0 and result.stationarity <= tol) or self._stalled(result):
            result.status = "converged"
        elif self.status is None and result.epoch < self.settings.max_epochs:
            if self.violation > _SUSPECT * self.usual:  # it was leaving a saddle, downhill
                self.usual = self.violation
            elif tol > 0:  # the estimate was too hopeful; a check costs an epoch, so ask for more
                self.board.dials[THRESHOLD] *= max(0.9 * tol / result.stationarity, 0.5)
                self.board.dials[NOT_BEFORE] = 1.1 * result.epoch
            return False
        return True
