"""Products in float32, in another storage or by BLAS give the answer that the plain ones do."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import sklearn.decomposition
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_l1

import sapalm_lib as sp
from sapalm_lib import losses, prox
from sapalm_lib.tuned.divergence.layout import DivergenceLayout
from sapalm_lib.tuned.factors import dense_matrix, rounding
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.utils import memory

RNG = np.random.default_rng(0)
LOW_RANK = RNG.gamma(1, size=(900, 4)) @ RNG.gamma(1, size=(4, 600))
NOISY = LOW_RANK + RNG.random(LOW_RANK.shape)
POSITIVE = {"reg_x": prox.NonNegative(), "reg_y": prox.NonNegative()}


@pytest.fixture
def roundings(monkeypatch):
    """The state of each fit that began with rounded products."""
    states, begin = [], rounding.Rounding.__init__

    def note(self, run, squares):
        begin(self, run, squares)
        states.append(self)

    monkeypatch.setattr(rounding.Rounding, "__init__", note)
    return states


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, lambda A: 1e-9 * A])
def test_a_fit_with_rounded_products_ends_at_the_svd(form, threads, roundings):
    A = form(NOISY)
    start = 1e20 * RNG.normal(size=(4, 900)), 1e-20 * A[:4]  # a split that float32 cannot hold
    result = sp.solve(sp.Factorization(A, 4), threads=threads, tol=1e-9, init=start, seed=0)
    U, values, V = np.linalg.svd(A, full_matrices=False)
    assert (result.status, result.X.dtype) == ("converged", np.float64)
    assert_allclose(result.X.T @ result.Y, U[:, :4] * values[:4] @ V[:4], atol=1e-7 * A.max())
    assert_allclose(result.objective, 0.5 * (values[4:] ** 2).sum(), rtol=1e-11)
    assert [one.state()["until"] for one in roundings] == [0]


def test_an_exact_fit_goes_far_below_float32(roundings):
    result = sp.solve(sp.Factorization(LOW_RANK, 4), tol=0, max_epochs=60, init="random", seed=0)
    assert roundings and abs(result.X.T @ result.Y - LOW_RANK).max() < 1e-10
    assert result.objective < 1e-16


@pytest.mark.parametrize("hole", [0, np.nan])
def test_an_estimator_ends_as_it_would_without_room_for_the_copy(hole, roundings, monkeypatch):
    A = NOISY.copy()
    A[3, 4] = hole
    rounded = sp.NMF(4, random_state=0).fit(A)
    monkeypatch.setattr(memory, "has_room", lambda size: False)
    exact = sp.NMF(4, random_state=0).fit(A)
    assert [one.state()["until"] for one in roundings] == [0]
    assert_allclose(rounded.reconstruction_err_, exact.reconstruction_err_, rtol=1e-4)


@pytest.mark.parametrize(
    "A", [NOISY + 1e3, 1e30 * NOISY, NOISY * np.logspace(0, 9, 600), NOISY[:50], NOISY.astype("f")]
)
def test_what_float32_cannot_hold_or_speed_up_is_not_rounded(A):
    assert DenseMatrix(NOISY).rounded is not None and DenseMatrix(A).rounded is None


def test_the_plain_update_is_never_rounded(monkeypatch):
    def fit():
        return sp.solve(with_l1(NOISY, 4, 1), threads=1, tol=0, max_epochs=3, seed=0, **options).X

    options = {"accelerate": False, "init": "svd"}
    first = fit()
    monkeypatch.setattr(dense_matrix, "_LARGE", 10**9)
    assert_array_equal(fit(), first)


def test_a_rounded_fit_goes_on_exactly_from_its_checkpoint(tmp_path):
    options = {"threads": 1, "tol": 0, "seed": 0, "init": "random"}
    problem = sp.Factorization(NOISY, 4, **POSITIVE)
    for epochs in 5, 12:
        pieces = sp.solve(problem, max_epochs=epochs, checkpoint=tmp_path / "fit", **options)
    assert_array_equal(pieces.X, sp.solve(problem, max_epochs=12, **options).X)


@pytest.mark.parametrize("rank", [4, 13, 30, 70])
def test_rounded_pulls_follow_the_exact_ones(rank, roundings, monkeypatch):
    counts = RNG.poisson(LOW_RANK[:300, :200] / 3).astype(float)
    problem = sp.Factorization(counts, rank, loss=losses.KL(), **POSITIVE)
    options = {"threads": 1, "tol": 0, "max_epochs": 8, "seed": 0, "init": "random"}
    rounded = sp.solve(problem, **options)
    monkeypatch.setattr(DivergenceLayout, "rounded_squares", lambda *_: 0.0)
    assert len(roundings) == 1
    assert_allclose(rounded.X, sp.solve(problem, **options).X, rtol=1e-3, atol=1e-5)
    assert_allclose(rounded.objective, scipy.special.kl_div(counts, rounded.X.T @ rounded.Y).sum())


@pytest.mark.parametrize("seed", range(4))
def test_a_small_table_of_counts_ends_no_higher_than_in_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    means = rng.gamma(0.4, size=(35, 8)) @ (
        rng.gamma(0.25, size=(8, 160)) * rng.lognormal(0, 1.5, 160)
    )
    counts = rng.poisson(means * rng.gamma(1, size=means.shape))
    options = {"beta_loss": "kullback-leibler", "random_state": 0, "max_iter": 500}
    theirs = sklearn.decomposition.NMF(4, solver="mu", **options).fit(counts).reconstruction_err_
    assert sp.NMF(4, **options).fit(counts).reconstruction_err_ ** 2 < 1.01 * theirs**2


@pytest.mark.parametrize("order", "CF")
def test_mostly_zeros_go_sparse_and_keep_an_exact_objective(order):
    X, Y = (np.kron(np.eye(10), 1 + RNG.random((1, size))) for size in (50, 40))
    A = np.array(X.T @ Y, order=order)
    problem = sp.Factorization(A, 10)
    assert isinstance(problem.layout.matrix, SparseMatrix) and np.shares_memory(problem.A, A)
    assert problem.objective(X, Y) < 1e-24
    assert_allclose(problem.objective(X, 2 * Y), 0.5 * (A**2).sum())
    assert sp.NMF(10, random_state=0).fit(A).reconstruction_err_ < 1e-6 * np.linalg.norm(A)
    with pytest.raises(ValueError, match="Negative values"):
        sp.NMF(2).fit(-A)


def test_a_full_sparse_matrix_gives_the_fit_of_the_dense_one():
    fits = [sp.SparsePCA(3, random_state=0).fit(A) for A in (NOISY, scipy.sparse.csr_array(NOISY))]
    assert_allclose(fits[1].components_, fits[0].components_, atol=1e-6)
    assert isinstance(sp.Factorization(scipy.sparse.csr_array(NOISY), 3).layout.matrix, DenseMatrix)


def test_a_near_answer_changes_no_weights():
    model = sp.NMF(6, random_state=0, max_iter=3, tol=0)
    W = model.fit_transform(NOISY[:80, :50])
    assert_allclose(
        W, [scipy.optimize.nnls(model.components_.T, a)[0] for a in NOISY[:80, :50]], atol=1e-9
    )
