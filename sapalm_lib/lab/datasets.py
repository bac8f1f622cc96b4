"""Reading and describing a user's file, for the notebooks that take one."""

import math
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files import binary, cell_text, read_matrix, read_ratings, records, sheets
from sapalm_lib.files.matrix_reader import Flattened
from sapalm_lib.files.source import Source, listed
from sapalm_lib.utils.arrays import Array, Sparse, first_true

__all__ = ["READING", "describe", "image_shape", "prepared", "read"]

_ONLY_MATRIX = {"labels", "text"}
_ONLY_RATINGS = {"columns", "duplicates"}
_BOTH = {"header", "missing", "sep", "decimal", "encoding", "skip", "key"}
_PLAIN_NUMBER = re.compile(r"-?[\d.]+")
_NEARLY_ALL = 0.9  # of the energy

READING = _ONLY_MATRIX | _ONLY_RATINGS | _BOTH
"""The names of the options that ``read`` passes on to ``read_matrix`` or ``read_ratings``."""


class Dataset(NamedTuple):
    """A DataFrame, an array or a sparse array, with its labels."""

    A: pd.DataFrame | Array | Sparse
    labels: tuple[pd.Index, pd.Index]
    zeros_missing: bool = False
    image: list[int] | None = None  # the shape of a row, where the file had one

    def values(self) -> Array:
        """The numbers that it stores."""
        if isinstance(self.A, pd.DataFrame):
            return np.asarray(self.A.to_numpy(float, na_value=np.nan))
        return np.asarray(self.A.data if scipy.sparse.issparse(self.A) else self.A)


def read(
    path: Path, model: str, form: Literal["auto", "matrix", "ratings"] = "auto", **options: Any
) -> Dataset:
    """Read a file as a matrix or as ratings, with any of the options in READING.

    For completion, a table of three or four columns holds ratings if it looks so, unless form says
    not.
    """
    if form not in ("auto", "matrix", "ratings"):
        raise ValueError(f"form must be auto, matrix or ratings, not {form!r}.")
    given = {name: value for name, value in options.items() if value is not None}
    for name in "text", "columns":
        if name in given:
            given[name] = _names(given[name])
    if isinstance(given.get("missing"), str) and given.get("decimal") != ",":
        given["missing"] = _marks(given["missing"])
    if form == "auto" and _ONLY_RATINGS.intersection(given):
        form = "ratings"
    _check_options(form, given)
    if form == "ratings":
        return _as_ratings(path, given)
    if form == "auto" and model == "completion" and (ratings := _guessed_ratings(path, given)):
        return ratings

    with warnings.catch_warnings(record=True, action="always") as caught:
        A, rows, columns = read_matrix(path, return_labels=True, **given)
    image = None
    for warning in caught:
        print(warning.message)
        if isinstance(warning.message, Flattened) and len(warning.message.shape) == 3:
            _, height, width = warning.message.shape
            image = [height, width]
    data = Dataset(A, (rows, columns), model == "completion" and scipy.sparse.issparse(A), image)
    if "missing" in given and not _holes_by_column(data).any():
        print(f"Warning: no cell matches missing={given['missing']!r}.")
    return data


def _as_ratings(path: Path, options: dict[str, Any]) -> Dataset:
    A, rows, columns = read_ratings(path, **options)
    return Dataset(A, (rows, columns), zeros_missing=True)


def _guessed_ratings(path: Path, options: dict[str, Any]) -> Dataset | None:
    """None for a matrix: there no row's label comes twice, or the second column has no ids."""
    if _ONLY_MATRIX.intersection(options):
        return None
    rows = _first_rows(Source(path, **options))
    if records.usual_width(map(len, rows)) not in (3, 4):
        return None
    if not rows[0][0] and all(rows[0][1:]) and cell_text.is_word(rows[-1][0]):  # as from pandas
        return None
    second = [row[1].strip() for row in rows[1:] if len(row) > 2]
    if 2 * sum(cell_text.number(cell.replace(",", ".")) % 1 > 0 for cell in second) > len(second):
        return None
    remedy = "It was taken for ratings, by its width. If it is a matrix, set form to matrix."
    try:
        ratings = _as_ratings(path, options)
    except ValueError as error:
        raise ValueError(f"{error} {remedy}") from None
    if ratings.values().size <= ratings.A.shape[0]:
        return None
    print(remedy)
    return ratings


def _first_rows(source: Source) -> list[list[str]]:
    """Their cells, if the file is a plain table."""
    kind = "mtx" if ".mtx" in source.path.suffixes else source.kind()
    if kind == "parquet":
        return [list(map(str, row)) for row in binary.read_parquet(source)[:50].to_numpy()]
    if kind not in ("text", "xlsx"):
        return []
    with warnings.catch_warnings(action="ignore"), sheets.opened(source, kind) as sheet:
        rows = [text.rstrip().split(records.SEP) for _, text, _ in sheet.first[:50]]
    return [] if sheet.preamble else rows


def _check_options(form: str, names: Collection[str]) -> None:
    of_the_other_form = _ONLY_MATRIX if form == "ratings" else _ONLY_RATINGS
    if unfit := of_the_other_form.intersection(names):
        name = min(unfit)
        raise ValueError(f"{name} does not apply to the form {form!r}. Leave it out, or set form.")


def _names(given: object) -> list[object]:
    """Papermill's -p takes no lists, so commas separate names, with or without brackets."""
    if not isinstance(given, str):
        return listed(given)
    names = re.sub(r"^\s*\[(.*)\]\s*$", r"\1", given).split(",")
    return [re.sub(r"""^(['"])(.*)\1$""", r"\2", name.strip()) for name in names]


def _marks(given: str) -> list[object]:
    """Spaces separate numbers too, but a mark such as "not asked" may have one."""
    words = given.split()
    return (
        [*words] if len(words) > 1 and all(map(_PLAIN_NUMBER.fullmatch, words)) else _names(given)
    )


def describe(data: Dataset) -> tuple[str, pd.DataFrame]:
    """What was read: in a few lines, and column by column."""
    A = data.A
    rows, columns = A.shape
    row_labels, column_labels = data.labels
    types = A.dtypes.astype(str).to_numpy() if isinstance(A, pd.DataFrame) else A.dtype.name
    holes = _holes_by_column(data)
    table = pd.DataFrame({"type": types, "missing cells": holes}, column_labels)

    shape = f"{rows:,} rows x {columns:,} columns"
    if not isinstance(A, pd.DataFrame | np.ndarray):
        rest = "missing" if data.zeros_missing else "zeros"
        shape += f", sparse: {A.nnz:,} cells are stored, and the rest are {rest}"
    type_counts = [f"{count:,} {name}" for name, count in table["type"].value_counts().items()]
    lines = [
        f"Shape: {shape}",
        f"Row labels: {_first_labels(row_labels)}",
        f"Column labels: {_first_labels(column_labels)}",
        f"Missing cells: {holes.sum():,} ({holes.sum() / rows / columns:.1%})",
        f"Column types: {', '.join(type_counts)}",
    ]
    return "\n".join(lines), table


def _holes_by_column(data: Dataset) -> Array:
    A = data.A
    if isinstance(A, pd.DataFrame):
        return A.isna().sum().to_numpy()
    if isinstance(A, np.ndarray):
        return np.asarray(np.isnan(A).sum(axis=0))
    rows, columns = A.shape
    holes = np.bincount(A.indices[np.isnan(A.data)], minlength=columns)
    if data.zeros_missing:
        stored = np.bincount(A.indices, minlength=columns)
        holes += rows - stored
    return holes


def _first_labels(labels: pd.Index) -> str:
    if isinstance(labels, pd.RangeIndex):
        return "none"
    first = f"{labels[:4].tolist()!s:.150}"
    return f"{first} ..." if len(labels) > 4 else first


def prepared(data: Dataset, model: str, drop: object = None, transpose: bool = False) -> Dataset:
    """Without the columns to drop and, unless the model is GLRM, those that are not numbers.

    It prints a warning if a row or a column of what is left holds nearly all of the energy.
    """
    A = data.A
    rows, columns = data.labels
    kept = ~_dropped(columns, drop)
    if isinstance(A, pd.DataFrame) and model != "glrm":
        words = kept & np.array([dtype.kind not in "biuf" for dtype in A.dtypes])
        if words.any():
            print(f"Left out, since only glrm takes what is not numbers: {list(columns[words])}")
        kept &= ~words
    if not kept.any():
        raise ValueError("No column is left to fit. Check the types above, drop and model.")

    image = data.image
    if not kept.all():
        A = A.loc[:, kept] if isinstance(A, pd.DataFrame) else A[:, np.flatnonzero(kept)]
        image = None
    _report_dominant(A, rows, columns[kept], model)
    if transpose:
        return Dataset(A.T, (columns[kept], rows), data.zeros_missing, image=None)
    return Dataset(A, (rows, columns[kept]), data.zeros_missing, image)


def _report_dominant(
    A: pd.DataFrame | Array | Sparse, rows: pd.Index, columns: pd.Index, model: str
) -> None:
    """The last net under the readers: a header or a column of ids that was read as data."""
    if isinstance(A, pd.DataFrame):
        is_number = [dtype.kind in "biuf" for dtype in A.dtypes]
        A = A.loc[:, is_number].to_numpy(float, na_value=np.nan)
        columns = columns[is_number]
    by_row, by_column = _energies(A)
    effect = "glrm rescales the columns" if model == "glrm" else "it will take over the fit"
    if found := _dominant("row", rows, by_row):
        print(
            f"Warning: {found}, and will take over the fit. If that is a header, set header or "
            "skip. If it is a total, remove it from the file."
        )
    if found := _dominant("column", columns, by_column):
        print(
            f"Warning: {found}. If that is an id, a position or a total, name it in labels or "
            f"drop. If it is data, {effect}."
        )


def _energies(A: Array | Sparse) -> tuple[Array, Array]:
    """The sum of squares of each row and of each column, in units of the largest cell."""
    squares = A.astype(float)  # a copy
    cells: Array = squares if isinstance(squares, np.ndarray) else squares.data
    cells[~np.isfinite(cells)] = 0
    cells /= max(cells.max(initial=0), -cells.min(initial=0)) or 1
    cells **= 2
    return squares.sum(axis=1), squares.sum(axis=0)


def _dominant(side: str, labels: pd.Index, energies: Array) -> str | None:
    """A clause on the row or column that has nearly all the energy, or on a few among many."""
    if len(energies) < 2 or not energies.any():
        return None
    most = min(max(len(energies) // 3, 1), 3)
    largest = np.argsort(-energies)[:most]
    shares = np.cumsum(energies[largest]) / energies.sum()
    last = first_true(shares >= _NEARLY_ALL)
    if last is None:
        return None
    names = labels[largest[: last + 1]].tolist()
    subject = f"{side}s {names} hold" if last else f"{side} {names[0]!r} holds"
    return f"{subject} {shares[last]:.1%} of the matrix's energy (its sum of squares)"


def _dropped(columns: pd.Index, drop: object) -> Array:
    """Which of the columns ``drop`` names."""
    names = columns.astype(str)
    dropped = [str(name) for name in _names(drop)]
    for name in dropped:
        if name not in names:
            raise ValueError(
                f"drop names {name!r}, which is none of the columns {list(names[:20])}."
            )
    return names.isin(dropped)


def sides(image: object) -> list[int]:
    """A height and a width, from a pair or from text such as 28x28."""
    found = [int(side) for side in re.findall(r"\d+", str(image))]
    if len(found) != 2:
        raise ValueError(f"image must be a height and a width, such as 28x28, not {image!r}.")
    return found


def image_shape(image: object, data: Dataset) -> list[int] | None:
    """The shape of a row: as given, or as the file had it."""
    if image is None:
        return data.image
    shape = sides(image)
    if math.prod(shape) != data.A.shape[1]:
        raise ValueError(f"image is {shape}, and a row has {data.A.shape[1]} cells. Correct it.")
    return shape
