"""Cuts a factorization into tiles, and sets up a kernel for each worker."""

import functools
from typing import Any

import numba
import numpy as np

from . import _jit
from ._checks import Array
from ._kernels import tiles, updates
from ._kernels.products import scratch
from ._kernels.schedule import ACCELERATED, Blocks
from ._matrix import Matrix
from ._problem import Kernel
from ._regularizer import COMPONENT, VECTOR, VERTEX, Regularizer
from ._steps import Rule

Regularizers = tuple[Regularizer, Regularizer]

_ADDRESSES: dict[tuple[Any, np.dtype], int] = {}
_NO_LAG = 2**40


def blocks(
    matrix: Matrix, rank: int, regs: Regularizers, threads: int, barrier: bool, pace: int
) -> Blocks:
    """The tiles of X, then those of Y."""
    edges = [matrix.edges(axis, rank, threads) for axis in (0, 1)]
    counts = [len(e) - 1 for e in edges]
    joint = [reg._scope == COMPONENT for reg in regs]
    widest = max(e[-1] if j else _widest(e) for e, j in zip(edges, joint, strict=True))
    # Overshooting from a read that is mostly stale would correct one error twice.
    lags = [
        0 if joint[other] else counts[other] // 5 if pace == ACCELERATED else _NO_LAG
        for other in (1, 0)
    ]
    return Blocks(
        groups=np.array([0, counts[0], sum(counts)], np.int64),
        largest=0 if barrier else rank * int(widest),
        lags=(lags[0], lags[1]),
        patience=int(2000 + rank * matrix.cost / 1000),  # a few epochs' time
    )


def kernels(
    matrix: Matrix,
    factors: tuple[Array, Array],
    regs: Regularizers,
    count: int,
    threads: int,
    pace: int,
) -> list[Kernel]:
    """count kernels that share the factors, cut up for this many threads."""
    rank, dtype = len(factors[0]), factors[0].dtype
    stages = [_stage(matrix, axis, rank, regs[axis], threads) for axis in (0, 1)]
    widths = [_widest(stage.edges) for stage in stages]
    chunk = min(max(widths), updates.chunk(rank, dtype))
    desks = [updates.new_desk(rank, max(widths), chunk, dtype) for _ in range(count)]
    joint = [F.shape[1] * (reg._scope == COMPONENT) for F, reg in zip(factors, regs, strict=True)]
    hall = tiles.Hall(*updates.new_rooms(2, rank, max(joint), dtype), np.zeros(2, np.int64))
    sides: list[list[tiles.Side]] = []
    for axis, (factor, reg, stage) in enumerate(zip(factors, regs, stages, strict=True)):
        readers = [matrix.new_reader(axis, rank) for _ in desks]
        cells, handle, reader, desk = matrix.cells(axis), reg._handle(rank), readers[0], desks[0]
        writes = np.zeros(len(stage.edges) - 1, np.int64)
        to_read = desk.P, cells, 0, 0, reader, factor, 0, reader.runs, writes
        to_sweep = handle, stage, desk, 1.0, Rule(), _jit.SOME_GENERATOR, True
        sweep = updates.sweep_components if reg._scope < VECTOR else updates.sweep_vectors
        shared = (
            factor,
            cells,
            _address(matrix.read, numba.void, to_read, dtype),
            handle,
            _address(sweep, numba.float64, to_sweep, dtype),
            _sweeps(matrix, factor, reg) if pace == ACCELERATED else pace,
            joint[axis] or chunk,
            stage,
            writes,
        )
        sides.append([tiles.Side(*shared, reader) for reader in readers])
    work = _jit.direct(tiles.work, (type(matrix), dtype))
    return [
        functools.partial(work, (x, y), desk, hall)
        for x, y, desk in zip(*sides, desks, strict=True)
    ]


def _widest(edges: Array) -> int:
    return int((edges[1:] - edges[:-1]).max())


def _stage(matrix: Matrix, axis: int, rank: int, reg: Regularizer, threads: int) -> updates.Model:
    edges, dtype = matrix.edges(axis, rank, threads), matrix.A.dtype
    if reg._scope != COMPONENT:
        none = np.empty((0, 0, 0), dtype)
        return updates.Model(none.reshape(0, 0), none, np.empty((0, 0)), edges, 0)
    P, G = (
        scratch(rank, int(edges[-1]), dtype, np.zeros),
        np.zeros((len(edges) - 1, rank, rank), dtype),
    )
    return updates.Model(P, G, np.zeros((len(G), rank)), edges, 0)


def _sweeps(matrix: Matrix, factor: Array, reg: Regularizer) -> int:
    """The most sweeps after one product: together they take about half as long as it does."""
    if reg._scope == VERTEX:  # one sweep is exact, and a second confirms it
        return ACCELERATED
    sweeps = round(1 + 0.5 * matrix.cost / (factor.shape[1] * (len(factor) + 25)))
    return min(max(sweeps, 3), 10) * (2 if reg._scope >= VECTOR else 1)


def _address(function: Any, returns: Any, example: tuple[Any, ...], dtype: np.dtype) -> int:
    """Compile or load a function for arguments like these, whose types follow from dtype."""
    if (function, dtype) not in _ADDRESSES:
        _ADDRESSES[function, dtype] = _jit.address(function, returns(*map(numba.typeof, example)))
    return _ADDRESSES[function, dtype]
