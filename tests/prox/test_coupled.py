"""Regularizers that couple entries: their proxes, and fits with them."""

import itertools
import math
import pickle

import numba
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from reference import SCHEDULES, Quadratic, factors, planted, run
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.solver.threads import ThreadWorkers

A = planted(90, 70, 3)
norm = np.linalg.norm


def on_supports(v, sizes, fill):
    for support in (list(s) for size in sizes for s in itertools.combinations(range(len(v)), size)):
        w = np.zeros(len(v))
        w[support] = fill(v[support])
        yield w


def along(v):
    return np.linspace(0, 1, 2001)[:, None] * v


# Each regularizer, its definition, and points among which the prox lies (or nearly).
CASES = {
    "L2Ball": (
        lambda per: prox.L2Ball(1.5, per),
        lambda w: 0 if norm(w) <= 1.5 else math.inf,
        along,
    ),
    "GroupLasso": (lambda per: prox.GroupLasso(2, per), lambda w: 2 * norm(w), along),
    "KSparse": (
        lambda per: prox.KSparse(2, per),
        lambda w: 0 if np.count_nonzero(w) <= 2 else math.inf,
        lambda v: on_supports(v, [1, 2], lambda u: u),
    ),
    "Simplex": (
        prox.Simplex,
        lambda w: 0 if w.min() >= 0 and abs(w.sum() - 1) < 1e-12 else math.inf,
        lambda v: on_supports(v, range(1, 7), lambda u: u - u.mean() + 1 / len(u)),
    ),
    "OneHot": (
        prox.OneHot,
        lambda w: 0 if sorted(w) == [0] * (len(w) - 1) + [1] else math.inf,
        lambda v: np.eye(len(v)),
    ),
}
vectors = st.lists(
    st.integers(-8, 8).map(lambda i: i / 4) | st.floats(-3, 3), min_size=1, max_size=6
)


@pytest.mark.parametrize("case", CASES)
@given(v=vectors.map(np.array), step=st.sampled_from([1e-3, 0.3, 5.0, 1e120]))
def test_prox_attains_the_brute_force_minimum(case, v, step):
    make, penalty, candidates = CASES[case]
    reg = make("vector")

    def cost(w):
        return step * penalty(w) + 0.5 * norm(w - v) ** 2

    w = reg.prox(v, step)
    assert (
        cost(w) <= min(map(cost, list(candidates(v))[:: 20 if candidates is along else 1])) + 1e-12
    )
    assert reg.value(w) == pytest.approx(penalty(w))
    assert reg.value(np.append(v, [2, 2, 2])) == pytest.approx(penalty(np.append(v, [2, 2, 2])))


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_vectors_are_projected_exactly(size):
    v = size * np.array([3.0, -4.0, 3.0])
    np.testing.assert_allclose(prox.L2Ball(size).prox(v, 1), v / 34**0.5)
    expected = [0.5, 0, 0.5] if size > 1 else [1 / 3] * 3
    np.testing.assert_allclose(prox.Simplex().prox(v, 1), expected)


@pytest.mark.parametrize("case", CASES)
def test_a_matrix_is_taken_as_a_factor(case):
    by_vector, by_component, F = CASES[case][0]("vector"), CASES[case][0]("component"), A[:4, :7]
    expected = np.array([by_vector.prox(row, 0.5) for row in F])
    np.testing.assert_array_equal(by_component.prox(F, 0.5), expected)
    np.testing.assert_array_equal(by_vector.prox(F.T, 0.5), expected.T)
    assert by_component.value(expected) == pytest.approx(sum(map(CASES[case][1], expected)))


@pytest.mark.parametrize("per", ["vector", "component"])
@pytest.mark.parametrize("case", ["L2Ball", "GroupLasso", "KSparse", "Simplex"])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_plain_epoch_is_the_proximal_gradient_step(case, per, threads):
    reg, (X, Y) = CASES[case][0](per), factors(A, 4)
    X = reg.prox(X, 1e-200)
    problem = sp.Factorization(A, 4, reg_x=reg, reg_y=prox.Box(-99, 99))
    result = run(problem, 1, init=(X, Y), threads=threads, schedule="synchronous")
    G = Y @ Y.T
    if per == "component":
        for k in range(4):
            X[k] = CASES[case][0]("vector").prox(
                X[k] - (G[k] @ X - A @ Y[k]) / G[k, k], 1 / G[k, k]
            )
    else:
        centre = np.eye(4) - (case == "Simplex") / 4
        L = min(norm(centre @ G @ centre, order) for order in ("fro", 1))
        X = reg.prox(X - (G @ X - Y @ A.T) / L, 1 / L)
    np.testing.assert_allclose(result.X, X, atol=1e-10)


@pytest.mark.parametrize("per", ["vector", "component"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.filterwarnings("ignore:.*components died")
def test_results_are_feasible_with_any_threads_and_schedule(case, per, dtype):
    make, penalty, _ = CASES[case]
    problem = sp.Factorization(A.astype(dtype), 4, reg_x=make(per), reg_y=make(per))
    for threads, schedule, accelerate in itertools.product([2, 16], SCHEDULES, [False, True]):
        seen = []
        options = {"threads": threads, "schedule": schedule, "accelerate": accelerate}
        result = run(
            problem, 9, callback=lambda at, seen=seen: seen.append(at.objective), **options
        )
        assert np.isfinite([*seen, *result.history["objective"]]).all()
        for F in result.X, result.Y:
            rows = (F if per == "component" else F.T).astype(float)
            if case == "Simplex" and dtype == np.float32:
                np.testing.assert_allclose(rows.sum(axis=1), 1, rtol=2e-7)
                rows /= rows.sum(axis=1, keepdims=True)
            assert math.isfinite(sum(map(penalty, rows)))


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("threads", [1, 16])
@pytest.mark.parametrize("accelerate", [False, True])
def test_a_constraint_on_components_reaches_its_optimum(schedule, threads, accelerate):
    # With X on the unit sphere, the ridge keeps 1 / (1 + mu) of the first singular value.
    problem = sp.Factorization(A, 1, reg_x=prox.L2Ball(1, "component"), reg_y=prox.Ridge(0.5))
    options = {"schedule": schedule, "threads": threads, "accelerate": accelerate}
    result = run(problem, 10**6, tol=1e-7, **options)
    assert result.objective == pytest.approx(0.5 * (norm(A) ** 2 - norm(A, 2) ** 2 / 1.5))


@pytest.mark.parametrize("noise", [sp.noise.Gaussian(1), sp.noise.Minibatch(20)])
@pytest.mark.parametrize("reg", [prox.Simplex(), prox.OneHot(), prox.L2Ball(1, "component")])
def test_fading_noise_ends_near_the_exact_fit(noise, reg):
    problem = sp.Factorization(A, 3, reg_x=reg)
    exact = sp.solve(problem, seed=0)
    first, last = (run(problem, epochs, noise=noise, init=exact) for epochs in (1, 300))
    assert first.objective != pytest.approx(exact.objective, rel=1e-4)
    assert last.objective < 1.05 * exact.objective


def test_a_vector_that_two_workers_wrote_at_once_is_made_feasible(monkeypatch):
    work = ThreadWorkers.work

    def tear(self, *arguments):
        work(self, *arguments)
        self.shared.x[0] += 0.5

    monkeypatch.setattr(ThreadWorkers, "work", tear)
    X = run(sp.Factorization(A, 3, reg_x=prox.Simplex()), 20).X
    np.testing.assert_allclose(X.sum(axis=0), 1, rtol=1e-15)
    assert (X == 0).sum() > 5 and not ((X > 0) & (X < 1e-12)).any()


@pytest.mark.parametrize("accelerate", [False, True])
def test_one_hot_vectors_give_lloyds_k_means(accelerate):
    digits = load_digits().data + np.random.default_rng(0).normal(0, 0.01, (1797, 64))  # no ties
    peer = KMeans(10, init=digits[:10], tol=0).fit(digits)
    start = np.eye(10)[np.zeros(1797, int)].T, digits[:10]
    problem = sp.Factorization(digits, 10, reg_x=prox.OneHot())
    if accelerate:  # it would revive the nine clusters that start empty
        start = run(problem, 1, init=start)
    result = sp.solve(problem, init=start, accelerate=accelerate, threads=1, tol=1e-9)
    np.testing.assert_array_equal(result.X.argmax(axis=0), peer.labels_)
    assert 2 * result.objective == pytest.approx(peer.inertia_)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_default_start_finds_separated_clusters(transposed):
    rng = np.random.default_rng(0)
    labels = rng.integers(12, size=400)
    points = 1e3 + 10 * rng.standard_normal((12, 30))[labels] + rng.standard_normal((400, 30))
    regs = {"reg_y" if transposed else "reg_x": prox.OneHot()}
    result = sp.solve(sp.Factorization(points.T if transposed else points, 12, **regs), seed=0)
    found = (result.Y if transposed else result.X).argmax(axis=0)
    assert len(set(found)) == len(set(zip(found, labels, strict=True))) == 12


def test_one_atom_for_each_row_finds_the_lines_that_they_lie_on():
    rng = np.random.default_rng(0)
    data = rng.uniform(1, 1.3, (200, 1)) * rng.random((4, 12))[rng.integers(4, size=200)]
    result = sp.solve(sp.Factorization(data, 4, reg_x=prox.KSparse(1)), seed=0)
    np.testing.assert_allclose(result.X.T @ result.Y, data, atol=1e-3)


def test_each_component_gets_its_own_count():
    result = sp.solve(sp.Factorization(A, 3, reg_y=prox.KSparse([9, 1, 4], "component")), seed=0)
    assert np.count_nonzero(result.Y, axis=1).tolist() == [9, 1, 4]


def test_in_a_composite_the_vector_is_a_block():
    q = Quadratic(regs=prox.Simplex())
    sums = np.array([np.isin(np.arange(11), np.arange(11)[block]) for block in q.blocks], float)
    limits = {"bounds": [(0, 1)] * 11, "constraints": scipy.optimize.LinearConstraint(sums, 1, 1)}
    expected = scipy.optimize.minimize(q.objective, q.x0, tol=1e-14, **limits).x
    for threads in 1, 4:
        result = sp.solve(q.problem, tol=1e-9, threads=threads, max_epochs=10**7)
        np.testing.assert_allclose(result.x, expected, atol=1e-6)


def length(x, lam):
    return lam * math.sqrt((x * x).sum())


def shorten(v, step, lam):
    v *= max(1 - step * lam / length_or_one(v), 0.0)


@numba.njit
def length_or_one(v):
    return math.sqrt((v * v).sum()) or 1.0


@pytest.mark.parametrize("per", ["vector", "component"])
def test_a_users_group_lasso_fits_like_the_librarys(per):
    mine = pickle.loads(pickle.dumps(prox.Coupled(length, shorten, 2.0, per=per)))
    fits = [
        run(sp.Factorization(A, 3, reg_x=reg, reg_y=reg), 5, accelerate=True)
        for reg in (mine, prox.GroupLasso(2, per))
    ]
    np.testing.assert_allclose(fits[0].X, fits[1].X, atol=1e-6)


def test_a_users_prox_cannot_write_past_its_vector():
    def stray(v, step):
        v[len(v) + 99] = 0

    with pytest.raises(IndexError):
        run(sp.Factorization(A, 3, reg_x=prox.Coupled(lambda x: 0.0, stray)), 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.L2Ball(0), "radius must be"),
        (lambda: prox.L2Ball(1, per="row"), "per must be one of 'vector', 'component'"),
        (lambda: prox.GroupLasso(-1), "lam must be"),
        (lambda: prox.KSparse(0), "k must be at least 1"),
        (lambda: prox.KSparse(1.5), "k must be an integer"),
        (lambda: prox.KSparse([1, 2]), "k must be an integer"),
        (lambda: prox.KSparse([], "component"), "k must be an integer"),
        (lambda: prox.Simplex().prox([], 1), "with entries"),
        (lambda: prox.Simplex().value(A[None]), "a vector or a factor"),
        (lambda: prox.Coupled(length, length, 1.0), "must take 3 arguments"),
        (lambda: sp.Factorization(A, 3, reg_x=prox.KSparse([1, 2], "component")), "there are 3"),
        (lambda: Quadratic(regs=prox.KSparse([1, 2], "component")), "a single number"),
        (lambda: sp.simulate(sp.Factorization(A, 3, reg_x=prox.Simplex()), tau=0), "couples"),
        (lambda: sp.problems.literal(sp.Factorization(A, 3, reg_x=prox.Simplex())), "couples"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
