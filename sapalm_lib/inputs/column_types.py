"""What one column of a mixed table holds: quantities, or labels."""

import numbers
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from sapalm_lib.utils.arrays import Array, first_true

_MOST_LEVELS = 1000


def row_label(cells: pd.Series, position: int) -> str:
    """A cell's row, as the user knows it."""
    return repr(cells.index[position : position + 1].tolist()[0])


def is_quantity(seen: pd.Series) -> bool:
    """Whether these cells are numbers, dates or durations."""
    return seen.dtype.kind in "iufmM"


def as_numbers(name: Hashable, seen: pd.Series) -> Array:
    """Quantities as finite floats. Dates and durations become seconds."""
    if seen.dtype.kind == "M":
        seen = seen - pd.Timestamp(0, unit="s", tz=seen.dt.tz)
    if seen.dtype.kind == "m":
        seen = seen.dt.total_seconds()
    values = seen.to_numpy(float)
    cell = first_true(np.isinf(values))
    if cell is not None:
        raise ValueError(
            f"X has {values[cell]} in row {row_label(seen, cell)}, column {name!r}. Replace "
            "infinite cells, with NaN if they are unknown."
        )
    return values


def observed_part(name: Hashable, cells: pd.Series) -> pd.Series:
    """The observed cells, in the narrowest dtype that holds them."""
    seen = cells.dropna().infer_objects()
    if seen.dtype.kind == "c":
        raise TypeError(f"Column {name!r} holds complex numbers. Split it into two real ones.")
    if seen.dtype != object or not len(seen):
        return seen
    if types.infer_dtype(seen) in ("decimal", "mixed-integer-float", "integer"):
        return seen.astype(float)
    numeric = np.array([isinstance(v, numbers.Number) and not isinstance(v, bool) for v in seen])
    cell = first_true(~numeric)
    if numeric.any() and cell is not None:
        raise TypeError(
            f"Column {name!r} holds numbers, and {seen.iloc[cell]!r:.60} in row "
            f"{row_label(seen, cell)}. Correct that cell, or use astype('category') if all are "
            "labels."
        )
    return seen


def levels_of(name: Hashable, seen: pd.Series) -> pd.Index:
    """A column's labels: as declared if they are ordered, and otherwise those that occur."""
    if isinstance(seen.dtype, pd.CategoricalDtype):
        levels = (seen if seen.cat.ordered else seen.cat.remove_unused_categories()).cat.categories
    elif types.infer_dtype(seen) == "boolean":
        levels = pd.Index([False, True])
    else:
        try:
            levels = pd.Categorical(seen).categories
        except TypeError:
            raise TypeError(f"Column {name!r} holds lists or the like. Drop or split it.") from None
        is_word = pd.to_numeric(seen.astype(str), errors="coerce").isna().to_numpy()
        if 0 < seen[is_word].nunique() <= 0.1 * len(levels) and len(levels) > 10:
            cell = int(is_word.argmax())
            raise TypeError(
                f"Column {name!r} holds numbers as text, and {seen.iloc[cell]!r:.60} in row "
                f"{row_label(seen, cell)}. Correct that cell and use pd.to_numeric, or use "
                "astype('category') if all are labels."
            )
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(levels)} different labels, and at most {_MOST_LEVELS} can "
            "be fitted. Drop it, make it the index if it names the rows, or merge rare labels."
        )
    labels: pd.Index = pd.Index(levels.to_numpy(object), dtype=object)
    return labels
