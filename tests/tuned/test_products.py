import platform
import re

import numba
import numpy as np
import pytest
import widths
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.tuned.simd import blas, products
from sapalm_lib.tuned.simd import product_loops as simd


@numba.njit
def product(out, F, B, transposed):
    if transposed:
        products.add_product_transposed(out, F, B)
    else:
        products.add_product(out, F, B)


def framed(values, fill):
    """values inside a border, which shows any read or write that strays."""
    frame = np.pad(values, 2, constant_values=fill)
    return frame, frame[2:-2, 2:-2]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("transposed", [False, True])
@given(rank=st.integers(1, 40), depth=st.integers(1, 300), width=st.integers(1, 150))
@example(rank=103, depth=4200, width=70)
def test_products_match_numpy_exactly_on_integers(dtype, transposed, rank, depth, width):
    rng = np.random.default_rng(0)
    shapes = (rank, depth), (depth, width), (rank, width)
    F, B, start = (rng.integers(-9, 9, shape).astype(dtype) for shape in shapes)
    frame, out = framed(start, 7)
    stored = np.ascontiguousarray(B.T if transposed else B)
    product(out, framed(F, np.nan)[1], framed(stored, np.nan)[1], transposed)
    np.testing.assert_array_equal(frame, framed(start + F @ B, 7)[0])


@pytest.mark.parametrize("transposed", [False, True])
@given(rank=st.integers(1, 9), depth=st.integers(1, 40), width=st.integers(1, 40))
def test_blas_takes_any_piece_of_a_matrix(transposed, rank, depth, width):
    rng = np.random.default_rng(0)
    shapes = (rank, depth), (depth, width), (rank, width)
    F, B, start = (rng.integers(-9, 9, shape).astype(float) for shape in shapes)
    frame, out = framed(start, 7)
    stored = framed(np.ascontiguousarray(B.T if transposed else B), np.nan)[1]
    (blas.add_product_transposed if transposed else blas.add_product)(out, F, stored)
    np.testing.assert_array_equal(frame, framed(start + F @ B, 7)[0])


@numba.njit
def combine(out, G, B, start, stop):
    simd.combine_rows(out, G, B, start, stop)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@given(rank=st.integers(1, 9), start=st.integers(0, 9), width=st.integers(1, 150))
def test_rows_of_a_product_match_numpy_and_keep_to_their_margin(dtype, rank, start, width):
    rng, stop, rows = np.random.default_rng(0), start + width, 1 + width % simd.ROWS
    G, B = (rng.integers(-9, 9, shape).astype(dtype) for shape in ((rows, rank), (rank, 300)))
    out = np.full((5, 300), 0.5, dtype)
    combine(out, G, B, start, stop)
    np.testing.assert_array_equal(out[:rows, start:stop], G @ B[:, start:stop])
    out[:rows, start : stop + simd.OVERRUN // out.itemsize] = 0.5
    assert (out == 0.5).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@given(rank=st.integers(1, 140), depth=st.integers(1, 99))
def test_a_sparse_product_matches_numpy(dtype, rank, depth):
    rng = np.random.default_rng(0)
    F, B = (rng.integers(-1, 2, shape).astype(dtype) for shape in ((rank, depth), (5, depth)))
    np.testing.assert_array_equal(SparseMatrix(csr_array(B)).multiply(F, 0, 1), F @ B.T)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
@pytest.mark.parametrize(("dtype", "suffix"), [(np.float64, "pd"), (np.float32, "ps")])
def test_inner_loops_are_vector_code_with_their_sums_in_registers(dtype, suffix):
    if simd.VECTOR_BYTES == 16:
        pytest.skip("this processor has no AVX")
    arrays = [framed(np.ones((3, 3), dtype), 0)[1] for _ in range(3)]
    product(*arrays, True)
    assembly = product.inspect_asm(tuple(map(numba.typeof, [*arrays, True])))
    register = "zmm" if simd.VECTOR_BYTES == 64 else "ymm"
    loops = [
        body for _, body in re.findall(r"^(\.LBB\w+):\n((?:\t.*\n)*?)\tj\w+\t\1$", assembly, re.M)
    ]
    full = [
        loop
        for loop in loops
        if len(re.findall(rf"vfmadd\d+{suffix}.*%{register}", loop)) == simd.HEIGHT * simd.WIDTH
        and not re.search(rf"%{register}\d+, -?\d*\(%r[sb]p\)", loop)  # a spill
    ]
    assert any("broadcast" in loop for loop in full), "F @ B"
    assert any("broadcast" not in loop for loop in full), "F @ B.T"


@pytest.mark.parametrize("width", [w for w in widths.available() if w < simd.VECTOR_BYTES])
def test_products_hold_on_narrower_vectors(width):
    chosen = "-q", __file__, "-k", "numpy and float64"
    done = widths.pytest_at(width, *chosen, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
