"""``read_ratings``: triples with any ids."""

import os
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files import binary, records
from sapalm_lib.files.source import Kind, Labelled, Marks, Source, listed
from sapalm_lib.files.text_table import Table, as_labels, sentinels
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array, Sparse, first_true

_VALUE = re.compile(r"ratings?|value|score|stars", re.IGNORECASE)
_RULES = "error", "first", "last", "mean", "sum"


class _Ids(NamedTuple):
    """A column of ids."""

    codes: Array  # each record's position among the distinct ids, or -1 where it has no id
    distinct: pd.Index

    def sorted(self) -> "_Ids":
        order = self.distinct.argsort()
        new_codes = order.argsort().astype(np.int32)
        return _Ids(new_codes[self.codes], self.distinct[order])


class _Triples(NamedTuple):
    """The records of a file, with what a message needs to point at one."""

    rows: _Ids
    columns: _Ids
    values: Array
    unit: str  # "line" or "record"
    numbers: Sequence[int]  # of each record, in that unit


def read_ratings(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    duplicates: str = "error",
    missing: Marks = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    key: str | None = None,
) -> Labelled:
    """Read records of a row's id, a column's id and a value. Further cells are ignored.

    Parameters
    ----------
    path
        Text with commas, semicolons, tabs, spaces or ``::`` between its cells; xlsx; or Parquet.
    columns : three names or positions, optional
        Where the two ids and the value are. The default is the first three.
    duplicates : "error", "first", "last", "mean" or "sum"
        What to do with a pair of ids that occurs more than once.
    header, missing, sep, decimal, encoding, skip, key
        As for ``read_matrix``.

    Returns
    -------
    (matrix, rows, columns)
        A CSR array for ``zeros_missing=True``, which stores each rating, 0 too; and the sorted
        ids of its rows and of its columns.
    """
    source = Source(checks.path("path", path), header, missing, sep, decimal, encoding, skip, key)
    checks.choice("duplicates", duplicates, _RULES)
    if columns is not None and len(set(listed(columns))) != 3:
        raise ValueError(f"columns must name two ids and a value, not {columns!r}.")
    kind = source.kind()
    if kind not in ("text", "xlsx", "parquet"):
        raise source.error(f"it is a .{kind} file, not a table of ratings. Use read_matrix.")
    if kind == "parquet":
        triples = _from_parquet(source, columns)
    else:
        triples = _from_text(source, kind, columns)
    _check_records(source, triples)
    triples = triples._replace(rows=triples.rows.sorted(), columns=triples.columns.sorted())
    A = _as_matrix(source, triples, duplicates)
    return Labelled(A, triples.rows.distinct, triples.columns.distinct)


def _check_records(source: Source, triples: _Triples) -> None:
    lacks_id = (triples.rows.codes < 0) | (triples.columns.codes < 0)
    record = first_true(lacks_id | np.isinf(triples.values))
    if record is not None:
        fault = "lacks an id" if lacks_id[record] else "has an infinite value"
        raise source.error(
            f"{triples.unit} {triples.numbers[record]} {fault}. Correct or remove it."
        )


def _as_matrix(source: Source, triples: _Triples, duplicates: str) -> Sparse:
    rated = np.flatnonzero(~np.isnan(triples.values))
    if not len(rated):
        raise source.error("all of its ratings are missing. Check the file, and columns.")
    i = triples.rows.codes[rated]
    j = triples.columns.codes[rated]
    values = triples.values[rated]
    height = len(triples.rows.distinct)
    width = len(triples.columns.distinct)
    A = scipy.sparse.csr_array((values, (i, j)), (height, width))
    repeats = len(values) - A.nnz  # which SciPy has added up
    if not repeats:
        return A

    cells = pd.Series(i.astype(np.int64) * width + j)
    if duplicates == "error":
        again = int(cells.duplicated().argmax())
        first = int((cells == cells[again]).argmax())
        row_id = triples.rows.distinct.tolist()[i[again]]
        column_id = triples.columns.distinct.tolist()[j[again]]
        raise source.error(
            f"{triples.unit}s {triples.numbers[rated[first]]} and {triples.numbers[rated[again]]} "
            f"both rate the pair {(row_id, column_id)}; in all, {repeats} duplicate an earlier "
            "one. Pass duplicates='first', 'last', 'mean' or 'sum'."
        )
    merged = pd.Series(values).groupby(cells).agg(duplicates)
    places = np.divmod(merged.index, width)
    return scipy.sparse.csr_array((merged.to_numpy(), places), (height, width))


def _positions(
    source: Source, names: list[Hashable], columns: Sequence[str | int] | None
) -> list[int]:
    """Of the two ids and the value, among columns with these names."""
    if columns is None:
        return _default_positions(source, names)
    known: dict[Hashable, int] = {j: j for j in range(len(names))}
    known.update({name: j for j, name in enumerate(names)})
    for name in columns:
        if name not in known:
            raise source.error(f"columns names {name!r}, which is not in {names}.")
    return [known[name] for name in columns]


def _default_positions(source: Source, names: list[Hashable]) -> list[int]:
    first = next((j for j, name in enumerate(names) if name != ""), 0)  # after any row numbers
    if first > 1 and len(names) < first + 3:  # then that is the value, and the ids have no names
        first -= 2
    if len(names) < first + 3:
        raise source.error(
            f"it has {len(names) - first} columns, and ratings need two ids and a value. If its "
            "cells were not split, pass sep."
        )
    third = names[first + 2]
    like_values = [name for name in names if _VALUE.fullmatch(str(name))]
    if like_values and third not in like_values:
        raise source.error(
            f"its third column is {third!r}, not {like_values[0]!r}. Name the two ids and "
            f"the value from {names}, as in columns=['user', 'item', {like_values[0]!r}]."
        )
    return [first, first + 1, first + 2]


def _from_text(source: Source, kind: Kind, columns: Sequence[str | int] | None) -> _Triples:
    with records.opened(source, kind) as (found, sep):
        table = Table(source, found, sep, triples=True)
    names: list[Hashable]
    if table.head.names:
        names = list(table.head.names)
    else:
        names = [j if any(cells) else "" for j, cells in enumerate(table.head.columns)]
    row_at, column_at, value_at = _positions(source, names, columns)
    table.read(raw=[row_at, column_at], typed=[value_at])
    return _Triples(
        rows=_text_ids(table, row_at),
        columns=_text_ids(table, column_at),
        values=table.frame([value_at], numeric=True)[0].to_numpy(),
        unit="line",
        numbers=table.lines,
    )


def _text_ids(table: Table, j: int) -> _Ids:
    codes, cells = table.raw(j)
    if "" in cells:
        codes[codes == cells.index("")] = -1
    return _Ids(codes, as_labels(cells).rename(table.name(j)))


def _from_parquet(source: Source, columns: Sequence[str | int] | None) -> _Triples:
    frame = binary.read_parquet(source)
    frame = frame.reset_index(drop=not any(frame.index.names))
    row_at, column_at, value_at = _positions(source, list(frame), columns)
    cells = frame.iloc[:, value_at]
    if cells.dtype.kind not in "biuf":
        raise source.error(f"column {cells.name!r} is {cells.dtype}. Name the value in columns.")
    values = cells.mask(cells.isin(sentinels(source))).to_numpy(float, na_value=np.nan)
    return _Triples(
        rows=_typed_ids(frame.iloc[:, row_at]),
        columns=_typed_ids(frame.iloc[:, column_at]),
        values=values,
        unit="record",
        numbers=range(1, len(frame) + 1),
    )


def _typed_ids(column: pd.Series) -> _Ids:
    codes, distinct = pd.factorize(column.to_numpy())
    return _Ids(codes, pd.Index(distinct, name=column.name))
