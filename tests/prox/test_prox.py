import math
import pickle

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from reference import planted, run, soft, with_l1

import sapalm_lib as sp
from sapalm_lib import prox


def mcp(w, lam, knee):
    return np.where(abs(w) <= knee, lam * (abs(w) - w**2 / (2 * knee)), lam * knee / 2)


def scad(w, lam, a):
    middle = (2 * a * lam * abs(w) - w**2 - lam**2) / (2 * (a - 1))
    return np.select(
        [abs(w) <= lam, abs(w) <= a * lam], [lam * abs(w), middle], lam**2 * (a + 1) / 2
    )


# Each regularizer beside its definition, for weights a and b.
CASES = {
    "L1": lambda a, b: (prox.L1(a), lambda w: a * abs(w)),
    "Ridge": lambda a, b: (prox.Ridge(a), lambda w: a / 2 * w**2),
    "ElasticNet": lambda a, b: (prox.ElasticNet(a, b), lambda w: a * abs(w) + b / 2 * w**2),
    "L0": lambda a, b: (prox.L0(a), lambda w: a * (w != 0)),
    "Firm": lambda a, b: (prox.Firm(a, b + 0.5), lambda w: mcp(w, a, b + 0.5)),
    "Firm with ridge": lambda a, b: (prox.Firm(a, 0.5, b), lambda w: mcp(w, a, 0.5) + b / 2 * w**2),
    "SCAD": lambda a, b: (prox.SCAD(a, b + 1.5), lambda w: scad(w, a, b + 1.5)),
    "NonNegative": lambda a, b: (prox.NonNegative(), lambda w: np.where(w < 0, np.inf, 0)),
    "NonNegative with weights": lambda a, b: (
        prox.NonNegative(a, b),
        lambda w: np.where(w < 0, np.inf, a * w + b / 2 * w**2),
    ),
    "Box": lambda a, b: (
        prox.Box(a - 1, a + b),
        lambda w: np.where((a - 1 <= w) & (w <= a + b), 0, np.inf),
    ),
}
weights = st.just(0.0) | st.floats(0.01, 3)


@pytest.mark.parametrize("case", CASES)
@given(a=weights, b=weights, step=st.floats(-6, 6).map(lambda e: 10**e))
@example(a=1.0, b=0.0, step=0.5)  # where firm thresholding turns into hard thresholding
@example(a=1.0, b=1.0, step=1.0)
@example(a=1.0, b=0.0, step=1e120)  # the step of a dead component
def test_prox_attains_the_brute_force_minimum(case, a, b, step):
    reg, penalty = CASES[case](a, b)
    v = np.linspace(-5, 5, 101)
    w = reg.prox(v, step)
    grid = np.concatenate([np.linspace(-7, 7, 5601), [0], v])[:, None]
    best = (penalty(grid) + (grid - v) ** 2 / (2 * step)).min(axis=0)
    assert (penalty(w) + (w - v) ** 2 / (2 * step) <= best * (1 + 1e-12) + 1e-20).all()
    assert reg.value(w) == pytest.approx(penalty(w).sum())
    assert reg.value(v) == pytest.approx(penalty(v).sum())


def test_prox_keeps_shape_and_precision_and_leaves_its_input():
    x = np.float32([[3, -0.5], [1, -2]]).T
    w = prox.L1(2).prox(x, 0.5)
    assert w.dtype == np.float32
    assert w.tolist() == [[2, 0], [0, -1]]
    assert x.tolist() == [[3, 1], [-0.5, -2]]


@given(st.floats(-10, 10), st.floats(0.01, 10))
def test_float32_never_rounds_out_of_a_box(lower, width):
    w = prox.Box(lower, lower + width).prox(np.float32([-99, 99]), 1.0).astype(float)
    assert lower <= w[0] < lower + 1e-5
    assert lower + width - 1e-5 < w[1] <= lower + width


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.L1(-1), "lam must be finite and nonnegative"),
        (lambda: prox.L1(math.nan), "lam must be a real number"),
        (lambda: prox.L1("1"), "lam must be a real number"),
        (lambda: prox.L0(math.inf), "lam must be finite"),
        (lambda: prox.Ridge(-1), "mu must be"),
        (lambda: prox.ElasticNet(1, -1), "mu must be"),
        (lambda: prox.NonNegative(-1), "lam must be"),
        (lambda: prox.Firm(1, 0), "knee must be finite and greater than 0"),
        (lambda: prox.SCAD(1, 1), "a must be finite and greater than 1"),
        (lambda: prox.Box(2, 1), "lower <= upper"),
        (lambda: prox.L1(1).prox([1.0], -1), "step must be"),
        (lambda: prox.L1(1).prox([math.nan], 1), "NaN"),
        (lambda: prox.L1(1).value([math.nan]), "NaN"),
        (lambda: prox.Separable(abs, abs), "must be a Python function"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def absolute(w, lam):
    return lam * abs(w)


@numba.njit
def shrink(v, step, lam):
    return math.copysign(max(abs(v) - step * lam, 0.0), v)


def test_a_users_l1_fits_like_the_librarys():
    A = planted(40, 30, 3)
    mine = pickle.loads(pickle.dumps(prox.Separable(absolute, shrink, 0.3)))
    result = run(sp.Factorization(A, 3, reg_x=mine, reg_y=mine), 5)
    np.testing.assert_allclose(result.X, run(with_l1(A, 3, 0.3), 5).X, atol=1e-12)


def test_a_rerun_cell_picks_up_edits_to_code_and_to_globals():
    cell, v = {"np": np, "WEIGHT": 1.0}, np.array([5.0, -4.0])
    exec("def value(w): return WEIGHT * abs(w)", cell)
    exec("def step(v, s): return np.sign(v) * max(abs(v) - s * WEIGHT, 0)", cell)
    for cell["WEIGHT"] in 1.0, 3.0:
        reg = prox.Separable(cell["value"], cell["step"])
        np.testing.assert_array_equal(reg.prox(v, 1), soft(v, cell["WEIGHT"]))
    exec("def step(v, s): return v / 2", cell)
    np.testing.assert_array_equal(prox.Separable(cell["value"], cell["step"]).prox(v, 1), v / 2)


def test_a_function_that_cannot_compile_gets_a_short_error():
    def opens_a_file(v, step, lam):
        return open("nothing")

    with pytest.raises(TypeError, match="prox function `opens_a_file`") as caught:
        prox.Separable(absolute, opens_a_file, 1.0)
    assert len(str(caught.value)) < 600
    with pytest.raises(TypeError, match="must take 3 arguments"):
        prox.Separable(absolute, absolute, 1.0)
