"""A joint update in the span of X and P, against the same update in full."""

import numpy as np
import pytest

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.tuned.complete import joint_update, tile_kernels

BALL = prox.L2Ball(1.0, "component")


def data(columns, rank, dtype):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(3001, rank)) @ rng.normal(size=(rank, columns))
    return (A + rng.normal(size=A.shape)).astype(dtype)


def has_swept_every_column(wide):
    return wide.buffers[0].old[:, 100:].any()


@pytest.mark.filterwarnings("ignore:.*components died")
@pytest.mark.parametrize(
    ("columns", "dtype", "reg_x", "reg_y", "digits"),
    [
        (40, np.float64, BALL, prox.L1(3.0), 8),
        (40, np.float32, BALL, prox.L1(3.0), 3),
        (7, np.float64, BALL, prox.L1(3.0), 8),  # so the 10 rows of Z are dependent
        (40, np.float64, prox.GroupLasso(200.0, "component"), prox.Ridge(200.0), 8),
    ],
)
def test_it_is_the_same_update(monkeypatch, columns, dtype, reg_x, reg_y, digits):
    problem = sp.Factorization(data(columns, 3, dtype), 5, reg_x=reg_x, reg_y=reg_y)
    options = {"threads": 1, "max_epochs": 5, "tol": 0, "seed": 0, "init": "random"}
    made, new = [], joint_update.new_wide_buffers
    monkeypatch.setattr(
        joint_update, "new_wide_buffers", lambda *a: made.append(new(*a)) or made[-1]
    )
    short = sp.solve(problem, **options)
    assert not any(map(has_swept_every_column, made))
    monkeypatch.setattr(tile_kernels, "_LEAST_FOR_SPAN", np.inf)
    full = sp.solve(problem, **options)
    assert any(map(has_swept_every_column, made))
    np.testing.assert_allclose(short.X, full.X, atol=10.0**-digits * abs(full.X).max())
    assert np.array_equal(short.X.any(axis=1), full.X.any(axis=1))


@pytest.mark.parametrize("schedule", ["sweep", "random", "synchronous"])
def test_racing_workers_reach_a_tight_tolerance(schedule):
    A = data(40, 3, np.float64)
    problem = sp.Factorization(A, 3, reg_x=BALL)
    fit = sp.solve(problem, threads=7, tol=1e-9, seed=0, init="random", schedule=schedule)
    assert fit.status == "converged"
    best = 0.5 * np.square(np.linalg.svd(A, compute_uv=False)[3:]).sum()
    assert fit.objective == pytest.approx(best, rel=1e-10)
    assert np.linalg.norm(fit.X, axis=1).max() <= 1
