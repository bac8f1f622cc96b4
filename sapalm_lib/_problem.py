"""What the driver needs from a problem."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import _threads
from ._checks import Array
from ._kernels import schedule
from ._kernels.schedule import Board, Seat
from ._steps import Rule

# kernel(board, seat, rng, rule, quota): update at most quota blocks, and say why it returned.
Kernel = Callable[[Board, Seat, np.random.Generator, Rule, int], int]

_UNUSED = np.random.default_rng(0)


class Fault(ValueError):
    """A user's function gave a value that no update can use."""


class Blocks(NamedTuple):
    """How a problem is cut up for some number of threads."""

    groups: Array  # as on the board
    largest: int  # the delay that one block's update adds to the others


class Problem(ABC):
    """f(x) + sum_j r_j(x_j), for a flat vector x."""

    _m: int  # the number of blocks in the paper's sense
    _work: float  # about how many multiply-adds an epoch takes
    _scale: float  # the least that the root of the violation is divided by
    _regularized: bool
    _can_sample = True

    @abstractmethod
    def _start(self, init: Any, rng: np.random.Generator, accelerate: bool, threads: int) -> Array:
        """A new, feasible vector from the ``init`` argument."""

    @abstractmethod
    def _blocks(self, threads: int, barrier: bool) -> Blocks: ...

    @abstractmethod
    def _kernels(self, x: Array, count: int, threads: int, sweeps: int) -> list[Kernel]:
        """Kernels on x for the blocks of this many threads. With no sweeps, they only measure."""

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

    def _survey(self, x: Array, rule: Rule, threads: int) -> Board:
        """Measure every block at x: an epoch in which nothing moves."""
        board = schedule.new_board(x, self._blocks(1, False).groups, "sweep", 1)
        quota = int(min(max(1e8 * board.budget / self._work, 1), 4096))

        def step(kernel: Kernel, seat: Seat) -> bool:
            seat.state[schedule.RECORDED] = 0
            outcome = kernel(board, seat, _UNUSED, rule, quota)
            if outcome in schedule.FAULTS:
                raise Fault(schedule.FAULTS[outcome].format(seat.state[schedule.CULPRIT]))
            return outcome != schedule.EXHAUSTED

        kernels = self._kernels(x, min(threads, board.budget), 1, 0)
        seats = [schedule.new_seat(0, np.empty_like(x)) for _ in kernels]
        _threads.run([functools.partial(step, *pair) for pair in zip(kernels, seats, strict=True)])
        return board

    def _relative(self, board: Board) -> tuple[float, float]:
        """The root of the board's violation, as it is and free of scale."""
        with np.errstate(over="ignore"):
            root, size = np.sqrt([np.maximum(board.violation, 0).sum(), board.size.sum()]).tolist()
        if size == math.inf:
            return math.inf, math.inf
        return root, root / (max(size, self._scale) or 1.0)

    def _stationarity(self, x: Array, rule: Rule, threads: int) -> float:
        try:
            return self._relative(self._survey(x, rule, threads))[1]
        except Fault:
            return math.inf
