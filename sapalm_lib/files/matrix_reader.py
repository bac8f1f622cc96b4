"""``read_matrix``: the reader for each kind of file, and the labels of a table."""

import os
import re
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files import binary, cell_text, matrix_market, records
from sapalm_lib.files.source import Labelled, Source, listed
from sapalm_lib.files.text_table import Table, as_labels, sentinels
from sapalm_lib.utils import checks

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
    missing: Any = None,
    text: Any = None,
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
    kind = "10x" if source.path.is_dir() else source.kind()
    if checks.flag("mmap", mmap) and (kind != "npy" or missing is not None):
        raise source.error("mmap=True is for .npy files, without missing. Leave one of them out.")
    if kind == "10x":
        A, *axes = matrix_market.read_10x(source)
    else:
        A = _read(source, kind, labels, listed(text), mmap)
        if A.ndim > 2:
            warnings.warn(Flattened(source, A.shape), stacklevel=2)
            A = A.reshape(len(A), -1)
        axes = A.axes if isinstance(A, pd.DataFrame) else list(map(pd.RangeIndex, A.shape))
    if not isinstance(A, pd.DataFrame) and missing is not None:
        A = _with_holes(source, A)
    return Labelled(A, *axes) if return_labels else A


def _read(source: Source, kind: str, labels: Any, text: list[Any], mmap: bool) -> Any:
    if kind == "npy":
        return binary.read_npy(source, mmap)
    if kind in ("npz", "mat"):
        return binary.read_npz(source) if kind == "npz" else binary.read_mat(source)
    if kind == "parquet":
        return _from_typed(source, binary.read_parquet(source), labels)
    if kind == "xlsx":
        with records.opened(source, kind) as found:
            table = Table(source, *found)
    else:
        with source.text() as lines:
            is_market = matrix_market.BANNER.match(lines.read(200))
            lines.seek(0)
            if is_market:
                return matrix_market.read(source, lines)
            if ".mtx" in source.path.suffixes:
                raise source.error("it must start with a %%MatrixMarket banner. Add one.")
            table = Table(source, *records.from_text(source, lines))
    return _from_table(table, labels, {table.position("text", name) for name in text})


def _from_table(table: Table, labels: Any, text: set[int]) -> pd.DataFrame:
    names, samples = table.layout.names, table.layout.columns
    used = [j for j in range(table.width) if any(samples[j]) or (names and names[j])] or [0]
    j = table.position("labels", labels) if isinstance(labels, str) else used[0]
    named = names is not None and bool(_ID.fullmatch(names[j]))
    padded = all(map(str.isdecimal, samples[j])) and any(re.match(r"0\d", c) for c in samples[j])
    wordy = not cell_text.holds_numbers(Counter(samples[j]))
    maybe = labels is None and len(used) > 1 and j not in text and (named or padded or wordy)
    columns = list(range(table.width))
    table.read([j] if labels or maybe else [], [k for k in columns if k != j or not labels], text)
    index = None
    if labels or maybe:
        codes, cells = table.raw(j)
        distinct = len(cells) == len(codes) and "" not in cells
        # Names can repeat, as those of genes do. Categories repeat far more.
        unnamed = names is not None and not names[j]
        if labels or distinct or unnamed or (wordy and len(cells) > 0.75 * len(codes)):
            index = as_labels(cells)[codes].rename(names[j] or None if names else None)
            columns.remove(j)
    frame = table.frame(columns, index)
    # Separators before and after the cells make columns with no name and no cell.
    kept = [k for k, j in enumerate(columns) if used[0] <= j <= used[-1] or frame[k].notna().any()]
    if not kept:
        raise table.source.error("it has labels and no other column. Pass labels=False, or sep.")
    frame = frame if len(kept) == len(columns) else frame[kept]
    frame.columns = as_labels(names[columns[k]] for k in kept) if names else range(len(kept))  # type: ignore[assignment]
    return frame if index is None else frame.set_axis(index)


def _from_typed(source: Source, frame: pd.DataFrame, labels: Any) -> pd.DataFrame:
    if frame.empty:
        raise source.error("its table is empty. Check that it is the right file.")
    first = frame.iloc[:, 0]
    if labels is None and isinstance(frame.index, pd.RangeIndex) and frame.shape[1] > 1:
        wordy = pd.api.types.is_string_dtype(first) or bool(_ID.fullmatch(str(first.name)))
        labels = wordy and first.is_unique and not first.hasnans
    if isinstance(labels, str) and labels not in frame:
        raise source.error(f"labels names {labels!r}, which is not in {list(frame)}.")
    if labels:
        frame = frame.set_index(first.name if labels is True else labels)
    marks = [*listed(source.missing), *sentinels(source)]
    return frame.mask(frame.isin(marks)) if marks else frame


def _with_holes(source: Source, A: Any) -> Any:
    values = A.data if scipy.sparse.issparse(A) else A
    if scipy.sparse.issparse(A) and 0 in sentinels(source):
        raise source.error("it is sparse. For missing zeros, give the problem zeros_missing=True.")
    values = checks.real_array("The matrix", values)
    values[np.isin(values, np.array(sentinels(source), values.dtype))] = np.nan
    return A if scipy.sparse.issparse(A) else values
