"""Sparse linear and logistic regression on planted data, each coefficient a block."""

import math

import numpy as np

from sapalm_lib import prox
from sapalm_lib.losses.for_labels import logistic, logistic_derivatives
from sapalm_lib.losses.for_numbers import squared, squared_derivatives
from sapalm_lib.problems.composite import Composite
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import library_function

_Data = tuple[Array, Array, bool]  # A transposed, b, and whether the loss is logistic


class Regression(Composite):
    """The mean loss of A @ x against b, plus a penalty. ``truth`` made b."""

    def __init__(self, n: int, p: int, reg: prox.Separable, is_logistic: bool, seed: int) -> None:
        n = checks.integer("n", n, 1)
        p = checks.integer("p", p, 1)
        rng = np.random.default_rng(checks.integer("seed", seed, 0))
        At = rng.standard_normal((p, n))
        self.truth = np.zeros(p)
        support = rng.choice(p, math.ceil(p / 20), replace=False)
        self.truth[support] = rng.choice([-1, 1], len(support)) * rng.uniform(1, 2, len(support))
        signal = self.truth @ At
        self.A = At.T
        self.b = np.sign(signal + rng.logistic(size=n)) if is_logistic else rng.normal(signal, 0.5)
        curvature = (0.25 if is_logistic else 1) / n
        super().__init__(
            np.zeros(p),
            np.ones(p, int),
            value=_value,
            gradient=_gradient,
            stochastic_gradient=_stochastic_gradient,
            block_lipschitz=curvature * np.square(At).sum(axis=1),
            lipschitz=curvature * float(np.linalg.norm(At, 2)) ** 2,
            regs=reg,
            data=(At, self.b, is_logistic),
        )


@library_function
def _loss(prediction: float, b: float, is_logistic: bool) -> float:
    return logistic(prediction, b) if is_logistic else squared(prediction, b)


@library_function
def _slope(prediction: float, b: float, is_logistic: bool) -> float:
    if is_logistic:
        return logistic_derivatives(prediction, b)[0]
    return squared_derivatives(prediction, b)[0]


@library_function
def predict(x: Array, At: Array) -> Array:
    """x @ At, skipping the zeros of x."""
    prediction = np.zeros(At.shape[1])
    for j in range(len(x)):
        weight = x[j]
        row = At[j]
        if weight:
            for i in range(len(row)):
                prediction[i] += weight * row[i]
    return prediction


@library_function
def _value(x: Array, data: _Data) -> float:
    At, b, is_logistic = data
    prediction = predict(x, At)
    total = 0.0
    for i in range(len(b)):
        total += _loss(prediction[i], b[i], is_logistic)
    return total / len(b)


@library_function
def _gradient(j: int, x: Array, data: _Data, out: Array) -> None:
    At, b, is_logistic = data
    prediction = predict(x, At)
    total = 0.0
    for i in range(len(b)):
        total += At[j, i] * _slope(prediction[i], b[i], is_logistic)
    out[0] = total / len(b)


@library_function
def _stochastic_gradient(
    j: int, x: Array, data: _Data, batch: int, rng: np.random.Generator, out: Array
) -> None:
    At, b, is_logistic = data
    if batch >= len(b):
        _gradient(j, x, data, out)
        return
    out[0] = 0
    for _ in range(batch):
        i = int(rng.random() * len(b))
        prediction = 0.0
        for other in range(len(x)):
            prediction += x[other] * At[other, i]
        out[0] += At[j, i] * _slope(prediction, b[i], is_logistic) / batch
