"""A very tall or wide matrix, whose workers share the read of its short factor."""

import numpy as np
import pytest

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix

RNG = np.random.default_rng(0)
TALL = RNG.random((9001, 3)) @ RNG.random((3, 21)) + 0.1 * RNG.random((9001, 21))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(
    "reg", [prox.NonNegative(), prox.KSparse(9, "component"), prox.L2Ball(2.0)], ids=str
)
def test_it_is_the_same_update(monkeypatch, order, is_wide, reg):
    A = np.array(TALL.T if is_wide else TALL, order=order)
    problem = sp.Factorization(A, 3, **{"reg_x" if is_wide else "reg_y": reg})
    options = {"max_epochs": 4, "tol": 0, "seed": 0, "init": "random", "schedule": "synchronous"}
    shared = sp.solve(problem, threads=1, **options)
    assert problem.layout.matrix.short_axis(3, 1) == (0 if is_wide else 1)
    monkeypatch.setattr(DenseMatrix, "short_axis", lambda *_: None)
    tiled = sp.solve(problem, threads=1, **options)
    np.testing.assert_allclose(shared.X, tiled.X, atol=1e-8 * abs(tiled.X).max())
    np.testing.assert_allclose(shared.Y, tiled.Y, atol=1e-8 * abs(tiled.Y).max())


@pytest.mark.parametrize("schedule", ["sweep", "random", "cyclic", "synchronous"])
def test_many_workers_find_the_principal_subspace(schedule):
    problem = sp.Factorization(TALL, 3)
    fit = sp.solve(problem, threads=9, tol=1e-7, seed=0, init="random", schedule=schedule)
    best = 0.5 * np.square(np.linalg.svd(TALL, compute_uv=False)[3:]).sum()
    assert fit.objective == pytest.approx(best, rel=1e-6)
