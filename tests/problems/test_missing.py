"""Factorizations of the observed cells alone."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as ss
from hypothesis import given
from hypothesis import strategies as st
from reference import SCHEDULES, by_cells, every_cell, factors, holed, planted, run, soft

import sapalm_lib as sp
from sapalm_lib import noise, prox
from sapalm_lib.solver.workers import Mode, run_epochs
from sapalm_lib.steps import StepRule

FULL = planted(60, 45, 3)
A = holed(FULL)
SEEN = ~np.isnan(A)
RIDGES = {"reg_x": prox.Ridge(1.0), "reg_y": prox.Ridge(1.0)}


def stored(dense):
    where = np.nonzero(~np.isnan(dense))
    return ss.coo_array((dense[where], where), dense.shape)


def test_the_plain_update_is_the_papers_entry_by_entry():
    W = np.random.default_rng(0).uniform(0.5, 2, A.shape) * SEEN
    X, Y = start = factors(A, 3)
    l1 = prox.L1(0.05)
    problem = sp.Factorization(A, 3, reg_x=l1, reg_y=l1, weights=W, scale_by_count=True)
    result = run(problem, 3, init=start, step=0.7)
    for _ in range(3):
        for F, other, data, w in (X, Y, FULL, W), (Y, X, FULL.T, W.T):
            for i, k in np.ndindex(F.T.shape):
                gradient = other[k] @ (w[i] * (F[:, i] @ other - data[i]))
                step = 0.7 / (w[i] @ other[k] ** 2)
                F[k, i] = soft(F[k, i] - step * gradient, step * 0.05 * np.count_nonzero(w[i]))
    np.testing.assert_allclose(np.c_[result.X, result.Y], np.c_[X, Y], atol=1e-10)
    penalty = abs(X).sum(axis=0) @ SEEN.sum(axis=1) + abs(Y).sum(axis=0) @ SEEN.sum(axis=0)
    expected = 0.5 * (W * (X.T @ Y - FULL) ** 2).sum() + 0.05 * penalty
    assert result.objective == pytest.approx(expected) == problem.objective(X, Y)


@given(
    rows=st.integers(1, 300),
    columns=st.integers(1, 12),
    rank=st.integers(1, 16),
    dtype=st.sampled_from(["f", "d"]),
)
def test_an_accelerated_update_is_a_ridge_regression_with_its_offset(rows, columns, rank, dtype):
    B = holed(planted(rows, columns, 2), 0.3).astype(dtype)
    B[0, 0], ridge = 1, prox.Ridge(3.0)
    problem = sp.Factorization(B, rank, reg_x=ridge, reg_y=ridge, offsets=True, offset_ridge=3.0)
    layout = by_cells(problem).layout
    x = layout.pack(*factors(B, rank), None)
    run_epochs(layout.workers, x, StepRule(), Mode.ACCELERATED, 1)
    (X, Y), (mean, b, c) = layout.factors(x), layout.offsets(x)
    for j, seen in enumerate(~np.isnan(B.T)):  # Y went last
        design = np.c_[X.T, np.ones(rows)][seen]
        gram = design.T @ design + 3 * np.eye(rank + 1)
        best = np.linalg.solve(gram, design.T @ (B[:, j] - mean - b)[seen])
        np.testing.assert_allclose([*Y[:, j], c[j]], best, atol=5e-3 if dtype == "f" else 1e-7)


def test_with_every_cell_it_agrees_with_the_complete_kernel():
    options = {"reg_x": prox.Firm(0.5, 1.0, 0.1), "reg_y": prox.L2Ball(2.0)}
    one = sp.Factorization(FULL, 4, **options)
    other = by_cells(one)
    first, second = (run(problem, 5, init=factors(FULL, 4)) for problem in (one, other))
    np.testing.assert_allclose(second.Y, first.Y, atol=1e-10)
    assert second.objective == pytest.approx(first.objective)
    assert second.stationarity * other.scale == pytest.approx(first.stationarity * one.scale)


ZEROED = np.where(np.eye(*A.shape), 0.0, A)
WAYS = {
    "fortran": lambda: (np.asfortranarray(ZEROED), {}),
    "masked": lambda: (np.ma.masked_array(np.nan_to_num(ZEROED, nan=np.inf), np.isnan(ZEROED)), {}),
    "nullable": lambda: (pd.DataFrame(ZEROED).astype("Float64"), {}),
    "objects": lambda: (pd.DataFrame(ZEROED).astype("Float64").astype(object), {}),
    "array of pd.NA": lambda: (pd.DataFrame(ZEROED).astype("Float64").to_numpy(object), {}),
    "sparse columns": lambda: (pd.DataFrame(ZEROED).astype(pd.SparseDtype(float)), {}),
    "coo": lambda: (stored(ZEROED), {"zeros_missing": True}),
    "csr": lambda: (ss.csr_matrix(stored(ZEROED)), {"zeros_missing": True}),
    "csc": lambda: (stored(ZEROED).tocsc(), {"zeros_missing": True}),
    "stored NaN": lambda: (ss.csr_array(ZEROED), {}),
    "zero weights": lambda: (np.nan_to_num(ZEROED, nan=99), {"weights": ~np.isnan(ZEROED)}),
    "sparse weights": lambda: (np.nan_to_num(ZEROED), {"weights": stored(0 * ZEROED + 1)}),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saying_missing_gives_one_fit_and_a_stored_zero_is_observed(way):
    matrix, options = WAYS[way]()
    before = repr(matrix)
    got = run(sp.Factorization(matrix, 3, **RIDGES, **options), 4, accelerate=True)
    expected = run(sp.Factorization(ZEROED, 3, **RIDGES), 4, accelerate=True)
    np.testing.assert_allclose(got.X, expected.X, atol=1e-9)
    loss = 0.5 * np.nansum((got.X.T @ got.Y - ZEROED) ** 2)
    assert got.objective == pytest.approx(loss + 0.5 * (np.c_[got.X, got.Y] ** 2).sum())
    assert repr(matrix) == before


@pytest.mark.parametrize(("threads", "dtype"), [(1, "d"), (2, "f"), (16, "d")])
def test_a_noiseless_matrix_is_recovered_from_a_tenth_of_its_cells(threads, dtype):
    truth = planted(1000, 1000, 5, noise=0).astype(dtype)
    B = holed(truth, 0.9)
    result = sp.solve(sp.Factorization(B, 5), threads=threads, tol=1e-6, seed=0)
    error = (result.X.T @ result.Y - truth)[np.isnan(B)]
    assert result.X.dtype == dtype
    assert np.linalg.norm(error) < 1e-4 * np.linalg.norm(truth[np.isnan(B)])


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("threads", "accelerate"), [(1, False), (5, False), (5, True)])
def test_every_schedule_reaches_the_convex_optimum(schedule, threads, accelerate):
    """With enough rank, a ridge on both factors is the nuclear norm: soft imputation solves it."""
    Z = np.zeros(A.shape)
    for _ in range(200):
        U, s, V = np.linalg.svd(np.where(SEEN, A, Z), full_matrices=False)
        Z = U * soft(s, 5) @ V
    best = 0.5 * np.nansum((Z - A) ** 2) + 5 * soft(s, 5).sum()
    problem = sp.Factorization(A, 3, reg_x=prox.Ridge(5), reg_y=prox.Ridge(5))
    options = {"threads": threads, "schedule": schedule, "accelerate": accelerate}
    result = sp.solve(problem, tol=1e-5, max_epochs=10**6, seed=0, init="svd", **options)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert problem.stationarity(result.X, result.Y) == result.stationarity <= 1e-5


@pytest.mark.parametrize(
    ("scale", "shift", "dtype", "offsets"),
    [(1e-6, 0, "f", False), (1e6, 0, "f", False), (1, 1e4, "d", False), (1, 1e3, "f", True)],
)
def test_scale_and_a_large_mean_need_no_tuning(scale, shift, dtype, offsets):
    B = (scale * A + shift).astype(dtype)
    problem = sp.Factorization(B, 3 + bool(shift and not offsets), offsets=offsets)
    fitted = every_cell(sp.solve(problem, threads=1, seed=0), A.shape)
    assert np.std((fitted - shift) / scale - FULL) < 0.15


def test_offsets_are_the_ridge_regression_on_row_and_column_indicators():
    B = A + 7 + np.add.outer(np.arange(60) / 20, np.arange(45) / 10)
    problem = sp.Factorization(B, 3, offsets=True, offset_ridge=(2, 0.5), **RIDGES)
    result = sp.solve(problem, threads=1, tol=1e-9, max_epochs=5000, seed=0)
    mean, b, c = result.offsets
    i, j = np.nonzero(SEEN)
    design, target = np.c_[np.eye(60)[i], np.eye(45)[j]], (B - mean - result.X.T @ result.Y)[SEEN]
    gram = design.T @ design + np.diag([2] * 60 + [0.5] * 45)
    assert mean == pytest.approx(np.nanmean(B))
    np.testing.assert_allclose([*b, *c], np.linalg.solve(gram, design.T @ target), atol=1e-5)
    assert problem.objective(result.X, result.Y) == pytest.approx(result.objective, rel=1e-10)
    assert problem.objective(result.X, result.Y, (mean, b + 1, c)) > result.objective + 100
    assert run(problem, 0, init=result).objective == result.objective
    alone = run(sp.Factorization(B, 3, offsets=True, offset_ridge=(np.inf, 0)), 3)
    assert not alone.offsets.rows.any() and alone.offsets.columns.all()
    assert run(sp.Factorization(B, 3), 1).offsets is None


@pytest.mark.parametrize("regs", [{}, RIDGES, {"reg_x": prox.L1(1), "reg_y": prox.L1(1)}])
@pytest.mark.parametrize("accelerate", [False, True])
def test_a_row_with_no_cell_is_predicted_by_the_offsets(regs, accelerate):
    B = A + 3
    B[5], B[:, 7], B[6, 1:] = np.nan, np.nan, np.nan
    result = run(sp.Factorization(B, 3, offsets=True, **regs), 30, accelerate=accelerate)
    fitted, (mean, b, c) = every_cell(result, B.shape), result.offsets
    np.testing.assert_allclose(fitted[5], mean + c, atol=1e-12)
    np.testing.assert_allclose(fitted[:, 7], mean + b, atol=1e-12)
    assert abs(fitted[6] - 3).max() < 2 * abs(FULL).max()


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize(
    ("reg_x", "reg_y"),
    [
        (prox.NonNegative(), prox.NonNegative()),
        (prox.Simplex(), None),
        (prox.KSparse(2), prox.L2Ball(9, "component")),
        (prox.L2Ball(1, "component"), prox.L1(0.1)),
        (prox.NonNegative(), prox.Simplex("component")),
        (prox.OneHot(), None),
    ],
    ids=repr,
)
def test_constraints_hold_and_the_holes_are_filled(reg_x, reg_y, threads):
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, 2, (3, 45))[np.arange(90) % 3]
    B = holed(truth + rng.normal(0, 0.01, truth.shape)).astype("f" if threads > 1 else "d")
    problem = sp.Factorization(B, 3, reg_x=reg_x, reg_y=reg_y)
    result = run(problem, 400, accelerate=True, threads=threads)
    assert np.isfinite(result.history["objective"]).all()
    if threads == 1:  # L1 biases the fit, and the more so the better its objective
        assert np.std(result.X.T @ result.Y - truth) < (0.04 if "L1" in repr(reg_y) else 0.03)
        assert result.objective < 1.01 * run(by_cells(problem), 400, accelerate=True).objective


def test_a_single_nonzero_among_many_observed_zeros_is_fitted():
    B = np.zeros((1000, 500))
    B[3, 4], B[0, 0] = 2, np.nan
    assert sp.solve(sp.Factorization(B, 1), threads=1, seed=0).predict(3, 4) == pytest.approx(2)


def test_dead_components_come_back():
    X, Y = factors(A, 3)
    X[1:] = Y[1:] = 0
    result = sp.solve(sp.Factorization(A, 3), init=(X, Y), threads=1, seed=0)
    assert np.std(result.X.T @ result.Y - FULL) < 0.15


def test_a_minibatch_is_unbiased_and_converges():
    problem, start = sp.Factorization(A, 1), factors(A, 1)

    def step(seed, **options):
        rule = sp.PaperStep(tau=1, lipschitz=1e9)  # so short that the batch cannot change it
        return run(problem, 1, init=start, step=rule, seed=seed, **options).X - start[0]

    exact = step(0)
    noisy = np.array([step(seed, noise=noise.Minibatch(6, alpha=2)) for seed in range(300)])
    assert (noisy.std(axis=0) > 0).all()
    assert (abs(noisy.mean(axis=0) - exact) < 4.5 * noisy.std(axis=0) / 300**0.5).all()

    problem = sp.Factorization(A, 3, offsets=True, **RIDGES)
    best = run(problem, 100, accelerate=True).objective
    for kind in noise.Minibatch(2), noise.Gaussian(0.5):
        assert best < run(problem, 200, noise=kind).objective < 1.25 * best


def test_a_seeded_barrier_repeats_at_any_thread_count():
    problem = sp.Factorization(holed(planted(900, 200, 3)), 5, offsets=True, **RIDGES)
    one, many = (run(problem, 6, threads=p, schedule="synchronous") for p in (1, 5))
    np.testing.assert_array_equal(one.Y, many.Y)


def skewed(rows, columns, count):
    rng = np.random.default_rng(0)
    i, j = ((size * rng.random(count) ** 4).astype(int) for size in (rows, columns))
    return ss.coo_array((rng.standard_normal(count), (i, j)), (rows, columns)).tocsr()


def test_tiles_have_equal_shares_of_skewed_cells():
    B = skewed(3000, 50_000, 600_000)
    edges = sp.Factorization(B, 8, zeros_missing=True).layout.edges(2)[0]
    assert np.diff(B.indptr).max() > 500 * np.diff(B.indptr).min()
    assert np.diff(B.indptr[edges]).max() < 3 * B.nnz / (len(edges) - 1)


@pytest.mark.filterwarnings("ignore:Some missing cells")
def test_memory_follows_the_cells_and_not_their_product_with_the_rank():
    B = skewed(2000, 3000, 2_000_000)
    problem = sp.Factorization(B, 40, zeros_missing=True, offsets=True, **RIDGES)
    run(problem, 0)  # compiles
    tracemalloc.start()
    for init in "svd", "random":
        run(problem, 1, accelerate=True, init=init).predict(*B.nonzero())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * B.nnz * 40 * 8
    wide = sp.Factorization(skewed(10**5, 10**5, 1000), 2, zeros_missing=True, **RIDGES)
    assert np.isfinite(run(wide, 1, init="svd").objective)


TWICE = ss.coo_array(([1.0, 2, 3], ([0, 2, 2], [0, 1, 1])))


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (TWICE, {"zeros_missing": True}, "row 2, column 1 more than once"),
        (ss.csr_array((3, 3)), {"zeros_missing": True}, "no observed cell"),
        (ss.csr_array((5000, 5000)), {"loss": sp.losses.Huber()}, "zeros_missing=True"),
        (A, {"weights": -np.ones(A.shape)}, r"row 0, column \d is -1.0"),
        (FULL, {"weights": 0 * A + 1}, "is nan"),
        (A, {"weights": np.ones(A.shape[::-1])}, "shape of A"),
        (pd.DataFrame(A), {"weights": pd.DataFrame(A * 0 + 1)[::-1]}, "different labels"),
        (A, {"scale_by_count": True, "reg_x": prox.L2Ball(1, "component")}, "scale_by_count"),
    ],
)
def test_bad_cells_are_explained(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        sp.Factorization(matrix, 1, **options)


def test_what_does_not_apply_is_said():
    with pytest.warns(UserWarning, match="zeros of this A are observed"):
        sp.Factorization(ZEROED, 1, zeros_missing=True)
    with warnings.catch_warnings(action="error"):
        problem = sp.Factorization(A, 1, zeros_missing=True)
    with pytest.raises(ValueError, match="every cell"):
        sp.simulate(problem, tau=0)
    with pytest.raises(ValueError, match="no offsets"):
        problem.objective(*factors(A, 1), (0, np.zeros(60), np.zeros(45)))
