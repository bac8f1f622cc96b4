"""A fit that says "converged" is within 1% of the minimum, which other solvers find here."""

import warnings

import numba
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LassoLars

import sapalm_lib as sp
from sapalm_lib import lab, losses, prox

OPTIONS = {"threads": 1, "seed": 0, "progress": False}
CASES = {
    "seed": st.integers(0, 10**6),
    "collinearity": st.sampled_from([1.0, 1e-2, 1e-4]),
    "mean": st.sampled_from([0.0, 1e2, 1e4]),
    "scales": st.sampled_from([1.0, 1e3]),
}


def table(seed, collinearity, mean, scales, shape=(150, 8)):
    """Features, and a response of size about 1 that needs their small differences."""
    rng = np.random.default_rng(seed)
    own = rng.normal(size=shape)
    A = mean * collinearity + rng.normal(size=(len(own), 1)) + collinearity * own
    signal = own[:, 0] - own[:, 1] + 0.5 * (own[:, 2] - own[:, 3])
    return A * scales ** rng.uniform(-1, 1, shape[1]), signal, rng


def basis(A, intercept):
    """Orthogonal columns with the same span, on which any solver does well."""
    A = np.column_stack([A - A.mean(axis=0), np.ones(len(A))]) if intercept else A
    return np.linalg.qr(A)[0] * np.sqrt(len(A))


def least_loss(B, b, loss):
    def value_and_gradient(w):
        return loss.value(B @ w, b).mean(), B.T @ loss.gradient(B @ w, b) / len(b)

    start = np.zeros(B.shape[1])
    return scipy.optimize.minimize(value_and_gradient, start, jac=True, tol=1e-10).fun


def assert_solved(problem, least):
    fit = sp.solve(problem, **OPTIONS)
    assert fit.status == "converged"
    assert fit.objective <= 1.01 * least


@settings(max_examples=25)
@given(**CASES, intercept=st.booleans(), kind=st.integers(0, 3), is_sparse=st.booleans())
@example(
    seed=572831, collinearity=1e-4, mean=100, scales=1, intercept=False, kind=3, is_sparse=True
)
def test_a_regression_without_a_penalty_is_solved(intercept, kind, is_sparse, **case):
    A, signal, rng = table(**case)
    loss, b = [
        (losses.Squared(), signal + 0.1 * rng.normal(size=len(A))),
        (losses.Huber(0.2), signal + 0.1 * rng.standard_t(2, len(A))),
        (losses.Logistic(), signal + 2 * rng.logistic(size=len(A)) > 0),
        (losses.Poisson(), rng.poisson(np.exp(signal))),
    ][kind]
    stored = scipy.sparse.csr_array(A) if is_sparse else A
    problem = sp.Regression(stored, b, loss=loss, intercept=intercept)
    assert_solved(problem, least_loss(basis(A, intercept), problem.b, loss))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@settings(max_examples=25)
@given(**CASES, shape=st.sampled_from([(150, 8), (30, 60)]), lam=st.sampled_from([1e-2, 1e-6]))
def test_a_lasso_is_solved(lam, **case):
    A, signal, rng = table(**case)
    b = signal + 0.1 * rng.normal(size=len(A))
    problem = sp.Regression(A, b, reg=prox.L1(lam))
    exact = LassoLars(lam, fit_intercept=False, max_iter=5000).fit(A, b).coef_
    assert_solved(problem, problem.objective(exact))


@settings(max_examples=15)
@given(**CASES)
@example(seed=456780, collinearity=0.014, mean=100, scales=1e3)
@example(seed=309103, collinearity=0.0042, mean=1e4, scales=1e3)
def test_nonnegative_least_squares_and_a_group_lasso_are_solved(**case):
    A, signal, rng = table(**case)
    b = A @ (rng.random(8) / A.std(axis=0)) + signal
    problem = sp.Regression(A, b, reg=prox.NonNegative())
    assert_solved(problem, problem.objective(scipy.optimize.nnls(A, b, maxiter=9999)[0]))

    U, s, V = np.linalg.svd(A, full_matrices=False)
    problem = sp.Regression(A, signal, reg=prox.GroupLasso(1e-4))
    ridges = [(s / (s**2 + mu) * (signal @ U)) @ V for mu in np.geomspace(1e-12, 1e6, 120)]
    assert_solved(problem, min(map(problem.objective, ridges)))  # the minimum is one of them


@numba.njit
def half_square(x, data):
    total = 0.0
    for i in range(len(x)):
        total += 0.5 * data[0][i] * (x[i] - data[1][i]) ** 2
    return total + 1


@numba.njit
def its_gradient(j, x, data, out):
    for i in range(len(x)):
        out[i] = data[0][i] * (x[i] - data[1][i])


@settings(max_examples=25)
@given(
    seed=CASES["seed"],
    looseness=st.sampled_from([1, 1e3, 1e6, 1e9]),
    condition=st.sampled_from([1, 30]),
    accelerate=st.booleans(),
)
def test_a_loose_bound_is_overcome_or_reported(seed, looseness, condition, accelerate):
    rng = np.random.default_rng(seed)
    data = float(condition) ** -rng.random(5), 5 * rng.normal(size=5)
    functions = {"value": half_square, "gradient": its_gradient, "block_lipschitz": looseness}
    problem = sp.Composite(np.ones(5), [5], data=data, **functions)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sp.solve(problem, accelerate=accelerate, max_epochs=300, **OPTIONS)
    assert fit.objective < 1.01 if fit.status == "converged" else len(caught) == 1
    if looseness >= 1e6:
        assert fit.status == "converged" if accelerate else "Lipschitz" in str(caught[0].message)


@settings(max_examples=25)
@given(
    seed=CASES["seed"],
    mean=st.sampled_from([0, 1e2, 1e5]),
    decay=st.sampled_from([0.9, 0.1]),
    dtype=st.sampled_from([np.float64, np.float32]),
)
def test_a_factorization_ends_at_the_svd(seed, mean, decay, dtype):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(80, 4)) * decay ** np.arange(4) @ rng.normal(size=(4, 60))
    A = (mean + 100 * signal + 0.1 * rng.normal(size=signal.shape)).astype(dtype)
    least = 0.5 * np.square(np.linalg.svd(A.astype(float), compute_uv=False)[4:]).sum()
    assert_solved(sp.Factorization(A, 4), least)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_holes_do_not_hide_a_weak_component_or_the_offsets(seed):
    rng = np.random.default_rng(seed)
    peaks = np.exp(-(((np.linspace(0, 1, 150) - 0.5) / np.c_[[0.5, 0.1, 0.05, 0.02]]) ** 2))
    spectra = rng.uniform(0.2, 1.8, (200, 4)) * [1000, 100, 10, 3] @ peaks
    levels = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 150)) + 10 ** rng.uniform(0, 4, 150)
    for truth, offsets in (spectra, False), (levels, True):
        noise = 0.01 * rng.normal(size=truth.shape)
        noise[rng.random(truth.shape) < 0.1] = np.nan
        problem = sp.Factorization(truth + noise, 4, offsets=offsets)
        assert_solved(problem, 0.5 * np.nansum(noise**2))


@pytest.mark.parametrize("loss", [losses.Logistic(), losses.Categorical(2)])
def test_a_classification_without_a_minimum_says_so(loss):
    A = np.random.default_rng(0).normal(size=(60, 3))
    with pytest.warns(UserWarning, match="separate the classes"):
        sp.solve(sp.Regression(A, A[:, 0] > 0, loss=loss), **OPTIONS)
    with pytest.warns(UserWarning, match="only one class"):
        sp.solve(sp.Regression(A, np.ones(60), loss=loss, intercept=True), **OPTIONS)
    sp.solve(sp.Regression(A, A[:, 0] > 0, loss=loss, reg=prox.Ridge(0.01)), **OPTIONS)


@pytest.mark.filterwarnings("ignore:.*components died")
def test_a_strong_l0_penalty_is_eased_in():
    A = np.load(lab.data_file("pbmc68k_reduced.npz"))["scaled"].astype(float)
    strong, weaker = (sp.Factorization(A, 6, reg_y=prox.L0(lam)) for lam in (200, 150))
    fits = (
        sp.solve(strong, **OPTIONS),
        sp.solve(strong, init=sp.solve(weaker, **OPTIONS), **OPTIONS),
    )
    gain, gain_by_hand = (0.5 * np.square(A).sum() - fit.objective for fit in fits)
    assert gain > 0.9 * gain_by_hand


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_a_small_minibatch_does_not_blow_a_factorization_up(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 300)) * (rng.random((200, 300)) < 0.05)
    problem = sp.Factorization(A, 10, reg_x=prox.L1(0.1), reg_y=prox.L1(0.1))
    fit = sp.solve(problem, noise=sp.noise.Minibatch(16), max_epochs=50, **OPTIONS)
    assert fit.objective < 0.5 * np.square(A).sum()
