"""One rank's part in a fit, from loading its share to the result."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from sapalm_lib.cluster import loading
from sapalm_lib.cluster.block import Block
from sapalm_lib.cluster.crew import Crew
from sapalm_lib.cluster.spread import Facts, Spread, SpreadMatrix
from sapalm_lib.cluster.store import Store
from sapalm_lib.cluster.team import Team
from sapalm_lib.inputs.matrix import Incomplete, Matrix
from sapalm_lib.inputs.sparse_matrix import as_matrix
from sapalm_lib.kernels.scheduling.state import PLAIN
from sapalm_lib.problems.factorization.layout import Regularizers
from sapalm_lib.solver.result import Result
from sapalm_lib.solver.solve import solve, warn_of_interruption
from sapalm_lib.steps import Rule
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.hashes import checksum


def fit(
    A: Any,
    rows: int | None,
    rank: int,
    regs: Regularizers,
    tau: int | None,
    threads: int | None,
    timeout: float,
    options: dict[str, Any],
) -> Result:
    """Every rank calls this, with checked arguments. options go to ``solve``."""
    with Team(timeout) as team, parallel.serial_blas():
        crew, shares = _assemble(team, A, rows, rank, regs, threads or team.cores, options)
        tau = 4 * team.size if tau is None else tau

        def plan() -> Result:
            free = options["schedule"] == "sweep"
            problem = Spread(SpreadMatrix(crew, shares), rank, regs, tau if free else None)
            result = solve(problem, threads=1, **options)
            if result.status == "interrupted":
                warn_of_interruption(result)
            result.threads = crew.blocks[0].threads
            sizes = [sum(block.nbytes for block in share) for share in shares]
            used = {"threads": result.threads, "ranks": team.size, "tau": tau, "share_bytes": sizes}
            result.settings = {**result.settings, **used}
            return Result._of(result._fields(result.history))  # scored while the ranks can help

        with team.stoppable():
            return team.lead(crew, plan)


def _assemble(
    team: Team, A: Any, rows: Any, rank: int, regs: Regularizers, threads: int, options: Any
) -> tuple[Crew, list[list[Facts]]]:
    """Load and check this rank's share, cut into blocks. Rank 0 also learns of all the others."""
    load = functools.partial(loading.load, A, rows, team.index, team.size)
    first, cells = team.agreed(load, "the other ranks to load their rows")
    # The others then find the kernels in numba's cache.
    team.agreed(lambda: None if team.index else _compile(cells, rank, regs), "rank 0 to compile")
    with team.waiting("the other ranks' sizes"):
        wanted = loading.most_blocks(cells, rank, threads, team.on_one_host)
        count = team.comm.allreduce(wanted if options["schedule"] == "sweep" else 1, team.MPI.MIN)

    def build(start: int, part: Any) -> tuple[Block, Facts]:
        row = first + start
        matrix = _checked(part, row)
        held = matrix.A
        memory.require_fit(held.shape, rank, held.dtype, 3 * threads)
        hashed = checksum(held, row) if options.get("checkpoint") else 0
        size = held.data.nbytes + held.indices.nbytes if hasattr(held, "nnz") else held.nbytes
        facts = Facts(row, held.shape, held.dtype, matrix.moments, matrix.cost, hashed, size)
        return Block(matrix, rank, regs, threads), facts

    built = team.agreed(
        lambda: [build(*cut) for cut in loading.cut(cells, count)], "the other ranks' checks"
    )
    blocks, facts = [block for block, _ in built], [about for _, about in built]
    with team.waiting("the other ranks' sizes"):
        kinds = set(team.comm.allgather((facts[0].shape[1], facts[0].dtype.name)))
        shares = team.comm.gather(facts) or []
    team.agreed(lambda: _check_alike(kinds), "the other ranks' sizes")
    return Crew(team, blocks, Store(team, rank, facts[0].shape[1])), shares


def _checked(cells: Any, first: int) -> Matrix:
    try:
        return as_matrix(cells)
    except Incomplete:
        raise ValueError(
            f"A has a missing cell in its rows from {first} on, and a cluster needs every cell. "
            "Fill it, or fit on one machine."
        ) from None
    except ValueError as error:
        error.add_note(f"Rows are counted from row {first} of A.")
        raise


def _check_alike(kinds: set[tuple[int, str]]) -> None:
    if len(kinds) > 1:
        raise ValueError(f"The shares of A differ in columns or type: {sorted(kinds)}. Correct A.")


def _compile(cells: Any, rank: int, regs: Regularizers) -> None:
    """Run every kernel on one row of zeros, of the share's kind."""
    dtype = np.float32 if getattr(cells, "dtype", None) == np.float32 else np.float64
    row = np.zeros((1, 1), dtype)
    memory.require_fit((1, 1), rank, row.dtype, 3)
    matrix = as_matrix(scipy.sparse.csr_array(row) if scipy.sparse.issparse(cells) else row)
    block = Block(matrix, rank, regs, 1)
    block.update_y(block.Y, block.step(block.Y, Rule(), PLAIN), np.arange(2), Rule(), PLAIN)
    matrix.loss(block.X, block.Y, 1)
