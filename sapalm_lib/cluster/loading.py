"""Which rows of A belong to a rank, and reading those alone."""

import os
import zipfile
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files.binary import read_npy
from sapalm_lib.files.source import Source
from sapalm_lib.inputs.conversion import undamaged
from sapalm_lib.tuned.factors.sparse_matrix import CELL_COST
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array, Sparse, npy_header

Rows: TypeAlias = Array | pd.DataFrame | Sparse  # not yet checked
RowSource: TypeAlias = str | os.PathLike[str] | Callable[[int, int], Rows] | Rows

_MOST_BLOCKS = 4  # in a share
_LEAST_ROWS = 500  # of a dense block
_LEAST_WORK = 1e8  # a thread's multiply-adds that pay for an exchange; twice that between hosts


def load(A: RowSource, rows: int | None, index: int, count: int) -> tuple[int, Rows]:
    """The first row of this rank's share, and the share."""
    if isinstance(A, str | os.PathLike):
        source = Source(checks.path("A", A))
        kind = source.kind()
        if kind == "npz":
            return _from_csr(source, index, count)
        if kind != "npy":
            raise source.error("a rank can read its rows only from .npy or a CSR .npz. Convert it.")
        return _from_matrix(read_npy(source, mmap=True), index, count)
    if callable(A):
        return _from_function(A, rows, index, count)
    return _from_matrix(A, index, count)


def _from_matrix(A: Rows, index: int, count: int) -> tuple[int, Rows]:
    if len(getattr(A, "shape", ())) != 2:
        raise TypeError("A must be a file's path, a matrix, or a function (start, stop).")
    start, stop = _span(np.arange(A.shape[0] + 1), index, count)
    return start, _rows_of(_by_rows(A), start, stop)


def _from_function(
    A: Callable[[int, int], Rows], rows: int | None, index: int, count: int
) -> tuple[int, Rows]:
    if rows is None:
        raise TypeError("A function for A needs the number of rows. Pass rows.")
    start, stop = _span(np.arange(checks.integer("rows", rows, 1) + 1), index, count)
    share = A(start, stop)
    shape: tuple[int, ...] = getattr(share, "shape", ())
    if len(shape) != 2 or shape[0] != stop - start:
        raise ValueError(
            f"A({start}, {stop}) must give a matrix of {stop - start} rows, not "
            f"{type(share).__name__} {shape}. Return rows start to stop - 1."
        )
    return start, share


def most_blocks(share: Rows, rank: int, threads: int, on_one_host: bool) -> int:
    """More blocks make fresher reads, but each costs an exchange as large as Y."""
    rows, columns = share.shape
    cost = CELL_COST * cast(Sparse, share).nnz if scipy.sparse.issparse(share) else rows * columns
    exchange = _LEAST_WORK if on_one_host else 2 * _LEAST_WORK
    least = max(_LEAST_ROWS * columns, exchange * threads / rank)
    return int(max(min(cost // least, rows, _MOST_BLOCKS), 1))


def cut(share: Rows, count: int) -> list[tuple[int, Rows]]:
    """Blocks of rows, each after its first row's place in the share."""
    if count == 1:
        return [(0, share)]
    share = _by_rows(share)
    load = np.arange(share.shape[0] + 1)
    if scipy.sparse.issparse(share):
        load += cast(Sparse, share).indptr
    spans = [_span(load, k, count) for k in range(count)]
    return [(start, _rows_of(share, start, stop)) for start, stop in spans]


def _by_rows(A: Rows) -> Rows:
    return undamaged(A).tocsr() if scipy.sparse.issparse(A) else A


def _rows_of(A: Rows, start: int, stop: int) -> Rows:
    return A.iloc[start:stop] if isinstance(A, pd.DataFrame) else A[start:stop]


def _span(load: Array, index: int, count: int) -> tuple[int, int]:
    """Equal parts of a cumulative load, with at least a row in each."""
    rows = len(load) - 1
    if rows < count:
        raise ValueError(f"A has {rows} rows for {count} ranks. Use fewer ranks.")
    cuts = np.searchsorted(load, np.linspace(0, load[-1], count + 1)) - np.arange(count + 1)
    cuts = np.minimum(np.maximum.accumulate(cuts), rows - count) + np.arange(count + 1)
    return int(cuts[index]), int(cuts[index + 1])


def _from_csr(source: Source, index: int, count: int) -> tuple[int, Sparse]:
    with source.opened() as file, zipfile.ZipFile(file) as archive:

        def part(name: str, start: int = 0, stop: int | None = None) -> Array:
            with archive.open(f"{name}.npy") as member:
                shape, dtype = npy_header(member)
                end = int(np.prod(shape)) if stop is None else stop
                size = (end - start) * dtype.itemsize
                source.require(size, "this rank's share", "Use more ranks.")
                member.seek(start * dtype.itemsize, os.SEEK_CUR)
                return np.frombuffer(member.read(size), dtype)

        if "format.npy" not in archive.namelist() or part("format").astype(str)[0] != "csr":
            raise source.error("it is no CSR matrix. Use scipy.sparse.save_npz(path, A.tocsr()).")
        indptr = part("indptr").astype(np.int64)
        if len(indptr) <= count:
            raise source.error(f"it has {len(indptr) - 1} rows for {count} ranks. Use fewer ranks.")
        start, stop = _span(indptr + np.arange(len(indptr)), index, count)
        first, last = indptr[[start, stop]].tolist()
        cells = part("data", first, last), part("indices", first, last)
        shape = stop - start, int(part("shape")[1])
        return start, scipy.sparse.csr_array((*cells, indptr[start : stop + 1] - first), shape)
