import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from reference import factors, planted, run, soft, with_l1

import sapalm_lib as sp
from sapalm_lib import problems, prox

A = np.round(10 * planted(37, 21, 3))


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 15), st.sampled_from("CF"))
@example(300, 4100, 7, "C")
def test_objective_and_stationarity_match_their_definitions(rows, columns, rank, order):
    A = np.asarray(planted(rows, columns, 2), order=order)
    problem, (X, Y) = with_l1(A, rank, 0.7), factors(A, rank)
    R = X.T @ Y - A
    expected = 0.5 * (R**2).sum() + 0.7 * (abs(X).sum() + abs(Y).sum())
    assert problem.objective(X, Y) == pytest.approx(expected, rel=1e-12)

    total = 0
    for F, other, gradient in (X, Y, Y @ R.T), (Y, X, X @ R):
        L = (other**2).sum(axis=1, keepdims=True)
        total += (L * (soft(F - gradient / L, 0.7 / L) - F) ** 2).sum()
    centred = A - A.mean(axis=0) - A.mean(axis=1, keepdims=True) + A.mean()
    scale = max(np.linalg.norm(centred), 1e-4 * np.linalg.norm(A))
    assert problem.stationarity(X, Y) == pytest.approx(np.sqrt(total) / scale, rel=1e-8)


def test_objective_keeps_its_digits_near_an_exact_fit():
    X, Y = factors(A, 3)
    problem = sp.Factorization(X.T @ Y + 1e-9, 3)
    assert problem.objective(X, Y) == pytest.approx(0.5e-18 * A.size, rel=1e-4, abs=0)


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e6, 1e30])
def test_stationarity_is_free_of_scale(scale):
    X, Y = factors(A, 3)
    split = np.array([[1e-3], [1], [50]])
    rescaled = sp.Factorization(scale * A, 3).stationarity(scale * X * split, Y / split)
    assert rescaled == pytest.approx(sp.Factorization(A, 3).stationarity(X, Y))


def test_a_penalized_factor_opposite_a_dead_one_is_not_stationary():
    problem, (X, Y) = with_l1(A, 3, 1e6), factors(A, 3)
    assert problem.stationarity(0 * X, Y) > 0
    assert problem.stationarity(0 * X, 0 * Y) == 0


def mapped(folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


LAYOUTS = {
    "integers": lambda _: A.astype(np.int16),
    "half precision": lambda _: A.astype(np.float16),
    "Fortran": lambda _: np.asfortranarray(A),
    "strided": lambda _: np.repeat(A, 2, axis=1)[:, ::2],
    "reversed": lambda _: A[::-1].copy()[::-1],
    "read-only": lambda _: np.frombuffer(A.tobytes()).reshape(A.shape),
    "unaligned": lambda _: np.frombuffer(b"x" + A.tobytes(), offset=1).reshape(A.shape),
    "big-endian": lambda _: A.astype(">f8"),
    "memory-mapped": mapped,
    "lists": lambda _: A.tolist(),
    "objects": lambda _: A.astype(object),
    "nothing masked": lambda _: np.ma.masked_array(A, False),
    "DataFrame": lambda _: pd.DataFrame(A).astype({0: "Int64", 1: "float32"}),
    "DataFrame of objects": lambda _: pd.DataFrame(A).astype({0: object}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_fit(layout, tmp_path):
    result = run(with_l1(LAYOUTS[layout](tmp_path), 3, 1), 4, init=factors(A, 3))
    expected = run(with_l1(A, 3, 1), 4, init=factors(A, 3))
    np.testing.assert_allclose(result.X, expected.X, atol=1e-9)
    assert result.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_contiguous_floats_are_neither_copied_nor_locked(order, dtype):
    mine = np.array(A, dtype, order=order)
    problem = sp.Factorization(mine, 2)
    assert np.shares_memory(problem.A, mine)
    assert mine.flags.writeable
    assert run(problem, 1).X.dtype == dtype


def spoiled(value):
    return np.where(np.arange(A.size).reshape(A.shape) == 2 * 21 + 5, value, A)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (spoiled(np.inf), "inf in row 2, column 5"),
        (np.asfortranarray(spoiled(-np.inf)), "-inf in row 2, column 5"),
        (np.where(np.eye(*A.shape), np.nan, spoiled(np.inf)), "inf in row 2, column 5"),
        (A * np.nan, "no observed cell"),
        (spoiled(np.nan) * 1e200, "Rescale A"),
        (np.empty((0, 3)), "empty"),
        (A[0], "2 dimensions"),
        (A[None], "2 dimensions"),
        (A + 0j, "not complex numbers"),
        (A.astype(str), "not text"),
        ("data.csv", "not text"),
        (None, "real numbers"),
        ([[1, None]], r"None at \(0, 1\)"),
        ([[1, 2], [3]], "different lengths"),
        (pd.DataFrame({"a": [1], "name": ["x"]}), "Column 'name'"),
        (A * 1e200, "Rescale A"),
        (A * 1e-200, "Rescale A"),
        (np.float32(A * 1e30), "Rescale A"),
    ],
)
def test_a_bad_matrix_is_explained(matrix, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sp.Factorization(matrix, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 0},
        {"rank": 2.5},
        {"rank": True},
        {"reg_x": prox.L1},
        {"reg_y": 0.5},
        {"loss": "huber"},
        {"loss": [sp.losses.Squared()] * 2},
        {"loss": []},
        {"offsets": "no"},
        {"zeros_missing": 1},
        {"scale_by_count": None},
        {"weights": np.ones(21)},
        {"offset_ridge": 1.0},
        {"offset_ridge": -1.0, "offsets": True},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sp.Factorization(A, **{"rank": 2} | options)


@pytest.mark.parametrize(
    "penalty", [prox.L1(1), prox.Ridge(1), prox.Firm(1, 1), prox.NonNegative(1)]
)
@pytest.mark.parametrize("free", [None, prox.NonNegative(), prox.L1(0), prox.L0(1)])
def test_a_penalty_that_scaling_can_dodge_warns(penalty, free):
    with pytest.warns(UserWarning, match="scale of Y is free"):
        sp.Factorization(A, 2, reg_x=penalty, reg_y=free)
    with pytest.warns(UserWarning, match="scale of X is free"):
        sp.Factorization(A, 2, reg_x=free, reg_y=penalty)


@pytest.mark.parametrize(
    "regs", [(prox.L1(1), prox.Ridge(1)), (prox.L1(1), prox.Box(0, 1)), (prox.L0(1), None)]
)
def test_a_pinned_or_irrelevant_scale_does_not_warn(regs, recwarn):
    sp.Factorization(A, 2, reg_x=regs[0], reg_y=regs[1])
    assert not recwarn


def test_the_papers_problems():
    sparse, firm = problems.sparse_pca(60, 4, 2.0, seed=3), problems.firm_pca(60, 4, 2.0, seed=3)
    np.testing.assert_array_equal(sparse.A, np.random.default_rng(3).standard_normal((60, 60)))
    ones = np.ones((4, 60))
    loss = 0.5 * ((sparse.A - 4) ** 2).sum()
    assert sparse.objective(ones, ones) == pytest.approx(loss + 480 * 2)
    assert firm.objective(ones, ones) == pytest.approx(loss + 480 * (2 * 0.25 + 0.5))
