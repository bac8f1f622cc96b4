"""A tall matrix, replaced by a few rows with the same Gram matrix.

Write A = Q R, where Q has orthonormal columns. If the regularizer on X sees only the norms of its
components, the best X for any Y lies in the span of Q. So A and R give Y the same objective.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from sapalm_lib.inputs.data import Data, checked_data
from sapalm_lib.tuned.factors.matrices import complete_matrix
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse

_SPARSE_COST = 30  # multiply-adds take as long as one in a product of sparse matrices
_BLOCK = 2**17  # cells that are centred at once


def work(data: Data) -> float:
    """About how many multiply-adds ``reduced`` takes."""
    rows, columns = data.shape
    if isinstance(data.A, np.ndarray):
        return rows * columns * (columns / 2 + 20) + columns**3 / 3
    A = data.A
    counts = (np.diff(A.indptr) if A.format == "csr" else np.bincount(A.indices)).astype(float)
    return float(_SPARSE_COST * counts @ counts + columns**3 / 3)


def reduced(data: Data) -> Data:
    """R for the centred rows that are complete, and then the centred rows with holes."""
    holed = data.rows_with_holes()
    is_complete = ~data.has_hole(axis=0)
    means = complete_matrix(data).means if data.is_complete else data.means.astype(float)
    if isinstance(data.A, np.ndarray):
        gram = _dense_gram(data.A, is_complete, means)
        with_holes = data.A[holed]
    else:
        A = data.A.tocsr()
        gram = _sparse_gram(A[is_complete], means)
        with_holes = A[holed].toarray()
    return checked_data(np.vstack([_root(gram), with_holes - means]))


def _dense_gram(A: Array, is_wanted: Array, means: Array) -> Array:
    rows, columns = A.shape
    height = max(_BLOCK // columns, 256)
    shares = min(rows // (4 * height + columns) + 1, 64)  # each with a sum of its own

    def job(share: int) -> Array:
        gram = np.zeros((columns, columns))
        stop = rows * (share + 1) // shares
        for start in range(rows * share // shares, stop, height):
            piece = slice(start, min(start + height, stop))
            block = A[piece] - means
            block[~is_wanted[piece]] = 0
            gram += block.T @ block
        return gram

    return np.asarray(sum(parallel.for_each(job, shares)))


def _sparse_gram(A: Sparse, means: Array) -> Array:
    """Columns that are mostly stored may have a large mean, so those are centred first."""
    rows = A.shape[0]
    A = A.astype(float)
    is_full = 2 * np.bincount(A.indices, minlength=len(means)) > rows
    everywhere = scipy.sparse.csr_array(np.ones((rows, 1)))
    A = A - everywhere @ scipy.sparse.csr_array([np.where(is_full, means, 0)])
    left = np.where(is_full, 0, means)
    cross = np.outer(left, A.sum(axis=0) - 0.5 * rows * left)
    return np.asarray((A.T @ A).toarray() - cross - cross.T)


def _root(gram: Array) -> Array:
    """R with R^T R = gram, by Cholesky's method with pivots. Small columns keep their digits."""
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    units = np.where(norms, norms, 1)
    triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram / units / units[:, None])
    R = np.zeros_like(gram)
    R[:rank, pivots - 1] = np.triu(triangle[:rank])
    return np.asarray(R * norms)
