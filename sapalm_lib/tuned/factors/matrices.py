"""The matrix of some checked data, in the class that suits its storage. It is laid out once."""

from typing import TypeAlias

import numpy as np

from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.moments import Moments
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.utils.arrays import Array, Sparse

LocalMatrix: TypeAlias = DenseMatrix | SparseMatrix  # whose cells are in this process


def complete_matrix(data: Data) -> LocalMatrix:
    """Of data that have every cell, less the columns' means if they are centred."""
    return data.laid_out(_complete)


def filled_matrix(data: Data) -> LocalMatrix:
    """Of ``data.filled``, before any centring."""
    return data.laid_out(_filled)


def _complete(data: Data) -> LocalMatrix:
    matrix = _matrix(data.A, data.moments)
    return matrix.minus(matrix.means) if data.centred else matrix


def _filled(data: Data) -> LocalMatrix:
    assert data.filled is not None
    return _matrix(data.filled.A, None)


def _matrix(A: Array | Sparse, moments: Moments | None) -> LocalMatrix:
    return DenseMatrix(A, moments) if isinstance(A, np.ndarray) else SparseMatrix(A, moments)
