"""The product with the cells in float32, for the early epochs of an accelerated fit in float64.

Nothing else is rounded: the iterate, G, the sweeps and the objective stay in float64.
"""

import math

import numba
import numpy as np

from sapalm_lib.tuned.factors.dense_matrix import DenseCells, DenseMatrix, add_dense_product
from sapalm_lib.tuned.simd.products import Products, products_for
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import clear, dot, scratch
from sapalm_lib.utils.jit import kernel
from sapalm_lib.utils.records import Record


class Rounded(Record):
    """One worker's memory, in float32 but for the norms."""

    cells: DenseCells
    F: Array  # a window of the other factor, with rows of norm 1
    norms: Array  # that those had
    P: Array
    products: Products


def rounded_product(matrix: DenseMatrix, axis: int, window: Array, P: Array, callers: int) -> int:
    """The bound address of ``add_rounded_product``, for a worker with this window and this P."""
    rank = len(window)
    own = Rounded(
        cells=matrix.cells(axis),
        F=scratch(rank, window.shape[1], matrix.dtype),
        norms=np.empty(rank),
        P=scratch(rank, P.shape[1], matrix.dtype),
        products=products_for(matrix.dtype, rank, callers),
    )
    return jit.bound(add_rounded_product, numba.void, own, P, 0, window, 0, 0, 0)


@kernel
def add_rounded_product(
    own: Rounded, P: Array, width: int, window: Array, depth: int, start: int, low: int
) -> None:
    """``add_dense_product`` on so many of their columns. A factor may have any scale."""
    for k in range(len(window)):
        row, rounded = window[k, :depth], own.F[k]
        norm = own.norms[k] = math.sqrt(dot(row, row))
        inverse = 1 / norm if norm else 0.0
        for i in range(depth):
            rounded[i] = inverse * row[i]
    clear(own.P, width)
    add_dense_product(own.P[:, :width], own.F[:, :depth], own.cells, start, low, own.products)
    for k in range(len(window)):
        total, part, norm = P[k], own.P[k], own.norms[k]
        for i in range(width):
            total[i] += norm * part[i]
