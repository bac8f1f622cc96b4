"""What one column of a mixed table holds: quantities, or labels."""

import datetime
import numbers
import warnings
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sapalm_lib.utils.arrays import Array, first_true

_MOST_LEVELS = 1000
_FEWEST_IDS = 20
_DISTINCT_SHARE = 0.9  # of a column of ids
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
_LAST_SECOND = 24 * 3600 - 1  # of a day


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
    seen = out_of_storage(cells.dropna()).infer_objects()
    if seen.dtype.kind == "c":
        raise TypeError(f"Column {name!r} holds complex numbers. Split it into two real ones.")
    if isinstance(seen.dtype, pd.PeriodDtype):
        return seen.astype("int64")
    if seen.dtype != object or not len(seen):
        return seen
    held = types.infer_dtype(seen)
    if held in ("decimal", "mixed-integer-float", "integer"):
        return seen.astype(float)
    if held in ("date", "datetime"):  # or pandas would have converted them: far off, or mixed
        is_aware = getattr(seen.iloc[0], "tzinfo", None) is not None
        return seen.astype("datetime64[us, UTC]" if is_aware else "datetime64[us]")
    if held == "time":
        return pd.to_timedelta(seen.map(lambda time: time.replace(tzinfo=None).isoformat()))
    numeric = np.array([isinstance(v, numbers.Number) and not isinstance(v, bool) for v in seen])
    cell = first_true(~numeric)
    if cell is None:
        return seen.astype(float)
    if numeric.any():
        raise TypeError(
            f"Column {name!r} holds numbers, and {seen.iloc[cell]!r:.60} in row "
            f"{row_label(seen, cell)}. Correct that cell, or use astype('category') if all are "
            "labels."
        )
    return seen


def out_of_storage(cells: pd.Series) -> pd.Series:
    """In a dtype that says what the cells are, and not how they are stored."""
    dtype = cells.dtype
    if isinstance(dtype, pd.SparseDtype):
        return cells.astype(dtype.subtype)
    if not isinstance(dtype, pd.ArrowDtype) or dtype.kind in "biufU":
        return cells
    plain: pd.Series = cells.array.__arrow_array__().to_pandas()
    return plain.set_axis(cells.index)


def example_of(cells: pd.Series) -> Any:
    """A cell of the kind that ``observed_part`` turns into plain quantities, or else None."""
    seen = out_of_storage(cells.dropna())
    if isinstance(seen.dtype, pd.CategoricalDtype) or not len(seen):
        return None
    first = seen.iloc[0]
    if isinstance(first, Decimal):  # the one with most places
        return min(seen, key=lambda cell: Decimal(cell).as_tuple().exponent)
    is_date = isinstance(first, datetime.date) and not isinstance(first, datetime.datetime)
    return first if is_date or isinstance(first, datetime.time | pd.Period) else None


def as_cells_like(example: Any, quantities: Any) -> Array:
    """The way back from plain quantities, to the nearest objects of the example's kind."""
    index = pd.Index(quantities)
    if isinstance(example, Decimal):
        places = -int(Decimal(example).as_tuple().exponent)
        return np.array([Decimal(f"{value:.{max(places, 0)}f}") for value in index], object)
    if isinstance(example, pd.Period):
        return np.asarray(pd.PeriodIndex.from_ordinals(index, freq=example.freq), object)
    if isinstance(example, datetime.date):
        return np.asarray(pd.DatetimeIndex(index).round("D").date)
    seconds = np.clip(pd.TimedeltaIndex(index).total_seconds(), 0, _LAST_SECOND)
    times = pd.to_datetime(np.rint(seconds), unit="s").time
    return np.array([time.replace(tzinfo=example.tzinfo) for time in times], object)


def counts_of_0_and_1(frame: pd.DataFrame) -> list[int]:
    """The columns that are mostly 0 and else 1, if they stand among other rare counts."""
    largest = {}
    for j, (_, cells) in enumerate(frame.items()):
        values = cells.dropna().to_numpy(float) if cells.dtype.kind in "iuf" else np.ones(1)
        if 2 * np.count_nonzero(values) < len(values) and (values == abs(np.rint(values))).all():
            largest[j] = values.max()
    binary = [j for j, count in largest.items() if count == 1]
    others = sum(count > 1 for count in largest.values())
    return binary if others >= max(3, len(binary) / 4) else []


def holds_ids(name: Hashable, cells: pd.Series) -> bool:
    """Whether this is text with nearly as many labels as cells, or with too many to fit."""
    seen = observed_part(name, cells)
    if len(seen) < _FEWEST_IDS or types.infer_dtype(seen) not in ("string", "bytes"):
        return False
    count = seen.nunique()
    _refuse_numbers_as_text(name, seen, count)
    return count > min(_DISTINCT_SHARE * len(seen), _MOST_LEVELS)


def _refuse_numbers_as_text(name: Hashable, seen: pd.Series, count: int) -> None:
    """A few words among many numbers are codes for missing, or slips."""
    is_word = pd.to_numeric(seen.astype(str), errors="coerce").isna().to_numpy()
    if 0 < seen[is_word].nunique() <= 0.1 * count and count > 10:
        cell = int(is_word.argmax())
        raise TypeError(
            f"Column {name!r} holds numbers as text, and {seen.iloc[cell]!r:.60} in row "
            f"{row_label(seen, cell)}. Correct that cell and use pd.to_numeric, or use "
            "astype('category') if all are labels."
        )


def _warn_of_quantities_as_text(name: Hashable, levels: pd.Index) -> None:
    if len(levels) < _FEWEST_IDS or types.infer_dtype(levels) != "string":
        return
    are_numbers = pd.to_numeric(levels.to_series(), errors="coerce").notna().all()
    if are_numbers or levels.str.match(_DATE).all():
        kind, convert = ("numbers", "to_numeric") if are_numbers else ("dates", "to_datetime")
        message = (
            f"Column {name!r} holds {kind} as text, so it is fitted as {len(levels)} labels. "
            f"Convert it with pd.{convert}, or use astype('category') if they are labels."
        )
        warnings.warn(message, stacklevel=2)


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
        _refuse_numbers_as_text(name, seen, len(levels))
        _warn_of_quantities_as_text(name, levels)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(levels)} different labels, and at most {_MOST_LEVELS} can "
            "be fitted. Drop it, make it the index if it names the rows, or merge rare labels."
        )
    labels: pd.Index = pd.Index(levels.to_numpy(object), dtype=object)
    return labels
