"""``read_ratings``: triples with any ids."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files import binary, records
from sapalm_lib.files.source import Labelled, Source, listed
from sapalm_lib.files.text_table import Table, as_labels, sentinels
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array

_VALUE = re.compile(r"ratings?|value|score|stars", re.IGNORECASE)
_RULES = "error", "first", "last", "mean", "sum"

Ids = tuple[Array, "pd.Index[Any]"]  # each record's position among the distinct ids, and those


def read_ratings(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    duplicates: str = "error",
    missing: Any = None,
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
        ids, values, lines = _from_parquet(source, columns)
    else:
        ids, values, lines = _from_text(source, kind, columns)
    unit = "record" if kind == "parquet" else "line"
    lacking = (ids[0][0] < 0) | (ids[1][0] < 0)
    if (record := checks.first(lacking | np.isinf(values))) is not None:
        fault = "lacks an id" if lacking[record] else "has an infinite value"
        raise source.error(f"{unit} {lines[record]} {fault}. Correct or remove it.")
    (i, rows), (j, names) = map(_sorted, ids)
    seen = np.flatnonzero(~np.isnan(values))
    if not len(seen):
        raise source.error("all of its ratings are missing. Check the file, and columns.")
    i, j, values, shape = i[seen], j[seen], values[seen], (len(rows), len(names))
    A = scipy.sparse.csr_array((values, (i, j)), shape)
    if A.nnz < len(values):
        pairs = pd.Series(i.astype(np.int64) * shape[1] + j)
        if duplicates == "error":
            again = int(pairs.duplicated().argmax())
            first = int((pairs == pairs[again]).argmax())
            raise source.error(
                f"{unit}s {lines[seen[first]]} and {lines[seen[again]]} both rate the pair "
                f"{(rows.tolist()[i[again]], names.tolist()[j[again]])}; in all, "
                f"{len(values) - A.nnz} duplicate an earlier one. Pass duplicates='first', 'last', "
                "'mean' or 'sum'."
            )
        merged = pd.Series(values).groupby(pairs).agg(duplicates)
        A = scipy.sparse.csr_array((merged.to_numpy(), np.divmod(merged.index, shape[1])), shape)
    return Labelled(A, rows, names)


def _sorted(ids: Ids) -> Ids:
    codes, distinct = ids
    order = distinct.argsort()
    return order.argsort().astype(np.int32)[codes], distinct[order]


def _places(source: Source, names: list[Any], columns: Any) -> list[int]:
    """The positions of the two ids and the value."""
    if columns is not None:
        known = {name: j for j, name in [*enumerate(range(len(names))), *enumerate(names)]}
        if unknown := [name for name in columns if name not in known]:
            raise source.error(f"columns names {unknown[0]!r}, which is not in {names}.")
        return [known[name] for name in columns]
    first = next((j for j, name in enumerate(names) if name != ""), 0)  # after any row numbers
    first -= 2 * (first > 1 and len(names) < first + 3)  # then the ids have no names
    if len(names) < first + 3:
        raise source.error(
            f"it has {len(names) - first} columns, and ratings need two ids and a value. If its "
            "cells were not split, pass sep."
        )
    rated = [name for name in names if _VALUE.fullmatch(str(name))]
    if rated and names[first + 2] not in rated:
        raise source.error(
            f"its third column is {names[first + 2]!r}, not {rated[0]!r}. Name the two ids and "
            f"the value from {names}, as in columns=['user', 'item', {rated[0]!r}]."
        )
    return [first, first + 1, first + 2]


def _from_text(source: Source, kind: str, columns: Any) -> tuple[list[Ids], Array, Any]:
    with records.opened(source, kind) as found:
        table = Table(source, *found, triples=True)
    empty = [not any(cells) for cells in table.layout.columns]
    names: Any = table.layout.names or ["" if blank else j for j, blank in enumerate(empty)]
    *places, value = _places(source, list(names), columns)
    table.read(places, [value])
    ids = []
    for j in places:
        codes, cells = table.raw(j)
        codes[codes == (cells.index("") if "" in cells else -1)] = -1
        ids.append((codes, as_labels(cells).rename(names[j] if table.layout.names else None)))
    return ids, table.frame([value], numeric=True)[0].to_numpy(), table.lines


def _from_parquet(source: Source, columns: Any) -> tuple[list[Ids], Array, Any]:
    frame = binary.read_parquet(source)
    frame = frame.reset_index(drop=not any(frame.index.names))
    *sides, cells = (frame.iloc[:, j] for j in _places(source, list(frame), columns))
    if cells.dtype.kind not in "biuf":
        raise source.error(f"column {cells.name!r} is {cells.dtype}. Name the value in columns.")
    values = cells.mask(cells.isin(sentinels(source))).to_numpy(float, na_value=np.nan)
    coded = [(*pd.factorize(side.to_numpy()), side.name) for side in sides]
    ids = [(codes, pd.Index(distinct, name=name)) for codes, distinct, name in coded]
    return ids, values, range(1, len(frame) + 1)
