"""The form of a factorization with every cell and the squared loss: products of tiles."""

import functools
from typing import Any

import numba
import numpy as np

from sapalm_lib.inputs.matrix import Local, Matrix
from sapalm_lib.kernels.complete import sweeps as updates
from sapalm_lib.kernels.complete import tile_loop as tiles
from sapalm_lib.kernels.scheduling.state import ACCELERATED
from sapalm_lib.kernels.vector.products import scratch
from sapalm_lib.problems.base import Kernel
from sapalm_lib.problems.factorization import starts as _starts
from sapalm_lib.problems.factorization.layout import Form, Offsets, Regularizers, Triplets, widest
from sapalm_lib.prox.base import COMPONENT, VECTOR, VERTEX, Regularizer
from sapalm_lib.steps import Rule
from sapalm_lib.utils import jit
from sapalm_lib.utils.checks import Array

_ADDRESSES: dict[tuple[Any, np.dtype], int] = {}


class Complete(Form):
    """x holds the rows of X, and then those of Y."""

    def __init__(self, matrix: Matrix, rank: int, regs: Regularizers) -> None:
        self.matrix, self.rank, self.regs = matrix, rank, regs
        self.shape, self.dtype, self.work = matrix.A.shape, matrix.A.dtype, 2.0 * rank * matrix.cost
        self.spread, self.norm = matrix.spread, matrix.norm

    def factors(self, x: Array) -> tuple[Array, Array]:
        cut = self.rank * self.shape[0]
        return x[:cut].reshape(self.rank, -1), x[cut:].reshape(self.rank, -1)

    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        return np.concatenate([X.ravel(), Y.ravel()], dtype=self.dtype)

    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        return self.matrix.loss(X, Y, threads)

    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        if name == "random":
            return _starts.random(self.shape, self.matrix.size, self.rank, self.regs, rng)
        return _starts.svd(self.matrix, self.rank, self.regs, rng, threads)

    def complete(self) -> Matrix:
        return self.matrix

    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        X, Y = (F.astype(np.float64) for F in self.factors(x))
        return _starts.leading_singular(self.matrix, count, rng, threads, (X, Y))

    def edges(self, axis: int, threads: int) -> Array:
        assert isinstance(self.matrix, Local)
        return self.matrix.edges(axis, self.rank, threads)

    def kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        matrix, factors, regs = self.matrix, self.factors(x), self.regs
        assert isinstance(matrix, Local)
        rank, dtype = self.rank, self.dtype
        stages = [_stage(matrix, axis, rank, regs[axis], threads) for axis in (0, 1)]
        widths = [widest(stage.edges) for stage in stages]
        chunk = min(max(widths), updates.chunk(rank, dtype))
        desks = [updates.new_desk(rank, max(widths), chunk, dtype) for _ in range(count)]
        joint = [
            F.shape[1] * (reg._scope == COMPONENT) for F, reg in zip(factors, regs, strict=True)
        ]
        hall = tiles.Hall(*updates.new_rooms(2, rank, max(joint), dtype), np.zeros(2, np.int64))
        sides: list[list[tiles.Side]] = []
        for axis, (factor, reg, stage) in enumerate(zip(factors, regs, stages, strict=True)):
            readers = [matrix.new_reader(axis, rank) for _ in desks]
            cells = matrix.cells(axis)
            handle = reg._handle(rank)
            reader = readers[0]
            desk = desks[0]
            writes = np.zeros(len(stage.edges) - 1, np.int64)
            to_read = desk.P, cells, 0, 0, reader, factor, 0, reader.runs, writes
            to_sweep = handle, stage, desk, 1.0, Rule(), jit.SOME_GENERATOR, True
            sweep = updates.sweep_components if reg._scope < VECTOR else updates.sweep_vectors
            shared = (
                factor,
                cells,
                _address(matrix.read, numba.void, to_read, dtype),
                handle,
                _address(sweep, numba.float64, to_sweep, dtype),
                most_sweeps(matrix, factor, reg) if pace == ACCELERATED else pace,
                joint[axis] or chunk,
                stage,
                writes,
            )
            sides.append([tiles.Side(*shared, reader) for reader in readers])
        work = jit.direct(tiles.work, (type(matrix), dtype))
        return [
            functools.partial(work, (x, y), desk, hall)
            for x, y, desk in zip(*sides, desks, strict=True)
        ]


def _stage(matrix: Local, axis: int, rank: int, reg: Regularizer, threads: int) -> updates.Model:
    edges, dtype = matrix.edges(axis, rank, threads), matrix.A.dtype
    if reg._scope != COMPONENT:
        none = np.empty((0, 0, 0), dtype)
        return updates.Model(none.reshape(0, 0), none, np.empty((0, 0)), edges, 0)
    P = scratch(rank, int(edges[-1]), dtype, np.zeros)
    G = np.zeros((len(edges) - 1, rank, rank), dtype)
    return updates.Model(P, G, np.zeros((len(G), rank)), edges, 0)


def most_sweeps(matrix: Matrix, factor: Array, reg: Regularizer) -> int:
    """The most sweeps after one product: together they take about half as long as it does."""
    if reg._scope == VERTEX:  # one sweep is exact, and a second confirms it
        return ACCELERATED
    sweeps = round(1 + 0.5 * matrix.cost / (factor.shape[1] * (len(factor) + 25)))
    return min(max(sweeps, 3), 10) * (2 if reg._scope >= VECTOR else 1)


def _address(function: Any, returns: Any, example: tuple[Any, ...], dtype: np.dtype) -> int:
    """Compile or load a function for arguments like these, whose types follow from dtype."""
    if (function, dtype) not in _ADDRESSES:
        _ADDRESSES[function, dtype] = jit.address(function, returns(*map(numba.typeof, example)))
    return _ADDRESSES[function, dtype]
