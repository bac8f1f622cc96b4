"""Updates at ranks where a vector's Hessian is not formed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import by_cells, factors, holed, planted, run, soft

import sapalm_lib as sp
from sapalm_lib import losses, prox
from sapalm_lib.tuned.observed import offset_layout
from sapalm_lib.utils import subnormals

FULL = planted(50, 300, 4)
A = holed(FULL, 0.5)


@settings(max_examples=25)
@given(st.integers(1, 70), st.sampled_from("fd"), st.booleans(), st.sampled_from([0.1, 0.5]))
def test_sweeps_over_the_terms_are_those_over_the_hessian(rank, dtype, accelerate, share):
    regs = {"reg_x": prox.L1(0.5), "reg_y": prox.NonNegative(0, 3)}
    problem = sp.Factorization(holed(FULL, share).astype(dtype), rank, offsets=True, **regs)
    start = [0.1 * F for F in factors(FULL, rank)]
    fits = []
    for most in 0, 1000:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(offset_layout, "_MOST_SWEPT", most)
            fits.append(run(problem, 2, init=start, accelerate=accelerate))
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-2 if dtype == "f" else 1e-7)


@pytest.mark.filterwarnings("ignore:.*components died")
@pytest.mark.parametrize(("rank", "dtype"), [(16, "d"), (17, "d"), (64, "f"), (128, "d")])
def test_conjugate_gradients_reach_the_convex_optimum(rank, dtype):
    Z = np.zeros(A.shape)
    for _ in range(100):
        U, s, V = np.linalg.svd(np.where(np.isnan(A), Z, A), full_matrices=False)
        Z = U * soft(s, 5) @ V
    best = 0.5 * np.nansum((Z - A) ** 2) + 5 * soft(s, 5).sum()
    problem = sp.Factorization(A.astype(dtype), rank, reg_x=prox.Ridge(5), reg_y=prox.Ridge(5))
    assert run(problem, 60, accelerate=True).objective == pytest.approx(best, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*components died")
@pytest.mark.parametrize("loss", [losses.Huber(0.2), losses.Poisson()], ids=repr)
def test_they_agree_with_elimination_under_other_losses(loss, monkeypatch):
    counts = holed(np.random.default_rng(0).poisson(np.exp(FULL / 4)), 0.5)
    ridges = {"reg_x": prox.Ridge(8), "reg_y": prox.Ridge(8)}
    problem = by_cells(sp.Factorization(counts, 24, loss=loss, offsets=True, **ridges))
    iterated = run(problem, 100, accelerate=True)
    assert np.diff(iterated.history["objective"]).max() < 1e-9 * iterated.objective
    monkeypatch.setattr(offset_layout, "_MOST_ELIMINATED", 24)
    assert iterated.objective == pytest.approx(run(problem, 100, accelerate=True).objective, 1e-4)


@pytest.mark.parametrize("scale", [1e-16, 1e16])
def test_float32_has_the_range_for_them(scale):
    def objective(unit):
        ridges = {"reg_x": prox.Ridge(unit), "reg_y": prox.Ridge(unit)}
        problem = sp.Factorization((unit * A).astype("f"), 20, **ridges)
        return run(problem, 15, accelerate=True).objective / unit**2

    assert objective(scale) == pytest.approx(objective(1.0), rel=1e-3)


def test_a_fit_leaves_the_callers_arithmetic_as_it_was():
    run(sp.Factorization(A, 2), 1)
    assert subnormals.current_mode() == 0
    assert np.float32(1e-30) * np.float32(1e-10) > 0
