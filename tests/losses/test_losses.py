"""Every loss against its textbook formula, and in a fit against SciPy's optimizer."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from reference import every_cell, factors, holed, planted, run

import sapalm_lib as sp
from sapalm_lib import losses, prox
from sapalm_lib.losses.base import CURVATURE, DERIVATIVES

SIGNAL = planted(40, 25, 2, noise=0.3)


def log_cosh(u, a):
    return abs(u - a) + math.log1p(math.exp(-2 * abs(u - a))) - math.log(2)


def gamma_loss(u, a, shape):
    return shape * (a * math.exp(-u) + u - math.log(a) - 1) if a > 0 else math.nan


def ordinal(u, a):
    """The cumulative logit model of the levels 1, 2, 3 and 5, without its constants."""
    level, cuts = np.searchsorted([1, 2, 3, 5], a), np.array([-np.inf, -4, 0, 4, np.inf])
    low, high = cuts[level] - u, cuts[level + 1] - u
    with np.errstate(invalid="ignore"):
        turned = np.where(low + high > 0, -1, 1)  # so that the difference keeps its digits
    chance = abs(scipy.special.expit(turned * high) - scipy.special.expit(turned * low))
    return -np.log(chance) + np.where((level == 0) | (level == 3), 0, np.log1p(-np.exp(-4)))


def pinball(u, a):
    r = a - u
    sharp = np.maximum(0.8 * r, -0.2 * r) - 0.125
    return np.where(abs(r) >= 0.5, sharp, 0.5 * r**2 + 0.3 * r)


# The loss, its formula, and data for it.
CASES = {
    "squared": (losses.Squared(), lambda u, a: (u - a) ** 2 / 2, SIGNAL),
    "huber": (losses.Huber(0.3), lambda u, a: scipy.special.huber(0.3, u - a), SIGNAL),
    "absolute": (losses.Absolute(0.2), lambda u, a: scipy.special.huber(0.2, u - a) / 0.2, SIGNAL),
    "quantile": (losses.Quantile(0.8, 0.5), pinball, SIGNAL),
    "logistic": (
        losses.Logistic(),
        lambda u, a: -scipy.stats.bernoulli.logpmf(1, scipy.special.expit((2 * a - 1) * u)),
        1.0 * (SIGNAL > 0),
    ),
    "hinge": (losses.SquaredHinge(), lambda u, a: np.maximum(1 - a * u, 0) ** 2, np.sign(SIGNAL)),
    "poisson": (
        losses.Poisson(),
        lambda u, a: scipy.special.kl_div(a, np.exp(u)),
        1.0 * np.random.default_rng(0).poisson(np.exp(SIGNAL.clip(max=6))),
    ),
    "ordinal": (
        losses.Ordinal([1, 2, 3, 5]),
        ordinal,
        np.array([1.0, 2, 3, 5])[np.digitize(SIGNAL, [-1, 0, 1])],
    ),
    "own, bounded": (
        losses.Custom(log_cosh, lambda u, a: math.tanh(u - a), lipschitz=1),
        lambda u, a: np.log(np.cosh(u - a)),
        SIGNAL,
    ),
    "own, unbounded": (
        losses.Custom(
            gamma_loss,
            lambda u, a, shape: shape * (1 - a * math.exp(-u)),
            2.0,
            decode=lambda u, shape: math.exp(u),
        ),
        lambda u, a: 2 * (a * np.exp(-u) + u - np.log(a) - 1),
        np.exp(SIGNAL),
    ),
}
each_loss = pytest.mark.parametrize(("loss", "formula", "A"), CASES.values(), ids=CASES)
numbers = st.floats(-12, 12)


@each_loss
@given(u=numbers, w=numbers, cell=st.integers(0, SIGNAL.size - 1))
def test_value_gradient_and_safe_curvature(loss, formula, A, u, w, cell):
    a, h = A.flat[cell], 1e-6
    assert loss.value(u, a) == pytest.approx(formula(u, a), rel=1e-8, abs=1e-9)
    slope = (formula(u + h, a) - formula(u - h, a)) / (2 * h)
    assert loss.gradient(u, a) == pytest.approx(slope, rel=1e-4, abs=1e-5)
    if loss.lipschitz < math.inf:
        curvature = loss.evaluate(DERIVATIVES, u, loss._checked(a))[CURVATURE]
        above = formula(u, a) + loss.gradient(u, a) * (w - u) + 0.5 * curvature * (w - u) ** 2
        assert formula(w, a) <= above + 1e-8
        assert curvature <= loss.lipschitz * (1 + 1e-9)
        assert abs(loss.gradient(w, a) - loss.gradient(u, a)) <= loss.lipschitz * abs(w - u) + 1e-9


@each_loss
@pytest.mark.parametrize("threads", [1, 3])
def test_a_fit_ends_where_scipy_finds_nothing_better(loss, formula, A, threads):
    A, ridge = holed(A), prox.Ridge(1.0)
    seen, weights = ~np.isnan(A), np.random.default_rng(0).uniform(0.5, 2, A.shape)
    options = {"loss": loss, "weights": weights, "offsets": True, "offset_ridge": 2.0}
    problem = sp.Factorization(A, 2, reg_x=ridge, reg_y=ridge, **options)
    result = sp.solve(problem, threads=threads, tol=1e-6, max_epochs=20_000, seed=0)

    def objective(x):
        X, Y, b, c = np.split(x, [80, 130, 170])
        u = X.reshape(2, -1).T @ Y.reshape(2, -1) + result.offsets.mean + b[:, None] + c
        return weights[seen] @ formula(u[seen], A[seen]) + 0.5 * x[:130] @ x[:130] + b @ b + c @ c

    x = np.concatenate([result.X.ravel(), result.Y.ravel(), *result.offsets[1:]])
    assert result.objective == pytest.approx(objective(x), rel=1e-9)
    better = scipy.optimize.minimize(objective, x, method="L-BFGS-B", options={"maxiter": 2})
    assert result.objective - better.fun < 1e-6 * result.objective
    assert abs(weights[seen] @ loss.gradient(result.offsets.mean, A[seen])) < 1e-5


@each_loss
@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("reg", [prox.L0(0.1), prox.L2Ball(8, "component"), prox.Ridge(0.1)])
def test_no_step_raises_the_objective_even_from_far_away(loss, formula, A, accelerate, reg):
    problem = sp.Factorization(holed(A), 3, loss=loss, reg_x=reg, reg_y=reg, offsets=True)
    start = [1.5 * F for F in factors(A, 3)]
    objectives = run(problem, 12, init=start, accelerate=accelerate).history["objective"]
    assert (objectives.diff()[1:] <= 1e-9 * objectives[1:]).all()
    assert objectives.iloc[-1] < 0.8 * objectives[0]


def test_counts_in_the_millions_are_fitted_from_zero():
    means = np.exp(14 + 0.3 * planted(40, 25, 2, noise=0))
    A = holed(np.random.default_rng(0).poisson(means))
    result = sp.solve(sp.Factorization(A, 3, loss=losses.Poisson()), threads=1, tol=1e-6, seed=0)
    np.testing.assert_allclose(every_cell(result, A.shape), means, rtol=0.02)


def test_rows_of_zero_counts_do_not_overflow_without_a_penalty():
    A = holed(np.random.default_rng(0).poisson(np.exp(planted(400, 300, 4) / 2 - 3)), 0.8)
    problem = sp.Factorization(np.float32(A), 4, loss=losses.Poisson(), offsets=True)
    objectives = run(problem, 130, accelerate=True).history["objective"]
    assert objectives.iloc[-1] < objectives[10] < objectives[0] < 1e5


def test_a_quantile_fit_has_that_share_below_it():
    A = np.random.default_rng(0).exponential(size=(400, 60))
    problem = sp.Factorization(A, 1, loss=losses.Quantile(0.9, smooth=0.02))
    below = every_cell(run(problem, 150, accelerate=True), A.shape) > A
    assert below.mean() == pytest.approx(0.9, abs=0.02)


def test_each_column_has_its_own_loss_and_gets_its_own_values_back():
    S = planted(300, 8, 2, noise=0)
    levels = np.array([10.0, 20, 30])
    A = np.c_[
        S[:, :3],
        S[:, 3] > 0,
        np.sign(S[:, 4]),
        levels[S[:, 5:].argmax(axis=1)],
        np.digitize(S[:, 0], [-1, 1]),
    ]
    kinds = [losses.Squared(), losses.Huber(), losses.Squared(), losses.Logistic()]
    kinds += [losses.Logistic(), losses.Categorical(levels), losses.Ordinal(3)]
    seen, ridge = ~np.isnan(holed(A, 0.2)), prox.Ridge(0.1)
    options = {"loss": kinds, "reg_x": ridge, "reg_y": ridge, "offsets": True, "offset_ridge": 0}
    result = run(sp.Factorization(np.where(seen, A, np.nan), 2, **options), 60, accelerate=True)
    assert result.Y.shape == (2, 9)

    u = every_cell(result, (300, 9), raw=True)
    np.testing.assert_allclose(u, result.X.T @ result.Y + np.add.outer(*result.offsets[1:]))
    cells = [kinds[j].value(u[:, j], A[:, j]) for j in range(5)]
    against = np.where(A[:, [5]] == levels, 1, -1)
    cells += [np.logaddexp(0, -against * u[:, 5:8]).sum(axis=1), kinds[6].value(u[:, 8], A[:, 6])]
    penalty = ridge.value(result.X) + ridge.value(result.Y)
    assert result.objective == pytest.approx(np.transpose(cells)[seen].sum() + penalty)

    for copy in result, pickle.loads(pickle.dumps(result)):
        values = every_cell(copy, A.shape)
        for j in range(3, 7):
            assert set(values[:, j]) == set(A[:, j])
            assert (values[:, j] == A[:, j])[~seen[:, j]].mean() > 0.75
    assert result.predict(-1, -2) == values[-1, -2]


def test_predictions_turn_back_into_values():
    u = np.array([-9, -3, 0.5, 4.1])
    assert losses.Huber().decode(u).tolist() == u.tolist()
    assert losses.Logistic().decode(u).tolist() == [0, 0, 1, 1]
    assert losses.Ordinal([1, 2, 3, 5]).decode(u).tolist() == [1, 2, 3, 5]
    assert losses.Categorical([2, 4, 6, 8]).decode([u, -u]).tolist() == [8, 2]
    own = pickle.loads(pickle.dumps(CASES["own, unbounded"][0]))
    for loss in losses.Poisson(), own:
        np.testing.assert_allclose(loss.decode(u), np.exp(u))


@pytest.mark.parametrize(
    ("loss", "value"),
    [
        (losses.Logistic(), 2),
        (losses.SquaredHinge(), 0.5),
        (losses.Poisson(), -1),
        (losses.Ordinal(3), 3),
        (losses.Categorical(3), 0.5),
        (CASES["own, unbounded"][0], -1),
    ],
    ids=repr,
)
def test_a_value_outside_the_domain_is_refused_with_its_place(loss, value):
    A = np.ones((4, 3))
    A[0, 0], A[2, 1] = np.nan, value
    with pytest.raises(ValueError, match=f"{float(value)} in row 2, column 1"):
        sp.Factorization(A, 1, loss=loss)
    frame = pd.DataFrame(A, list("abcd"), list("xyz"))
    with pytest.raises(ValueError, match="row 'c', column 'y'"):
        sp.Factorization(frame, 1, loss=[losses.Squared(), loss, losses.Huber()])
    with pytest.raises(ValueError, match="takes"):
        loss.value(0, value)


def test_three_labels_are_not_binary():
    with pytest.raises(ValueError, match="0 in row 1, column 0, where -1 also"):
        sp.Factorization([[-1], [0], [1]], 1, loss=losses.Logistic())


@pytest.mark.parametrize(
    ("value", "gradient", "bound", "message"),
    [
        (lambda u, a: (u - a) ** 2, lambda u, a: u - a, None, "where its value has slope"),
        (lambda u, a: (u - a) ** 2, lambda u, a: 2 * (u - a), 1, "reaches 2, above lipschitz=1"),
        (lambda u, a: math.sqrt(u), lambda u, a: 0.5 / math.sqrt(u), None, "any real u"),
    ],
)
def test_a_users_mistake_is_found_before_the_fit(value, gradient, bound, message):
    with pytest.raises(ValueError, match=message):
        sp.Factorization(SIGNAL, 1, loss=losses.Custom(value, gradient, lipschitz=bound))


@pytest.mark.parametrize(
    "make",
    [
        lambda: losses.Huber(0),
        lambda: losses.Absolute(-1),
        lambda: losses.Quantile(1),
        lambda: losses.Ordinal(1),
        lambda: losses.Ordinal([2, 1]),
        lambda: losses.Categorical(["a", "b"]),
        lambda: losses.Custom(log_cosh, "slope"),
    ],
)
def test_a_bad_parameter_is_refused(make):
    with pytest.raises((TypeError, ValueError), match="must"):
        make()
