"""What this machine can do without SAPALM: NumPy's products, and the rates of a roofline."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from harness import timing
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.emitter import I64, VECTOR_BYTES, Emitter, Operand, instructions

Call = Callable[[], object]

_SPINNING = 0.2  # seconds for which BLAS's threads may stay busy after their work
_SIDE = 960  # of a square matrix whose product runs at BLAS's peak
_TURNS = 10**7  # of a loop of multiply-adds
_SUMS = 12  # vectors, which hide the latency of each
_PASSES = 16  # over a matrix, to time its reading


def fastest(call: Call, tries: int = 2) -> float:
    """The least seconds of several calls."""
    return min(timing.seconds(call) for _ in range(tries))


def product_seconds(products: Sequence[Sequence[Call]], epochs: int, threads: int) -> float:
    """The seconds for so many epochs, each of which forms every product in its fastest way."""
    with threadpool_limits(threads):
        best_ways = [min(ways, key=fastest) for ways in products]

        def all_epochs() -> None:
            for _ in range(epochs):
                for product in best_ways:
                    product()

        seconds = timing.seconds(all_epochs)
    time.sleep(_SPINNING)
    return seconds


def flops_per_second(threads: int) -> float:
    """The faster of BLAS on square matrices and a bare loop, with one of them on each thread."""
    square = np.ones((_SIDE, _SIDE))
    of_blas = 2 * _SIDE**3 / _at_once(lambda matrix: matrix @ matrix, [square] * threads)
    vectors = [np.ones(VECTOR_BYTES // 8) for _ in range(threads)]
    of_loop = 2 * _TURNS * _SUMS * len(vectors[0]) / _at_once(_multiply_add, vectors)
    return threads * max(of_blas, of_loop)


def bytes_per_second(A: Array, threads: int) -> float:
    """The rate of a vectorized sum over A, of which each thread reads a part."""
    seconds = _at_once(_read, np.array_split(A.ravel(), threads))
    return _PASSES * A.nbytes / seconds


def _at_once(work: Callable[[Array], object], parts: list[Array]) -> float:
    """The seconds for this work, with a thread for each part."""
    with threadpool_limits(1), ThreadPoolExecutor(len(parts)) as pool:
        return fastest(lambda: list(pool.map(work, parts)))


@numba.njit(nogil=True, fastmath=True)
def _read(cells: Array) -> float:
    total = 0.0
    for _ in range(_PASSES):
        for i in range(len(cells)):
            total += cells[i]
    return total


@instructions()
def _in_registers(e: Emitter, vector: Operand) -> None:
    factor = e.load(vector.at(0))
    (sums,) = e.sums(1, _SUMS)
    for k, total in enumerate(sums):  # unlike one another, or the compiler would keep one
        e.builder.store(e.splat(e.scalar(k)), total)
    with e.loop(I64(_TURNS)):
        e.accumulate([sums], [factor], [factor] * _SUMS)
    for total in sums:
        e.add_to(vector.at(0), e.builder.load(total), None)


@numba.njit(nogil=True)
def _multiply_add(vector: Array) -> None:
    _in_registers(vector)
