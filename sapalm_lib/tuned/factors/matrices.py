"""The matrix of some checked data, in the class that suits its storage. It is laid out once."""

from typing import TypeAlias

import numpy as np

from sapalm_lib.inputs import storage
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.moments import Moments
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.utils.arrays import Array, Sparse

LocalMatrix: TypeAlias = DenseMatrix | SparseMatrix  # whose cells are in this process


def complete_matrix(data: Data) -> LocalMatrix:
    """Of data that have every cell, less the columns' means if they are centred."""
    return data.laid_out(_complete, True)


def given_matrix(data: Data) -> LocalMatrix:
    """The same, in the storage that the user chose."""
    return data.laid_out(_complete, data.suited is data.A)


def filled_matrix(data: Data) -> LocalMatrix:
    """Of ``data.filled``, before any centring."""
    return data.laid_out(_filled)


def _complete(data: Data, is_suited: bool) -> LocalMatrix:
    matrix = _matrix(data.suited if is_suited else data.A, data.A, data.moments)
    return matrix.minus(matrix.means) if data.centred else matrix


def _filled(data: Data) -> LocalMatrix:
    assert data.filled is not None
    return _matrix(storage.suited(data.filled.A), data.filled.A, None)


def _matrix(A: Array | Sparse, given: Array | Sparse, moments: Moments | None) -> LocalMatrix:
    if isinstance(A, np.ndarray):
        return DenseMatrix(A, moments)
    return SparseMatrix(A, moments, given if isinstance(given, np.ndarray) else None)
