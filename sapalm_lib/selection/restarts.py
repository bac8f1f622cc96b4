"""Many fits of one problem from random starts, side by side on the cores."""

import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.solver.fit import Fit
from sapalm_lib.solver.hooks.stopping import StopWhenStalled
from sapalm_lib.solver.settings import Settings
from sapalm_lib.solver.workers import Stop, Watcher, Workers
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array


class Restart(NamedTuple):
    """What is kept of a fit."""

    Y: Array
    objective: float


class Restarts:
    """Each fit has one thread and a seed of its own, so the number of threads changes nothing."""

    def __init__(self, problem: LowRankProblem, seed: int, tol: float, max_epochs: int) -> None:
        self.problem = problem
        self._seed = seed
        self._tol = tol
        self._max_epochs = max_epochs
        self._done: dict[int, Restart] = {}
        self._is_cancelled = threading.Event()

    @property
    def done(self) -> list[Restart]:
        """Those that have finished, in order."""
        return [self._done[number] for number in sorted(self._done)]

    def run(self, count: int, threads: int, show: Callable[[int], None]) -> None:
        """Make so many fits. show hears how many are done, on this thread."""
        waiting = deque(range(count))

        def step() -> bool:
            try:
                number = waiting.popleft()
            except IndexError:
                return False
            self._fit(number)
            return True

        def step_and_show() -> bool:
            has_fitted = step()
            show(len(self._done))
            return has_fitted

        helpers = [step] * (min(threads, count) - 1)
        parallel.run([step_and_show, *helpers], abort=self._is_cancelled.set)

    def _fit(self, number: int) -> None:
        key = np.random.SeedSequence([self._seed, self.problem.rank, number])
        settings = Settings(
            threads=1,
            seed=int(key.generate_state(1, np.uint64)[0]),
            max_epochs=self._max_epochs,
            schedule="sweep",
            keeps_history=False,
        )
        fit = Fit(self.problem, settings, StopWhenStalled(self._tol), "random")
        fit.run.watchers.append(_Cancellation(fit.run.workers, self._is_cancelled))
        result = fit.finish()
        if result.status == "diverged":
            raise FloatingPointError("A fit overflowed. Rescale A, or use float64.")
        if result.status != "interrupted":
            self._done[number] = Restart(result.Y.copy(), result.objective)


class _Cancellation(Watcher):
    """Ctrl-C reaches only the calling thread, which passes it on by this event."""

    def __init__(self, workers: Workers, is_cancelled: threading.Event) -> None:
        self._workers = workers
        self._is_cancelled = is_cancelled

    def poll(self, epoch: int, stationarity: float) -> None:
        if self._is_cancelled.is_set():
            self._workers.stop(Stop.INTERRUPTED)
