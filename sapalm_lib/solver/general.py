"""A problem of the paper's form (1), whose f is any function, and the threads of Algorithm 1."""

import copy
import functools
from abc import abstractmethod
from typing import Any, Protocol, cast

import numpy as np

from sapalm_lib.noise import VarianceReduced
from sapalm_lib.solver import algorithm1
from sapalm_lib.solver.algorithm1 import read_block, update_block
from sapalm_lib.solver.blocks import BlockRegularizers
from sapalm_lib.solver.custom.any_f import rule_address
from sapalm_lib.solver.custom.updates import Shape, by_number
from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.hooks.variance_reduction import VarianceReduction
from sapalm_lib.solver.journal import READ_IN, UNREAD, Journal, with_private_copy
from sapalm_lib.solver.oracle import Anchor, Functions, Sampler
from sapalm_lib.solver.problem import Problem
from sapalm_lib.solver.state import Blocks, SharedState, WorkerState, new_shared_state
from sapalm_lib.solver.threads import Kernel, ThreadWorkers
from sapalm_lib.solver.virtual_clock import READ_WORDS, halves_of
from sapalm_lib.solver.workers import Mode, Plan, Watcher, Workers
from sapalm_lib.steps import ADAPTIVE, Noise, StepRule
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned, getter, put
from sapalm_lib.utils.records import Record

_JOURNAL = 4096  # writes, beyond which a worker that is behind compares all of x


class GeneralProblem(Problem):
    """Algorithms 1 and 2 know f only through its compiled functions."""

    is_general = True
    regs: BlockRegularizers
    most_workers = parallel.MOST_THREADS  # that a fit with the adaptive step sets to work

    @abstractmethod
    def new_functions(self, noise: Noise) -> Functions:
        """Those of one worker, in a fit with this noise."""

    @abstractmethod
    def linearize(self, x: Array, threads: int) -> tuple[Array, Array]:
        """The exact gradient, and L_j for each block."""

    def describe(self, j: int, shape: Shape) -> tuple[str, Shape]:
        """What messages call block j, and the shape in which a rule gets it."""
        return by_number(j, shape)

    def new_anchor(self, x: Array, noise: Noise) -> Anchor:
        """For the workers of a fit that starts at x. It is empty unless the noise needs it."""
        if isinstance(noise, VarianceReduced):
            return Anchor(x.copy(), np.zeros_like(x))
        return Anchor(np.empty(0), np.empty(0))

    def workers(self, x: Array, plan: Plan) -> Workers:
        return GeneralWorkers(self, x, plan)

    def pauses(self, run: Run, plan: Plan, rng: np.random.Generator) -> list[Pause]:
        if not isinstance(plan.noise, VarianceReduced):
            return super().pauses(run, plan, rng)

        def linearize(x: Array) -> tuple[Array, Array]:
            gradient, constants = self.linearize(x, plan.threads_for(self.work))
            return gradient, constants.repeat(self.regs.sizes)

        anchor = cast(Anchored, run.workers).anchor
        adapts = plan.step == ADAPTIVE
        return [VarianceReduction(run, anchor, self.objective_for(plan), linearize, adapts)]

    def repair(self, x: Array) -> None:
        self.regs.project(x)

    def as_stated(self, path: Array) -> Array:
        """Flat vectors, in the last axis, in the variables of the user's own statement."""
        return path


class Anchored(Protocol):
    """Such a problem's workers."""

    anchor: Anchor


def new_sampler(
    regs: BlockRegularizers, rng: np.random.Generator, anchor: Anchor, at_anchor: Functions
) -> Sampler:
    """With an anchor it has a stream of its own, since nothing else may draw from only one twin."""
    twin = rng
    if len(anchor.x):
        rng = rng.spawn(1)[0]
        twin = copy.deepcopy(rng)
    return Sampler(rng, twin, anchor, at_anchor, regs.buffers(1)[0])


class GeneralWorkers(ThreadWorkers):
    """Each has data of its own, and a second lot for any anchor."""

    def __init__(self, problem: GeneralProblem, x: Array, plan: Plan) -> None:
        self.anchor = problem.new_anchor(x, plan.noise)
        self._has_anchor = len(self.anchor.x) > 0
        self._buffers = []
        self._constants = []  # each worker's L_j, where those may come from backtracking
        ring = np.full(_JOURNAL, UNREAD)
        staged = np.empty_like(x)
        work = jit.direct(algorithm1.work)
        kernels: list[Kernel] = []
        parts: list[_Parts] = []
        needs_copy = plan.updates or (problem.is_in_python and len(plan.rngs) > 1)
        for rng in plan.rngs:
            g, w = problem.regs.buffers(2)
            # Virtual workers read one at a time, so the same data can follow x for them all.
            if not (parts and plan.timing) or needs_copy:
                functions = problem.new_functions(plan.noise)
                at_anchor = problem.new_functions(plan.noise) if self._has_anchor else functions
                journal = Journal(ring, cursor=aligned((2,), np.dtype(np.int64)))
            sampler = new_sampler(problem.regs, rng, self.anchor, at_anchor)
            self.have_memory = bool(functions.follow)
            read = x
            if needs_copy:
                read = x.copy()
                functions = with_private_copy(functions, read)
            rule = 0
            if plan.updates:
                rule = rule_address(plan.updates, functions, read, sampler, rng, problem.describe)
            own = algorithm1.BlockBuffers(
                sampler=sampler,
                journal=journal,
                read=read,
                g=g,
                w=w,
                staged=staged,
                moves=plan.mode is not Mode.MEASURE,
                promises=plan.step == ADAPTIVE,
                rule=rule,
            )
            self._buffers.append(own)
            if problem.is_in_python:
                self._constants.append(functions.constants)
            kernels.append(functools.partial(work, functions, own))
            if plan.timing:
                parts.append(_Parts(functions, own, np.empty(READ_WORDS)))
        # A barrier follows each round of one block for each worker.
        m = problem.m
        group = plan.threads if plan.schedule == "synchronous" else m
        most = problem.most_workers if plan.step == ADAPTIVE else len(kernels)
        blocks = Blocks(np.append(np.arange(0, m, group), m), most_workers=most)
        shared = new_shared_state(x, blocks, plan.schedule, problem.scale)
        halves = [halves_of(own, shared, _begin, _finish) for own in parts]
        super().__init__(shared, kernels, plan.rngs, plan.timing, halves)

    def work(self, until: int, rule: StepRule, watcher: Watcher, deadline: float) -> None:
        for own in self._buffers:
            own.journal.cursor[READ_IN] = UNREAD  # x may have been edited
            if self._has_anchor:
                own.sampler.twin.bit_generator.state = own.sampler.rng.bit_generator.state
        super().work(until, rule, watcher, deadline)

    def streams(self) -> list[dict[str, Any]]:
        streams = super().streams()
        if self._has_anchor:
            for stream, own in zip(streams, self._buffers, strict=True):
                stream["samples"] = own.sampler.rng.bit_generator.state
        for stream, constants in zip(streams, self._constants, strict=False):
            stream["constants"] = constants.tolist()
        return streams

    def resume(
        self, epoch: int, seconds: float, delays: dict[int, int], streams: list[dict[str, Any]]
    ) -> None:
        super().resume(epoch, seconds, delays, streams)
        if self._has_anchor:
            for stream, own in zip(streams, self._buffers, strict=False):
                own.sampler.rng.bit_generator.state = stream["samples"]
        for stream, constants in zip(streams, self._constants, strict=False):
            constants[:] = stream["constants"]


class _Parts(Record):
    functions: Functions
    own: algorithm1.BlockBuffers
    read: Array


_get_read = getter(algorithm1.Read(0, 0, StepRule(), 0, 0.0))


@jit.kernel
def _begin(
    parts: _Parts, shared: SharedState, j: int, rule: StepRule, rng: np.random.Generator
) -> None:
    put(parts.read, read_block(parts.functions, parts.own, shared, j, rule))


@jit.kernel
def _finish(
    parts: _Parts, shared: SharedState, worker: WorkerState, rng: np.random.Generator
) -> int:
    return update_block(parts.functions, parts.own, shared, worker, _get_read(parts.read))
