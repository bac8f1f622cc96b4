"""The labels of rows or columns as JSON, and back, with their types."""

import datetime
import math
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sapalm_lib.results.archive import Json

Labels: TypeAlias = tuple[pd.Index, pd.Index]  # of the rows, and of the columns


def pack_labels(labels: pd.Index) -> list[Json]:
    """A name, a dtype and the values, for each of the index's levels."""
    levels = []
    for depth in range(labels.nlevels):
        level: pd.Index = labels.get_level_values(depth)
        if level.dtype == "category":
            level = pd.Index(level.to_numpy(), name=level.name)
        is_plain = level.dtype.kind in "iub" and not level.hasnans
        values = level.tolist() if is_plain else list(map(_plain, level))
        dtype = "str" if isinstance(level.dtype, pd.IntervalDtype) else str(level.dtype)
        levels.append({"name": _plain(level.name), "dtype": dtype, "values": values})
    return levels


def unpack_labels(levels: list[Json]) -> pd.Index:
    """That index again."""
    indexes: list[pd.Index] = []
    for level in levels:
        values = list(map(_restored, level["values"]))
        name = _restored(level["name"])
        index: pd.Index = pd.Index(values, dtype=object, name=name, tupleize_cols=False)
        if level["dtype"].startswith("datetime64"):
            index = pd.to_datetime(index, format="ISO8601", utc="," in level["dtype"])
        try:
            indexes.append(index.astype(level["dtype"]))
        except (TypeError, ValueError, ImportError):  # a type that this pandas does not have
            indexes.append(index)
    labels: pd.Index = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)
    return labels


def _plain(label: Any) -> object:
    if isinstance(label, tuple):
        return list(map(_plain, label))
    if pd.isna(label) is True:
        return None
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    return {"date": label.isoformat()} if type(label) is datetime.date else str(label)


def _restored(label: object) -> Hashable:
    if isinstance(label, dict):
        return datetime.date.fromisoformat(label["date"])
    return tuple(map(_restored, label)) if isinstance(label, list) else label
