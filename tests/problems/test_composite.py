import math
import pickle
import threading

import numba
import numpy as np
import pytest
from reference import (
    ROOT,
    SCHEDULES,
    Quadratic,
    factors,
    planted,
    python,
    quadratic_gradient,
    run,
    soft,
    with_l1,
)
from sklearn.linear_model import Lasso, LogisticRegression

import sapalm_lib as sp
from sapalm_lib import problems, prox


@pytest.mark.parametrize(
    ("threads", "schedule"),
    [(1, "sweep"), (1, "synchronous"), (2, "synchronous"), (9, "synchronous")],
)
def test_updates_match_numpy_and_a_round_reads_one_iterate(threads, schedule):
    q = Quadratic(0.2)
    x = q.x0
    for j in list(range(q.m)) * 4:
        if j % threads == 0:
            read = x
        x = q.update(j, x, read, 1 / q.Lj[j])
    result = run(q.problem, 4, threads=threads, schedule=schedule)
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    assert result.history["objective"].iloc[[0, -1]].tolist() == pytest.approx(
        [q.objective(q.x0), q.objective(x)]
    )


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_lasso_matches_scikit_learn(schedule, threads):
    problem = problems.lasso(100, 150, lam=0.1)
    peer = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(problem.A, problem.b).coef_
    best = np.mean((problem.A @ peer - problem.b) ** 2) / 2 + 0.1 * abs(peer).sum()
    result = sp.solve(
        problem, threads=threads, schedule=schedule, tol=1e-7, max_epochs=10**6, seed=0
    )
    assert result.status == "converged"
    assert result.stationarity == problem.stationarity(result.x) <= 1e-7
    assert result.objective == pytest.approx(best, abs=1e-9)


@pytest.mark.filterwarnings("ignore:Inconsistent values")
def test_sparse_logistic_matches_scikit_learn():
    problem = problems.sparse_logistic(200, 40, lam=0.02)
    options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-10, "max_iter": 10**5, "random_state": 0}
    peer = LogisticRegression(C=1 / (200 * 0.02), fit_intercept=False, **options)
    np.testing.assert_allclose(
        sp.solve(problem, tol=1e-9).x, peer.fit(problem.A, problem.b).coef_[0], atol=1e-6
    )


def test_mcp_finds_least_squares_on_the_true_support():
    problem = problems.mcp_regression(400, 60, lam=0.15)
    support, oracle = problem.truth != 0, np.zeros(60)
    oracle[support] = np.linalg.lstsq(problem.A[:, support], problem.b)[0]
    np.testing.assert_allclose(sp.solve(problem, tol=1e-10).x, oracle, atol=1e-8)


@pytest.mark.parametrize("reg", [prox.L1(0.3), prox.Firm(1, 0.5, 1), prox.NonNegative()], ids=repr)
def test_the_literal_and_tuned_updates_give_the_same_iterates(reg):
    tuned = sp.Factorization(abs(planted(75, 40, 8, noise=1)), 8, reg_x=reg, reg_y=reg)
    fast, slow = run(tuned, 6, seed=3), run(problems.literal(tuned, seed=3), 6)
    np.testing.assert_allclose(slow.x, np.append(fast.X, fast.Y), atol=1e-9)
    np.testing.assert_allclose(slow.history["objective"], fast.history["objective"], rtol=1e-12)


def distance(x, data):
    return 0.5 * np.sum((x - data[0]) ** 2)


def towards(j, x, data, out):
    out[0] = x[j] - data[0][j]


TARGET = np.array([3.0, -2.0, 5.0])


def separable(**options):
    arguments = {"x0": np.zeros(3), "block_sizes": [1] * 3, "value": distance, "gradient": towards}
    return sp.Composite(**arguments | {"block_lipschitz": 1, "data": (TARGET,)} | options)


def test_each_block_has_its_own_regularizer_and_data_may_be_mapped(tmp_path):
    np.save(tmp_path / "target.npy", TARGET)
    mine = prox.Separable(
        lambda w, a, b: a * b * abs(w),
        lambda v, s, a, b: np.sign(v) * max(abs(v) - s * a * b, 0),
        0.5,
        2,
    )
    data = (np.load(tmp_path / "target.npy", mmap_mode="r"), (1, 2.0))
    problem = separable(
        regs=[mine, None, prox.Box(1, 2)], block_lipschitz=lambda j, x, data: 1, data=data
    )
    result = sp.solve(problem)
    assert result.x.tolist() == [2, -2, 2]
    assert result.objective == 0.5 + 2 + 4.5
    with pytest.raises(AttributeError, match="has x, not X"):
        _ = result.X


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_stopping_is_free_of_scale_even_where_the_solution_is_zero(scale):
    q = Quadratic()
    Q, c, offsets = q.arguments["data"]
    for target in c, 0 * c:
        changes = {
            "x0": q.x0 / scale,
            "data": (Q * scale, target, offsets),
            "block_lipschitz": q.Lj * scale,
        }
        result = sp.solve(sp.Composite(**q.arguments | changes), tol=1e-6)
        assert result.status == "converged"
        assert sp.Composite(**q.arguments | changes | {"x0": 0 * c}).stationarity(
            0 * c
        ) == pytest.approx(float(target.any()))
        np.testing.assert_allclose(result.x * scale, np.linalg.solve(Q, target), atol=1e-4)


def test_a_problem_pickles_and_a_result_warm_starts():
    problem = pickle.loads(pickle.dumps(Quadratic(0.2).problem))
    np.testing.assert_array_equal(run(problem, 2, init=run(problem, 3)).x, run(problem, 5).x)


def test_leaving_a_saddle_is_not_divergence():
    def value(x, data):
        return np.sum((x**2 - 1) ** 2) / 4

    def gradient(j, x, data, out):
        out[0] = x[j] ** 3 - x[j]

    problem = sp.Composite([1e-12], [1], value=value, gradient=gradient, block_lipschitz=3)
    result = sp.solve(problem, tol=1e-8)
    assert (result.status, result.x[0]) == ("converged", pytest.approx(1))
    assert problem.check_gradient([1.0]) == problem.check_gradient([0.0]) == 0


def test_a_step_that_is_too_long_diverges():
    with pytest.warns(sp.ConvergenceWarning, match="diverged"):
        result = run(Quadratic().problem, 10**6, step=3)
    assert result.epoch < 100
    assert math.isfinite(result.objective)


def test_a_loss_with_no_minimum_diverges():
    def away(j, x, data, out):
        out[0] = -x[j]

    problem = separable(x0=np.ones(3), value=lambda x, data: -0.5 * x @ x, gradient=away, data=None)
    with pytest.warns(sp.ConvergenceWarning, match="diverged"):
        assert math.isfinite(sp.solve(problem, max_epochs=5000).objective)


def test_a_missing_lipschitz_constant_is_bounded_with_a_warning():
    q = Quadratic(lipschitz=None)
    with pytest.warns(UserWarning, match="sum of the L_j"):
        result = run(q.problem, 2, step=sp.PaperStep(tau=2))
    stated = run(q.problem, 2, step=sp.PaperStep(tau=2, lipschitz=q.Lj.sum()))
    np.testing.assert_array_equal(result.x, stated.x)


def test_check_gradient_passes_right_gradients_and_names_a_wrong_block():
    A = planted(9, 7, 2)
    right = (
        problems.lasso(),
        problems.sparse_logistic(),
        problems.literal(with_l1(A, 2, 1), factors(A, 2)),
    )
    assert max(problem.check_gradient() for problem in (*right, Quadratic().problem)) < 1e-7

    def slightly_off(j, x, data, out):
        quadratic_gradient(j, x, data, out)
        if j == 2:
            out[1] *= 1.001

    with pytest.raises(ValueError, match="in block 2"):
        Quadratic(gradient=slightly_off).problem.check_gradient()


def turns_nan(j, x, data, out):
    out[0] = np.nan if j == 1 and x[0] > 2 else x[j] - data[0][j]


def raises(j, x, data, out):
    if j == 1 and x[0] > 2:
        raise OverflowError(f"block {j} gave up")
    out[0] = x[j] - data[0][j]


def test_a_fault_on_the_way_ends_the_fit_with_its_cause():
    before = threading.active_count()
    nan, raising = separable(gradient=turns_nan), separable(gradient=raises)
    negative = separable(block_lipschitz=lambda j, x, data: 2.5 - x[0])
    for options in [{"threads": t, "schedule": s} for t in (1, 2) for s in SCHEDULES]:
        for problem, cause in (nan, "gradient of block 1"), (negative, "block_lipschitz is neg"):
            with pytest.warns(sp.ConvergenceWarning, match=cause):
                result = run(problem, 10**12, **options)
            assert result.status == "diverged"
            assert np.isfinite(result.x).all()
        with pytest.raises(OverflowError, match="block 1 gave up"):
            run(raising, 10**12, **options)
    assert threading.active_count() == before
    with pytest.warns(sp.ConvergenceWarning, match="gradient of block 1"):
        assert sp.simulate(nan, tau=0).status == "diverged"


def uses_a_dictionary_of_lists(j, x, data, out):
    out[0] = {"a": [], 1: None}["a"]


def rebinds(j, x, data, out):
    out = x[j : j + 1] - 1  # noqa: F841


def overruns(j, x, data, out):
    out[j] = 0


def scribbles(j, x, data, out):
    x[j] = out[0] = 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": uses_a_dictionary_of_lists}, "gradient `uses_a_dictionary_of_lists`"),
        ({"gradient": lambda j, x, data, out: x}, "return nothing"),
        ({"value": lambda x: 0.0}, "must take 2 arguments"),
        ({"value": lambda x, data: np.nan}, "objective is not finite"),
        ({"gradient": rebinds}, "must fill all of out"),
        ({"gradient": overruns}, "past the end"),
        ({"gradient": scribbles}, "writes to x"),
        ({"stochastic_gradient": lambda j, x, data, batch, rng, out: None}, "must fill all"),
        ({"x0": np.zeros((3, 1))}, "flat vector"),
        ({"x0": [0, np.inf, 0]}, "x0 contains"),
        ({"block_sizes": [1, 1]}, "add up to 3"),
        ({"block_sizes": [4, -1]}, "positive integers"),
        ({"block_sizes": 3}, "sequence"),
        ({"block_lipschitz": [1, 1]}, r"shape \(3,\)"),
        ({"block_lipschitz": [1, -1, 1]}, "negative or not finite for block 1"),
        ({"lipschitz": 0}, "lipschitz"),
        ({"regs": [None]}, "one for each block"),
        ({"regs": [None, 1, None]}, r"regs\[1\]"),
        ({"data": [TARGET]}, "data is a list"),
        ({"data": (TARGET, {})}, r"data\[1\] is a dict"),
    ],
)
def test_a_mistake_is_explained_briefly_before_any_fit(options, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message) as caught:
        separable(**options)
    assert len(str(caught.value)) < 600


def test_a_bad_start_is_explained():
    problem = Quadratic().problem
    for init, message in (
        ("svd", "for factorizations"),
        ([1.0], "shape"),
        ([1e200] * 11, "not finite"),
    ):
        with pytest.raises(ValueError, match=message):
            sp.solve(problem, init=init)


def test_the_planted_problem_holds_its_truth():
    problem = problems.planted_sparse_pca(50, 3, density=0.2, noise=0)
    X, Y = problem.truth
    assert problem.objective(X, Y) < 1e-25
    assert (X != 0).sum(axis=1).tolist() == [10] * 3
    assert not soft(Y, 1.5).any()


def test_the_functions_see_every_kind_of_number_in_the_data():
    numbers = True, np.int8(-3), np.float32(0.5), 2**63 + 2**40, 1 + 2j, np.complex64(3 - 1j)
    data = None, numbers, (), np.array(7, np.int16), np.arange(6.0).reshape(2, 3).T[::-1]

    @numba.njit
    def centre(data):
        flag, small, single, huge, wide, narrow = data[1]
        total = flag + small + single + huge / 2**62 + (wide * narrow).imag
        return total + data[3][()] + data[4][0, 1]

    def value(x, data):
        return 0.5 * (x[0] - centre(data)) ** 2

    def gradient(j, x, data, out):
        out[0] = x[0] - centre(data)

    problem = sp.Composite([0.0], [1], value=value, gradient=gradient, block_lipschitz=1, data=data)
    assert sp.solve(problem).x[0] == pytest.approx(centre.py_func(data), rel=1e-7)


def test_a_copy_keeps_the_globals_that_the_problem_was_made_with(monkeypatch):
    monkeypatch.setitem(globals(), "CENTRE", 3.0)

    def value(x, data):
        return 0.5 * (x[0] - CENTRE) ** 2  # noqa: F821

    def gradient(j, x, data, out):
        out[0] = x[0] - CENTRE  # noqa: F821

    ridge = prox.Separable(lambda w: 0.5 * CENTRE * w * w, lambda v, s: v / (1 + s * CENTRE))  # noqa: F821
    problem = sp.Composite([0], [1], value=value, gradient=gradient, block_lipschitz=1, regs=ridge)
    monkeypatch.setitem(globals(), "CENTRE", 100.0)
    fit = "print(sp.solve(pickle.loads(bytes.fromhex(sys.argv[1]))).x[0])"
    done = python(
        ROOT, "-c", f"import pickle, sys, sapalm_lib as sp; {fit}", pickle.dumps(problem).hex()
    )
    assert float(done.stdout) == pytest.approx(3 / 4)


def test_a_function_that_writes_to_the_data_is_refused_and_changes_nothing():
    def gradient(j, x, data, out):
        data[0][:] -= x
        out[:] = -data[0]

    target = np.arange(3.0)
    options = {"value": lambda x, data: 0.0, "block_lipschitz": 1, "data": (target,)}
    with pytest.raises(ValueError, match="writes to data"):
        sp.Composite(np.ones(3), [3], gradient=gradient, **options)
    assert target.tolist() == [0, 1, 2]


def test_a_regularizer_may_take_only_vectors_of_its_own_length():
    def second_row(x):
        return np.abs(x.reshape(2, 2)[1]).sum()

    def shrink(v, step):
        for i in 2, 3:
            v[i] = math.copysign(max(abs(v[i]) - step, 0), v[i])

    fit = sp.solve(
        sp.Regression(2 * np.eye(4), np.full(4, 6), reg=prox.Coupled(second_row, shrink))
    )
    np.testing.assert_allclose(fit.x, [3, 3, 2, 2], rtol=1e-3)
