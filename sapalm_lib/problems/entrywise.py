"""A factorization as section 5 states it: each entry a block, its residual recomputed."""

import copy
from typing import Any

import numpy as np

from sapalm_lib.inputs.matrix import DenseMatrix
from sapalm_lib.losses import _squared
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.factorization.complete_layout import Complete
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.problems.regression import predict
from sapalm_lib.prox.base import ENTRY
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import library_function


def for_entry_updates(problem: Factorization) -> Factorization:
    """The same problem in float64, if each entry can be a block."""
    if not isinstance(problem._form, Complete):
        raise ValueError(
            "Updates entry by entry need every cell and the squared loss, without offsets or "
            "weights. Use solve, or state the problem as a Composite."
        )
    if not isinstance(problem._form.matrix, DenseMatrix):
        raise ValueError("Updates entry by entry need a dense matrix. Pass A.toarray().")
    for reg in problem._regs:
        if reg._scope != ENTRY:
            raise ValueError(
                f"{reg} couples entries, so they cannot be updated one by one. Use solve on "
                "the factorization, or state the problem as a Composite with larger blocks."
            )
    wide, matrix = copy.copy(problem), DenseMatrix(problem.A.astype(np.float64, copy=False))
    wide._A, wide._form = matrix.A, Complete(matrix, problem.rank, problem._regs)
    return wide


def literal(problem: Factorization, x: Array, lipschitz: float | None) -> Composite:
    """The same problem on the same flat vector, starting at x."""
    A = np.array(problem.A, np.float64, order="C")
    counts = [problem.rank * size for size in A.shape]
    return Composite(
        x,
        np.ones(len(x), int),
        value=_value,
        gradient=_gradient,
        stochastic_gradient=_stochastic_gradient,
        block_lipschitz=_block_lipschitz,
        lipschitz=lipschitz,
        regs=[problem._regs[0]] * counts[0] + [problem._regs[1]] * counts[1],
        data=(A, A.T.copy(), problem.rank),
    )


@library_function
def _locate(j: int, x: Array, data: Any) -> tuple[Array, Array, Array, int]:
    """For entry j = (k, i): column i of its factor, the other factor, its cells of A, and k."""
    A, At, rank = data
    cut = rank * len(A)
    X, Y = x[:cut].reshape(rank, len(A)), x[cut:].reshape(rank, len(At))
    if j < cut:
        return X[:, j % len(A)], Y, A[j % len(A)], j // len(A)
    return Y[:, (j - cut) % len(At)], X, At[(j - cut) % len(At)], (j - cut) // len(At)


@library_function
def _value(x: Array, data: Any) -> float:
    total = 0.0
    for i in range(len(data[0])):
        column, other, cells, _ = _locate(i, x, data)
        prediction = predict(column, other)
        for t in range(len(cells)):
            total += _squared(prediction[t], cells[t])
    return total


@library_function
def _gradient(j: int, x: Array, data: Any, out: Array) -> None:
    column, other, cells, k = _locate(j, x, data)
    prediction, total = predict(column, other), 0.0
    for t in range(len(cells)):
        total += other[k, t] * (prediction[t] - cells[t])
    out[0] = total


@library_function
def _stochastic_gradient(j: int, x: Array, data: Any, batch: int, rng: Any, out: Array) -> None:
    column, other, cells, k = _locate(j, x, data)
    if batch >= len(cells):
        _gradient(j, x, data, out)
        return
    out[0] = 0
    for _ in range(batch):
        t = int(rng.random() * len(cells))
        residual = -cells[t]
        for component in range(len(column)):
            residual += column[component] * other[component, t]
        out[0] += other[k, t] * residual * len(cells) / batch


@library_function
def _block_lipschitz(j: int, x: Array, data: Any) -> float:
    _, other, _, k = _locate(j, x, data)
    total = 0.0
    for t in range(other.shape[1]):
        total += other[k, t] ** 2
    return total
