"""Binary files: NumPy's, SciPy's, MATLAB's and Parquet. Sizes are checked before reading."""

import io
import math
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files.source import Source
from sapalm_lib.inputs.sparse_matrix import undamaged
from sapalm_lib.utils.atomic_files import npy_header

# SciPy's reader can crash on a damaged file, so it gets a process of its own.
_CONVERT_MAT = """
import sys, numpy, scipy.io, scipy.sparse
path, name, out = sys.argv[1:]
A = scipy.io.loadmat(path, variable_names=[name])[name]
if scipy.sparse.issparse(A):
    scipy.sparse.save_npz(out, A, compressed=False)
else:
    numpy.savez(out, A)
"""


def read_npy(source: Source, mmap: bool = False) -> Any:
    """One array."""
    with source.opened() as file:
        if mmap and not isinstance(file, io.BufferedReader):
            raise source.error("it is compressed, so mmap=True cannot map it. Unpack it first.")
        _check(source, *npy_header(file), mapped=mmap)
        file.seek(0)
        if mmap:
            return np.load(source.path, mmap_mode="r", allow_pickle=False)
        return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(source: Source) -> Any:
    """A sparse matrix from ``scipy.sparse.save_npz``, or one of the arrays from ``np.savez``."""
    with source.opened() as file, zipfile.ZipFile(file) as archive:
        headers = {name[:-4]: npy_header(archive.open(name)) for name in archive.namelist()}
        if {"format", "shape", "data"} <= set(headers):
            for shape, dtype in headers.values():
                source.require(math.prod(shape) * dtype.itemsize, "the matrix in it")
            file.seek(0)
            return _checked_sparse(source, scipy.sparse.load_npz(file))
        likely = [k for k, (shape, dtype) in headers.items() if _is_matrix(shape, dtype.kind)]
        name = source.chosen("array", list(headers), likely or list(headers))
        _check(source, *headers[name])
        return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)


def read_mat(source: Source) -> Any:
    """One variable of a MATLAB file."""
    from scipy.io import whosmat

    with source.opened() as file, tempfile.TemporaryDirectory() as folder:
        plain, out = Path(folder) / "plain.mat", Path(folder) / "matrix.npz"
        with plain.open("wb") as copy:
            shutil.copyfileobj(file, copy)
        found = {name: (shape, kind) for name, shape, kind in whosmat(plain)}
        kinds = {k: "O" if c in ("cell", "struct", "char") else "f" for k, (_, c) in found.items()}
        likely = [name for name, (shape, _) in found.items() if _is_matrix(shape, kinds[name])]
        shape, kind = found[name := source.chosen("variable", list(found), likely or list(found))]
        if kinds[name] == "O":
            raise source.error(f"{name!r} is a {kind} array. Save the matrix as a plain variable.")
        _check(source, shape, np.dtype(float), mapped=kind == "sparse")
        command = [sys.executable, "-P", "-c", _CONVERT_MAT, str(plain), name, str(out)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(done.stderr.strip().rpartition("\n")[2] or "SciPy's reader crashed")
        return read_npz(Source(out.replace(out.with_name(source.path.name))))  # for its messages


def read_parquet(source: Source) -> pd.DataFrame:
    """A table, with the types that it was saved with."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Reading Parquet needs pyarrow. Run `pip install pyarrow`.") from None
    with source.opened() as file:
        table = pyarrow.parquet.ParquetFile(file)
        rows, columns = table.metadata.num_rows, table.metadata.num_columns
        source.require(16 * rows * columns, f"its table of {rows:,} x {columns:,}")
        frame: pd.DataFrame = table.read(use_pandas_metadata=True).to_pandas()
    return frame


def _is_matrix(shape: tuple[int, ...], kind: str) -> bool:
    return kind in "biufc" and sum(size > 1 for size in shape) >= 2


def _check(source: Source, shape: tuple[int, ...], dtype: np.dtype, mapped: bool = False) -> None:
    if dtype.hasobject:
        raise source.error(
            "it holds Python objects, and unpickling them could run any code. Save plain numbers."
        )
    if dtype.kind not in "biuf":
        what = "complex numbers" if dtype.kind == "c" else dtype
        raise source.error(f"it holds {what}, and a matrix needs real numbers. Convert it.")
    if len(shape) < 2 or 0 in shape:
        raise source.error(f"its array has shape {shape}, and a matrix needs rows and columns.")
    if not mapped:
        what = f"its array of {' x '.join(f'{size:,}' for size in shape)}"
        remedy = "Check the file, or pass mmap=True if it is a plain .npy."
        source.require(math.prod(shape) * dtype.itemsize, what, remedy)


def _checked_sparse(source: Source, A: Any) -> Any:
    _check(source, A.shape, A.dtype, mapped=True)
    source.require(8 * sum(A.shape), f"its matrix of {A.shape[0]:,} x {A.shape[1]:,}")
    if A.format == "bsr":
        A.check_format()
    return undamaged(A, "the matrix").tocsr()
