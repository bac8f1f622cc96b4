"""Least squares with a few holes, weights or offsets, against the kernel that visits each cell."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as ss
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import SCHEDULES, by_cells, every_cell, factors, holed, planted, run

import sapalm_lib as sp
from sapalm_lib import noise, prox
from sapalm_lib.tuned.complete.corrected_layout import CorrectedLayout
from sapalm_lib.tuned.complete.layout import CompleteLayout
from sapalm_lib.tuned.observed.layout import ObservedLayout

FULL = 3 + planted(130, 90, 3) + np.random.default_rng(1).normal(size=(130, 1))
HOLED = holed(FULL, 0.1)
HOLED[3] = HOLED[:110, 5] = HOLED[40:60, 20:70] = np.nan
SPARSE = ss.csr_array(np.where(FULL > 5, FULL, 0))
CONFIDENCE = ss.csr_array((1 + SPARSE.data, SPARSE.indices, SPARSE.indptr), SPARSE.shape)
RIDGES = {"reg_x": prox.Ridge(2.0), "reg_y": prox.Ridge(2.0)}

CASES = {
    "holes": (HOLED, {}),
    "holes by columns, offsets": (np.asfortranarray(HOLED), {"offsets": True}),
    "offsets of the columns": (HOLED, {"offsets": True, "offset_ridge": (np.inf, 0)}),
    "a few weights": (
        HOLED,
        {"weights": np.where(holed(abs(FULL), 0.05, 5) > 0, 2.0, FULL**2 / 9)},
    ),
    "a few rows' weights": (FULL, {"weights": np.r_[0, 0.5, 4, np.ones(127)][:, None]}),
    "sparse, offsets": (SPARSE, {"offsets": True}),
    "sparse, holes": (ss.csc_array(np.where(FULL > 5, HOLED, 0)), {}),
    "sparse, confidence": (SPARSE, {"weights": CONFIDENCE, "unstored_weight": 0.5}),
}


def stated(case, rank=3, **options):
    A, arguments = CASES[case]
    problem = sp.Factorization(A, rank, **RIDGES | arguments | options)
    assert type(problem.layout) is CorrectedLayout
    return problem


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("reg", [prox.L1(0.3), prox.L2Ball(2.0)], ids=repr)
def test_the_plain_update_and_every_score_are_those_of_the_observed_cells(case, reg):
    problem = stated(case, reg_x=reg)
    other = by_cells(problem)
    ours, theirs = (run(p, 3, init=factors(FULL, 3), step=0.8) for p in (problem, other))
    np.testing.assert_allclose(
        every_cell(ours, FULL.shape), every_cell(theirs, FULL.shape), 0, 1e-8
    )
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
    assert ours.stationarity * problem.scale == pytest.approx(theirs.stationarity * other.scale)
    assert problem.objective(ours.X, ours.Y) == pytest.approx(other.objective(ours.X, ours.Y))
    assert problem.summary() == other.summary()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rank", [3, 20])
def test_an_accelerated_fit_descends_to_a_minimum_of_the_observed_cells(case, rank):
    problem = stated(case, rank)
    fit = sp.solve(problem, threads=1, tol=1e-6, max_epochs=3000, seed=0, progress=False)
    assert np.diff(fit.history["objective"]).max() <= 1e-9 * fit.objective
    onwards = run(by_cells(problem), 30, accelerate=True, init=fit)
    assert onwards.objective == pytest.approx(fit.objective, rel=1e-6)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("case", ["holes by columns, offsets", "sparse, confidence"])
def test_many_threads_reach_the_same_minimum(case, schedule):
    problem = stated(case, 3, reg_x=prox.Ridge(10), reg_y=prox.Ridge(10))
    best = run(problem, 300, accelerate=True)
    start = best.X + 0.1 * factors(FULL, 3)[0], best.Y
    options = {"tol": 1e-5, "max_epochs": 10**5, "progress": False}
    fit = sp.solve(problem, threads=7, schedule=schedule, init=start, **options)
    assert fit.objective == pytest.approx(best.objective, rel=1e-5)


@pytest.mark.parametrize("case", ["holes by columns, offsets", "sparse, confidence"])
def test_a_seeded_barrier_repeats_and_noise_still_descends(case):
    problem = stated(case)
    first, second = (run(problem, 9, threads=5, schedule="synchronous") for _ in range(2))
    np.testing.assert_array_equal(first.Y, second.Y)
    best = run(problem, 100, accelerate=True).objective
    for kind in noise.Minibatch(8), noise.Gaussian(0.5):
        assert 0.99 * best < run(problem, 300, noise=kind, init="svd").objective < 1.1 * best


def test_a_joint_update_with_holes_and_offsets_is_stationary_for_the_observed_cells():
    problem = stated("offsets of the columns", reg_x=prox.L2Ball(1, "component"), reg_y=prox.L1(1))
    fit = sp.solve(problem, threads=3, tol=1e-6, max_epochs=10**4, seed=0, progress=False)
    assert by_cells(problem).stationarity(fit.X, fit.Y, fit.offsets) < 1e-5
    assert not fit.offsets.rows.any()


@pytest.mark.parametrize("reg", [prox.OneHot(), prox.L0(2.0), prox.KSparse(2)], ids=repr)
def test_a_nonconvex_fit_ends_stationary_for_the_observed_cells(reg):
    problem = stated("holes", reg_x=reg, reg_y=prox.L2Ball(3.0))
    fit = sp.solve(problem, threads=1, seed=0, max_epochs=5000, progress=False)
    assert fit.status == "converged"
    assert by_cells(problem).stationarity(fit.X, fit.Y) < 2e-4


def test_a_large_mean_does_not_end_a_fit_with_offsets_early():
    near, far = (sp.Factorization(HOLED + mean, 3, offsets=True, **RIDGES) for mean in (0, 1e8))
    fits = [sp.solve(problem, threads=1, seed=0, progress=False) for problem in (near, far)]
    assert fits[1].objective == pytest.approx(fits[0].objective, rel=1e-4)


def test_holes_in_a_column_that_dwarfs_the_rest_are_not_just_filled():
    full = planted(200, 60, 3, noise=0)
    full[:, 0] *= 300
    A = full.copy()
    A[::9, 0] = np.nan
    fit = sp.solve(sp.Factorization(A, 3), threads=1, tol=1e-9, seed=0, progress=False)
    np.testing.assert_allclose(fit.X.T @ fit.Y, full, atol=1e-2)


@pytest.mark.filterwarnings("ignore:.*components died")
@settings(max_examples=25)
@given(st.integers(1, 9), st.floats(0, 0.6), st.sampled_from("fd"), st.integers(50, 90))
def test_the_choice_of_kernel_changes_no_answer(rank, share, dtype, columns):
    """These shares and sizes lie on both sides of each boundary. The problem is convex."""
    A = holed(planted(70, columns, rank), share).astype(dtype)
    problem = sp.Factorization(A, rank + 2, reg_x=prox.Ridge(4), reg_y=prox.Ridge(4))
    ours, theirs = (run(p, 150, accelerate=True) for p in (problem, by_cells(problem)))
    assert ours.X.dtype == dtype
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("A", "options", "layout"),
    [
        (FULL, {}, CompleteLayout),
        (holed(FULL, 0.25), {}, CorrectedLayout),
        (holed(FULL, 0.37), {}, ObservedLayout),
        (holed(FULL, 0.35), {"reg_x": prox.L2Ball(1, "component")}, CorrectedLayout),
        (holed(FULL, 0.1)[:40], {}, ObservedLayout),
        (ss.coo_array(FULL * (FULL > 0)), {"zeros_missing": True}, CorrectedLayout),
        (FULL, {"weights": FULL**2}, ObservedLayout),
        (SPARSE, {"weights": CONFIDENCE}, ObservedLayout),
        (HOLED, {"scale_by_count": True}, ObservedLayout),
    ],
)
def test_where_the_boundaries_lie(A, options, layout):
    assert type(sp.Factorization(A, 2, **options).layout) is layout


def test_unstored_weight_is_that_of_the_cells_that_the_weights_leave_out(tmp_path):
    weights = CONFIDENCE.copy()
    weights.data[::7] = 0  # stored, and so left out
    table = np.where(SPARSE.toarray(), weights.toarray(), 0.25)
    X, Y = factors(FULL, 3)
    loss = 0.5 * (table * (X.T @ Y - SPARSE.toarray()) ** 2).sum()
    problem = sp.Factorization(SPARSE, 3, weights=weights, unstored_weight=0.25)
    for same in problem, by_cells(problem), pickle.loads(pickle.dumps(problem)):
        assert same.objective(X, Y) == pytest.approx(loss)

    run(problem, 1, checkpoint=tmp_path / "fit.npz")
    other = sp.Factorization(SPARSE, 3, weights=weights, unstored_weight=0.5)
    with pytest.raises(ValueError, match="differs in its weights"):
        run(other, 2, checkpoint=tmp_path / "fit.npz")


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (FULL, {"unstored_weight": 1}, "Pass such weights too"),
        (SPARSE, {"weights": CONFIDENCE, "unstored_weight": -1}, "unstored_weight"),
        (SPARSE, {"weights": -CONFIDENCE, "unstored_weight": 1}, "Use weights from 0"),
        (FULL, {"weights": 0 * HOLED + 1}, "is nan"),
        (1e200 * HOLED, {}, "Rescale A"),
    ],
)
def test_bad_input_is_explained(A, options, message):
    with pytest.raises(ValueError, match=message):
        sp.Factorization(A, 2, **options)


def test_a_repeated_cell_is_refused_however_many_are_stored():
    cells = ss.coo_array(FULL)
    twice = ss.coo_array((np.r_[cells.data, 1], (np.r_[cells.row, 2], np.r_[cells.col, 4])))
    with pytest.raises(ValueError, match="row 2, column 4 more than once"):
        sp.Factorization(twice, 2, zeros_missing=True)


@pytest.mark.filterwarnings("ignore:Some missing cells")
@pytest.mark.parametrize("kind", ["offsets", "holes", "confidence", "stored weights"])
def test_the_zeros_of_a_huge_matrix_are_never_visited(kind):
    A = ss.random_array((50_000, 50_000), density=2e-5, format="csr", rng=0)
    options = {
        "offsets": {"offsets": True},
        "holes": {},
        "confidence": {"weights": 3 * A, "unstored_weight": 1},
        "stored weights": {"weights": 3 * A},
    }[kind]
    if kind == "holes":
        A.data[::100] = np.nan
    tracemalloc.start()
    fit = run(sp.Factorization(A, 2, **options), 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8 and fit.objective < fit.history["objective"][0]
