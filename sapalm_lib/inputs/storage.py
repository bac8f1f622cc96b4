"""Dense or sparse: the storage in which a matrix's products are faster, whichever it came in."""

import math

import numpy as np
import scipy.sparse

from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.arrays import Array, Sparse

_FEWEST_CELLS = 2**17  # a smaller matrix spends its time elsewhere
# Shares of the cells that are not zero. In between, a copy would save too little for its memory.
_SPARSE_BELOW = 0.13
_DENSE_ABOVE = 0.25
_SAMPLE = 4096  # cells


def suited(A: Array | Sparse) -> Array | Sparse:
    """A itself, or a copy in the other storage. A is contiguous, or CSR or CSC."""
    cells = math.prod(A.shape)
    if cells < _FEWEST_CELLS:
        return A
    if not isinstance(A, np.ndarray):
        is_full = A.nnz > _DENSE_ABOVE * cells and memory.has_room(4 * cells * A.dtype.itemsize)
        return A.toarray() if is_full else A
    sample = A.ravel(order="K")[np.random.default_rng(0).integers(cells, size=_SAMPLE)]
    if np.count_nonzero(sample) > _SPARSE_BELOW * _SAMPLE or not memory.has_room(4 * cells):
        return A
    return _by_rows(A.T).T if np.isfortran(A) else _by_rows(A)


def _by_rows(A: Array) -> Sparse:
    """As CSR, in one pass on a fit's threads. SciPy's own conversion takes ten times as long."""
    rows, columns = A.shape

    def job(piece: slice) -> tuple[Array, Array, Array]:
        part = A[piece].ravel()
        places = np.flatnonzero(part != 0)
        ends = np.searchsorted(places, np.arange(columns, len(part) + 1, columns))
        return part[places], (places % columns).astype(np.int32), np.diff(ends, prepend=0)

    values, indices, counts = map(
        np.concatenate, zip(*parallel.in_pieces(job, rows, 16 * columns), strict=True)
    )
    indptr = np.append(0, counts.cumsum()).astype(np.int32 if len(values) < 2**31 else np.int64)
    return scipy.sparse.csr_array((values, indices, indptr), A.shape)
