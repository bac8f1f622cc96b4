"""A matrix with every cell, as a fit sees it: through its norms, its products and its loss."""

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from sapalm_lib.inputs.moments import Moments
from sapalm_lib.utils import parallel, wide
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import scratch

# Products of the factors reach the data's size to the power 1.5, and their squares its square.
_RANGES = {"float32": (1e-18, 1e18), "float64": (1e-90, 1e90)}
# Centring inside the products cancels digits. This is the least share of the norm it may leave.
_LEAST_LEFT = {"float32": 0.1, "float64": 1e-3}


class Centre(NamedTuple):
    """The matrix is its stored cells minus an outer product. Both are empty if there is none."""

    own: Array  # along the factor that is being updated
    other: Array


class Matrix(ABC):
    """Its stored cells, from each of whose rows ``shift`` is subtracted if there is one."""

    shift: Array | None = None

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, moments: Moments) -> None:
        self.shape = shape
        self.dtype = dtype
        self.moments = moments
        rows, columns = shape
        sums = moments.column_sums
        with np.errstate(over="ignore", invalid="ignore"):  # such cells are refused later
            within_columns = max(moments.squares - np.square(sums).sum() / rows, 0)
            between_rows = (moments.squared_row_sums - sums.sum() ** 2 / rows) / columns
            self.centred_norm = math.sqrt(within_columns)
            # The Frobenius norm, as it is and once row and column means are removed.
            self.norm = math.sqrt(moments.squares)
            self.spread = math.sqrt(max(self.centred_norm**2 - between_rows, 0))
        self.means: Array = sums / rows  # of the columns, before any centring

    @property
    def typical_size(self) -> float:
        """The root mean square of the cells."""
        return self.norm / math.sqrt(math.prod(self.shape))

    @property
    def rounded(self) -> "Matrix | None":
        """A stand-in whose products are faster, and have fewer digits."""
        return None

    @property
    @abstractmethod
    def cost(self) -> float:
        """About how many multiply-adds a product takes for each component."""

    @abstractmethod
    def loss(self, X: Array, Y: Array, threads: int) -> float:
        """Half the squared norm of A - X.T @ Y. The thread count does not change its rounding."""

    @abstractmethod
    def multiply_stored(self, out: Array, F: Array, axis: int, threads: int) -> None:
        """``multiply`` without the shift, into the leading columns of out, which are zeros."""

    def multiply(self, F: Array, axis: int, threads: int) -> Array:
        """F @ A.T for axis 0, F @ A for axis 1."""
        size = self.shape[axis]
        out = scratch(len(F), size, self.dtype, np.zeros)
        self.multiply_stored(out, F, axis, threads)
        if self.shift is not None:
            centre = self.centre(axis)
            shifts = wide.inner(F, centre.other[None]).astype(out.dtype)

            def subtract(piece: slice) -> None:
                out[:, piece] -= shifts * centre.own[piece]

            parallel.in_pieces(subtract, size, 20 * len(F))
        return out[:, :size]

    def expanded_loss(self, X: Array, Y: Array, axis: int, threads: int) -> float:
        """The loss from one product, by expanding the square. Near an exact fit, digits cancel."""
        own, other = (X, Y) if axis == 0 else (Y, X)
        with parallel.serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            cross = wide.inner(self.multiply(other, axis, threads), own).trace()
            total = self.norm**2 - 2 * cross + np.vdot(wide.inner(X, X), wide.inner(Y, Y))
        return 0.5 * max(float(total), 0.0)

    def centre(self, axis: int) -> Centre:
        """The shift, as the factor along this axis sees it."""
        if self.shift is None:
            return Centre(np.empty(0, self.dtype), np.empty(0, self.dtype))
        ones = np.ones(self.shape[0], self.dtype)
        return Centre(ones, self.shift) if axis == 0 else Centre(self.shift, ones)

    def minus(self, shift: Array) -> Self:
        """This matrix less a number for each column, which is subtracted inside its products."""
        shifted = copy.copy(self)
        vars(shifted).pop("rounded", None)
        shifted.shift = shift.astype(self.dtype)
        shifted.norm = self._norm_without(shift)
        return shifted

    def _norm_without(self, shift: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # such cells are refused later
            of_means = math.sqrt(self.shape[0]) * float(np.linalg.norm(self.means - shift))
        return math.hypot(self.centred_norm, of_means)

    def _cancels(self, shift: Array) -> bool:
        return self._norm_without(shift) < _LEAST_LEFT[self.dtype.name] * self.norm < math.inf


def check_typical_size(values: Array, mean_square: float) -> None:
    """Refuse cells whose products would leave the range of their floats."""
    low, high = _RANGES[values.dtype.name]
    if not low <= math.sqrt(mean_square) <= high and values.any():
        raise ValueError(
            f"The cells of A reach {max(values.max(), -values.min()):.1e}, and {values.dtype} "
            f"arithmetic needs a typical size between {low:.0e} and {high:.0e}. Rescale A."
        )
