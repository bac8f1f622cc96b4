"""``Factorization``: a regularized low-rank problem, as a user states it."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sapalm_lib.inputs.column_losses import checked_losses
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.data import Data, checked_data
from sapalm_lib.losses.base import Loss
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.factorization import entrywise
from sapalm_lib.problems.factorization.choice import choose_layout
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.prox.on_entries import checked_regularizer
from sapalm_lib.results.decoding import Offsets
from sapalm_lib.solver.problem import stationarity
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors.model import SQUARED, Model, free_scale_warning
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array, Sparse


class Factorization(LowRankProblem):
    """A low-rank model of the matrix A, as the product ``X.T @ Y`` of two factors.

    It minimizes the loss summed over the observed cells of A, plus reg_x(X) + reg_y(Y). With every
    cell and the default loss, that is

        |A - X.T @ Y|^2 / 2 + reg_x(X) + reg_y(Y).

    Parameters
    ----------
    A : array, DataFrame or SciPy sparse matrix, rows x columns
        The data. NaN, ``pd.NA`` and masked cells are missing. float32 stays float32, and all else
        becomes float64. Floats are used in place where they can be, so leave them unchanged until
        you have read the result.
    rank : int
        The number of components. X has shape rank x rows, and Y has shape rank x columns.
    loss : one from ``losses``, or a list with one for each column
        The loss of each cell. The default is least squares.
    reg_x, reg_y : regularizers from ``prox``, optional
        The penalties or constraints on X and on Y. By default there are none.
    offsets : bool
        Whether each prediction also has a global mean, and a fitted offset for its row and one for
        its column.
    zeros_missing : bool
        Whether the cells that a sparse A does not store are missing. Otherwise they are zeros. A
        zero that is stored is observed in either case.
    weights : array or sparse matrix, optional
        The numbers that multiply each cell's loss. They have A's shape, or the shape (rows, 1) or
        (1, columns) for one weight for each row or column.
    unstored_weight : float
        The weight of the cells that a sparse matrix of weights does not store.
    offset_ridge : float, or a pair for the rows and the columns, optional
        The objective gains this times half the sum of the offsets' squares, and ``inf`` leaves a
        side without offsets. The default is twice what that side's regularizer charges for an entry
        of 1, and at most 5. It needs ``offsets=True``.
    scale_by_count : bool
        Whether to weight the penalty on each column of X and Y by the number of observed cells in
        its row or column of A, or by 1 if there are none.
    labels : (rows, columns), optional
        Names of A's rows and columns, for the result to carry. The default is a DataFrame's own.
    """

    def __init__(
        self,
        A: UserMatrix | Data,
        rank: int,
        *,
        loss: Loss | Sequence[Loss] = SQUARED,
        reg_x: Regularizer | None = None,
        reg_y: Regularizer | None = None,
        offsets: bool = False,
        zeros_missing: bool = False,
        weights: UserMatrix | None = None,
        unstored_weight: float = 0.0,
        offset_ridge: float | tuple[float, float] | None = None,
        scale_by_count: bool = False,
        labels: Sequence[object] | None = None,
    ) -> None:
        model = Model(
            rank=checks.integer("rank", rank, 1),
            losses=checked_losses(loss),
            regs=(checked_regularizer("reg_x", reg_x), checked_regularizer("reg_y", reg_y)),
            offsets=checks.flag("offsets", offsets),
            offset_ridge=_checked_offset_ridge(offset_ridge, offsets),
            scale_by_count=checks.flag("scale_by_count", scale_by_count),
        )
        if not isinstance(A, Data):  # which the library's own layers have checked already
            A = checked_data(
                A,
                zeros_missing=zeros_missing,
                weights=weights,
                unstored_weight=unstored_weight,
                labels=labels,
            )
        self.data = A
        super().__init__(self.data, choose_layout(self.data, model))
        if message := free_scale_warning(model.regs):
            warnings.warn(message, stacklevel=2)

    @property
    def A(self) -> Array | Sparse:
        """The matrix: a read-only array with NaN in its missing cells, or a sparse array."""
        return self.data.A

    def objective(self, X: ArrayLike, Y: ArrayLike, offsets: Sequence[Any] | None = None) -> float:
        """Return the loss plus the penalties, or ``inf`` if a factor breaks a constraint.

        Parameters
        ----------
        X, Y : arrays
            The factors, shaped as in a result.
        offsets : (mean, rows, columns), optional
            The offsets of a problem that has them, as in ``result.offsets``. The default is the
            best ones for X and Y.
        """
        X, Y, offsets = self._point(X, Y, offsets)
        loss = self.layout.loss(X, Y, offsets, parallel.default_count(self.work))
        return loss + self.layout.penalty(X, Y)

    def stationarity(
        self, X: ArrayLike, Y: ArrayLike, offsets: Sequence[Any] | None = None
    ) -> float:
        """Return how far the factors ``X`` and ``Y`` are from a stationary point.

        The measure is sqrt(sum_j L_j (w_j - x_j)^2) over the norm of A without its means, where w_j
        is entry j after a step with all others held. So it is free of the scale of A and of each
        component. The ``offsets`` are as for ``objective``.
        """
        x = self.layout.pack(*self._point(X, Y, offsets))
        return stationarity(self, x, StepRule(), parallel.default_count(self.work))

    def variables(self, x: Array) -> dict[str, Array]:
        variables = super().variables(x)
        if self.data.centred:  # a result gives the means as offsets, so that it predicts A
            rows = np.zeros(self.data.shape[0], x.dtype)
            variables |= Offsets(0.0, rows, self.data.means)._asdict()
        return variables

    def in_float64(self) -> LowRankProblem:
        """For ``simulate``, which needs each entry to be a block."""
        return entrywise.in_float64(self.data, self.layout.model)

    def as_general(self, x: Array, lipschitz: float | None = None) -> Composite:
        """With those blocks, and starting at x."""
        return entrywise.as_composite(self.data, self.layout.model, x, lipschitz)

    def __repr__(self) -> str:
        facts = self.summary()
        rows, columns = self.data.shape
        words = [f"{rows} x {columns} {self.layout.dtype}", f"rank={self.rank}"]
        if "observed" in facts or set(self.layout.model.losses) != {SQUARED}:
            is_mixed = len(set(self.layout.model.losses)) > 1
            words.append(f"loss={'mixed' if is_mixed else facts['loss']}")
        for name in "offset_ridge", "reg_x", "reg_y":
            if facts.get(name):
                words.append(f"{name}={facts[name]}")
        return f"Factorization({', '.join(words)})"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the data and the model. A later version may lay them out otherwise."""
        state = {name: value for name, value in vars(self).items() if name != "layout"}
        return state | {"model": self.layout.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state.pop("model")
        vars(self).update(state)
        super().__init__(self.data, choose_layout(self.data, model))

    def _point(self, X: object, Y: object, offsets: object) -> tuple[Array, Array, Offsets | None]:
        """Checked factors, with the given offsets or the best ones."""
        X, Y, offsets = self._checked_point(X, Y, offsets)
        if offsets is None:
            return X, Y, self.layout.best_offsets(X, Y, parallel.default_count(self.work))
        if not self.layout.model.offsets:
            raise ValueError("This problem has no offsets. Leave them out, or pass offsets=True.")
        return X, Y, offsets


def _checked_offset_ridge(ridge: object, offsets: bool) -> tuple[float, float] | None:
    if ridge is None:
        return None
    if not offsets:
        raise ValueError("offset_ridge penalizes the offsets, so it needs offsets=True.")
    pair = ridge if isinstance(ridge, tuple | list) and len(ridge) == 2 else (ridge, ridge)
    rows, columns = (checks.real("offset_ridge", one) for one in pair)
    if min(rows, columns) < 0:
        raise ValueError(f"offset_ridge must not be negative, not {ridge}.")
    return rows, columns
