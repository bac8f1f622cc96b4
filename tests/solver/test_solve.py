"""What a fit computes, and when it stops."""

import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from reference import SCHEDULES, entry_by_entry, factors, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import prox

A = planted(90, 70, 3)
SINGULAR = np.linalg.svd(A, compute_uv=False)


@given(st.integers(2, 80), st.integers(2, 80), st.integers(1, 14), st.sampled_from("CF"))
@example(300, 35, 31, "C")
def test_one_thread_makes_the_papers_entry_by_entry_update(rows, columns, rank, order):
    A = np.asarray(planted(rows, columns, 3, noise=1), order=order)
    start = factors(A, rank)
    result = run(sp.Factorization(A, rank), 2, init=start)
    X, Y = entry_by_entry(A, *start, 0, 2)
    np.testing.assert_allclose(result.X, X, atol=1e-8)
    np.testing.assert_allclose(result.Y, Y, atol=1e-8)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({}, {}),
        ({"threads": 3, "schedule": "synchronous"}, {}),
        ({"threads": 16, "schedule": "synchronous"}, {}),
        ({"step": 0.5}, {"gamma": lambda L: 0.5 / L}),
        ({"step": "paper"}, {"gamma": lambda L: 1 / (1.1 * L)}),
        (
            {"step": sp.PaperStep(a=1.5, tau=30, lipschitz=20)},
            {"gamma": lambda L: 1 / (1.5 * (L + 2 * 20 * 30 / math.sqrt(8 * 160)))},
        ),
    ],
)
def test_each_step_rule_matches_numpy(options, reference, dtype, error):
    start = factors(A, 8)
    result = run(with_l1(A.astype(dtype), 8, 0.5), 3, init=start, **options)
    X, Y = entry_by_entry(A, *start, 0.5, 3, **reference)
    np.testing.assert_allclose(result.X, X, atol=error)
    np.testing.assert_allclose(result.Y, Y, atol=error)


@pytest.mark.parametrize("order", "CF")
def test_a_factor_is_read_in_several_windows(order, monkeypatch):
    monkeypatch.setattr("sapalm_lib.tuned.complete.tile_kernels._WINDOW_BYTES", 8 * 20)
    start = factors(A, 8)
    result = run(with_l1(np.asarray(A, order=order), 8, 0.5), 3, init=start)
    np.testing.assert_allclose(result.Y, entry_by_entry(A, *start, 0.5, 3)[1], atol=1e-10)


def test_the_papers_step_estimates_l_from_the_spectrum():
    problem = sp.Factorization(A, 3)
    estimated = run(problem, 3, step=sp.PaperStep(tau=10))
    stated = run(problem, 3, step=sp.PaperStep(tau=10, lipschitz=3 * SINGULAR[0]))
    np.testing.assert_allclose(estimated.X, stated.X, atol=1e-6)


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_schedule_reaches_the_closed_form_optimum(schedule, threads):
    # A ridge on both factors shrinks each singular value by mu.
    problem = sp.Factorization(A, 3, reg_x=prox.Ridge(9), reg_y=prox.Ridge(9))
    options = {"threads": threads, "schedule": schedule, "init": "random", "seed": 0}
    result = sp.solve(problem, tol=1e-7, max_epochs=10**6, **options)
    assert result.status == "converged"
    assert result.stationarity == problem.stationarity(result.X, result.Y) <= 1e-7
    best = 0.5 * (SINGULAR**2).sum() - 0.5 * ((SINGULAR[:3] - 9) ** 2).sum()
    assert result.objective == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize(
    "data",
    [
        A * 1e-80,
        A * 1e80,
        np.float32(A * 1e-17),
        np.float32(A * 1e16),
        A + 1e4,
        planted(5000, 6, 3),
    ],
    ids=["tiny", "huge", "tiny float32", "huge float32", "large mean", "tall"],
)
def test_the_defaults_find_the_truncated_svd(data):
    result = sp.solve(sp.Factorization(data, 3), seed=0)
    tail = np.linalg.svd(data.astype(float), compute_uv=False)[3:]
    assert result.status == "converged"
    assert result.objective == pytest.approx(0.5 * (tail**2).sum(), rel=1e-3, abs=0)


@pytest.mark.parametrize(("shape", "rank"), [((1, 1), 1), ((1, 9), 2), ((9, 1), 1), ((4, 6), 11)])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_degenerate_shapes_are_fitted_exactly(shape, rank, schedule):
    data = planted(*shape, 4)
    result = sp.solve(sp.Factorization(data, rank), tol=1e-8, seed=0, threads=1, schedule=schedule)
    np.testing.assert_allclose(result.X.T @ result.Y, data, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("init", ["svd", "random", factors(A, 3)], ids=["svd", "random", "given"])
@pytest.mark.parametrize("epochs", [0, 5])
@pytest.mark.filterwarnings("ignore:.*components died")
def test_constraints_hold_exactly(dtype, init, epochs):
    regs = {"reg_x": prox.NonNegative(), "reg_y": prox.Box(-0.1, 0.3)}
    problem = sp.Factorization(A.astype(dtype), 3, **regs)
    result = run(problem, epochs, init=init, threads=4, schedule="random")
    assert result.X.min() >= 0
    assert -0.1 <= float(result.Y.min()) <= float(result.Y.max()) <= 0.3
    assert np.isfinite(result.history.to_numpy()).all()


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("accelerate", [False, True])
def test_one_thread_and_one_seed_repeat_bit_for_bit(schedule, accelerate):
    options = {"schedule": schedule, "accelerate": accelerate}
    first = run(with_l1(A, 3, 0.1), 9, seed=None, **options)
    again, other = (run(with_l1(A, 3, 0.1), 9, seed=first.seed + i, **options) for i in (0, 1))
    assert first.X.tobytes() == again.X.tobytes() != other.X.tobytes()
    assert first.history["objective"].equals(again.history["objective"])


def test_a_warm_start_continues_and_modifies_nothing():
    problem, start = with_l1(A, 3, 0.1), factors(A, 3)
    half = run(problem, 3, init=start)
    kept = half.X.copy()
    np.testing.assert_array_equal(run(problem, 3, init=half).X, run(problem, 6, init=start).X)
    np.testing.assert_array_equal(half.X, kept)
    np.testing.assert_array_equal(start[0], factors(A, 3)[0])


@pytest.mark.parametrize("budget", [{"max_epochs": 2}, {"max_seconds": 0.01, "max_epochs": 10**30}])
@pytest.mark.parametrize("threads", [1, 3])
def test_running_out_of_budget_warns(budget, threads):
    status = next(iter(budget))
    with pytest.warns(sp.ConvergenceWarning, match=f"reached {status}"):
        result = sp.solve(with_l1(A, 3, 0.1), tol=1e-30, threads=threads, **budget)
    assert result.status == status


@pytest.mark.parametrize(("step", "epochs"), [(2.6, 3), (3, 500), (1e6, 500), (1e300, 500)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_divergence_is_reported_with_a_finite_iterate(step, epochs, dtype):
    with pytest.warns(sp.ConvergenceWarning, match="diverged"):
        result = run(with_l1(A.astype(dtype), 3, 0.1), epochs, step=step)
    assert result.status == "diverged"
    assert result.epoch < 100
    assert np.isfinite(result.X).all() and np.isfinite(result.Y).all()
    assert math.isfinite(result.objective)


def test_a_prox_that_returns_nan_is_not_silent():
    reg = prox.Separable(lambda w: 0.0, lambda v, step: math.nan)
    with pytest.warns(sp.ConvergenceWarning, match="NaN"):
        result = run(sp.Factorization(A, 3, reg_y=reg), 50, threads=2)
    assert result.status == "diverged"
    assert np.isfinite(result.Y).all()


@pytest.mark.parametrize(
    "problem",
    [
        sp.Factorization(0 * A, 3),
        with_l1(0 * A, 3, 1),
        with_l1(A, 3, 1e6),
        with_l1(np.float32(A), 3, 1e300),
        sp.Factorization(A, 3, reg_x=prox.Firm(1e9, 1), reg_y=prox.Firm(1e9, 1)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("threads", [1, 4])
def test_nothing_to_fit_gives_zeros_and_a_warning(problem, threads):
    with pytest.warns(UserWarning, match="3 of 3 components died"):
        result = sp.solve(problem, threads=threads, seed=0, max_epochs=10**6)
    assert result.status == "converged"
    assert not result.X.any() and not result.Y.any()
    assert result.objective == pytest.approx(0.5 * np.square(problem.A, dtype=float).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threads": 0}, "threads must be at least 1"),
        ({"threads": 1.5}, "threads must be an integer"),
        ({"threads": 10**6}, "threads must be at most"),
        ({"max_epochs": -1}, "max_epochs"),
        ({"tol": -1}, "tol"),
        ({"tol": math.nan}, "tol"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"seed": -1}, "seed"),
        ({"schedule": "async"}, "schedule must be one of 'sweep'"),
        ({"step": 0}, "step"),
        ({"step": "large"}, "step"),
        ({"accelerate": "False"}, "accelerate"),
        ({"callback": 3}, "callback"),
        ({"noise": 0.1}, "noise"),
        ({"init": "zeros"}, "init must be one of"),
        ({"init": A}, "init must be"),
        ({"init": factors(A, 2)}, r"shape \(3, 90\), not \(2, 90\)"),
        ({"init": [F.T for F in factors(A, 3)]}, "Pass its transpose"),
        ({"init": [F * np.inf for F in factors(A, 3)]}, "NaN or inf"),
        ({"init": [F * 1e200 for F in factors(A, 3)]}, "too large"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        sp.solve(sp.Factorization(A, 3), **options)


def test_other_mistakes_are_explained():
    with pytest.raises(TypeError, match="Factorization"):
        sp.solve(A)
    with pytest.raises(ValueError, match="greater than 1"):
        sp.PaperStep(a=1)
    with pytest.raises(ValueError, match="some float32 number"):
        sp.solve(sp.Factorization(np.float32(A), 3, reg_x=prox.Box(0.1, 0.1)))
