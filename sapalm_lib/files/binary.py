"""Binary files: NumPy's, SciPy's, MATLAB's and Parquet. Sizes are checked before reading."""

import io
import math
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files.source import Source, optional_module
from sapalm_lib.inputs.conversion import undamaged
from sapalm_lib.utils.arrays import Array, Sparse, npy_header

# SciPy's reader can crash on a damaged file, so it gets a process of its own.
_CONVERT_MAT = """
import sys, numpy, scipy.io, scipy.sparse
path, name, out = sys.argv[1:]
A = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
if scipy.sparse.issparse(A):
    scipy.sparse.save_npz(out, A, compressed=False)
else:
    numpy.savez(out, A)
"""


class _Variable(NamedTuple):
    """What a MATLAB file says of a variable before it is read."""

    shape: tuple[int, ...]
    matlab_class: str

    def holds_numbers(self) -> bool:
        return self.matlab_class not in ("cell", "struct", "char")


def read_npy(source: Source, mmap: bool = False) -> Array:
    """One array."""
    array: Array
    with source.opened() as file:
        if mmap and not isinstance(file, io.BufferedReader):
            raise source.error("it is compressed, so mmap=True cannot map it. Unpack it first.")
        shape, dtype = npy_header(file)
        check_matrix(source, shape, dtype)
        file.seek(0)
        if mmap:
            array = np.load(source.path, mmap_mode="r", allow_pickle=False)
        else:
            _check_memory(source, shape, dtype)
            array = np.lib.format.read_array(file, allow_pickle=False)
    return array


def read_npz(source: Source) -> Array | Sparse:
    """A sparse matrix from ``scipy.sparse.save_npz``, or one of the arrays from ``np.savez``."""
    with source.opened() as file, zipfile.ZipFile(file) as archive:
        headers = {
            member.removesuffix(".npy"): npy_header(archive.open(member))
            for member in archive.namelist()
        }
        is_sparse = {"format", "shape", "data"} <= set(headers)
        if is_sparse:
            for shape, dtype in headers.values():
                source.require(math.prod(shape) * dtype.itemsize, "the matrix in it")
            file.seek(0)
            return checked_sparse(source, scipy.sparse.load_npz(file))

        matrices = [
            name
            for name, (shape, dtype) in headers.items()
            if dtype.kind in "biufc" and _has_two_axes(shape)
        ]
        name = source.chosen("array", list(headers), matrices or list(headers))
        shape, dtype = headers[name]
        check_matrix(source, shape, dtype)
        _check_memory(source, shape, dtype)
        return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)


def read_mat(source: Source) -> Array | Sparse:
    """One variable of a MATLAB file."""
    with source.unpacked() as unpacked, tempfile.TemporaryDirectory() as folder:
        name = _chosen_variable(source, unpacked)
        converted = Path(folder) / "matrix.npz"
        _convert_mat(unpacked, name, converted)
        # Under the name of the user's file, so that any message names that.
        renamed = converted.replace(converted.with_name(source.path.name))
        return read_npz(Source(renamed))


def _chosen_variable(source: Source, unpacked: Path) -> str:
    """The name of the variable to read, once its type and its size have been checked."""
    from scipy.io import whosmat

    listing = whosmat(str(unpacked), appendmat=False)
    variables = {name: _Variable(shape, kind) for name, shape, kind in listing}
    matrices = [
        name
        for name, variable in variables.items()
        if variable.holds_numbers() and _has_two_axes(variable.shape)
    ]
    name = source.chosen("variable", list(variables), matrices or list(variables))
    variable = variables[name]
    if not variable.holds_numbers():
        raise source.error(
            f"{name!r} is a {variable.matlab_class} array. Save the matrix as a plain variable."
        )
    check_matrix(source, variable.shape, np.dtype(float))
    if variable.matlab_class != "sparse":
        _check_memory(source, variable.shape, np.dtype(float))
    return name


def _convert_mat(mat: Path, name: str, npz: Path) -> None:
    command = [sys.executable, "-P", "-c", _CONVERT_MAT, str(mat), name, str(npz)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        last_line = done.stderr.strip().split("\n")[-1]
        raise OSError(last_line or "SciPy's reader crashed")


def read_parquet(source: Source) -> pd.DataFrame:
    """A table, with the types that it was saved with."""
    parquet = optional_module("pyarrow.parquet", "Parquet")
    with source.opened() as file:
        table = parquet.ParquetFile(file)
        rows = table.metadata.num_rows
        columns = table.metadata.num_columns
        source.require(16 * rows * columns, f"its table of {rows:,} x {columns:,}")
        frame: pd.DataFrame = table.read(use_pandas_metadata=True).to_pandas()
    return frame


def _has_two_axes(shape: tuple[int, ...]) -> bool:
    """Whether it is more than a vector. MATLAB gives even a number the shape (1, 1)."""
    return sum(size > 1 for size in shape) >= 2


def check_matrix(source: Source, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that is no matrix of real numbers."""
    if dtype.hasobject:
        raise source.error(
            "it holds Python objects, and unpickling them could run any code. Save plain numbers."
        )
    if dtype.kind not in "biuf":
        what = "complex numbers" if dtype.kind == "c" else dtype
        raise source.error(f"it holds {what}, and a matrix needs real numbers. Convert it.")
    if len(shape) < 2 or 0 in shape:
        raise source.error(f"its array has shape {shape}, and a matrix needs rows and columns.")


def _check_memory(source: Source, shape: tuple[int, ...], dtype: np.dtype) -> None:
    sizes = " x ".join(f"{size:,}" for size in shape)
    remedy = "Check the file, or pass mmap=True if it is a plain .npy."
    source.require(math.prod(shape) * dtype.itemsize, f"its array of {sizes}", remedy)


def checked_sparse(source: Source, A: Sparse) -> Sparse:
    """As a CSR array of floats that has each cell once. Repeated ones add up, with a warning."""
    check_matrix(source, A.shape, A.dtype)
    source.require(8 * sum(A.shape), f"its matrix of {A.shape[0]:,} x {A.shape[1]:,}")
    if A.format == "bsr":
        A.check_format()
    A = undamaged(A, "the matrix")
    entries = A.nnz
    A = A.tocsr()
    A.sum_duplicates()
    if A.nnz < entries:
        source.warn(f"{entries - A.nnz} entries repeat a cell, and were added up.")
    return A
