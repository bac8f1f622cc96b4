"""The times that the model of larger machines is made from. Each is measured on one core."""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from sapalm_lib.cluster.block import Block
from sapalm_lib.cluster.loading import most_blocks
from sapalm_lib.cluster.store import MOST_HOMES
from sapalm_lib.inputs.matrix import DenseMatrix
from sapalm_lib.kernels.scheduling import state as schedule
from sapalm_lib.kernels.scheduling.state import PLAIN
from sapalm_lib.problems.base import drain
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.steps import Rule
from sapalm_lib.utils import parallel

__all__ = ["MOST_HOMES", "most_blocks", "round_seconds", "tile_seconds", "typical"]


def typical(job: Callable[[], Any], repeats: int = 7) -> float:
    """The median seconds of a call, after one to warm up."""
    with parallel.serial_blas():
        return float(np.median(timeit.repeat(job, number=1, repeat=repeats + 1)[1:]))


def tile_seconds(problem: Factorization, threads: int) -> tuple[int, float]:
    """The tiles in an epoch of this many threads, and the mean time of one."""
    x = problem._start("random", np.random.default_rng(0), False, 1)
    blocks = problem._blocks(threads, False)._replace(patience=0)
    board, tiles = schedule.new_board(x, blocks, "sweep", 1.0), int(blocks.groups[-1])
    kernels = problem._kernels(x, 1, threads, PLAIN)

    def epochs() -> None:
        schedule.open_board(board, int(board.counters[schedule.CLOSED]) + 4)
        drain(board, kernels, Rule(), schedule.MOST_RECORDED // 2)

    return tiles, typical(epochs, 1) / 4 / tiles


def round_seconds(problem: Factorization) -> tuple[float, float]:
    """A rank's step on X with its sums, and its step on Y, if its share were this whole problem."""
    rng = np.random.default_rng(0)
    block = Block(DenseMatrix(problem.A), problem.rank, problem._regs, 1)
    block.x[:] = problem._start("random", rng, False, 1)
    step = functools.partial(block.step, block.Y.copy(), Rule(), PLAIN)
    sums, edges = step(), np.array([0, block.Y.shape[1]])
    on_x = typical(step)
    return on_x, typical(lambda: block.update_y(block.Y.copy(), sums, edges, Rule(), PLAIN))
