"""A user's matrix, checked and laid out for the kernels."""

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from . import _checks, _threads
from ._checks import Array
from ._kernels import dense
from ._kernels.products import scratch

# Products of the factors reach the data's size to the power 1.5, and their squares its square.
_RANGES = {"float32": (1e-18, 1e18), "float64": (1e-90, 1e90)}
_MOST_WORK = 1e9  # multiply-adds between two looks at Ctrl-C


class DenseMatrix:
    """A finite, read-only matrix. Contiguous floats, in either order, are not copied."""

    def __init__(self, A: Any) -> None:
        array = _as_array(A)
        if array.ndim != 2:
            raise ValueError(f"A must have 2 dimensions, not shape {array.shape}. Reshape it.")
        if array.size == 0:
            raise ValueError(f"A is empty, with shape {array.shape}. Pass at least one cell.")
        self.transposed = array.flags.f_contiguous and not array.flags.c_contiguous
        self.stored = np.require(array.T if self.transposed else array, None, ["C", "A"]).view()
        self.stored.flags.writeable = False
        self.A = self.stored.T if self.transposed else self.stored
        self.norm, self.spread = self._measure()

    def _measure(self) -> tuple[float, float]:
        """The Frobenius norm, and that norm once row and column means are removed."""
        A = self.stored
        sums = np.zeros(A.shape[1])
        squares, squared_rows = dense.moments(A, sums)
        if not math.isfinite(squares):
            _refuse_nonfinite(self.A)
        low, high = _RANGES[A.dtype.name]
        if not low <= math.sqrt(squares / A.size) <= high and A.any():
            raise ValueError(
                f"The cells of A reach {max(A.max(), -A.min()):.1e}, and {A.dtype} arithmetic "
                f"needs a typical size between {low:.0e} and {high:.0e}. Rescale A."
            )
        means = (
            squared_rows / A.shape[1] + np.square(sums).sum() / len(A) - sums.sum() ** 2 / A.size
        )
        return math.sqrt(squares), math.sqrt(max(squares - means, 0))

    def by_rows(self, axis: int) -> bool:
        """Whether slices of A along this axis are rows of the stored matrix."""
        return (axis == 0) != self.transposed

    def tile(self, axis: int, rank: int, threads: int) -> int:
        """How many rows (axis 0) or columns (axis 1) a worker takes at once.

        Wide tiles read memory faster. But each worker holds one while the others read
        around it, so there must be several for each worker.
        """
        size, depth = self.A.shape[axis], self.A.shape[1 - axis]
        widest = min(4096 // self.A.itemsize, _MOST_WORK / (depth * rank))
        wanted = min(max(size / (8 * threads), 32 if threads == 1 else 1), widest)
        unit = 32 if wanted > 12 else 8
        return math.ceil(wanted / unit) * unit

    def multiply(self, F: Array, axis: int, threads: int) -> Array:
        """F @ A.T for axis 0, F @ A for axis 1."""
        padded = scratch(len(F), F.shape[1] + 1, self.A.dtype)[:, : F.shape[1]]
        padded[:] = F

        def job(start: int, stop: int) -> Array:
            out = scratch(len(F), stop - start, self.A.dtype)
            dense.multiply(out, padded, self.stored, start, stop, self.by_rows(axis))
            return out[:, : stop - start]

        tile = self.tile(axis, len(F), 1)
        return np.hstack(_threads.over_ranges(job, self.A.shape[axis], tile, threads))

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        """Half the squared norm of A - X.T @ Y. The thread count does not change its rounding."""
        if self.transposed:
            X, Y = Y, X
        Xt, Y = (np.array(F, self.A.dtype, order="C") for F in (X.T, Y))

        def job(start: int, stop: int) -> float:
            room = scratch(12, min(Y.shape[1], 2000), self.A.dtype)
            return dense.loss(self.stored[start:stop], Xt[start:stop], Y, room)

        rows = max(12, int(min(2**19 / Y.shape[1], _MOST_WORK / Y.size)))
        return sum(_threads.over_ranges(job, len(Xt), rows, threads))


def _as_array(A: Any) -> Array:
    if scipy.sparse.issparse(A):
        raise TypeError(
            "A is a sparse matrix, and only dense ones are supported. Pass A.toarray()."
        )
    if isinstance(A, pd.DataFrame):
        A = A.infer_objects()
        for name, dtype in A.dtypes.items():
            if dtype.kind not in "biuf":
                raise TypeError(
                    f"Column {name!r} of A must hold real numbers, not {dtype}. Convert it, "
                    "or drop it with A.select_dtypes('number')."
                )
        single = all(str(dtype).lower() == "float32" for dtype in A.dtypes)
        A = A.to_numpy(np.float32 if single else np.float64)
    array = _checks.real_array("A", A)
    return np.where(A.mask, np.nan, array) if np.ma.is_masked(A) else array


def _refuse_nonfinite(A: Array) -> None:
    for i, row in enumerate(A):
        for j in np.flatnonzero(~np.isfinite(row))[:1]:
            if np.isnan(row[j]):
                raise ValueError(
                    f"A has a missing cell (NaN) in row {i}, column {j}, and only complete "
                    "matrices are supported. Fill or drop the missing cells."
                )
            raise ValueError(f"A has {row[j]} in row {i}, column {j}. Replace infinite cells.")
