"""The A and b of a regression, converted and checked."""

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.inputs import compressed, conversion
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.data import as_floats
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.for_labels import Binary
from sapalm_lib.results.labels import Labels
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.arrays import Array, Sparse, first_true

_TILE = 256  # rows or columns that are transposed at once
_VERIFIED = 200  # samples on which a user's loss is tried


def checked_features(A: UserMatrix) -> tuple[Array | Sparse, Labels | None]:
    """Floats, dense or compressed, and any labels. Whoever first reads the cells checks those."""
    A, labels = conversion.with_labels(A, "A")
    floats, has_holes = as_floats(A, "A", zeros_missing=False)
    if has_holes:
        raise ValueError("A's sparse columns leave out NaN. Fill them with 0, or impute them.")
    if not isinstance(floats, np.ndarray):
        floats = conversion.canonical(floats)
    return floats, None if labels is None else conversion.checked_labels(labels, floats.shape)


def checked_targets(b: UserMatrix, samples: int, loss: Loss, labels: Labels | None) -> Array:
    """A float64 copy of b, which lies in the loss's domain."""
    b = conversion.familiar(b)
    if isinstance(b, pd.Series | pd.DataFrame):
        _refuse_other_order(b.index, labels)
        b = pd.DataFrame(b)
    if scipy.sparse.issparse(b):
        raise TypeError("b must be a dense vector. Pass b.toarray().")
    values = np.array(conversion.as_array(b, "b"), np.float64)
    if values.shape not in ((samples,), (samples, 1)):
        raise ValueError(
            f"b must have one value for each of A's {samples} rows, not shape {values.shape}. "
            "Pass A with a row for each sample, and one target at a time."
        )
    values = values.ravel()
    row = first_true(~np.isfinite(values))
    if row is not None:
        raise ValueError(f"b has {values[row]} in row {row}. Drop that sample from A and b.")
    outside = loss.outside(values)
    row = None if outside is None else first_true(outside)
    if row is not None:
        raise ValueError(
            f"b has {values[row]} in row {row}, and {loss} takes {loss.domain}. Correct b, or "
            "change the loss."
        )
    if isinstance(loss, Binary) and (values == 0).any() and (values == -1).any():
        raise ValueError(
            f"b has both 0 and -1, and {loss} takes {loss.domain}. For three classes, use "
            "losses.Categorical([-1, 0, 1])."
        )
    loss.verify(values[:: samples // _VERIFIED + 1])
    return values


def _refuse_other_order(index: pd.Index, labels: Labels | None) -> None:
    if labels is None or index.equals(labels[0]) or len(index) != len(labels[0]):
        return
    is_unlabelled = index.equals(pd.RangeIndex(len(index)))
    if not is_unlabelled and index.isin(labels[0]).all():
        raise ValueError(
            "b has A's row labels in another order. Pass b.loc[A.index], or b.to_numpy() to match "
            "them by position."
        )


def by_columns(A: Array | Sparse) -> Array | Sparse:
    """A in Fortran order or as CSC. It is copied only if it is not that already."""
    if isinstance(A, np.ndarray):
        return A if A.flags.f_contiguous else _copy_by_columns(A, A.dtype, 0)
    if A.format == "csc":
        return A
    other = compressed.transposed(compressed.as_stored(A), A.shape[1])
    return scipy.sparse.csc_array((other.values, other.indices, other.indptr), A.shape)


def centred_with_ones(A: Array | Sparse) -> tuple[Array | Sparse, Array]:
    """A copy by columns, less the means that it also returns, and with a last column of ones.

    Of a sparse matrix, only columns that are nearly full are centred. The mean of any other is
    at most three times its spread.
    """
    samples, count = A.shape
    if isinstance(A, np.ndarray):
        out = _copy_by_columns(A, np.dtype(np.float64), 1)
        out[:, count] = 1
        columns = out.T[:count]
        parts = parallel.in_pieces(lambda piece: _centre(columns[piece]), count, 16 * samples)
        return out, np.concatenate(parts)
    stored: Sparse = by_columns(A)
    means = np.zeros(count)
    full = np.flatnonzero(np.diff(stored.indptr) > 0.9 * samples)
    if len(full):
        means[full] = _centre(stored[:, full].T.astype(np.float64).toarray())
        stored = stored - scipy.sparse.kron(means[None], np.ones((samples, 1)), format="csc")
    ones = scipy.sparse.csc_array(np.ones((samples, 1), stored.dtype))
    return scipy.sparse.hstack([stored, ones], format="csc"), means


def _centre(rows: Array) -> Array:
    """Take each row's mean out of it, and return those. A constant row becomes exactly zero."""
    first = rows[:, :1].copy()
    with np.errstate(invalid="ignore", over="ignore"):
        rows -= first
        rest = rows.mean(axis=1, keepdims=True)
        rows -= rest
        return np.asarray(first + rest).ravel()


def _copy_by_columns(A: Array, dtype: np.dtype, spare_columns: int) -> Array:
    samples, count = A.shape
    what = f"A copy of A's {samples:,} x {count:,} cells by columns"
    remedy = "Pass A in Fortran order, without an intercept, or as a sparse matrix."
    memory.require(A.size * dtype.itemsize, what, remedy)
    out = np.empty((samples, count + spare_columns), dtype, order="F")
    width = min(count, _TILE)
    height = _TILE * _TILE // width
    corners = [(i, j) for j in range(0, count, width) for i in range(0, samples, height)]

    def job(piece: slice) -> None:
        for i, j in corners[piece]:
            tile = np.s_[i : i + height, j : min(j + width, count)]
            out[tile] = A[tile]

    parallel.in_pieces(job, len(corners), 16 * _TILE * _TILE)
    return out
