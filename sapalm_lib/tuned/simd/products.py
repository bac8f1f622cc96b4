"""Thin matrix products, blocked for the registers and the caches.

F has a row for each component and B is a piece of the data. Rows must be contiguous.
Each block of components prefetches its share of the piece of B that comes next, so that
memory is read while the arithmetic runs.
"""

from typing import NamedTuple

import numba
import numpy as np

from sapalm_lib.tuned.simd import blas
from sapalm_lib.tuned.simd.product_loops import (
    HEIGHT,
    STRIP_BYTES,
    STRIP_LINES,
    WIDTH,
    add_combinations,
    add_dots,
)
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.emitter import VECTOR_BYTES
from sapalm_lib.utils.jit import address, kernel, subroutine

_THIN = 4  # up to this many blocks of components, memory is the limit rather than arithmetic
# Long dots pay for summing across the lanes. But with 16 registers, each number of F that is loaded
# serves only two rows of B, so F's block must be short enough to stay in the first-level cache.
# A band is the rows of B that this block then serves, with few components and with many.
_DOT_BYTES, _THIN_BAND, _THICK_BAND = (16384, 4, 16) if WIDTH == 4 else (2048, 8, 32)
_BLAS_FROM = 96  # components
_MOST_CALLERS = 64  # OpenBLAS has buffers for only so many threads at once
_SIGNATURES = {
    number.bitwidth // 8: numba.void(*[number[:, :]] * 3)
    for number in (numba.float32, numba.float64)
}


class Products(NamedTuple):
    """The addresses of the two products. Linked into every caller, they would compile anew."""

    plain: int
    transposed: int
    height: int  # the fewest rows of F that make good use of them


def products_for(dtype: np.dtype, rank: int = 1, callers: int = 1) -> Products:
    """Compile or load the products that suit this float type and so many rows of F."""
    signature = _SIGNATURES[dtype.itemsize]
    if rank >= _BLAS_FROM and callers <= _MOST_CALLERS and blas.is_fast():
        plain, transposed, height = blas.add_product, blas.add_product_transposed, _BLAS_FROM
    else:
        plain, transposed, height = add_product, add_product_transposed, HEIGHT
    return Products(address(plain, signature), address(transposed, signature), height)


@kernel
def add_product(out: Array, F: Array, B: Array) -> None:
    """out += F @ B"""
    blocks = -(-len(F) // HEIGHT)
    strip = STRIP_BYTES // B.itemsize
    stride = B.strides[0]
    gap = -(-STRIP_BYTES // (blocks * STRIP_LINES - 1))  # the hints span both ends of a strip
    depth = 64 if blocks <= _THIN else 128  # a strip stays in cache while the components pass
    if blocks * WIDTH <= 4:  # then memory is the limit, and it serves few rows at once the fastest
        depth = 16
    for i in range(0, len(B), depth):
        end = i + depth
        # Nothing follows a short piece, and a hint at memory that is not mapped is very slow.
        following = end if end <= len(B) else i
        for j in range(0, B.shape[1], strip):
            below = np.int64(B.ctypes.data) + following * stride + j * B.itemsize
            for b in range(blocks):
                k, stop = b * len(F) // blocks, (b + 1) * len(F) // blocks
                hint = below + b * STRIP_LINES * gap, stride, gap
                piece = B[i:end, j : j + strip]
                add_combinations(out[k:stop, j : j + strip], F[k:stop, i:end], piece, hint)


@kernel
def add_product_transposed(out: Array, F: Array, B: Array) -> None:
    """out += F @ B.T"""
    blocks = -(-len(F) // HEIGHT)
    length = _DOT_BYTES // B.itemsize
    stride = B.strides[0]
    band = _THIN_BAND if blocks <= _THIN else _THICK_BAND
    for j in range(0, B.shape[1], length):
        end = min(j + length, B.shape[1])
        for top in range(0, len(B), band):
            for b in range(blocks):
                k, stop = b * len(F) // blocks, (b + 1) * len(F) // blocks
                share = np.int64(B.ctypes.data) + (j + b * (end - j) // blocks) * B.itemsize
                for i in range(top, min(top + band, len(B)), WIDTH):
                    later = (i + band) * stride
                    if i + band >= len(B):  # the first band is next, further to the right
                        later += (end - j) * B.itemsize - len(B) * stride
                    hint = share + later, VECTOR_BYTES // blocks, stride
                    piece = B[i : i + WIDTH, j:end]
                    add_dots(out[k:stop, i : i + WIDTH], F[k:stop, j:end], piece, hint)


@subroutine
def add_lower_gram(products: Products, out: Array, F: Array) -> None:
    """out += F @ F.T, in the lower triangle. Some entries above it change too."""
    for k in range(0, len(F), products.height):
        stop = min(k + products.height, len(F))
        call(products.transposed, (out[k:stop, :stop], F[k:stop, :], F[:stop, :]))
