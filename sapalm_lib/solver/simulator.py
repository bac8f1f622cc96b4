"""Algorithm 2 as the driver's workers: its memory, and slices short enough for Ctrl-C."""

import functools
import math
import time

import numpy as np

from sapalm_lib.results.trajectory import Record
from sapalm_lib.solver import algorithm2
from sapalm_lib.solver.algorithm2 import Scenario
from sapalm_lib.solver.custom.any_f import rule_address
from sapalm_lib.solver.faults import Fault
from sapalm_lib.solver.general import GeneralProblem, new_sampler
from sapalm_lib.solver.state import DONE, EXHAUSTED, FAULTS, Blocks, SharedState, new_shared_state
from sapalm_lib.solver.workers import Overlap, Plan, Stop, Watcher, Workers
from sapalm_lib.steps import StepRule
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.clock import updates_per_call

_MOST_BYTES = 2**31


class Simulator(Workers):
    """Of the plan's two generators, the second serves the records alone.

    It keeps a copy of x before the chosen update, as ``drawn``.
    """

    def __init__(
        self,
        problem: GeneralProblem,
        x: Array,
        plan: Plan,
        scenario: Scenario,
        keep_path: bool,
        chosen: int,
    ) -> None:
        blocks = Blocks(groups=np.array([0, problem.m]))
        super().__init__(new_shared_state(x, blocks, plan.schedule, problem.scale))
        self.state = _new_state(problem, self.shared, scenario, keep_path)
        period = math.ceil(8 * scenario.tau / problem.m)  # twice the one that delay excites
        self.overlap = Overlap(scenario.tau, can_end=False, period=period)
        self.anchor = problem.new_anchor(x, plan.noise)
        self.k = 0  # updates so far
        self.drawn: Record | None = None
        self._problem = problem
        self._every = scenario.every
        self._chosen = chosen
        self._at_once = 1  # updates in a call of the kernel
        # The records need exact gradients, so these are as for a fit without noise.
        functions, at_anchor = problem.new_functions(None), problem.new_functions(None)
        rng = plan.rngs[0]
        sampler, probe = (new_sampler(problem.regs, r, self.anchor, at_anchor) for r in plan.rngs)
        if plan.updates:
            read, describe = self.state.read, problem.describe
            address = rule_address(plan.updates, functions, read, sampler, rng, describe)
            self.state = self.state._replace(rule=address)
        # Backtracking remembers its last L_j, which a record must not change.
        recording = problem.new_functions(None) if problem.is_in_python else functions
        advance = jit.direct(algorithm2.advance)
        self._advance = functools.partial(
            advance, functions, recording, scenario, self.state, sampler, probe, rng
        )
        self._advance(StepRule(), 0, 0)  # compile, off the clock

    @property
    def epoch(self) -> float:
        """An epoch that a fault has cut short counts as whole, and is not made again."""
        return math.ceil(self.k / self._problem.m)

    def latest(self) -> Record:
        """The iterate as it stands."""
        return Record(self.k / self._problem.m, self.clock.seconds, self.state.x.copy())

    def work(self, until: int, rule: StepRule, watcher: Watcher, deadline: float) -> None:
        self.state.read[:] = self.state.x  # which may have been edited
        end = until * self._problem.m
        with self.clock.running():
            while self.k < end and not self.reason:
                if self.drawn is None and self.k >= self._chosen:
                    self.drawn = self.latest()
                self._slice(rule, end if self.drawn else min(end, self._chosen))

    def collect_ledger(self) -> Array:
        ledger = self.state.ledger.copy()
        self.state.ledger[:] = 0
        return ledger

    def go_back(self, x: Array, epoch: int) -> None:
        """It also forgets the updates since then, which no read may see, and their records."""
        super().go_back(x, epoch)
        state, m = self.state, self._problem.m
        offsets = self._problem.regs.offsets
        for old, j in zip(state.old, state.blocks, strict=True):
            x_j = state.x[offsets[j] : offsets[j + 1]]
            old[: len(x_j)] = x_j
        state.moves[:] = 0
        state.records[epoch * m // self._every + 1 :] = np.nan
        self.k = int(self.epoch) * m

    def _slice(self, rule: StepRule, end: int) -> None:
        start = self.k
        called = time.perf_counter()
        self.shared.counters[DONE] = start
        try:
            self.k, outcome, culprit = self._advance(rule, start, min(start + self._at_once, end))
        except BaseException:  # from the user's Python
            self.k = self.shared.counters.item(DONE)
            raise
        self._at_once = updates_per_call(self.k - start, time.perf_counter() - called)
        if outcome in FAULTS:
            raise Fault(FAULTS[outcome].format(culprit))
        if outcome == EXHAUSTED:
            self.stop(Stop.CONVERGED)


def check_size(scenario: Scenario, m: int, path_width: int, widest: int) -> None:
    """Refuse a simulation whose records would not fit in memory."""
    rows, ring = _rows_and_ring(scenario)
    size = 8 * (rows * (6 + path_width) + ring * widest + scenario.updates // m)
    if size > _MOST_BYTES:
        raise ValueError(
            f"The records and delays would take {size / 1e9:.1f} GB. Raise record_every, or "
            "lower max_epochs or tau."
        )


def _rows_and_ring(scenario: Scenario) -> tuple[int, int]:
    # One slot more than tau, so that a block is still in the ring after its last stale read.
    return -(-scenario.updates // scenario.every) + 1, min(scenario.tau, scenario.updates) + 1


def _new_state(
    problem: GeneralProblem, shared: SharedState, scenario: Scenario, keep_path: bool
) -> algorithm2.State:
    x = shared.x
    rows, ring = _rows_and_ring(scenario)
    widest = problem.regs.widest
    return algorithm2.State(
        shared=shared,
        x=x,
        read=x.copy(),
        blocks=np.zeros(ring, np.int64),
        old=np.zeros((ring, widest)),
        moves=np.zeros(ring),
        delays=np.zeros(problem.m, np.int64),
        drawn_at=np.full(problem.m, -1, np.int64),
        buffers=problem.regs.buffers(3),
        ledger=np.zeros(2),
        records=np.full((rows, 3), np.nan),
        path=np.empty((rows if keep_path else 0, len(x))),
    )
