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


class Blocks(NamedTuple):
    """How a problem is cut up for some number of threads."""

    total: int
    split: int  # blocks in the first of the two groups
    largest: int  # the delay that one block's update adds to the others


class Problem(ABC):
    """f(x) + sum_j r_j(x_j), for a flat vector x."""

    _m: int  # the number of blocks in the paper's sense
    _work: float  # about how many multiply-adds an epoch takes
    _scale: float  # what the root of the violation is divided by, to make it scale-free

    @abstractmethod
    def _start(self, init: Any, rng: np.random.Generator, accelerate: bool, threads: int) -> Array:
        """A new, feasible vector from the ``init`` argument."""

    @abstractmethod
    def _blocks(self, threads: int) -> Blocks: ...

    @abstractmethod
    def _kernel(self, x: Array, threads: int, accelerate: bool, move: bool) -> Kernel:
        """One worker's kernel on x, with its own scratch. Unless move, it only measures."""

    @abstractmethod
    def _objective(self, x: Array, threads: int) -> float: ...

    @abstractmethod
    def _lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        """L, for a run that starts at x."""

    @abstractmethod
    def _variables(self, x: Array) -> dict[str, Array]:
        """Views of x under the names that a result gives them."""

    @abstractmethod
    def _remarks(self, x: Array) -> list[str]:
        """Warnings about a finished fit."""

    def _violation(self, x: Array, rule: Rule, threads: int) -> float:
        """The sum over all blocks of their violation at x: an epoch in which nothing moves."""
        blocks = self._blocks(1)
        board = schedule.new_board(x, blocks.total, blocks.split, "sweep", 1)

        def step(kernel: Kernel, seat: Seat) -> bool:
            seat.state[schedule.RECORDED] = 0
            return kernel(board, seat, _UNUSED, rule, quota) != schedule.EXHAUSTED

        quota = int(min(max(1e8 * blocks.total / self._work, 1), 4096))
        workers = range(min(threads, blocks.total))
        seats = [schedule.new_seat(worker, np.empty_like(x)) for worker in workers]
        _threads.run([functools.partial(step, self._kernel(x, 1, False, False), s) for s in seats])
        return float(board.violation.sum())

    def _stationarity(self, x: Array, rule: Rule, threads: int) -> float:
        return math.sqrt(self._violation(x, rule, threads)) / self._scale
