"""Problems in plain NumPy, against SciPy and closed forms."""

import pickle
import time
import traceback

import numpy as np
import pytest
import scipy.optimize
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import soft

import sapalm_lib as sp
from sapalm_lib import prox

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((30, 6)), RNG.standard_normal(30)


def residual(x):
    return A[:, :4] @ x["u"].ravel() + A[:, 4:] @ x["v"] - B


def value(x):
    return 0.5 * residual(x) @ residual(x)


def gradient(name, x):
    return (residual(x) @ A[:, :4]).reshape(2, 2) if name == "u" else residual(x) @ A[:, 4:]


def lipschitz(name, x):
    return np.linalg.norm(A[:, :4] if name == "u" else A[:, 4:], 2) ** 2


def sampled(name, x, batch, rng):
    rows = rng.integers(30, size=batch)
    whole = residual(x)[rows] @ A[rows] * 30 / batch
    return whole[:4].reshape(2, 2) if name == "u" else whole[4:]


START = {"u": np.zeros((2, 2)), "v": np.zeros(2)}
POSITIVE = dict.fromkeys(START, prox.NonNegative())


def least_squares(**more):
    return sp.BlockProblem(START, **{"value": value, "gradient": gradient, "regs": POSITIVE} | more)


def flat(result):
    return np.concatenate([block.ravel() for block in result.blocks.values()])


def nearest(target, reg):
    """Its answer is the prox of reg at the target."""
    return sp.BlockProblem(
        {"x": np.ones_like(target)},
        value=lambda x: 0.5 * np.sum((x["x"] - target) ** 2),
        gradient=lambda name, x: x["x"] - target,
        regs={"x": reg},
    )


def test_it_is_palm():
    result = sp.solve(least_squares(lipschitz=lipschitz), max_epochs=3, tol=0)
    x = dict(START)
    for name in "uvuvuv":
        x[name] = np.maximum(x[name] - gradient(name, x) / lipschitz(name, x), 0)
    assert_allclose(result.blocks["u"], x["u"])
    assert result.threads == 1 and result.objective == pytest.approx(value(x))


@pytest.mark.parametrize("constants", [lipschitz, None])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"threads": 2},
        {"schedule": "random"},
        {"update": sp.rules.ipalm(0.3, 0.3)},
        {"noise": sp.noise.VarianceReduced(10)},
        {"noise": sp.noise.VarianceReduced(10), "update": sp.rules.palm, "step": 0.3},
    ],
)
def test_it_reaches_scipys_nonnegative_least_squares(constants, options):
    problem = least_squares(lipschitz=constants, stochastic_gradient=sampled)
    result = sp.solve(problem, tol=1e-9, seed=0, max_epochs=5000, **options)
    assert result.status == "converged"
    assert_allclose(flat(result), scipy.optimize.nnls(A, B)[0], atol=1e-7)


@settings(max_examples=25)
@given(st.integers(-8, 8), st.integers(-6, 6), st.sampled_from([0, 1, 1e9]), st.integers(0, 3))
def test_backtracking_is_free_of_scales_and_constants(of_f, of_x, constant, far):
    weight, unit = 10.0**of_f, 10.0**of_x

    def unscaled(x):
        return {name: block / unit for name, block in x.items()}

    problem = sp.BlockProblem(
        {name: block + far**4 * unit for name, block in START.items()},
        value=lambda x: weight * (value(unscaled(x)) + constant),
        gradient=lambda name, x: weight / unit * gradient(name, unscaled(x)),
    )
    result = sp.solve(problem, tol=1e-8, max_epochs=150)
    assert_allclose(flat(result) / unit, np.linalg.lstsq(A, B)[0], atol=1e-6)


def test_backtracking_descends_where_no_constant_holds_and_f_has_a_domain():
    def barrier(x):
        return np.sum(x["x"] ** 4 + np.exp(x["x"]) - np.log(x["x"])) + (x["s"] - x["x"].sum()) ** 2

    def slope(name, x):
        gap = 2 * (x["s"] - x["x"].sum())
        return gap if name == "s" else 4 * x["x"] ** 3 + np.exp(x["x"]) - 1 / x["x"] - gap

    problem = sp.BlockProblem({"x": [30.0, 1e-3], "s": 0.0}, value=barrier, gradient=slope)
    result = sp.solve(problem, tol=1e-8)
    root = scipy.optimize.brentq(lambda t: 4 * t**3 + np.exp(t) - 1 / t, 0.1, 1)
    assert_allclose(flat(result), [root, root, 2 * root], rtol=1e-6)
    assert (np.diff(result.history.objective) < 1e-12).all() and result.blocks["s"].shape == ()


def test_a_wrong_gradient_is_caught():
    assert least_squares().check_gradient() < 1e-6
    wrong = {"gradient": lambda name, x: gradient(name, x) * (-1 if name == "v" else 1)}
    with pytest.raises(ValueError, match="in block 'v'"):
        least_squares(lipschitz=lipschitz, **wrong).check_gradient()
    with pytest.raises(ValueError, match="check_gradient"):
        sp.solve(least_squares(regs=None, **wrong))


class Lasso:
    def __call__(self, x):
        return 0.5 * abs(x).sum()

    def prox(self, v, tau):
        assert v.ndim == 1
        return soft(v, 0.5 * tau)


class Ball:
    """As with pyproximal's, rounding can leave its projection just outside."""

    def __call__(self, x):
        return bool(np.linalg.norm(x) <= 1)

    def prox(self, v, tau):
        return v / max(np.linalg.norm(v) * (1 - 1e-12), 1)


@pytest.mark.parametrize(
    ("reg", "expected"),
    [
        (Lasso(), soft(A, 0.5)),
        (Ball(), A / np.linalg.norm(A)),
        (prox.Simplex(), prox.Simplex().prox(A, 1)),
        (prox.Simplex(per="component"), prox.Simplex().prox(A.T, 1).T),
    ],
)
def test_regularizers_of_either_kind(reg, expected):
    result = sp.solve(nearest(A, reg), tol=1e-9)
    assert_allclose(result.blocks["x"], expected, atol=1e-7)
    assert result.status == "converged"


def test_each_update_has_a_private_copy_and_blas_is_left_alone():
    kept, limits = [], set()

    def slow(name, x):
        kept.append((x["u"], x["u"].copy()))
        limits.update(pool["num_threads"] for pool in blas.info())
        time.sleep(1e-4)
        assert not x["u"].flags.writeable and np.float64(1e-310) * 1.0 > 0
        return gradient(name, x)

    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    problem = least_squares(gradient=slow)
    with blas.limit(limits=2):
        for threads, limit in (1, 2), (3, 1):
            limits.clear()
            sp.solve(problem, threads=threads, max_epochs=5, tol=0)
            assert limits == {limit}
    assert all(np.array_equal(view, copy) for view, copy in kept)


def test_results_problems_and_checkpoints_are_stored(tmp_path):
    names = {"history": np.ones(2), "../x": np.ones((1, 2, 2)), "x": 3.0}
    problem = sp.BlockProblem(
        names,
        value=lambda x: sum(np.sum((block - 2) ** 4) for block in x.values()),
        gradient=lambda name, x: 4 * (x[name] - 2) ** 3,
    )
    whole = sp.solve(problem, max_epochs=6, tol=0)
    for epochs in 3, 6:
        sp.solve(problem, max_epochs=epochs, tol=0, checkpoint=tmp_path / "run")
    whole.save(tmp_path / "result")
    stored = sp.load(tmp_path / "run"), sp.load(tmp_path / "result")
    for result in *stored, pickle.loads(pickle.dumps(whole)):
        assert list(result.blocks) == list(names) and np.array_equal(flat(result), flat(whole))
        assert problem.objective(result) == whole.objective
    with pytest.raises(AttributeError, match="has blocks, not x"):
        _ = whole.x
    copied = pickle.loads(pickle.dumps(least_squares(regs={"u": Lasso(), "v": prox.Simplex()})))
    assert sp.solve(copied).blocks["v"].sum() == pytest.approx(1)


def test_a_simulation_does_not_depend_on_its_records():
    options = {"tau": 1, "seed": 0, "max_epochs": 60, "step": 0.5}
    result = sp.simulate(least_squares(), **options)
    assert_allclose(flat(result), scipy.optimize.nnls(A, B)[0], atol=1e-4)
    other = sp.simulate(least_squares(), record_every=7, **options)
    assert np.array_equal(flat(other), flat(result))


@pytest.mark.parametrize("role", ["gradient", "lipschitz", "value", "stochastic_gradient"])
@pytest.mark.parametrize(
    ("words", "spoil"),
    [
        ("returned None", lambda answer: None),
        ("returned shape", lambda answer: np.ones(7)),
        ("NaN", lambda answer: answer * np.nan),
        ("real numbers", lambda answer: answer * 1j),
        ("1 / 0", lambda answer: 1 / 0),
    ],
)
def test_a_mistake_names_the_function_and_the_block(role, words, spoil):
    sound = {"gradient": gradient, "lipschitz": lipschitz, "value": value}.get(role, sampled)
    calls = []

    def faulty(*arguments):
        calls.append(None)
        return spoil(sound(*arguments)) if is_made and len(calls) > 15 else sound(*arguments)

    is_made = False
    problem = least_squares(**{role: faulty})
    is_made = True
    noise = sp.noise.Minibatch(5, alpha=2) if role == "stochastic_gradient" else None
    with pytest.raises((TypeError, ValueError, ZeroDivisionError)) as caught:
        sp.solve(problem, threads=2, step=0.5, noise=noise, tol=0)
    text = "".join(traceback.format_exception(caught.value))
    assert f"{role} function faulty, for block '" in text and words in text


@pytest.mark.parametrize(
    ("words", "blocks", "more"),
    [
        ("dict from names", [np.ones(2)], {}),
        ("must be text", {0: np.ones(2)}, {}),
        ("NaN", START | {"v": [np.nan, 0]}, {}),
        ("regs names 'w'", START, {"regs": {"w": prox.L1(1)}}),
        ("regs.'u'", START, {"regs": {"u": "l1"}}),
        ("Reshape", START | {"t": np.ones((2, 2, 2))}, {"regs": {"t": prox.Simplex()}}),
        ("must be a function", START, {"lipschitz": 3.0}),
        ("not be negative", START, {"lipschitz": lambda name, x: -1}),
    ],
)
def test_bad_statements_are_refused(words, blocks, more):
    with pytest.raises((TypeError, ValueError), match=words):
        sp.BlockProblem(blocks, value=value, gradient=gradient, **more)
