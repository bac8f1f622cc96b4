"""The times that the model of larger machines is made from. Each is measured on one core."""

import functools
from collections.abc import Callable

import numpy as np

from harness import timing
from sapalm_lib.cluster.block import Block
from sapalm_lib.cluster.loading import most_blocks
from sapalm_lib.cluster.parameter_server import MOST_HOMES
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.workers import Mode, Plan
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.utils import parallel

__all__ = ["MOST_HOMES", "most_blocks", "round_seconds", "tile_seconds", "typical"]

_TIMED_WORK = 40  # epochs times the rank, so that cheap epochs are timed several at once


def typical(job: Callable[[], object], repeats: int = 7) -> float:
    """The median seconds of a call, after one to warm up."""
    with parallel.serial_blas():
        job()
        return float(np.median([timing.seconds(job) for _ in range(repeats)]))


def tile_seconds(problem: Factorization, threads: int) -> tuple[int, float]:
    """The tiles in an epoch of this many threads, and the mean time of one."""
    rng = np.random.default_rng(0)
    x = problem.start("random", rng, accelerate=False, threads=1)
    one_worker = problem.workers(x, Plan(Mode.PLAIN, "sweep", threads, [rng]))
    tiles = one_worker.shared.measures.shape[1]
    epochs = max(_TIMED_WORK // problem.rank, 1)
    with parallel.serial_blas():
        one_worker.run(1, StepRule())  # to warm up
        seconds = timing.seconds(functools.partial(one_worker.run, 1 + epochs, StepRule()))
    return tiles, seconds / epochs / tiles


def round_seconds(problem: Factorization, repeats: int = 7) -> tuple[float, float]:
    """A rank's step on X with its sums, and its step on Y, if its share were this whole problem."""
    block = Block(DenseMatrix(problem.A), problem.layout.model, 1)
    block.x[:] = problem.start("random", np.random.default_rng(0), accelerate=False, threads=1)
    step = functools.partial(block.step, block.Y.copy(), StepRule(), Mode.PLAIN)
    sums = step()
    one_piece = np.array([0, block.Y.shape[1]])

    def step_on_y() -> None:
        block.update_y(block.Y.copy(), sums, one_piece, StepRule(), Mode.PLAIN)

    return typical(step, repeats), typical(step_on_y)
