"""Regularized low-rank factorization."""

import copy
import functools
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _starts, _threads, losses, prox
from ._checks import Array
from ._kernels import dense, reading
from ._kernels.schedule import Board
from ._matrix import DenseMatrix
from ._problem import Blocks, Kernel, Problem
from ._steps import LONGEST_STEP, Rule

_SQUARED = losses.Squared()
_SNAPSHOT_BYTES = 2**25  # the most that a worker keeps of a factor


class Factorization(Problem):
    """Minimize 0.5 |A - X.T @ Y|^2 + reg_x(X) + reg_y(Y).

    Parameters
    ----------
    A : array or DataFrame, rows x columns
        Dense, real and complete. float32 stays float32; all else becomes float64.
        A contiguous float array is used in place, so leave it unchanged meanwhile.
    rank : int
        X is rank x rows and Y is rank x columns.
    loss : losses.Squared
    reg_x, reg_y : regularizers from ``prox``, optional
    offsets, zeros_missing : bool
        Only False is supported.
    """

    def __init__(
        self,
        A: Any,
        rank: int,
        *,
        loss: losses.Squared = _SQUARED,
        reg_x: prox.Separable | None = None,
        reg_y: prox.Separable | None = None,
        offsets: bool = False,
        zeros_missing: bool = False,
    ) -> None:
        self._rank = _checks.integer("rank", rank, 1)
        if not isinstance(loss, losses.Squared):
            raise TypeError(f"loss must be losses.Squared(), not {loss!r}.")
        for name, value in ("offsets", offsets), ("zeros_missing", zeros_missing):
            if _checks.flag(name, value):
                raise NotImplementedError(f"{name}=True is not supported. Leave it False.")
        self._regs = prox._checked("reg_x", reg_x), prox._checked("reg_y", reg_y)
        self._regularized = not all(reg._is_zero() for reg in self._regs)
        self._matrix = DenseMatrix(A)
        self._m = self._rank * sum(self.A.shape)
        self._work = 2.0 * self._rank * self.A.size
        # A large mean must not pass for progress. The floor keeps the measure above rounding.
        floor = 1e-2 if self.A.dtype == np.float32 else 1e-4
        self._scale = max(self._matrix.spread, floor * self._matrix.norm) or 1.0
        self._warn_of_free_scale()

    @property
    def A(self) -> Array:
        """The matrix, as a read-only array."""
        return self._matrix.A

    @property
    def rank(self) -> int:
        """The number of components."""
        return self._rank

    def objective(self, X: ArrayLike, Y: ArrayLike) -> float:
        """The loss plus both penalties; ``inf`` if X or Y breaks a constraint."""
        return self._value(*self._checked(X, Y), _threads.default_count(self._work))

    def stationarity(self, X: ArrayLike, Y: ArrayLike) -> float:
        """How far X and Y are from stationary, free of the scale of A and of each component.

        It is sqrt(sum_j L_j (w_j - x_j)^2) over the norm of A without its row and column
        means, where w_j is the best value of entry j with all others held.
        """
        x = self._pack(*self._checked(X, Y))
        return self._stationarity(x, Rule(), _threads.default_count(self._work))

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        regs = zip(("reg_x", "reg_y"), self._regs, strict=True)
        shown = "".join(f", {name}={reg}" for name, reg in regs if not reg._is_zero())
        return f"Factorization({rows} x {columns} {self.A.dtype}, rank={self.rank}{shown})"

    def _checked(self, X: ArrayLike, Y: ArrayLike, prefix: str = "") -> tuple[Array, Array]:
        rows, columns = self.A.shape
        return (
            _checks.finite_array(f"{prefix}X (rank x rows)", X, (self.rank, rows)),
            _checks.finite_array(f"{prefix}Y (rank x columns)", Y, (self.rank, columns)),
        )

    def _in_float64(self) -> "Factorization":
        problem = copy.copy(self)
        problem._matrix = DenseMatrix(self.A.astype(np.float64, copy=False))
        return problem

    def _pack(self, X: Array, Y: Array) -> Array:
        return np.concatenate([X.ravel(), Y.ravel()], dtype=self.A.dtype)

    def _unpack(self, x: Array) -> tuple[Array, Array]:
        cut = self.rank * len(self.A)
        return x[:cut].reshape(self.rank, -1), x[cut:].reshape(self.rank, -1)

    def _variables(self, x: Array) -> dict[str, Array]:
        return dict(zip("XY", self._unpack(x), strict=True))

    def _start(self, init: Any, rng: np.random.Generator, accelerate: bool, threads: int) -> Array:
        if init is None:
            init = "svd" if accelerate else "random"
        if isinstance(init, str):
            if _checks.choice("init", init, ("svd", "random")) == "svd":
                X, Y = _starts.svd(self._matrix, self.rank, self._regs, rng, threads)
            else:
                X, Y = _starts.random(self._matrix, self.rank, self._regs, rng)
        elif hasattr(init, "X") and hasattr(init, "Y"):
            X, Y = self._checked(init.X, init.Y, "init's ")
        elif isinstance(init, tuple | list) and len(init) == 2:
            X, Y = self._checked(init[0], init[1], "init's ")
        else:
            raise TypeError("init must be (X0, Y0), an earlier result, 'svd' or 'random'.")
        if max(abs(X).max(), abs(Y).max()) > math.sqrt(np.finfo(self.A.dtype).max / self._m):
            raise ValueError(f"init is too large to square in {self.A.dtype}. Rescale it.")
        x = self._pack(X, Y)
        for factor, reg in zip(self._unpack(x), self._regs, strict=True):
            factor[:] = reg._project(factor)
            if not math.isfinite(reg.value(factor)):
                raise ValueError(
                    f"{reg} has no finite value at the start, even after its prox. Check that "
                    f"its two functions agree, and that some {x.dtype} number satisfies it."
                )
        return x

    def _tiles(self, threads: int) -> list[int]:
        return [self._matrix.tile(axis, self.rank, threads) for axis in (0, 1)]

    def _blocks(self, threads: int, barrier: bool) -> Blocks:
        cuts = list(zip(self.A.shape, self._tiles(threads), strict=True))
        counts = [math.ceil(size / tile) for size, tile in cuts]
        return Blocks(np.cumsum([0, *counts]), 0 if barrier else self.rank * max(map(min, cuts)))

    def _kernels(self, x: Array, count: int, threads: int, sweeps: int) -> list[Kernel]:
        tiles, window = self._tiles(threads), max(_SNAPSHOT_BYTES // (self.rank * x.itemsize), 1)

        def kernel() -> Kernel:
            sides = tuple(
                dense.Side(
                    factor,
                    tiles[axis],
                    self._matrix.by_rows(axis),
                    reg._addresses()[1],
                    reg._parameters,
                    reading.new_reader(self.rank, self.A.shape[1 - axis], window, x.dtype),
                )
                for axis, (factor, reg) in enumerate(zip(self._unpack(x), self._regs, strict=True))
            )
            desk = dense.new_desk(self.rank, max(tiles), x.dtype)
            return functools.partial(dense.work, self._matrix.stored, sides, desk, sweeps)

        return [kernel() for _ in range(count)]

    def _value(self, X: Array, Y: Array, threads: int) -> float:
        return self._matrix.loss(X, Y, threads) + self._regs[0].value(X) + self._regs[1].value(Y)

    def _objective(self, x: Array, threads: int) -> float:
        return self._value(*self._unpack(x), threads)

    def _survey(self, x: Array, rule: Rule, threads: int) -> Board:
        board = super()._survey(x, rule, threads)
        # Where L_j = 0, a step's length weighs nothing. What the penalty could shed stands in.
        X, Y = self._unpack(x)
        for factor, other, reg in (X, Y, self._regs[0]), (Y, X, self._regs[1]):
            idle = factor[~other.any(axis=1)]
            if idle.size:
                shed = reg.value(idle) - reg.value(reg.prox(idle, LONGEST_STEP))
                board.violation[0] += 2 * max(shed, 0)
        return board

    def _lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        # The Hessian's norm is at most |X|^2 + |Y|^2 + |residual|, in spectral norms, and
        # at a balanced fit each term is at most |A|. No constant holds everywhere.
        norm = _starts.leading_singular(self._matrix, 1, rng, threads)[1][0]
        return float(norm + max(2 * norm, sum(np.linalg.norm(F, 2) ** 2 for F in self._unpack(x))))

    def _remarks(self, x: Array) -> list[str]:
        X, Y = self._unpack(x)
        dead = np.flatnonzero(~(X.any(axis=1) & Y.any(axis=1)))
        if not dead.size:
            return []
        remedy = "Lower the penalties or the rank, or try another init."
        return [
            f"{dead.size} of {self.rank} components died: they are zero in X or Y "
            f"(rows {np.array2string(dead, threshold=12, separator=', ')}). "
            + (remedy if self._matrix.norm else "A is all zeros.")
        ]

    def _warn_of_free_scale(self) -> None:
        values = [reg._probe() for reg in self._regs]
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
