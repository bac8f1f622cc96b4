"""The two products by SciPy's BLAS, which can be the faster once a factor has many components."""

import functools

import scipy.linalg.cython_blas  # noqa: F401, from which numba takes gemm
import threadpoolctl
from llvmlite import ir
from numba.core import cgutils

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.emitter import I64, VECTOR_BYTES, Emitter, Operand, Value, instructions
from sapalm_lib.utils.jit import kernel

_CHAR = ir.IntType(8)
_WIDE_KERNELS = "haswell", "zen", "skylakex", "cooperlake", "sapphirerapids"  # of OpenBLAS


@functools.cache
def is_fast() -> bool:
    """Whether it beats our loops, which it does not if they have the 32 registers of AVX-512.

    Nor does it if a setting or an old build has left it with vectors narrower than AVX2's.
    """
    libraries = [one for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"]
    are_wide = [
        one["internal_api"] == "mkl" or str(one.get("architecture")).lower() in _WIDE_KERNELS
        for one in libraries
    ]
    return VECTOR_BYTES < 64 and bool(are_wide) and all(are_wide)


@kernel
def add_product(out: Array, F: Array, B: Array) -> None:
    """out += F @ B"""
    _gemm(out, F, B, ord("n"))


@kernel
def add_product_transposed(out: Array, F: Array, B: Array) -> None:
    """out += F @ B.T"""
    _gemm(out, F, B, ord("t"))


@instructions()
def _gemm(e: Emitter, out: Operand, F: Operand, B: Operand, way: Value) -> None:
    """BLAS goes by columns, and so sees the transpose of each matrix."""
    builder = e.builder

    def stored(matrix: Operand) -> list[Value]:
        """Its address and its leading dimension, which even a single row must have."""
        stride = builder.sdiv(builder.extract_value(matrix.whole.strides, 0), I64(e.itemsize))
        least = e.maximum(matrix.shape[1], I64(1))
        start = builder.bitcast(matrix.at(0, 0), cgutils.voidptr_t)
        return [start, e.maximum(stride, least)]

    one = builder.bitcast(cgutils.alloca_once_value(builder, e.scalar(1)), cgutils.voidptr_t)
    kind = _CHAR(ord("d" if e.itemsize == 8 else "s"))
    ways = builder.trunc(way, _CHAR), _CHAR(ord("n"))
    sizes = out.shape[1], F.length, F.shape[1]
    matrices = one, *stored(B), *stored(F), one, *stored(out)
    e.call("numba_xxgemm", ir.IntType(32), kind, *ways, *sizes, *matrices)
