"""A factorization as section 5 states it: each entry a block, its residual recomputed."""

import dataclasses

import numpy as np

from sapalm_lib.inputs.data import Data
from sapalm_lib.losses.for_numbers import squared
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.factorization.choice import choose_layout
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.prox.base import ENTRY
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import library_function

_Data = tuple[Array, Array, int]  # A, its transpose, and the rank


def in_float64(data: Data, model: Model) -> LowRankProblem:
    """The problem in float64, if each entry can be a block."""
    if not data.is_complete or not model.is_least_squares:
        raise ValueError(
            "Updates entry by entry need every cell and the squared loss, without offsets or "
            "weights. Use solve, or state the problem as a Composite."
        )
    if not isinstance(data.A, np.ndarray):
        raise ValueError("Updates entry by entry need a dense matrix. Pass A.toarray().")
    for reg in model.regs:
        if reg.scope != ENTRY:
            raise ValueError(
                f"{reg} couples entries, so they cannot be updated one by one. Use solve on "
                "the factorization, or state the problem as a Composite with larger blocks."
            )
    data = dataclasses.replace(data, A=data.A.astype(np.float64, copy=False))
    return LowRankProblem(data, choose_layout(data, model))


def as_composite(data: Data, model: Model, x: Array, lipschitz: float | None) -> Composite:
    """A problem that ``in_float64`` takes, on the same flat vector and starting at x."""
    A = np.array(data.A, np.float64, order="C")
    if data.centred:
        A -= data.means
    reg_x, reg_y = model.regs
    rows, columns = A.shape
    return Composite(
        x,
        np.ones(len(x), int),
        value=_value,
        gradient=_gradient,
        stochastic_gradient=_stochastic_gradient,
        block_lipschitz=_block_lipschitz,
        lipschitz=lipschitz,
        regs=[reg_x] * (model.rank * rows) + [reg_y] * (model.rank * columns),
        data=(A, A.T.copy(), model.rank),
    )


@library_function
def _predict(column: Array, other: Array) -> Array:
    """column @ other, skipping the zeros of column."""
    prediction = np.zeros(other.shape[1])
    for k in range(len(column)):
        weight = column[k]
        row = other[k]
        if weight:
            for t in range(len(row)):
                prediction[t] += weight * row[t]
    return prediction


@library_function
def _locate(j: int, x: Array, data: _Data) -> tuple[Array, Array, Array, int]:
    """For entry j = (k, i): column i of its factor, the other factor, its cells of A, and k."""
    A, At, rank = data
    cut = rank * len(A)
    X = x[:cut].reshape(rank, len(A))
    Y = x[cut:].reshape(rank, len(At))
    if j < cut:
        k, i = divmod(j, len(A))
        return X[:, i], Y, A[i], k
    k, i = divmod(j - cut, len(At))
    return Y[:, i], X, At[i], k


@library_function
def _value(x: Array, data: _Data) -> float:
    total = 0.0
    for i in range(len(data[0])):
        column, other, cells, _ = _locate(i, x, data)
        prediction = _predict(column, other)
        for t in range(len(cells)):
            total += squared(prediction[t], cells[t])
    return total


@library_function
def _gradient(j: int, x: Array, data: _Data, out: Array) -> None:
    column, other, cells, k = _locate(j, x, data)
    prediction = _predict(column, other)
    total = 0.0
    for t in range(len(cells)):
        total += other[k, t] * (prediction[t] - cells[t])
    out[0] = total


@library_function
def _stochastic_gradient(
    j: int, x: Array, data: _Data, batch: int, rng: np.random.Generator, out: Array
) -> None:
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
def _block_lipschitz(j: int, x: Array, data: _Data) -> float:
    _, other, _, k = _locate(j, x, data)
    total = 0.0
    for t in range(other.shape[1]):
        total += other[k, t] ** 2
    return total
