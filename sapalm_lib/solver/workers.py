"""The workers of a fit, as the driver sees them. Threads, ranks and a simulation all are such."""

import enum
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sapalm_lib.solver import state
from sapalm_lib.solver.custom.updates import Updates
from sapalm_lib.solver.epochs import Totals
from sapalm_lib.solver.state import SharedState
from sapalm_lib.solver.virtual_clock import Timing
from sapalm_lib.steps import Noise, Step, StepRule
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.clock import Clock


class Mode(enum.Enum):
    """What a kernel does with a block."""

    MEASURE = enum.auto()  # measures its update, and changes nothing
    PLAIN = enum.auto()  # makes the paper's update
    ACCELERATED = enum.auto()  # does better where it can


class Plan(NamedTuple):
    """How a problem's workers are to work."""

    mode: Mode
    schedule: str
    threads: int  # that the blocks are sized for
    rngs: Sequence[np.random.Generator]  # one for each worker
    step: Step = 1.0
    noise: Noise = None
    updates: Updates | None = None  # by a rule of the user's
    timing: Timing | None = None  # of a virtual clock

    def threads_for(self, work: float) -> int:
        """The real ones for a single pass of this much work, while the workers pause."""
        return parallel.for_one_pass(work, 1 if self.timing else self.threads)


class Overlap(NamedTuple):
    """How the updates of a fit can miss one another."""

    others: int = 0  # the most updates that can miss a given one
    can_end: bool = True  # whether it ends once a single worker is left; a barrier's does not
    period: int = 1  # the fewest epochs over which its effect can be judged


class Stop(enum.IntEnum):
    """Why the workers have stopped. Of several reasons, the largest counts."""

    NONE = 0  # they have reached the epoch of a pause
    SIGNAL = 1  # their running estimates say that they have converged
    SUSPICIOUS = 2  # their steps have grown enormously
    # These end a fit.
    MAX_EPOCHS = 3
    MAX_SECONDS = 4
    CONVERGED = 5
    INTERRUPTED = 6  # by a callback, or from another thread or process
    CTRL_C = 7
    DIVERGED = 8

    @property
    def ends_fit(self) -> bool:
        """Whether no more work follows."""
        return self >= Stop.MAX_EPOCHS

    @property
    def status(self) -> str:
        """As a result has it."""
        return "interrupted" if self is Stop.CTRL_C else self.name.lower()


class EpochReport(NamedTuple):
    """An epoch, as the worker that completed it saw it."""

    epoch: int
    seconds: float
    totals: Totals
    x: Array | None  # a copy of the iterate, if the workers have one
    objective: float | None = None  # if they know it
    earlier_descents: Mapping[int, float] = {}  # of any epochs since the last report


class Watcher:
    """The kind of hook that hears of the workers while they run. This one ignores them."""

    wants_iterates = False  # whether each epoch's report is to have a copy of x

    def epoch_ended(self, report: EpochReport) -> Array | None:
        """Called by one worker at a time. To keep report.x, return memory for the next copy."""
        return None

    def poll(self, epoch: int, stationarity: float) -> None:
        """Called on the calling thread, between its updates, with the running estimate."""

    def went_back(self, epoch: int) -> None:
        """The fit has gone back to the iterate of this epoch, so what came since is void."""


class Workers(ABC):
    """They update shared.x in place, each time that they are run."""

    def __init__(self, shared: SharedState) -> None:
        self.shared = shared
        self.clock = Clock()  # which runs while they do
        self.reason = Stop.NONE
        self.overlap = Overlap()
        self.ticks: dict[float, float] = {}  # the time of each epoch, on a virtual clock
        self._delays: Counter[int] = Counter()
        self._bookkeeping = parallel.Turns()  # updates are made outside it

    @property
    def epoch(self) -> float:
        """Passes over the variables so far."""
        return float(self.shared.counters.item(state.DONE) / self.shared.measures.shape[1])

    def run(
        self, until: int, rule: StepRule, watcher: Watcher | None = None, deadline: float = math.inf
    ) -> Stop:
        """Work up to this epoch, or until the clock shows the deadline."""
        self.reason = Stop.NONE
        if self.shared.counters[state.CLOSED] < until:
            self.work(until, rule, watcher or Watcher(), deadline)
        return self.reason

    @abstractmethod
    def work(self, until: int, rule: StepRule, watcher: Watcher, deadline: float) -> None:
        """What ``run`` does, if there is anything to do. An early end calls ``stop``."""

    def stop(self, reason: Stop) -> None:
        """Let the workers finish the updates in hand, and take no more."""

        def note() -> None:
            if reason > self.reason:
                self.reason = reason
                self.shared.counters[state.LIMIT] = 0

        self._bookkeeping.take(note)

    def go_back(self, x: Array, epoch: int) -> None:
        """While none of them runs: go on from x, the iterate of that earlier epoch."""
        self.shared.x[:] = x

    def delays(self) -> Counter[int]:
        """How many updates have had each delay."""
        return self._delays.copy()

    def collect_ledger(self) -> Array:
        """The sum of their ledgers, which begin again. It is zero for kernels that keep none."""
        return np.zeros(2)

    def streams(self) -> list[dict[str, Any]]:
        """Each worker's random state and its place in a cycle, for a checkpoint."""
        return []

    def resume(
        self, epoch: int, seconds: float, delays: dict[int, int], streams: list[dict[str, Any]]
    ) -> None:
        """Go on from where a checkpoint was saved."""
        self.shared.counters[state.CLOSED] = epoch
        self.shared.counters[state.DONE] = epoch * self.shared.measures.shape[1]
        self.clock = Clock(seconds)
        self._delays.update(delays)


def run_epochs(
    make_workers: Callable[[Array, Plan], Workers],
    x: Array,
    rule: StepRule,
    mode: Mode,
    threads: int,
    epochs: int = 1,
) -> Array:
    """A few epochs on x, whose outcome does not depend on the threads. Returns their measures."""
    schedule = "sweep" if mode is Mode.MEASURE else "synchronous"
    workers = make_workers(x, Plan(mode, schedule, 1, [jit.SOME_GENERATOR] * threads))
    workers.run(epochs, rule)
    return workers.shared.measures
