"""What the driver needs from a problem."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from sapalm_lib.kernels.scheduling import state as schedule
from sapalm_lib.kernels.scheduling.state import MEASURE, PLAIN, Blocks, Board, Seat
from sapalm_lib.steps import Rule
from sapalm_lib.utils import escaping, jit, parallel
from sapalm_lib.utils.checks import Array

# kernel(board, seat, rng, rule, quota): update at most quota blocks, and say why it returned.
Kernel = Callable[[Board, Seat, np.random.Generator, Rule, int], int]


class Fault(ValueError):
    """A user's function gave a value that no update can use."""


def quota_for(blocks: Blocks, work: float) -> int:
    """How many updates take a few milliseconds at most, by the estimate of an epoch's work."""
    return int(min(max(1e8 * blocks.groups[-1] / work, 1), schedule.MOST_RECORDED // 2))


def drain(board: Board, kernels: list[Kernel], rule: Rule, quota: int) -> None:
    """Run the kernels, each on a thread, until the board has no more work. It must be open."""

    def step(kernel: Kernel, seat: Seat) -> bool:
        seat.state[schedule.RECORDED] = 0
        outcome = kernel(board, seat, jit.SOME_GENERATOR, rule, quota)
        if outcome in schedule.FAULTS:
            raise Fault(schedule.FAULTS[outcome].format(seat.state[schedule.CULPRIT]))
        return outcome != schedule.EXHAUSTED

    seats = [schedule.new_seat(0, np.empty_like(board.x)) for _ in kernels]
    steps = [functools.partial(step, *pair) for pair in zip(kernels, seats, strict=True)]
    parallel.run(steps, abort=functools.partial(schedule.abort, board))


class Problem(ABC):
    """f(x) + sum_j r_j(x_j), for a flat vector x."""

    _m: int  # the number of blocks in the paper's sense
    _work: float  # about how many multiply-adds an epoch takes
    _scale = 0.0  # the least that the root of the violation is divided by
    _work_is_known = True
    _can_sample = True
    _decoder: Any = None  # what turns predictions into values, where they differ
    _work_elsewhere: Any = None  # (run, until), if other processes are the workers
    _labels: Any = None  # of the rows and the columns, where there are any

    def _repr_html_(self) -> str:
        return escaping.as_html(type(self).__name__, self._summary())

    @abstractmethod
    def _summary(self) -> dict[str, Any]:
        """The problem in a few words, for its display and for a result's settings."""

    @abstractmethod
    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must have in common with it. Files hold this, so it must not change."""

    def _check_memory(self, threads: int) -> None:
        """Refuse a fit that could not be held."""
        return None

    @abstractmethod
    def _is_regularized(self) -> bool: ...

    @abstractmethod
    def _start(self, init: Any, rng: np.random.Generator, accelerate: bool, threads: int) -> Array:
        """A new, feasible vector from the ``init`` argument."""

    @abstractmethod
    def _blocks(self, threads: int, barrier: bool, pace: int = PLAIN) -> Blocks: ...

    @abstractmethod
    def _kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        """Kernels on x for the blocks of this many threads."""

    @abstractmethod
    def _repair(self, x: Array) -> None:
        """Make x feasible again where a copy, or a second writer, caught a vector half written."""

    @abstractmethod
    def _objective(self, x: Array, threads: int) -> float: ...

    @abstractmethod
    def _lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        """L, for a run that starts at x."""

    @abstractmethod
    def _variables(self, x: Array) -> dict[str, Array]:
        """Views of x under the names that a result gives them."""

    def _remarks(self, x: Array) -> list[str]:
        """Warnings about a finished fit."""
        return []

    def _overshoot_limits(self) -> tuple[float, float]:
        """How far beyond its minimum a block may move, and the violation at which that ends."""
        return 0.0, 0.0

    def _upkeep(self, rng: np.random.Generator, threads: int) -> Any:
        """The ``Upkeep`` that improves x while the workers of an accelerated fit pause."""
        return None

    def _pass(self, x: Array, rule: Rule, threads: int, pace: int, epochs: int = 1) -> Board:
        """A few epochs on x, whose outcome does not depend on the threads."""
        order = "sweep" if pace == MEASURE else "synchronous"
        blocks = self._blocks(1, False)._replace(patience=0)
        board = schedule.new_board(x, blocks, order, self._scale)
        schedule.open_board(board, epochs)
        kernels = self._kernels(x, min(threads, int(blocks.groups[-1])), 1, pace)
        drain(board, kernels, rule, quota_for(blocks, self._work))
        return board

    def _survey(self, x: Array, rule: Rule, threads: int) -> Array:
        """The measures of every block at x: an epoch in which nothing moves."""
        return self._pass(x, rule, threads, MEASURE).measures

    def _stationarity(self, x: Array, rule: Rule, threads: int) -> float:
        try:
            return schedule.measure(self._survey(x, rule, threads), self._scale)[1]
        except Fault:
            return math.inf
