"""Sparse linear and logistic regression on planted data, each coefficient a block."""

import math
from typing import Any

import numpy as np

from sapalm_lib import prox
from sapalm_lib.losses import _logistic, _logistic_derivatives, _squared, _squared_derivatives
from sapalm_lib.problems.composite import Composite
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import library_function


class Regression(Composite):
    """The mean loss of A @ x against b, plus a penalty. ``truth`` made b."""

    def __init__(self, n: int, p: int, reg: prox.Separable, logistic: bool, seed: int) -> None:
        n, p = checks.integer("n", n, 1), checks.integer("p", p, 1)
        rng = np.random.default_rng(checks.integer("seed", seed, 0))
        At, self.truth = rng.standard_normal((p, n)), np.zeros(p)
        support = rng.choice(p, math.ceil(p / 20), replace=False)
        self.truth[support] = rng.choice([-1, 1], len(support)) * rng.uniform(1, 2, len(support))
        signal = self.truth @ At
        self.A = At.T
        self.b = np.sign(signal + rng.logistic(size=n)) if logistic else rng.normal(signal, 0.5)
        curvature = (0.25 if logistic else 1) / n
        super().__init__(
            np.zeros(p),
            np.ones(p, int),
            value=_value,
            gradient=_gradient,
            stochastic_gradient=_stochastic_gradient,
            block_lipschitz=curvature * np.square(At).sum(axis=1),
            lipschitz=curvature * float(np.linalg.norm(At, 2)) ** 2,
            regs=reg,
            data=(At, self.b, logistic),
        )


@library_function
def _loss(prediction: float, b: float, logistic: bool) -> float:
    return _logistic(prediction, b) if logistic else _squared(prediction, b)


@library_function
def _slope(prediction: float, b: float, logistic: bool) -> float:
    if logistic:
        return _logistic_derivatives(prediction, b)[0]
    return _squared_derivatives(prediction, b)[0]


@library_function
def predict(x: Array, At: Array) -> Array:
    """x @ At, skipping the zeros of x."""
    prediction = np.zeros(At.shape[1])
    for j in range(len(x)):
        weight, row = x[j], At[j]
        if weight:
            for i in range(len(row)):
                prediction[i] += weight * row[i]
    return prediction


@library_function
def _value(x: Array, data: Any) -> float:
    At, b, logistic = data
    prediction, total = predict(x, At), 0.0
    for i in range(len(b)):
        total += _loss(prediction[i], b[i], logistic)
    return total / len(b)


@library_function
def _gradient(j: int, x: Array, data: Any, out: Array) -> None:
    At, b, logistic = data
    prediction, total = predict(x, At), 0.0
    for i in range(len(b)):
        total += At[j, i] * _slope(prediction[i], b[i], logistic)
    out[0] = total / len(b)


@library_function
def _stochastic_gradient(j: int, x: Array, data: Any, batch: int, rng: Any, out: Array) -> None:
    At, b, logistic = data
    if batch >= len(b):
        _gradient(j, x, data, out)
        return
    out[0] = 0
    for _ in range(batch):
        i, prediction = int(rng.random() * len(b)), 0.0
        for other in range(len(x)):
            prediction += x[other] * At[other, i]
        out[0] += At[j, i] * _slope(prediction, b[i], logistic) / batch
