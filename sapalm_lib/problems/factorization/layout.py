"""What a factorization needs from its data: complete and squared, or observed cell by cell."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sapalm_lib.inputs.matrix import Matrix
from sapalm_lib.kernels.scheduling.state import ACCELERATED, Blocks
from sapalm_lib.problems.base import Kernel
from sapalm_lib.prox.base import COMPONENT, Regularizer
from sapalm_lib.utils.checks import Array

Regularizers = tuple[Regularizer, Regularizer]
Triplets = tuple[Array, Array, Array]  # U, s and V, for the matrix U.T @ diag(s) @ V

_NO_LAG = 2**40


class Offsets(NamedTuple):
    """Cell (i, j) is predicted by ``X[:, i] @ Y[:, j] + mean + rows[i] + columns[j]``."""

    mean: float
    rows: Array
    columns: Array


class Form(ABC):
    """The objective of a factorization, its flat vector x, and the kernels that work on x."""

    shape: tuple[int, int]  # the columns of X, and of Y
    dtype: np.dtype
    rank: int
    regs: Regularizers
    work: float  # about how many multiply-adds an epoch takes
    spread: float  # the size of what there is to explain, as the root of twice a loss
    norm: float  # the same, with the means left in
    curvature = 1.0  # about the largest second derivative of a cell's weighted loss
    decoder: Any = None  # a ``Columns``, unless every prediction stands for itself

    @abstractmethod
    def factors(self, x: Array) -> tuple[Array, Array]:
        """X and Y, as views."""

    def offsets(self, x: Array) -> Offsets | None:
        """The offsets, if there are any."""
        return None

    @abstractmethod
    def pack(self, X: Array, Y: Array, offsets: Offsets | None) -> Array:
        """A new x."""

    @abstractmethod
    def loss(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        """The objective without the regularizers, but with any ridge on the offsets."""

    def value(self, X: Array, Y: Array, offsets: Offsets | None, threads: int) -> float:
        """The objective."""
        return self.loss(X, Y, offsets, threads) + self.penalty(X, Y)

    def penalty(self, X: Array, Y: Array) -> float:
        """What both regularizers add to it."""
        return self.regs[0]._value(X) + self.regs[1]._value(Y)

    @abstractmethod
    def start(self, name: str | None, rng: np.random.Generator, threads: int) -> list[Array]:
        """X and Y for "svd" or "random", or for whichever suits an accelerated fit."""

    @abstractmethod
    def complete(self) -> Matrix:
        """A matrix with every cell, whose SVD is close to a fit."""

    @abstractmethod
    def residual(self, x: Array, count: int, rng: np.random.Generator, threads: int) -> Triplets:
        """The leading triplets of what x leaves unexplained."""

    def rebalance(self, x: Array) -> float | None:
        """Lower the penalty and keep the predictions. Returns by how much.

        None leaves it to the rescaling of single components.
        """
        return None

    @abstractmethod
    def edges(self, axis: int, threads: int) -> Array:
        """Where each tile of a factor starts, and then the number of its columns."""

    @abstractmethod
    def kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        """count kernels that share x, cut up for this many threads."""

    def blocks(self, threads: int, barrier: bool, pace: int) -> Blocks:
        """The tiles of X, then those of Y."""
        edges = [self.edges(axis, threads) for axis in (0, 1)]
        counts = [len(e) - 1 for e in edges]
        joint = [reg._scope == COMPONENT for reg in self.regs]
        width = max(e[-1] if j else widest(e) for e, j in zip(edges, joint, strict=True))
        # Overshooting from a read that is mostly stale would correct one error twice.
        lags = [
            0 if joint[other] else counts[other] // 5 if pace == ACCELERATED else _NO_LAG
            for other in (1, 0)
        ]
        return Blocks(
            groups=np.array([0, counts[0], sum(counts)], np.int64),
            largest=0 if barrier else self.rank * int(width),
            lags=(lags[0], lags[1]),
            patience=int(2000 + self.work / 2000),  # a few epochs' time
        )


def predictions(X: Array, Y: Array, offsets: Offsets | None, rows: Array, columns: Array) -> Array:
    """The raw prediction for each pair of a column of X and one of Y. They broadcast."""
    rows, columns = np.broadcast_arrays(rows, columns)
    out, step = np.empty(rows.size, X.dtype), 2**16 // len(X) + 1
    for start in range(0, rows.size, step):
        i, j = rows.flat[start : start + step], columns.flat[start : start + step]
        u = np.einsum("tk,tk->t", X.T[i], Y.T[j])
        if offsets is not None:
            u += offsets.rows[i] + offsets.columns[j] + offsets.mean
        out[start : start + step] = u
    return out.reshape(rows.shape)


def widest(edges: Array) -> int:
    """The size of the largest tile."""
    return int((edges[1:] - edges[:-1]).max())


def warn_of_free_scale(regs: Regularizers) -> None:
    """Warn whoever makes a problem, if rescaling alone could defeat one of its penalties."""
    values = [reg._probe for reg in regs]
    shrinks = [len(set(v[np.isfinite(v)])) > 1 for v in values]
    unbounded = [np.isfinite(v[-1]).any() for v in values]
    for this, (mine, theirs) in enumerate([("x", "y"), ("y", "x")]):
        if shrinks[this] and not shrinks[1 - this] and unbounded[1 - this]:
            warnings.warn(
                f"reg_{mine} penalizes {mine.upper()} while the scale of {theirs.upper()} is "
                f"free, so the fit can shrink one and grow the other until the penalty does "
                f"nothing. Penalize or bound both, as with reg_{theirs}=prox.Ridge(1.0).",
                stacklevel=3,
            )
