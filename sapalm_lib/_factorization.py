"""Regularized low-rank factorization."""

import copy
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _starts, _threads, _tiling, losses, prox
from ._checks import Array
from ._kernels.schedule import PLAIN, VIOLATION, Blocks
from ._matrix import DenseMatrix, Matrix
from ._problem import Kernel, Problem
from ._regularizer import ENTRY, VECTOR, VERTEX, Regularizer
from ._sparse import as_matrix
from ._steps import LONGEST_STEP, Rule
from ._upkeep import Upkeep, dead_components

_SQUARED = losses.Squared()


class Factorization(Problem):
    """Minimize 0.5 |A - X.T @ Y|^2 + reg_x(X) + reg_y(Y).

    Parameters
    ----------
    A : array, DataFrame or SciPy sparse matrix, rows x columns
        Real and complete: the unstored cells of a sparse matrix are zeros. float32 stays
        float32; all else becomes float64. Floats are used in place where their layout allows,
        so leave them unchanged meanwhile.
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
        reg_x: Regularizer | None = None,
        reg_y: Regularizer | None = None,
        offsets: bool = False,
        zeros_missing: bool = False,
    ) -> None:
        rank = _checks.integer("rank", rank, 1)
        if not isinstance(loss, losses.Squared):
            raise TypeError(f"loss must be losses.Squared(), not {loss!r}.")
        for name, value in ("offsets", offsets), ("zeros_missing", zeros_missing):
            if _checks.flag(name, value):
                raise NotImplementedError(f"{name}=True is not supported. Leave it False.")
        regs = prox._checked("reg_x", reg_x), prox._checked("reg_y", reg_y)
        self._assemble(as_matrix(A), rank, regs)
        self._warn_of_free_scale()

    def _assemble(self, matrix: Matrix, rank: int, regs: _tiling.Regularizers) -> None:
        self._matrix, self._rank, self._regs = matrix, rank, regs
        for reg in regs:
            reg._table(rank)  # which checks any counts for each component
        self._m = rank * sum(self.A.shape)
        self._work = 2.0 * rank * matrix.cost
        # A large mean must not pass for progress. The floor keeps the measure above rounding.
        floor = 1e-2 if self.A.dtype == np.float32 else 1e-4
        self._scale = max(matrix.spread, floor * matrix.norm) or 1.0

    @staticmethod
    def _of(matrix: Matrix, rank: int, regs: _tiling.Regularizers) -> "Factorization":
        """A problem from parts that have been checked."""
        problem = Factorization.__new__(Factorization)
        problem._assemble(matrix, rank, regs)
        return problem

    @property
    def A(self) -> Any:
        """The matrix: a read-only array, or a sparse array in CSR or CSC format."""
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

    def _is_regularized(self) -> bool:
        return not all(reg._is_zero() for reg in self._regs)

    def _checked(self, X: ArrayLike, Y: ArrayLike, prefix: str = "") -> tuple[Array, Array]:
        rows, columns = self.A.shape
        return (
            _checks.finite_array(f"{prefix}X (rank x rows)", X, (self.rank, rows)),
            _checks.finite_array(f"{prefix}Y (rank x columns)", Y, (self.rank, columns)),
        )

    def _for_entry_updates(self) -> "Factorization":
        """The same problem in float64, if each entry can be a block."""
        if not isinstance(self._matrix, DenseMatrix):
            raise ValueError("Updates entry by entry need a dense matrix. Pass A.toarray().")
        for reg in self._regs:
            if reg._scope != ENTRY:
                raise ValueError(
                    f"{reg} couples entries, so they cannot be updated one by one. Use solve on "
                    "the factorization, or state the problem as a Composite with larger blocks."
                )
        problem = copy.copy(self)
        problem._matrix = DenseMatrix(self.A.astype(np.float64, copy=False))
        return problem

    def _pack(self, X: Array, Y: Array) -> Array:
        return np.concatenate([X.ravel(), Y.ravel()], dtype=self.A.dtype)

    def _unpack(self, x: Array) -> tuple[Array, Array]:
        cut = self.rank * self.A.shape[0]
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
        self._project(x)
        for factor, reg in zip(self._unpack(x), self._regs, strict=True):
            if not (np.isfinite(factor).all() and math.isfinite(reg._value(factor))):
                raise ValueError(
                    f"{reg} has no finite value at the start, even after its prox. Check that "
                    f"its two functions agree, and that some {x.dtype} number satisfies it."
                )
        return x

    def _project(self, x: Array) -> None:
        for factor, reg in zip(self._unpack(x), self._regs, strict=True):
            factor[:] = reg._project(factor)

    def _repair(self, x: Array) -> None:
        if any(reg._scope != ENTRY for reg in self._regs):
            self._project(x)

    def _blocks(self, threads: int, barrier: bool, pace: int = PLAIN) -> Blocks:
        return _tiling.blocks(self._matrix, self.rank, self._regs, threads, barrier, pace)

    def _kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        return _tiling.kernels(self._matrix, self._unpack(x), self._regs, count, threads, pace)

    def _overshoot_limits(self) -> tuple[float, float]:
        # Without any, k-means is Lloyd's algorithm and ends exactly.
        most = 0.0 if any(reg._scope == VERTEX for reg in self._regs) else 0.9
        return most, 20 * float(np.finfo(self.A.dtype).eps) * self._matrix.norm

    def _upkeep(self, rng: np.random.Generator, threads: int) -> Upkeep:
        return Upkeep(self, rng, threads)

    def _value(self, X: Array, Y: Array, threads: int) -> float:
        return self._matrix.loss(X, Y, threads) + self._penalty(X, Y)

    def _penalty(self, X: Array, Y: Array) -> float:
        return self._regs[0]._value(X) + self._regs[1]._value(Y)

    def _objective(self, x: Array, threads: int) -> float:
        return self._value(*self._unpack(x), threads)

    def _survey(self, x: Array, rule: Rule, threads: int) -> Array:
        measures = super()._survey(x, rule, threads)
        # Where L_j = 0, a step's length weighs nothing. What the penalty could shed stands in.
        X, Y = self._unpack(x)
        for factor, other, reg in (X, Y, self._regs[0]), (Y, X, self._regs[1]):
            idle = ~other.any(axis=1, keepdims=True)
            if idle.all() or (idle.any() and reg._scope < VECTOR):
                best = np.where(idle, reg._prox(factor, LONGEST_STEP), factor)
                measures[VIOLATION, 0] += 2 * max(reg._value(factor) - reg._value(best), 0)
        return measures

    def _lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        # The Hessian's norm is at most |X|^2 + |Y|^2 + |residual|, in spectral norms, and
        # at a balanced fit each term is at most |A|. No constant holds everywhere.
        norm = _starts.leading_singular(self._matrix, 1, rng, threads)[1].sum()
        return float(norm + max(2 * norm, sum(np.linalg.norm(F, 2) ** 2 for F in self._unpack(x))))

    def _remarks(self, x: Array) -> list[str]:
        dead = dead_components(*self._unpack(x))
        if not dead.size:
            return []
        remedy = "Lower the penalties or the rank, or try another init."
        return [
            f"{dead.size} of {self.rank} components died: they are zero in X or Y "
            f"(rows {np.array2string(dead, threshold=12, separator=', ')}). "
            + (remedy if self._matrix.norm else "A is all zeros.")
        ]

    def _warn_of_free_scale(self) -> None:
        values = [reg._probe for reg in self._regs]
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
