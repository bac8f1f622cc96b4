"""Workers as threads, each of which runs a kernel.

The calling thread is worker 0. A kernel returns to Python when its worker completes an
epoch, and otherwise every few milliseconds. It holds no block at that moment, so the
other workers go on updating during the bookkeeping.
"""

import functools
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from sapalm_lib.solver import state
from sapalm_lib.solver.epochs import Totals
from sapalm_lib.solver.faults import Fault
from sapalm_lib.solver.state import SharedState, WorkerState
from sapalm_lib.solver.virtual_clock import Halves, Timing, VirtualClock
from sapalm_lib.solver.waits import take_ticket
from sapalm_lib.solver.workers import EpochReport, Overlap, Stop, Watcher, Workers
from sapalm_lib.steps import StepRule, workers_at_once
from sapalm_lib.utils import jit, parallel, subnormals, topology
from sapalm_lib.utils.arrays import Array, address_of
from sapalm_lib.utils.clock import updates_per_call
from sapalm_lib.utils.lazy import cached_property
from sapalm_lib.utils.waiting import AWAKE

# kernel(shared, worker, rng, rule, updates): make at most so many, and say why it returned.
Kernel = Callable[[SharedState, WorkerState, np.random.Generator, StepRule, int], int]


class Worker:
    """One kernel, with its own state and its own random stream."""

    def __init__(self, kernel: Kernel, own: WorkerState, rng: np.random.Generator) -> None:
        self.kernel = kernel
        self.own = own
        self.rng = rng
        self.iterate: Array | None = None  # its copy of x, from the last epoch that it completed
        self.reported = 0  # the last epoch of which it has told
        self._delays: Counter[int] = Counter()
        self._updates = 1  # in one call; an update may take any time
        self._current_mode = jit.direct(subnormals.current_mode)
        self._current_mode()  # compile, off the clock
        self._set_mode = jit.direct(subnormals.set_mode, 0)

    def call_kernel(self, shared: SharedState, rule: StepRule) -> int:
        """Work for a few milliseconds at most. Returns what the kernel does."""
        own = self.own
        if own.notes.item(state.RECORDED) + self._updates > len(own.delays):
            self.delays()
        before = own.notes.item(state.RECORDED)
        called = time.perf_counter()
        mode = self._current_mode()
        try:
            self._set_mode(subnormals.AS_ZERO)
            outcome = self.kernel(shared, own, self.rng, rule, self._updates)
        finally:
            self._set_mode(mode)
        if outcome in state.FAULTS:
            raise Fault(state.FAULTS[outcome].format(own.notes[state.CULPRIT]))
        if outcome != state.EXHAUSTED:
            made = own.notes.item(state.RECORDED) - before
            wanted = updates_per_call(made, time.perf_counter() - called)
            most = min(len(own.delays) // 2, state.MOST_UNREPORTED * shared.measures.shape[1])
            self._updates = min(wanted, most)
        return outcome

    def copy_into(self, memory: Array) -> None:
        """Have the kernel put its next copy of x there."""
        self.own.notes[state.COPY_TO] = 0  # first, in case of Ctrl-C
        self.iterate = memory
        self.own.notes[state.COPY_TO] = address_of(memory)

    def delays(self) -> Counter[int]:
        """Count the delays that the kernel has recorded, which frees their memory."""
        recorded = self.own.delays[: self.own.notes[state.RECORDED]]
        late = recorded[recorded > 0].tolist()
        self._delays.update(late)
        self._delays[0] += len(recorded) - len(late)
        self.own.notes[state.RECORDED] = 0
        return self._delays


class ThreadWorkers(Workers):
    """A thread for each kernel. Under a virtual clock, one thread runs their halves instead."""

    have_memory = False  # whether a worker's earlier blocks affect the rounding of its later ones

    def __init__(
        self,
        shared: SharedState,
        kernels: list[Kernel],
        rngs: Sequence[np.random.Generator],
        timing: Timing | None = None,
        halves: Sequence[Halves] = (),
    ) -> None:
        super().__init__(shared)
        self.members = [
            Worker(kernel, state.new_worker_state(index), rng)
            for index, (kernel, rng) in enumerate(zip(kernels, rngs, strict=True))
        ]
        # Each other worker has one update in hand, so that many can miss a write.
        is_free = shared.schedule != state.SYNCHRONOUS
        useful = min(len(kernels), shared.blocks.most_workers) if is_free else len(kernels)
        self.overlap = Overlap(useful - 1, can_end=is_free)
        self._stationarity = math.nan
        self._is_quiet = False
        self._virtual = None
        if timing:
            states = [worker.own for worker in self.members]
            self._virtual = VirtualClock(timing, shared, halves, states, rngs)
            self.members[0].kernel = self._virtual.kernel
            self.ticks[0] = 0.0
        elif len(kernels) > 1:
            shared.counters[state.WAIT] = jit.address_for(take_ticket, numba.int64, shared, 0)
        first = self.members[0]
        first.kernel(shared, first.own, first.rng, StepRule(), 0)  # compile, off the clock

    def work(self, until: int, rule: StepRule, watcher: Watcher, deadline: float) -> None:
        counters = self.shared.counters
        state.allow_work(self.shared, until)
        tickets = counters.item(state.LIMIT) - counters.item(state.TICKET)
        count = self.at_once(rule)
        is_noisy = bool(rule.sigma or rule.batch)
        in_turns = self.shared.schedule == state.SYNCHRONOUS and (is_noisy or self.have_memory)
        if not in_turns:  # which let a seed repeat
            count = min(count, tickets)
        elif not (
            is_noisy or self._virtual
        ):  # a worker without a core would hold up all the others
            count = min(count, self._cores)
        counters[state.TURNS] = count if in_turns else 0
        # A worker that waits awake would keep another from a core that they share.
        counters[state.SPIN] = AWAKE if count <= 2 or count <= self._cores else 0
        if self._virtual:
            self._virtual.set_going(count)
            count = 1
        self._is_quiet = len(self.members) == 1 and not (self._virtual or watcher.wants_iterates)
        self.members[0].own.notes[state.IS_QUIET] = self._is_quiet
        self.members[0].reported = counters.item(state.CLOSED)
        for worker in self.members[:count]:
            if watcher.wants_iterates and worker.iterate is None:
                worker.copy_into(np.empty_like(self.shared.x))
        steps = [
            functools.partial(self._step, worker, rule, watcher, deadline)
            for worker in self.members[:count]
        ]
        try:
            with topology.bound_to_cores(steps) as bound:
                parallel.run(bound, begin=self.clock.start, abort=self._abort)
        finally:
            self.clock.stop()
            self._note_ticks(self.epoch)
        watcher.poll(int(self.epoch), self._stationarity)
        if counters[state.LIMIT] == 0:
            self.stop(Stop.SIGNAL)

    @cached_property
    def _cores(self) -> int:
        return parallel.usable_cores()

    def at_once(self, rule: StepRule) -> int:
        """How many of them work under this rule."""
        if self.shared.schedule == state.SYNCHRONOUS:
            return len(self.members)
        return workers_at_once(rule, self.overlap.others + 1)

    def _note_ticks(self, epoch: float) -> None:
        if self._virtual:
            self.ticks[epoch] = self._virtual.ticks

    def _step(self, worker: Worker, rule: StepRule, watcher: Watcher, deadline: float) -> bool:
        """One call of a worker's kernel, and the bookkeeping after it. False ends its thread."""
        outcome = worker.call_kernel(self.shared, rule)
        seconds = self.clock.seconds
        epoch = self.shared.counters.item(state.CLOSED) if self._is_quiet else outcome
        if epoch > (worker.reported if self._is_quiet else 0):
            self._report_epoch(worker, epoch, seconds, watcher)
        if outcome == state.EXHAUSTED:
            return False
        if seconds >= deadline:
            self.stop(Stop.MAX_SECONDS)
        if worker is self.members[0]:
            is_alone = len(self.members) == 1 or self._virtual  # then nobody works meanwhile
            if is_alone:
                self.clock.stop()
            watcher.poll(int(self.epoch), self._stationarity)
            if is_alone:
                self.clock.start()
        return True

    def _report_epoch(self, worker: Worker, epoch: int, seconds: float, watcher: Watcher) -> None:
        totals = Totals(*worker.own.totals.tolist())
        self._stationarity = totals.stationarity
        self._note_ticks(epoch)
        unreported = range(worker.reported + 1, epoch) if self._is_quiet else ()
        earlier = {one: worker.own.descents.item(one % state.MOST_UNREPORTED) for one in unreported}
        worker.reported = epoch
        report = EpochReport(epoch, seconds, totals, worker.iterate, earlier_descents=earlier)
        fresh = self._bookkeeping.take(watcher.epoch_ended, report)
        if fresh is not None:
            worker.copy_into(fresh)

    def _abort(self) -> None:
        self.shared.counters[state.ABORT] = 1

    def delays(self) -> Counter[int]:
        return sum((worker.delays() for worker in self.members), self._delays)

    def collect_ledger(self) -> Array:
        total = np.zeros(2)
        for worker in self.members:
            total += worker.own.ledger
            worker.own.ledger[:] = 0
        return total

    def streams(self) -> list[dict[str, Any]]:
        streams: list[dict[str, Any]] = [
            {"random": worker.rng.bit_generator.state, "cycle": worker.own.cycle.tolist()}
            for worker in self.members
        ]
        if self._virtual:
            streams[0] |= {
                "ticks": self._virtual.ticks,
                "clock": self._virtual.rng.bit_generator.state,
            }
        return streams

    def resume(
        self, epoch: int, seconds: float, delays: dict[int, int], streams: list[dict[str, Any]]
    ) -> None:
        super().resume(epoch, seconds, delays, streams)
        if self._virtual:
            self._virtual.ticks = streams[0]["ticks"]
            self._virtual.rng.bit_generator.state = streams[0]["clock"]
        for worker, stream in zip(self.members, streams, strict=False):
            worker.rng.bit_generator.state = stream["random"]
            if len(streams) == len(self.members):  # so the blocks are the same
                worker.own.cycle[:] = stream["cycle"]
