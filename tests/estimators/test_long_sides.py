"""SparsePCA on tall data, whose rows it replaces by a few, and on wide data."""

import numpy as np
import pytest
import scipy.sparse as ss

import sapalm_lib as sp
from sapalm_lib.estimators import working_set
from sapalm_lib.inputs.data import checked_data
from sapalm_lib.problems.factorization import choice
from sapalm_lib.problems.factorization.choice import choose_rows
from sapalm_lib.tuned.complete import fewer_rows

rng = np.random.default_rng(0)
LOADINGS = np.kron(np.eye(4), np.ones(5))[:3]
A = 7 + rng.normal(0, [4, 3, 2], (900, 3)) @ LOADINGS + rng.normal(0, 0.3, (900, 20))
HOLED = A.copy()
HOLED[::100, 2] = np.nan
FORMS = {
    "dense": A,
    "float32 by columns": np.asfortranarray(A, np.float32),
    "holes": HOLED,
    "sparse with holes": ss.csr_array(np.where(A > 9, HOLED, 0)),
    "repeated and constant columns": np.c_[A, A[:, :2], np.ones(900)],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{"alpha": 3}, {"n_nonzero": 5}], ids=str)
def test_it_gives_the_fit_of_all_the_rows(form, options, monkeypatch):
    X = FORMS[form]
    assert choose_rows(checked_data(X, centred=True), 3, 100).shape[0] < 40
    few = sp.SparsePCA(3, random_state=0, **options).fit(X)
    monkeypatch.setattr(fewer_rows, "work", lambda data: np.inf)
    every = sp.SparsePCA(3, random_state=0, **options).fit(X)
    assert few.error_[-1] == pytest.approx(every.error_[-1], rel=1e-5)
    assert few.components_.dtype == every.components_.dtype
    np.testing.assert_allclose(few.components_, every.components_, atol=3e-3)
    np.testing.assert_allclose(few.explained_variance_, every.explained_variance_, rtol=3e-3)


def test_a_given_start_keeps_its_order():
    V = LOADINGS[[2, 0, 1]]
    U = (A - A.mean(axis=0)) @ V.T
    model = sp.SparsePCA(3, alpha=3, U_init=U / np.linalg.norm(U, axis=0), V_init=V).fit(A)
    np.testing.assert_allclose(model.components_, V / 5**0.5, atol=0.02)


@pytest.mark.parametrize("form", [np.asarray, ss.csr_array])
def test_small_columns_keep_their_digits_beside_a_large_one_and_a_large_mean(form):
    X = A * np.r_[1e7, np.ones(19)] + np.r_[np.zeros(19), 1e8]
    R = fewer_rows.reduced(checked_data(form(X), centred=True)).A
    centred = X - X.mean(axis=0)
    np.testing.assert_allclose(R.T @ R, centred.T @ centred, rtol=1e-5)


WIDE = rng.normal(size=(40, 3000))
WIDE[:, :60] += rng.normal(0, [4, 3, 2], (40, 3)) @ np.kron(np.eye(3), np.ones(20))


@pytest.mark.parametrize("options", [{"alpha": 4}, {"n_nonzero": 20}], ids=str)
@pytest.mark.parametrize("form", ["dense", "holes", "sparse"])
def test_a_working_set_gives_the_fit_of_all_the_columns(form, options, monkeypatch):
    X = np.where(np.eye(*WIDE.shape, 50), np.nan, WIDE) if form == "holes" else WIDE
    X = ss.coo_array(np.where(abs(X) > 1, X, 0)) if form == "sparse" else X
    every = sp.SparsePCA(3, random_state=0, **options).fit(X)
    widths = []
    monkeypatch.setattr(choice, "_LEAST_FOR_WORKING_SET", 0)
    monkeypatch.setattr(
        working_set,
        "checked_data",
        lambda A, **o: widths.append(A.shape[1]) or checked_data(A, **o),
    )
    few = sp.SparsePCA(3, random_state=0, **options).fit(X)
    assert widths and max(widths) < 500
    assert few.error_[-1] == pytest.approx(every.error_[-1], rel=1e-6)
    assert len(few.error_) == few.n_iter_ and np.diff(few.error_).max() < 1e-6 * few.error_[-1]
    np.testing.assert_allclose(few.components_, every.components_, atol=3e-3)
    assert sp.SparsePCA(3, max_iter=5, tol=0, **options).fit(X).n_iter_ == 5
