"""``read_matrix``: the reader for each kind of file, and the labels of a table."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import ArrayLike

from sapalm_lib.files import binary, cell_text, matrix_market, records
from sapalm_lib.files.source import Kind, Labelled, Marks, Source, listed
from sapalm_lib.files.text_table import Table, as_labels, sentinels
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array, Sparse

# The names of a column of ids: id, user_id, userId, index, pandas' Unnamed: 0, or none at all.
_ID = re.compile(r"(?i:(.*[ _.])?id|index|unnamed: 0)|.*[a-z]I[dD]|")


class Flattened(UserWarning):
    """A stack of arrays, such as images, was made a matrix."""

    def __init__(self, source: Source, shape: tuple[int, ...]) -> None:
        super().__init__(
            f"{source.path.name}: it has shape {shape}. Each of the {shape[0]} became a row."
        )
        self.shape = shape


def read_matrix(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    labels: bool | str | None = None,
    missing: Marks = None,
    text: str | int | Iterable[str | int] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    key: str | None = None,
    mmap: bool = False,
    return_labels: bool = False,
) -> Any:
    """Read a matrix or a table. Whatever is left as None is found out from the file.

    Parameters
    ----------
    path
        CSV, TSV, a whitespace table, xlsx or Parquet, which give a DataFrame; .npy, .npz or
        .mat, which give an array; or Matrix Market, SciPy's .npz or a 10x folder, which give a
        sparse array. A file may be compressed with gzip, bzip2 or xz.
    header : bool, optional
        Whether the first row names the columns.
    labels : bool or column name, optional
        Whether the first column names the rows, or which column does.
    missing : number, text or a list of them, optional
        More marks of a missing cell, beside an empty one, NA, n/a, NaN and null.
    text : column name or a list of them, optional
        Columns that hold words even where they look like numbers.
    sep, decimal, encoding : str, optional
        What separates cells (" " for any white space), "." or ",", and the code page.
    skip : int, optional
        Lines to leave out at the top.
    key : str, optional
        The sheet, array or variable, if the file has several.
    mmap : bool
        Map a .npy file read-only, in place of loading it.
    return_labels : bool
        Return (matrix, row labels, column labels). That gives a 10x folder's names too.
    """
    source = Source(checks.path("path", path), header, missing, sep, decimal, encoding, skip, key)
    if not isinstance(labels, str | None):
        labels = checks.flag("labels", labels)
    checks.flag("return_labels", return_labels)
    kind: Kind | Literal["10x"] = "10x" if source.path.is_dir() else source.kind()
    checks.flag("mmap", mmap)
    if mmap and (kind != "npy" or missing is not None):
        raise source.error("mmap=True is for .npy files, without missing. Leave one of them out.")

    if kind == "10x":
        A, rows, columns = matrix_market.read_10x(source)
    else:
        A = _read_file(source, kind, labels, listed(text), mmap)
        if not isinstance(A, pd.DataFrame) and A.ndim > 2:
            warnings.warn(Flattened(source, A.shape), stacklevel=2)
            A = A.reshape(len(A), -1)
        rows, columns = A.axes if isinstance(A, pd.DataFrame) else map(pd.RangeIndex, A.shape)
    if not isinstance(A, pd.DataFrame) and missing is not None:
        A = _with_holes(source, A)
    return Labelled(A, rows, columns) if return_labels else A


def _read_file(
    source: Source, kind: Kind, labels: bool | str | None, text: list[object], mmap: bool
) -> pd.DataFrame | Array | Sparse:
    if kind == "npy":
        return binary.read_npy(source, mmap)
    if kind == "npz":
        return binary.read_npz(source)
    if kind == "mat":
        return binary.read_mat(source)
    if kind == "parquet":
        return _from_parquet(source, labels)
    if kind == "xlsx":
        with records.opened(source, kind) as (found, sep):
            table = Table(source, found, sep)
    else:
        with source.text() as lines:
            is_market = matrix_market.BANNER.match(lines.read(200))
            lines.seek(0)
            if is_market:
                return matrix_market.read(source, lines)
            if ".mtx" in source.path.suffixes:
                raise source.error("it must start with a %%MatrixMarket banner. Add one.")
            found, sep = records.from_text(source, lines)
            table = Table(source, found, sep)
    return _from_table(table, labels, {table.position("text", name) for name in text})


def _from_table(table: Table, labels: bool | str | None, text: set[int]) -> pd.DataFrame:
    columns = list(range(table.width))
    used = [j for j in columns if any(table.head.columns[j]) or table.name(j)] or [0]
    label_column = table.position("labels", labels) if isinstance(labels, str) else used[0]
    other_columns = [j for j in columns if j != label_column]
    may_guess = labels is None and len(used) > 1 and label_column not in text

    index = None
    if labels:
        table.read(raw=[label_column], typed=other_columns, text=text)
        index = _row_labels(table, label_column, required=True)
    elif may_guess and _starts_like_labels(table, label_column):
        # Only the whole column can tell, so it is read both ways.
        table.read(raw=[label_column], typed=columns, text=text)
        index = _row_labels(table, label_column, required=False)
    else:
        table.read(raw=[], typed=columns, text=text)

    if index is None:
        return _named_frame(table, columns, used, None)
    return _named_frame(table, other_columns, used, index).set_axis(index)


def _starts_like_labels(table: Table, j: int) -> bool:
    """Whether a column is named like ids, or starts with words or with numbers such as 007."""
    names = table.head.names
    cells = table.head.columns[j]
    named_like_ids = names is not None and bool(_ID.fullmatch(names[j]))
    padded = all(map(str.isdecimal, cells)) and any(re.match(r"0\d", cell) for cell in cells)
    return named_like_ids or padded or _starts_with_words(table, j)


def _starts_with_words(table: Table, j: int) -> bool:
    return not cell_text.holds_numbers(Counter(table.head.columns[j]))


def _row_labels(table: Table, j: int, required: bool) -> pd.Index | None:
    """A column as labels. Unless they are required, None if its cells turn out to be data."""
    codes, cells = table.raw(j)
    distinct = len(cells) == len(codes) and "" not in cells
    unnamed = table.name(j) == ""
    # Names can repeat, as those of genes do. Categories repeat far more.
    mostly_distinct_words = _starts_with_words(table, j) and len(cells) > 0.75 * len(codes)
    if required or distinct or unnamed or mostly_distinct_words:
        return as_labels(cells)[codes].rename(table.name(j) or None)
    return None


def _named_frame(
    table: Table, columns: list[int], used: list[int], row_labels: pd.Index | None
) -> pd.DataFrame:
    """These columns under their names, less any empty ones on either side of the used ones."""
    frame = table.frame(columns, row_labels)
    # Separators before and after the cells make columns with no name and no cell.
    kept = [k for k, j in enumerate(columns) if used[0] <= j <= used[-1] or frame[k].notna().any()]
    if not kept:
        raise table.source.error("it has labels and no other column. Pass labels=False, or sep.")
    if len(kept) < len(columns):
        frame = frame[kept]
    if table.head.names:
        frame.columns = as_labels(table.head.names[columns[k]] for k in kept)
    else:
        frame.columns = pd.RangeIndex(len(kept))
    return frame


def _from_parquet(source: Source, labels: bool | str | None) -> pd.DataFrame:
    frame = binary.read_parquet(source)
    if frame.empty:
        raise source.error("its table is empty. Check that it is the right file.")
    first = frame.iloc[:, 0]
    if labels is None and isinstance(frame.index, pd.RangeIndex) and frame.shape[1] > 1:
        like_labels = pd.api.types.is_string_dtype(first) or bool(_ID.fullmatch(str(first.name)))
        labels = like_labels and first.is_unique and not first.hasnans
    if isinstance(labels, str) and labels not in frame:
        raise source.error(f"labels names {labels!r}, which is not in {list(frame)}.")
    if labels:
        frame = frame.set_index(first.name if labels is True else labels)
    marks = [*listed(source.missing), *sentinels(source)]
    return frame.mask(frame.isin(marks)) if marks else frame


def _with_holes(source: Source, A: Array | Sparse) -> Array | Sparse:
    """With NaN for each cell that ``missing`` marks."""
    if not scipy.sparse.issparse(A):
        return _marks_to_nan(source, A)
    if 0 in sentinels(source):
        raise source.error("it is sparse. For missing zeros, give the problem zeros_missing=True.")
    _marks_to_nan(source, A.data)
    return A


def _marks_to_nan(source: Source, cells: ArrayLike) -> Array:
    """In place, if the cells are floats already."""
    values = checks.real_array("The matrix", cells)
    marks = np.array(sentinels(source), values.dtype)
    values[np.isin(values, marks)] = np.nan
    return values
