"""What a checkpoint remembers of its data. Files hold these values, so they must not change."""

import hashlib

import numpy as np

from sapalm_lib.utils.arrays import Array, Sparse

_PIECE = 2**15  # cells that are hashed at once


def digest(data: object) -> str:
    """A hash of an array or of tuples of them, whatever their order in memory."""
    total = hashlib.sha256()
    if isinstance(data, tuple):
        total.update("".join(map(digest, data)).encode())
    elif data is not None:
        array = np.ascontiguousarray(data)
        total.update(f"{array.shape} {array.dtype}".encode())
        total.update(array.reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def checksum(A: Array | Sparse, first: int = 0) -> int:
    """A hash of a matrix whose rows begin at first: a sum over its cells' bits, mod 2^64.

    So ranks can add up those of their shares. A cell of +0 adds nothing, stored or not.
    """
    total = 0
    if isinstance(A, np.ndarray):
        rows = np.arange(len(A))[:, None] + first
        columns = np.arange(A.shape[1])
        step = _PIECE // A.shape[1] + 1
        for i in range(0, len(A), step):
            total += _sum_of_cells(A[i : i + step], rows[i : i + step], columns)
    else:
        coo = A.tocoo(copy=False)
        for i in range(0, A.nnz, _PIECE):
            piece = slice(i, i + _PIECE)
            rows = coo.row[piece] + np.int64(first)
            total += _sum_of_cells(coo.data[piece], rows, coo.col[piece])
    return total % 2**64


def _sum_of_cells(values: Array, rows: Array, columns: Array) -> int:
    bits = values.view(f"u{values.itemsize}").astype(np.uint64, copy=False)
    for places in rows, columns:
        odd = _mixed(places.astype(np.uint64) + np.uint64(7)) * 2 + 1
        bits = _mixed(bits) * odd
    return int(bits.sum())


def _mixed(bits: Array) -> Array:
    bits = (bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(bits ^ (bits >> 29))
