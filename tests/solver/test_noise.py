import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import SCHEDULES, Quadratic, factors, holed, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import problems
from sapalm_lib.noise import Gaussian, Minibatch
from sapalm_lib.solver.oracle import AFRESH, follow
from sapalm_lib.tuned.factors import minibatch
from sapalm_lib.utils import jit
from sapalm_lib.utils.calls import call_bound


@numba.njit
def flat(x, data):
    return data[0] * x.sum()


@numba.njit
def constant(j, x, data, out):
    out[:] = data[0]


@numba.njit
def the_batch(j, x, data, batch, rng, out):
    out[:] = batch


def moves(slope, noise, size=1, **options):
    """Each epoch's step times its gradient, on a linear loss with L_j = 2."""
    functions = {"value": flat, "gradient": constant, "stochastic_gradient": the_batch}
    problem = sp.Composite(np.zeros(size), [size], block_lipschitz=2, data=(slope,), **functions)
    path = [np.zeros(size)]
    run(problem, 6, noise=noise, callback=lambda iterate: path.append(iterate.x), **options)
    return -np.diff(path, axis=0)


E = np.arange(1, 7)  # e + 1


@pytest.mark.parametrize(("alpha", "c"), [(2, E**0), (0.75, E**0.25), (0.3, E**0.7), (0, E**0.5)])
def test_the_regime_chooses_the_step(alpha, c):
    noise = Gaussian(1e-30, alpha=alpha)
    np.testing.assert_allclose(moves(1.0, noise)[:, 0], 1 / (1.1 * c * 2))
    fixed = sp.PaperStep(a=2, fixed_horizon=True)
    np.testing.assert_allclose(moves(1.0, noise, step=fixed)[:, 0], 1 / (2 * c[-1] * 2))


def test_the_batch_grows():
    batches = moves(1.0, Minibatch(4, alpha=0.5))[:, 0] * 1.1 * E**0.5 * 2
    np.testing.assert_allclose(batches, [4, 6, 7, 8, 9, 10])


def test_gaussian_noise_is_centred_and_diminishes():
    noise = moves(0.0, Gaussian(3, alpha=2), size=40000) * 1.1 * 2
    np.testing.assert_allclose(noise.std(axis=1), 3 / E, rtol=0.02)
    assert (abs(noise.mean(axis=1)) < 4 * 3 / E / 200).all()


def gradient_errors(A, noise, seeds):
    """Noisy minus exact gradient in X, read off the first update of a rank-1 fit."""
    problem, (X, Y) = sp.Factorization(A, 1), factors(A, 1)
    options = {"init": (X, Y), "step": sp.PaperStep(a=2)}
    exact = run(problem, 1, **options).X
    noisy = np.vstack(
        [run(problem, 1, noise=noise, seed=seed, **options).X for seed in range(seeds)]
    )
    return (exact - noisy) * 2 * (Y**2).sum(), Y * (X.T @ Y - A)


def test_a_factorization_gets_the_stated_gaussian_noise():
    errors, _ = gradient_errors(planted(4000, 30, 2), Gaussian(0.5), 5)
    assert errors.std() == pytest.approx(0.5, rel=0.03)
    assert abs(errors.mean()) < 4 * 0.5 / math.sqrt(errors.size)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("batch", [16, 128, 500])
def test_a_factorizations_minibatch_is_unbiased_with_variance_over_the_batch(order, batch):
    n, A = 6000, np.random.default_rng(0).standard_normal((24, 6000))
    errors, terms = gradient_errors(np.asarray(A, order=order), Minibatch(batch), 300)
    variance = n**2 * terms.var(axis=1) / batch * (1 - batch / n)  # without replacement
    assert (abs(errors.mean(axis=0)) < 4.5 * np.sqrt(variance / 300)).all()
    assert np.mean(errors.var(axis=0) / variance) == pytest.approx(1, abs=0.2)


@jit.kernel
def add_draws(counts, runs, batch, rng, draws):
    for _ in range(draws):
        count, weight = minibatch.sample(runs, len(counts), batch, rng)
        for r in range(count):
            for i in range(runs[r, 0], runs[r, 1]):
                counts[i] += weight / draws


def coverage(runs, depth, batch, rng, draws):
    counts = np.zeros(depth)
    add_draws(counts, runs, batch, rng, draws)
    return counts


@given(st.integers(1, 1500), st.integers(1, 1600))
def test_a_batch_has_its_size_and_favours_no_column(depth, batch):
    runs = minibatch.new_runs(depth)
    rng = np.random.default_rng(0)
    size = min(batch, depth)
    once = coverage(runs, depth, float(batch), rng, 1)
    assert np.count_nonzero(once) == size
    assert once.max() == pytest.approx(depth / size)
    mean = coverage(runs, depth, float(batch), rng, 20000)
    assert abs(mean - 1).max() < 5.5 * math.sqrt((depth / size - 1) / 20000) + 1e-9


@jit.kernel
def sample_gradient(functions, x, batch, rng, out):
    follow(functions, AFRESH, x)
    call_bound(functions.stochastic_gradient, (7, x, batch, rng, out))


@pytest.mark.parametrize(
    "make",
    [
        problems.lasso,
        problems.sparse_logistic,
        lambda: problems.literal(problems.sparse_pca(200, 2)),
    ],
)
def test_shipped_stochastic_gradients_are_unbiased_with_variance_over_the_batch(make):
    problem, rng, out = make(), np.random.default_rng(0), np.zeros(1)
    x, functions = rng.standard_normal(problem.m), problem.new_functions(None)
    exact, variances = problem.linearize(x, 1)[0][7], []

    def estimate(batch):
        sample_gradient(functions, x, batch, rng, out)
        return out[0]

    for batch in 8, 64:
        errors = np.array([estimate(batch) for _ in range(3000)]) - exact
        assert abs(errors.mean()) < 4 * errors.std() / math.sqrt(3000)
        variances.append(errors.var())
    assert variances[0] / variances[1] == pytest.approx(8, rel=0.2)


A = planted(300, 280, 3)


def test_a_batch_that_covers_the_matrix_is_exact(monkeypatch):
    problem, growing = with_l1(A, 3, 1), Minibatch(200, alpha=2)
    sampled_once = run(problem, 1, noise=growing)
    expected = run(problem, 3, init=sampled_once, step="paper")
    np.testing.assert_array_equal(run(problem, 4, noise=growing).X, expected.X)
    monkeypatch.setattr("sapalm_lib.tuned.complete.tile_kernels._WINDOW_BYTES", 8 * 40)
    np.testing.assert_allclose(run(problem, 1, noise=growing).X, sampled_once.X, atol=1e-9)


@pytest.mark.parametrize("noise", [Gaussian(1, alpha=3), Minibatch(40)], ids=repr)
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_noisy_fits_reach_the_optimum_and_repeat(noise, schedule):
    problem, options = sp.Factorization(A, 3), {"noise": noise, "schedule": schedule}
    # One thread: how near a nonconvex fit comes to the optimum depends on the interleaving.
    result = sp.solve(problem, threads=1, seed=0, init="random", max_epochs=10**5, **options)
    best = 0.5 * (np.linalg.svd(A, compute_uv=False)[3:] ** 2).sum()
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-3))
    assert run(problem, 3, **options).X.tobytes() == run(problem, 3, **options).X.tobytes()


@pytest.mark.parametrize("noise", [Gaussian(1, alpha=4), Minibatch(20, alpha=2)], ids=repr)
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_noisy_threads_reach_a_convex_optimum(noise, schedule):
    problem, options = problems.lasso(), {"tol": 1e-6, "max_epochs": 10**6, "schedule": schedule}
    result = sp.solve(problem, threads=3, noise=noise, **options)
    assert result.objective == pytest.approx(sp.solve(problem, **options).objective, rel=1e-6)


def test_injected_noise_leaves_the_saddle_at_zero():
    problem, zeros = sp.Factorization(A, 3), [0 * F for F in factors(A, 3)]
    with pytest.warns(UserWarning, match="died"):
        stuck = run(problem, 30, init=zeros)
    assert run(problem, 30, init=zeros, noise=Gaussian(1e-3)).objective < 0.01 * stuck.objective


@pytest.mark.parametrize(
    "method", [run, lambda p, e, **options: sp.simulate(p, tau=1, max_epochs=e, **options)]
)
@pytest.mark.parametrize(
    ("lam", "options", "message"),
    [
        (1, {"noise": Gaussian(0.1, alpha=0)}, "does not vanish"),
        (0, {"noise": Gaussian(0.1, alpha=1)}, "alpha=1"),
        (0, {"noise": Gaussian(0.1, alpha=0.5), "step": 0.5}, "constant step"),
    ],
)
def test_what_the_theory_does_not_cover_warns(method, lam, options, message):
    with pytest.warns(UserWarning, match=f"do not cover .*{message}"):
        method(Quadratic(lam).problem, 1, **options)


def test_bad_noise_is_explained():
    for make in lambda: Gaussian(-1), lambda: Minibatch(0), lambda: Gaussian(1, alpha=-1):
        with pytest.raises(ValueError, match="must be"):
            make()
    with pytest.raises(ValueError, match="needs a stochastic_gradient"):
        sp.solve(Quadratic().problem, noise=Minibatch(4))


TALL = planted(400, 300, 3)
BALL = sp.prox.L2Ball(1.0, "component")


@pytest.mark.parametrize("threads", [2, 5])
@pytest.mark.parametrize(
    ("problem", "noise"),
    [
        (with_l1(TALL, 3, 0.5), Gaussian(0.1)),
        (with_l1(TALL, 3, 0.5), Minibatch(20)),
        (sp.Factorization(TALL, 3, reg_x=BALL, reg_y=sp.prox.L1(0.5)), Gaussian(0.1)),
        (with_l1(holed(TALL), 3, 0.5), Gaussian(0.1)),
    ],
    ids=["injected", "minibatch", "joint", "holes"],
)
def test_a_seeded_synchronous_fit_repeats_with_noise(problem, noise, threads):
    options = {"noise": noise, "threads": threads, "schedule": "synchronous"}
    first, *others = (run(problem, 4, **options) for _ in range(4))
    for other in others:
        np.testing.assert_array_equal(other.X, first.X)
