"""A few large parts of x must not hide the progress of the others."""

import numpy as np
import pytest
from reference import planted, quadratic_gradient, quadratic_value, with_l1
from sklearn.datasets import load_breast_cancer

import sapalm_lib as sp

OPTIONS = {"seed": 0, "threads": 1, "progress": False}


@pytest.mark.parametrize(
    "A",
    [
        load_breast_cancer().data,
        load_breast_cancer().data.T,
        planted(80, 20, 6) * np.r_[1e4, np.ones(19)],
    ],
    ids=["columns", "rows", "planted"],
)
def test_a_dominant_column_does_not_end_the_fit_early(A, recwarn):
    problem = with_l1(A, 6, 1.0)
    first = sp.solve(problem, **OPTIONS)
    later = sp.solve(problem, init=first, tol=0, max_epochs=3000, **OPTIONS)
    if first.status == "converged":
        assert first.objective < 1.02 * later.objective
    else:
        recwarn.pop(sp.ConvergenceWarning)


@pytest.mark.parametrize("intercept", [0, 1e3, 1e6])
def test_a_large_intercept_does_not_end_the_fit_early(intercept):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 10)) + rng.normal(size=(200, 1))
    design = np.column_stack([np.ones(200), features - features.mean(axis=0)])
    b = design @ np.r_[intercept, rng.normal(size=10)] + 0.1 * rng.normal(size=200)
    Q = design.T @ design / 200
    problem = sp.Composite(
        np.zeros(11),
        [1] * 11,
        value=quadratic_value,
        gradient=quadratic_gradient,
        block_lipschitz=Q.diagonal(),
        data=(Q, design.T @ b / 200, np.arange(12)),
    )
    result = sp.solve(problem, **OPTIONS)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, np.linalg.lstsq(design, b)[0], atol=0.03)
