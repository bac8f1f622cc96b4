"""From the types that users have to floats: a NumPy array, or a SciPy sparse array."""

import numbers
import sys
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import ArrayLike

from sapalm_lib.results.labels import Labels
from sapalm_lib.utils import checks, memory
from sapalm_lib.utils.arrays import Array, Sparse

UserMatrix: TypeAlias = ArrayLike | pd.DataFrame | Sparse


class NotNumbers(TypeError, ValueError):
    """A column that holds something else. NumPy raises either of these for one."""


def _is_instance(A: object, module: str, name: str) -> bool:
    """Without importing the module: whoever has such an object has done that."""
    return isinstance(A, getattr(sys.modules.get(module), name, ()))


def familiar(A: Any) -> Any:
    """A polars frame or an Arrow table as a pandas frame. Anything else stays as it is."""
    if _is_instance(A, "polars", "LazyFrame"):
        raise TypeError("A polars LazyFrame holds no cells yet. Pass its collect().")
    if _is_instance(A, "pyarrow", "Table"):
        return A.to_pandas(types_mapper=pd.ArrowDtype)
    if not _is_instance(A, "polars", "DataFrame"):
        return A
    if all(dtype.is_float() for dtype in A.dtypes):  # which needs no pyarrow
        return pd.DataFrame(A.to_numpy(), columns=A.columns, copy=False)
    return A.to_pandas(use_pyarrow_extension_array=True)


def with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas takes NaN in an Arrow or a masked column for a value, and cannot read string views."""
    frame = frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        if str(dtype) == "string_view[pyarrow]":
            text = sys.modules["pyarrow"].array(frame.iloc[:, j]).cast("large_string")
            frame.isetitem(j, pd.arrays.ArrowExtensionArray(text))
        elif dtype.kind == "f" and hasattr(dtype, "numpy_dtype"):
            cells = frame.iloc[:, j].array.copy()
            cells[np.isnan(cells.to_numpy(float, na_value=np.nan))] = None
            frame.isetitem(j, cells)
    return frame


def like(given: Any, frame: pd.DataFrame) -> Any:
    """The frame as the kind of table that was given, or else as an array."""
    if isinstance(given, pd.DataFrame):
        return frame
    if _is_instance(given, "pyarrow", "Table"):
        of_index = (given.schema.pandas_metadata or {}).get("index_columns", [])
        places = [j for j, name in enumerate(given.column_names) if name not in of_index]
        for j, (_, cells) in zip(places, frame.items(), strict=True):
            column = sys.modules["pyarrow"].array(cells).cast(given.field(j).type)
            given = given.set_column(j, given.field(j), column)
        return given
    if _is_instance(given, "polars", "DataFrame"):
        polars = sys.modules["polars"]
        kinds = {name: kind for name, kind in given.schema.items() if kind != polars.Null}
        return polars.from_pandas(frame).cast(kinds)
    return frame.to_numpy(copy=True)


def with_labels(A: Any, name: str) -> tuple[UserMatrix, object]:
    """The cells, and the names of the rows and of the columns if it has any."""
    A = familiar(A)
    if isinstance(A, pd.DataFrame):
        return A, A.axes
    if not _is_instance(A, "anndata", "AnnData"):
        return A, None
    cells = A.to_memory().X if A.isbacked else A.X
    if cells is None:
        raise ValueError(
            f"{name} is an AnnData without X. Set its X to one of its layers, {list(A.layers)}."
        )
    return cells, (A.obs_names, A.var_names)


def check_shape(shape: tuple[int, ...], name: str) -> None:
    """Refuse what is not a matrix with cells."""
    if len(shape) != 2:
        raise ValueError(f"{name} must have 2 dimensions, not shape {shape}. Reshape it.")
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one cell.")


def float_type(frame: pd.DataFrame) -> type[np.floating[Any]]:
    """float32 if every column is that, however it is stored; otherwise float64."""
    stored = (getattr(dtype, "subtype", dtype) for dtype in set(frame.dtypes))
    is_single = all(getattr(dtype, "numpy_dtype", dtype) == np.dtype("f4") for dtype in stored)
    return np.float32 if is_single else np.float64


def as_array(A: UserMatrix, name: str) -> Array:
    """Floats, with NaN for every kind of missing cell."""
    if isinstance(A, pd.DataFrame):
        return _from_frame(A, name)
    if isinstance(A, np.ma.MaskedArray) and np.ma.is_masked(A):
        return np.where(A.mask, np.nan, checks.real_array(name, A))
    if isinstance(A, np.ndarray) and A.dtype == object:
        is_missing = np.frompyfunc(lambda cell: cell is pd.NA, 1, 1)
        A = np.where(is_missing(A), np.nan, A)
    return checks.real_array(name, A)


def _from_frame(frame: pd.DataFrame, name: str) -> Array:
    frame = frame.infer_objects()
    others = {}
    for j, (label, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind in "biuf":
            continue
        column = frame.iloc[:, j]
        holds_objects = dtype == np.dtype(object) or isinstance(dtype, pd.ArrowDtype)
        are_real = (isinstance(cell, numbers.Real | Decimal) for cell in column.dropna())
        if holds_objects and all(are_real):
            frame.isetitem(j, column.astype(object).to_numpy(float, na_value=np.nan))
        else:
            others[label] = dtype
    if others:
        (label, dtype), *rest = others.items()
        likewise = f" So must {[label for label, _ in rest]!s:.500}." if rest else ""
        raise NotNumbers(
            f"Column {label!r} of {name} must hold real numbers, not {dtype}.{likewise} Convert "
            f"such columns, or drop them with {name}.select_dtypes('number')."
        )
    return frame.to_numpy(float_type(frame))


def fill_values(frame: pd.DataFrame) -> set[float | None]:
    """What its sparse columns leave out, with None for missing. Empty unless all are sparse."""
    kinds = set(frame.dtypes)
    if not frame.size or not all(isinstance(kind, pd.SparseDtype) for kind in kinds):
        return set()
    return {None if pd.isna(kind.fill_value) else kind.fill_value for kind in kinds}


def from_sparse_columns(frame: pd.DataFrame, name: str) -> Sparse:
    """The cells that its sparse columns store."""
    columns: list[Any] = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.indices for column in columns])
    ends = np.cumsum([0, *(column.npoints for column in columns)])
    stored = scipy.sparse.csc_array((checks.real_array(name, values), rows, ends), frame.shape)
    return undamaged(stored, name)


def undamaged(A: Sparse, name: str = "A") -> Sparse:
    """CSR, CSC or COO of floats, with valid indices. It shares what it can with A."""
    check_shape(A.shape, name)
    if max(A.shape) >= 2**31:
        raise ValueError(
            f"{name} has shape {A.shape}, and each side must be below 2**31. Split it."
        )
    what = f"Indexing {name}'s {A.shape[0]:,} x {A.shape[1]:,} cells"
    memory.require(64 * sum(A.shape), what, "Drop its empty rows and columns.")
    A = A if A.format in ("csr", "csc", "coo") else A.tocoo()
    values = checks.real_array(name, A.data)
    try:  # SciPy's own loops trust the indices, so they are checked first
        if A.format == "coo":
            return scipy.sparse.coo_array((values, (A.row, A.col)), A.shape)
        kind = scipy.sparse.csr_array if A.format == "csr" else scipy.sparse.csc_array
        A = kind((values, A.indices, A.indptr), A.shape)
        A.check_format()
        if (np.diff(A.indptr) < 0).any():  # which SciPy overlooks if nothing is stored
            raise ValueError("indptr must not decrease")
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix: {error}. Build it again.") from None
    return A


def canonical(A: Sparse) -> Sparse:
    """What ``undamaged`` gave, as CSR or CSC with sorted indices and repeated cells added up."""
    A = A.tocsr() if A.format == "coo" else A
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    A.indptr = A.indptr.copy()  # the kernels' bounds stay valid whatever happens to the original
    if A.nnz < 2**31:
        A.indptr = A.indptr.astype(np.int32, copy=False)
        A.indices = A.indices.astype(np.int32, copy=False)
    return A


def checked_labels(labels: object, shape: tuple[int, ...]) -> Labels:
    """An Index for the rows and one for the columns. A side without names gets its positions."""
    if not isinstance(labels, tuple | list) or len(labels) != 2:
        raise TypeError("labels must be a pair: the names of the rows, and those of the columns.")
    rows, columns = (_as_index(names, size) for names, size in zip(labels, shape, strict=True))
    counts = len(rows), len(columns)
    if counts != shape:
        raise ValueError(f"labels has {counts} names for A's shape {shape}. Give one for each.")
    return rows, columns


def _as_index(names: Any, size: int) -> pd.Index:
    if names is None:
        return pd.RangeIndex(size)
    return names if isinstance(names, pd.Index) else pd.Index(names)
