"""Which rows of A belong to a rank, and reading those alone."""

import os
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from sapalm_lib.files import arrays
from sapalm_lib.files.source import Source
from sapalm_lib.inputs.sparse_matrix import CELL_COST, undamaged
from sapalm_lib.utils import checks
from sapalm_lib.utils.atomic_files import npy_header

_MOST_BLOCKS = 4  # in a share
_LEAST_ROWS = 500  # of a dense block
_LEAST_WORK = 1e8  # a thread's multiply-adds that pay for an exchange; twice that between hosts


def load(A: Any, rows: int | None, index: int, count: int) -> tuple[int, Any]:
    """The first row of this rank's share, and the share."""
    if isinstance(A, str | os.PathLike):
        source = Source(checks.path("A", A))
        if (kind := source.kind()) == "npz":
            return _from_csr(source, index, count)
        if kind != "npy":
            raise source.error("a rank can read its rows only from .npy or a CSR .npz. Convert it.")
        A = arrays.read_npy(source, mmap=True)
    if not callable(A):
        if len(getattr(A, "shape", ())) != 2:
            raise TypeError("A must be a file's path, a matrix, or a function (start, stop).")
        start, stop = _span(np.arange(A.shape[0] + 1), index, count)
        return start, (A.tocsr() if scipy.sparse.issparse(A) else A)[start:stop]
    if rows is None:
        raise TypeError("A function for A needs the number of rows. Pass rows.")
    start, stop = _span(np.arange(checks.integer("rows", rows, 1) + 1), index, count)
    share = A(start, stop)
    shape: Any = getattr(share, "shape", ())
    if len(shape) != 2 or shape[0] != stop - start:
        raise ValueError(
            f"A({start}, {stop}) must give a matrix of {stop - start} rows, not "
            f"{type(share).__name__} {shape}. Return rows start to stop - 1."
        )
    return start, share


def most_blocks(share: Any, rank: int, threads: int, on_one_host: bool) -> int:
    """More blocks make fresher reads, but each costs an exchange as large as Y."""
    rows, columns = share.shape
    cost = CELL_COST * share.nnz if scipy.sparse.issparse(share) else rows * columns
    least = max(_LEAST_ROWS * columns, _LEAST_WORK * (1 if on_one_host else 2) * threads / rank)
    return int(max(min(cost // least, rows, _MOST_BLOCKS), 1))


def cut(share: Any, count: int) -> list[tuple[int, Any]]:
    """Blocks of rows, each after its first row's place in the share."""
    if count == 1:
        return [(0, share)]
    sparse, load = scipy.sparse.issparse(share), np.arange(share.shape[0] + 1)
    share = undamaged(share).tocsr() if sparse else share
    spans = [_span(load + share.indptr if sparse else load, k, count) for k in range(count)]
    return [(start, getattr(share, "iloc", share)[start:stop]) for start, stop in spans]


def _span(load: Any, index: int, count: int) -> tuple[int, int]:
    """Equal parts of a cumulative load, with at least a row in each."""
    if (rows := len(load) - 1) < count:
        raise ValueError(f"A has {rows} rows for {count} ranks. Use fewer ranks.")
    cuts = np.searchsorted(load, np.linspace(0, load[-1], count + 1)) - np.arange(count + 1)
    cuts = np.minimum(np.maximum.accumulate(cuts), rows - count) + np.arange(count + 1)
    return int(cuts[index]), int(cuts[index + 1])


def _from_csr(source: Source, index: int, count: int) -> tuple[int, Any]:
    with source.opened() as file, zipfile.ZipFile(file) as archive:

        def part(name: str, start: int = 0, stop: int | None = None) -> Any:
            with archive.open(f"{name}.npy") as member:
                shape, dtype = npy_header(member)
                size = ((int(np.prod(shape)) if stop is None else stop) - start) * dtype.itemsize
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
