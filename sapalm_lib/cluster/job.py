"""One rank's part in a fit, from loading its share to the result."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.cluster import loading
from sapalm_lib.cluster.block import Block
from sapalm_lib.cluster.communicator import Communicator
from sapalm_lib.cluster.distributed import BlockSummary, DistributedLayout, DistributedMatrix
from sapalm_lib.cluster.loading import Rows, RowSource
from sapalm_lib.cluster.parameter_server import ParameterServer
from sapalm_lib.cluster.share import Share
from sapalm_lib.inputs.data import Data, checked_data
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.results.result import Result, contents_of, result_of
from sapalm_lib.solver.solve import solve, warn_of_interruption
from sapalm_lib.solver.workers import Mode
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors.matrices import LocalMatrix, given_matrix
from sapalm_lib.tuned.factors.model import Model, free_scale_warning
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.hashes import checksum


class Job(NamedTuple):
    """The checked arguments of ``cluster.solve``."""

    A: RowSource
    rows: int | None
    model: Model
    tau: int | None
    threads: int | None
    timeout: float
    options: dict[str, Any]  # for ``solve``


def run(job: Job) -> Result:
    """Every rank calls this."""
    with Communicator(job.timeout) as ranks, parallel.fitting(job.threads or ranks.cores):
        share, summaries = _assemble(job, ranks)
        with ranks.stoppable():
            return ranks.lead(share, functools.partial(_drive, job, share, summaries))


def _drive(job: Job, share: Share, summaries: list[list[BlockSummary]]) -> Result:
    """Rank 0 runs the usual driver."""
    tau = 4 * share.ranks.size if job.tau is None else job.tau
    labels = (job.A.index, job.A.columns) if isinstance(job.A, pd.DataFrame) else None
    matrix = DistributedMatrix(share, summaries, labels)
    problem = LowRankProblem(matrix, DistributedLayout(matrix, job.model, tau))
    if message := free_scale_warning(job.model.regs):
        warnings.warn(message, stacklevel=2)
    result = solve(problem, threads=1, **job.options)
    if result.status == "interrupted":
        warn_of_interruption(result)
    contents = contents_of(result)  # scored while the ranks can help
    used = {
        "threads": share.blocks[0].threads,
        "ranks": share.ranks.size,
        "tau": tau,
        "share_bytes": [sum(block.nbytes for block in blocks) for blocks in summaries],
    }
    return result_of(dataclasses.replace(contents, settings=contents.settings | used))


def _assemble(job: Job, ranks: Communicator) -> tuple[Share, list[list[BlockSummary]]]:
    """Load and check this rank's share, cut into blocks. Rank 0 also learns of all the others."""
    rank = job.model.rank
    threads = job.threads or ranks.cores
    load = functools.partial(loading.load, job.A, job.rows, ranks.index, ranks.size)
    first, rows = ranks.agreed(load, "the other ranks to load their rows")
    # The others then find the kernels in numba's cache.
    ranks.agreed(lambda: _compile(rows, job.model) if ranks.is_first else None, "rank 0 to compile")
    wanted = 1
    if job.options["schedule"] == "sweep":
        wanted = loading.most_blocks(rows, rank, threads, ranks.on_one_host)
    with ranks.waiting("the other ranks' sizes"):
        count = ranks.comm.allreduce(wanted, ranks.MPI.MIN)

    def build() -> list[tuple[Block, BlockSummary]]:
        return [
            _block(job, part, first + start, threads) for start, part in loading.cut(rows, count)
        ]

    built = ranks.agreed(build, "the other ranks' checks")
    blocks = [block for block, _ in built]
    matrix = blocks[0].matrix
    with ranks.waiting("the other ranks' sizes"):
        kinds = set(ranks.comm.allgather((matrix.shape[1], matrix.dtype.name)))
        summaries = ranks.comm.gather([summary for _, summary in built]) or []
    ranks.agreed(lambda: _check_alike(kinds), "the other ranks' sizes")
    return Share(ranks, blocks, ParameterServer(ranks, rank, matrix.shape[1])), summaries


def _block(job: Job, rows: Rows, first: int, threads: int) -> tuple[Block, BlockSummary]:
    data, matrix = _checked(rows, first)
    memory.require_fit(matrix.shape, job.model.rank, matrix.dtype, 3 * threads)
    A = data.A
    summary = BlockSummary(
        first=first,
        shape=matrix.shape,
        dtype=matrix.dtype,
        moments=matrix.moments,
        cost=matrix.cost,
        checksum=checksum(A, first) if job.options.get("checkpoint") else 0,
        nbytes=A.nbytes if isinstance(A, np.ndarray) else A.data.nbytes + A.indices.nbytes,
    )
    return Block(matrix, job.model, threads), summary


def _checked(rows: Rows, first: int) -> tuple[Data, LocalMatrix]:
    try:
        data = checked_data(rows)
        if data.is_complete:
            matrix = given_matrix(data)
            matrix.check_size()
            return data, matrix
    except ValueError as error:
        error.add_note(f"Rows are counted from row {first} of A.")
        raise
    raise ValueError(
        f"A has a missing cell in its rows from {first} on, and a cluster needs every cell. "
        "Fill it, or fit on one machine."
    )


def _check_alike(kinds: set[tuple[int, str]]) -> None:
    if len(kinds) > 1:
        raise ValueError(f"The shares of A differ in columns or type: {sorted(kinds)}. Correct A.")


def _compile(rows: Rows, model: Model) -> None:
    """Run every kernel on one row of zeros, of the share's kind."""
    dtype = np.float32 if getattr(rows, "dtype", None) == np.float32 else np.float64
    zero = np.zeros((1, 1), dtype)
    memory.require_fit((1, 1), model.rank, zero.dtype, 3)
    _, matrix = _checked(scipy.sparse.csr_array(zero) if scipy.sparse.issparse(rows) else zero, 0)
    block = Block(matrix, model, 1)
    sums = block.step(block.Y, StepRule(), Mode.PLAIN)
    block.update_y(block.Y, sums, np.arange(2), StepRule(), Mode.PLAIN)
    matrix.loss(block.X, block.Y, 1)
