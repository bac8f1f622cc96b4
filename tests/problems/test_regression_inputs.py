"""What a regression makes of its arguments, and its predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import sapalm_lib as sp
from sapalm_lib import losses, prox

rng = np.random.default_rng(0)
A = pd.DataFrame(rng.normal(size=(120, 3)), columns=list("pqr"))
B = A @ [1.0, 2.0, 3.0] + rng.logistic(size=120)


def test_labels_are_predicted_as_they_were_given_also_after_saving(tmp_path):
    labels = np.where(B > 0, 1, -1)
    peer = LogisticRegression(C=1e9, tol=1e-9).fit(A, labels)
    problem = sp.Regression(A, labels, loss=losses.Logistic(), intercept=True)
    fit = sp.solve(problem, tol=1e-7)
    fit.save(tmp_path / "fit.npz")
    assert problem.loss.decode([-2.0, 2.0]).tolist() == [-1, 1]
    for result in fit, sp.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        for new in A, A[list("rqp")], A.to_numpy(), scipy.sparse.csr_array(A):
            np.testing.assert_array_equal(result.predict(new), peer.predict(A))
        np.testing.assert_allclose(result.predict(A, raw=True), peer.decision_function(A), 1e-3)


def test_levels_and_counts_are_decoded():
    levels = np.array([2, 5, 9])[A.to_numpy().argmax(axis=1)]
    problem = sp.Regression(A, levels, loss=losses.Categorical([2, 5, 9]), reg=prox.Ridge(1e-3))
    assert np.mean(sp.solve(problem).predict(A) == levels) > 0.9
    counts = rng.poisson(np.exp(A["p"]))
    fit = sp.solve(sp.Regression(A, counts, loss=losses.Poisson(), intercept=True))
    assert fit.predict(A).mean() == pytest.approx(counts.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("new", "message"),
    [(A[["p", "q"]], "lacks the column 'r'"), (np.ones(3), "a row for each"), (A / 0, "finite")],
)
def test_other_features_are_refused(new, message):
    with pytest.raises(ValueError, match=message):
        sp.solve(sp.Regression(A, B)).predict(new)


def test_a_sorted_response_is_not_matched_by_position():
    with pytest.raises(ValueError, match="another order"):
        sp.Regression(A, B.sort_values())


def test_columns_that_are_named_by_numbers():
    named = A.set_axis([1, 2, 3], axis=1)
    for columns in named.columns[1:], [2, 3]:
        fit = sp.solve(sp.Regression(named, B, reg=[(columns, prox.GroupLasso(50))]))
        assert (fit.x != 0).tolist() == [True, False, False]
    with pytest.warns(UserWarning, match="taken as positions"):
        sp.Regression(named, B, reg=[([1], prox.L1(1))])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_column_that_is_constant_but_for_rounding_gets_no_coefficient(form):
    features = np.column_stack([A, rng.choice([0.3, 0.1 + 0.2], len(A))])
    fit = sp.solve(sp.Regression(form(features), B, intercept=True))
    expected = np.linalg.lstsq(A - A.mean(), B - B.mean())[0]
    np.testing.assert_allclose(fit.x, [*expected, 0], atol=1e-3)


def test_a_quantile_that_is_smoothed_away_says_so():
    with pytest.warns(UserWarning, match="smooth=0.1 is wide"):
        sp.solve(sp.Regression(A, 0.01 * B, loss=losses.Quantile(0.8), intercept=True))
    fit = sp.solve(sp.Regression(A, 0.01 * B, loss=losses.Quantile(0.8, 1e-3), intercept=True))
    assert np.mean(fit.predict(A) > 0.01 * B) == pytest.approx(0.8, abs=0.04)
