"""Regularized low-rank factorization."""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import ArrayLike

from sapalm_lib import losses, prox
from sapalm_lib.inputs.column_losses import Columns, checked_losses
from sapalm_lib.inputs.compressed import Observations
from sapalm_lib.inputs.matrix import Incomplete, as_array, checked_labels
from sapalm_lib.inputs.sparse_matrix import as_matrix, undamaged
from sapalm_lib.inputs.triples import Triples, observed_cells
from sapalm_lib.kernels.scheduling.state import ACCELERATED, DESCENT, PLAIN, VIOLATION, Blocks
from sapalm_lib.losses.base import Loss
from sapalm_lib.problems.base import Kernel, Problem
from sapalm_lib.problems.factorization import starts as _starts
from sapalm_lib.problems.factorization.complete_layout import Complete
from sapalm_lib.problems.factorization.layout import Form, Offsets, Regularizers, warn_of_free_scale
from sapalm_lib.problems.factorization.observed_layout import Observed, Options, checked_options
from sapalm_lib.problems.factorization.refinement import Upkeep, dead_components
from sapalm_lib.prox.base import ENTRY, VECTOR, VERTEX, Regularizer
from sapalm_lib.steps import LONGEST_STEP, Rule
from sapalm_lib.utils import checks, memory, parallel
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.hashes import checksum

_SQUARED = losses.Squared()


class Factorization(Problem):
    """Minimize the loss of X.T @ Y on the observed cells of A, plus reg_x(X) + reg_y(Y).

    Parameters
    ----------
    A : array, DataFrame or SciPy sparse matrix, rows x columns
        NaN, ``pd.NA`` and masked cells are missing. float32 stays float32; all else becomes
        float64. Floats are used in place where they can be, so leave them unchanged meanwhile.
    rank : int
        X is rank x rows and Y is rank x columns.
    loss : one from ``losses``, or a list with one for each column
    reg_x, reg_y : regularizers from ``prox``, optional
    offsets : bool
        Add a global mean to each prediction, and a fitted offset for its row and its column.
    zeros_missing : bool
        The unstored cells of a sparse A are missing, not zeros. Stored zeros are observed.
    weights : array or sparse matrix, optional
        Multiplies each cell's loss. It has A's shape, or one weight for each row or column as
        shape (rows, 1) or (1, columns).
    offset_ridge : float, or a pair for the rows and the columns, optional
        Adds this times half the offsets' squares; ``inf`` leaves a side without offsets. The
        default is twice what that side's regularizer charges for an entry of 1, and at most 5.
    scale_by_count : bool
        Weight the penalty on each column of X and Y by the number of its observed cells.
    labels : (rows, columns), optional
        Names for the result to carry. The default is a DataFrame's own.
    """

    _means: Array | None = None  # of the columns, if they were taken out
    _source: tuple[Any, bool, Any] = None, False, None  # A, zeros_missing and weights
    _losses: Sequence[Loss] = (_SQUARED,)
    _options = Options()

    def __init__(
        self,
        A: Any,
        rank: int,
        *,
        loss: Loss | Sequence[Loss] = _SQUARED,
        reg_x: Regularizer | None = None,
        reg_y: Regularizer | None = None,
        offsets: bool = False,
        zeros_missing: bool = False,
        weights: Any = None,
        offset_ridge: float | tuple[float, float] | None = None,
        scale_by_count: bool = False,
        labels: Any = None,
    ) -> None:
        rank, self._losses = checks.integer("rank", rank, 1), checked_losses(loss)
        regs = prox._checked("reg_x", reg_x), prox._checked("reg_y", reg_y)
        self._options = checked_options(offsets, offset_ridge, scale_by_count)
        self._source = A, checks.flag("zeros_missing", zeros_missing), weights
        plain = set(self._losses) == {_SQUARED} and self._options == Options()
        matrix = None
        if plain and not zeros_missing and weights is None:
            with contextlib.suppress(Incomplete):
                matrix = as_matrix(A)
        if matrix is None:
            self._A, cells, columns = self._cells()
            form: Form = Observed(Observations(cells, columns).survey(), rank, regs, self._options)
        else:
            Columns(self._losses, matrix.A.shape[1])  # which checks their number
            self._A, self._source = matrix.A, (matrix.A, False, None)
            form = Complete(matrix, rank, regs)
        if labels is not None or isinstance(A, pd.DataFrame):
            self._labels = checked_labels(A.axes if labels is None else labels, self._A.shape)
        self._assemble(form)
        warn_of_free_scale(regs)

    def _cells(self) -> tuple[Any, Triples, Columns]:
        """A as it is shown, its observed cells, and their losses."""
        A, cells = observed_cells(*self._source)
        columns = Columns(self._losses, cells.shape[1])
        columns.check(cells)
        columns.learn_labels(cells)
        return A, cells, columns

    def _assemble(self, form: Form) -> None:
        self._form, self._regs, self._decoder = form, form.regs, form.decoder
        self._check_memory(1)
        for reg in form.regs:
            reg._table(form.rank)  # which checks any counts for each component
        self._m, self._work = form.rank * sum(form.shape), form.work
        # A large mean must not pass for progress. The floor keeps the measure above rounding.
        floor = 1e-2 if form.dtype == np.float32 else 1e-4
        self._scale = max(form.spread, floor * form.norm) or 1.0

    def _check_memory(self, threads: int) -> None:
        memory.require_fit(self._form.shape, self.rank, self._form.dtype, threads)

    def _centred(self) -> "Factorization":
        """This problem without its column means, which its results give as offsets."""
        assert isinstance(self._form, Complete)
        matrix, self._means = self._form.matrix.centred()
        self._assemble(Complete(matrix, self.rank, self._regs))
        return self

    @staticmethod
    def _of(form: Form) -> "Factorization":
        """A problem from parts that have been checked, for the library's own use."""
        problem = Factorization.__new__(Factorization)
        problem._assemble(form)
        return problem

    def _with(self, regs: Regularizers) -> "Factorization":
        """The same observed cells, under other regularizers."""
        problem, form = copy.copy(self), self._form
        assert isinstance(form, Observed)
        problem._assemble(Observed(form.data, form.rank, regs, form.options))
        return problem

    @property
    def A(self) -> Any:
        """The matrix: a read-only array with NaN in its missing cells, or a sparse array."""
        return self._A

    @property
    def rank(self) -> int:
        """The number of components."""
        return self._form.rank

    def objective(self, X: ArrayLike, Y: ArrayLike, offsets: Any = None) -> float:
        """The loss plus the penalties; ``inf`` if X or Y breaks a constraint.

        offsets are as in ``result.offsets``. Left out, they are the best ones for X and Y.
        """
        return self._form.value(*self._point(X, Y, offsets), parallel.default_count(self._work))

    def stationarity(self, X: ArrayLike, Y: ArrayLike, offsets: Any = None) -> float:
        """How far X and Y are from stationary, free of the scale of A and of each component.

        It is sqrt(sum_j L_j (w_j - x_j)^2) over the norm of A without its means, where w_j
        is entry j after a step with all others held. offsets are as for ``objective``.
        """
        x = self._form.pack(*self._point(X, Y, offsets))
        return self._stationarity(x, Rule(), parallel.default_count(self._work))

    def __repr__(self) -> str:
        form, (rows, columns) = self._form, self.A.shape
        words = [f"{rows} x {columns} {form.dtype}", f"rank={self.rank}"]
        if isinstance(form, Observed):
            distinct = form.data.columns.losses
            words += [f"loss={distinct[0] if len(distinct) == 1 else 'mixed'}"]
            words += [f"offset_ridge={form.ridges}"] * form.options.offsets
        regs = zip(("reg_x", "reg_y"), self._regs, strict=True)
        words += [f"{name}={reg}" for name, reg in regs if not reg._is_zero()]
        return f"Factorization({', '.join(words)})"

    def _summary(self) -> dict[str, Any]:
        form, data = self._form, getattr(self._form, "data", None)
        rows, columns = form.shape[0], len(data.columns.kinds) if data else form.shape[1]
        distinct = data.columns.losses if data else [_SQUARED]
        facts = {"A": f"{rows:,} x {columns:,} {form.dtype}", "rank": self.rank}
        facts["loss"] = ", ".join(map(str, distinct))
        for name, reg in zip(("reg_x", "reg_y"), self._regs, strict=True):
            facts[name] = None if reg._is_zero() else str(reg)
        if isinstance(form, Observed):
            facts["observed"] = f"{form.data.count / math.prod(form.shape):.3%}".replace(".000", "")
            facts["offset_ridge"] = str(form.ridges) if form.options.offsets else None
            facts["weights"] = bool(len(form.data.cells[0].weights))
            facts["scale_by_count"] = form.options.by_count
        return facts

    def _identity(self) -> dict[str, Any]:
        _, zeros_missing, weights = self._source
        if weights is not None:
            sparse = scipy.sparse.issparse(weights)
            table = undamaged(weights) if sparse else as_array(weights)
            weights = [list(table.shape), checksum(table)]
        # A checksum overlooks zeros, and where the stored ones are observed they matter.
        stored = self.A.nnz if zeros_missing and scipy.sparse.issparse(self.A) else 0
        each = self._losses if len(set(self._losses)) > 1 else self._losses[:1]
        return {
            "shape": list(self.A.shape),
            "rank": self.rank,
            "data": [self._form.dtype.name, self._checksum(), stored],
            "weights": weights,
            "loss": [loss._description for loss in each],
            "regs": [reg._description for reg in self._regs],
            "options": str([zeros_missing, *self._options[:3]]),  # a new option needs its own key
        }

    def _checksum(self) -> int:
        return checksum(self.A)

    def _is_regularized(self) -> bool:
        return not all(reg._is_zero() for reg in self._regs)

    def _checked(
        self, X: ArrayLike, Y: ArrayLike, offsets: Any, prefix: str = ""
    ) -> tuple[Array, Array, Offsets | None]:
        rows, columns = self._form.shape
        if offsets is not None:
            if not isinstance(offsets, tuple | list) or len(offsets) != 3:
                raise TypeError("offsets must be (mean, rows, columns), as in result.offsets.")
            parts = zip(Offsets._fields, offsets, [(), (rows,), (columns,)], strict=True)
            mean, *rest = (checks.finite_array(f"{prefix}offsets.{n}", *pair) for n, *pair in parts)
            offsets = Offsets(float(mean), *rest)
        return (
            checks.finite_array(f"{prefix}X (rank x rows)", X, (self.rank, rows)),
            checks.finite_array(f"{prefix}Y (rank x columns)", Y, (self.rank, columns)),
            offsets,
        )

    def _point(self, X: Any, Y: Any, offsets: Any) -> tuple[Array, Array, Offsets | None]:
        """Checked factors, with the given offsets or the best ones."""
        X, Y, offsets = self._checked(X, Y, offsets)
        wanted = isinstance(self._form, Observed) and self._form.options.offsets
        if offsets is not None and not wanted:
            raise ValueError("This problem has no offsets. Leave them out, or pass offsets=True.")
        if offsets is not None or not wanted:
            return X, Y, offsets
        form: Any = copy.copy(self._form)
        form.moves = "offsets"
        problem, x = Factorization._of(form), form.pack(X, Y, None)
        for _ in range(200):
            board = problem._pass(x, Rule(), parallel.default_count(self._work), ACCELERATED)
            if not board.measures[DESCENT].sum() + form.rebalance(x) > 1e-13 * self._scale**2:
                break
        return X, Y, form.offsets(x)

    def _unpack(self, x: Array) -> tuple[Array, Array]:
        return self._form.factors(x)

    def _variables(self, x: Array) -> dict[str, Array]:
        offsets = self._form.offsets(x)
        if self._means is not None:
            offsets = Offsets(0.0, np.zeros(self._form.shape[0], x.dtype), self._means)
        X, Y = self._unpack(x)
        return {"X": X, "Y": Y} | (offsets._asdict() if offsets else {})

    def _start(self, init: Any, rng: np.random.Generator, accelerate: bool, threads: int) -> Array:
        init, offsets = "random" if init is None and not accelerate else init, None
        if init is None or isinstance(init, str):
            name = None if init is None else checks.choice("init", init, ("svd", "random"))
            X, Y = self._form.start(name, rng, threads)
        elif hasattr(init, "X") and hasattr(init, "Y"):
            X, Y, offsets = self._checked(init.X, init.Y, getattr(init, "offsets", None), "init's ")
        elif isinstance(init, tuple | list) and len(init) == 2:
            X, Y, _ = self._checked(init[0], init[1], None, "init's ")
        else:
            raise TypeError("init must be (X0, Y0), an earlier result, 'svd' or 'random'.")
        dtype = self._form.dtype
        if max(X.max(), -X.min(), Y.max(), -Y.min()) > math.sqrt(np.finfo(dtype).max / self._m):
            raise ValueError(f"init is too large to square in {dtype}. Rescale it.")
        x = self._form.pack(X, Y, offsets)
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
        return self._form.blocks(threads, barrier, pace)

    def _kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        return self._form.kernels(x, count, threads, pace)

    def _overshoot_limits(self) -> tuple[float, float]:
        # Without any, k-means is Lloyd's algorithm and ends exactly.
        most = 0.0 if any(reg._scope == VERTEX for reg in self._regs) else 0.9
        return most, 20 * float(np.finfo(self._form.dtype).eps) * self._form.norm

    def _upkeep(self, rng: np.random.Generator, threads: int) -> Upkeep:
        return Upkeep(self, rng, threads)

    def _objective(self, x: Array, threads: int) -> float:
        return self._form.value(*self._unpack(x), self._form.offsets(x), threads)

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
        norm = _starts.leading_singular(self._form.complete(), 1, rng, threads)[1].sum()
        squares = sum(np.linalg.norm(F, 2) ** 2 for F in self._unpack(x))
        return float(self._form.curvature * (norm + max(2 * norm, squares)))

    def _remarks(self, x: Array) -> list[str]:
        dead = dead_components(*self._unpack(x))
        if not dead.size:
            return []
        remedy = "Lower the penalties or the rank, or try another init."
        return [
            f"{dead.size} of {self.rank} components died: they are zero in X or Y "
            f"(rows {np.array2string(dead, threshold=12, separator=', ')}). "
            + (remedy if self._form.norm else "A is all zeros.")
        ]
