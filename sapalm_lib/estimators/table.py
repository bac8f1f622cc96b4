"""One column of a mixed table: its loss, and the way from its cells to numbers and back."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sapalm_lib import losses
from sapalm_lib.losses.base import Loss
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array

_MOST_LEVELS = 1000
_REAL = losses.Squared | losses._RoundedV  # losses whose columns are standardized


class Column:
    """What a fit learns about a column before it looks at the others.

    Labels become codes 0, 1, ..., in the order of ``levels``. Numbers under a loss for real
    values are centred and scaled, and under any other stay as they are.
    """

    def __init__(self, name: Any, cells: "pd.Series[Any]", loss: Loss | None) -> None:
        self.name, self.levels, self.centre, self.scale = name, None, 0.0, 1.0
        seen, self.least = _typed(name, cells), -np.inf
        self.dtype = seen.dtype if cells.dtype == object and _is_quantity(seen) else cells.dtype
        self.dtype = (
            getattr(self.dtype, "subtype", self.dtype) if _is_quantity(seen) else self.dtype
        )
        if not len(seen):
            message = f"Column {name!r} has no observed cell, so nothing can be learned about it."
            warnings.warn(message, stacklevel=2)
        if _is_quantity(seen):
            values = self._numbers(seen)
            self.least = 0.0 if (values >= 0).all() else -np.inf
            binary = seen.dtype.kind in "iuf" and set(np.unique(values)) == {0, 1}
            self.loss = loss or (losses.Logistic() if binary else losses.Squared())
            if isinstance(self.loss, _REAL) and len(values):
                self.centre, self.scale = _moments(values, isinstance(self.loss, losses.Squared))
        else:
            self.levels = _levels(name, seen)
            self.loss = loss or _loss_for(len(self.levels), getattr(seen.dtype, "ordered", False))
            if isinstance(self.loss, losses._Levels):
                codes = self.loss.levels == tuple(range(len(self.levels)))
            else:
                codes = len(self.levels) <= 2 or not isinstance(self.loss, losses._Binary)
            if not codes:
                raise ValueError(
                    f"Column {name!r} has {len(self.levels)} levels, which {loss} does not. Use "
                    f"losses.Categorical({len(self.levels)}) or losses.Ordinal({len(self.levels)})."
                )

    def encode(self, cells: "pd.Series[Any]") -> Array:
        """Numbers for the loss, with NaN for a missing cell or an unseen label."""
        present, out = cells.notna().to_numpy(), np.full(len(cells), np.nan)
        if self.levels is not None:
            codes = self.levels.get_indexer(pd.Index(cells[present].to_numpy(object), dtype=object))
            if len(unseen := cells[present][codes < 0].unique()):
                warnings.warn(
                    f"Column {self.name!r} has labels that fit did not see, such as "
                    f"{list(unseen[:3])}. They count as missing, and impute leaves them unchanged.",
                    stacklevel=2,
                )
            out[present] = np.where(codes < 0, np.nan, codes)
        elif present.any():
            seen = _typed(self.name, cells)
            if seen.dtype.kind not in (self.dtype.kind if self.dtype.kind in "mM" else "biuf"):
                raise TypeError(
                    f"Column {self.name!r} was {self.dtype} in fit, and is now {seen.dtype}, with "
                    f"{seen.iloc[0]!r} in row {_label(seen, 0)}. Convert it."
                )
            out[present] = (self._numbers(seen) - self.centre) / self.scale
        return out

    def decode(self, values: Array, dtype: Any = None) -> Any:
        """Cells for the loss's decoded values, which a column of this dtype can hold."""
        dtype = self.dtype if dtype is None else dtype
        if self.levels is not None:
            if not len(self.levels):
                return np.full(len(values), np.nan)
            return self.levels[np.rint(values).astype(int).clip(0, len(self.levels) - 1)].to_numpy()
        values = np.maximum(values * self.scale + self.centre, self.least)
        if self.dtype.kind in "mM":
            times = np.rint(values * 1e6).astype("int64").view(f"{self.dtype.kind}8[us]")
            index: Any = pd.Index(times)
            index = index.tz_localize("UTC") if getattr(self.dtype, "tz", None) else index
            return index.astype(self.dtype).array
        if dtype.kind in "iu":
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            return (
                np.rint(values)
                .clip(limits.min, np.nextafter(limits.max + 1.0, 0))
                .astype(limits.dtype)
            )
        return values.astype(getattr(dtype, "numpy_dtype", dtype)) if dtype.kind == "f" else values

    def _numbers(self, seen: "pd.Series[Any]") -> Array:
        if seen.dtype.kind == "M":
            seen = seen - pd.Timestamp(0, unit="s", tz=seen.dt.tz)
        values = (seen.dt.total_seconds() if seen.dtype.kind == "m" else seen).to_numpy(float)
        if (cell := checks.first(np.isinf(values))) is not None:
            raise ValueError(
                f"X has {values[cell]} in row {_label(seen, cell)}, column {self.name!r}. Replace "
                "infinite cells, with NaN if they are unknown."
            )
        return values


def _label(cells: "pd.Series[Any]", position: Any) -> str:
    return repr(cells.index[position : position + 1].tolist()[0])


def _is_quantity(seen: "pd.Series[Any]") -> bool:
    return seen.dtype.kind in "iufmM"


def _typed(name: Any, cells: "pd.Series[Any]") -> "pd.Series[Any]":
    """The observed cells, in the narrowest dtype that holds them."""
    seen = cells.dropna().infer_objects()
    if seen.dtype.kind == "c":
        raise TypeError(f"Column {name!r} holds complex numbers. Split it into two real ones.")
    if seen.dtype != object or not len(seen):
        return seen
    if types.infer_dtype(seen) in ("decimal", "mixed-integer-float", "integer"):
        return seen.astype(float)
    numeric = np.array([isinstance(v, numbers.Number) and not isinstance(v, bool) for v in seen])
    if numeric.any() and (cell := checks.first(~numeric)) is not None:
        raise TypeError(
            f"Column {name!r} holds numbers, and {seen.iloc[cell]!r:.60} in row "
            f"{_label(seen, cell)}. Correct that cell, or use astype('category') if all are labels."
        )
    return seen


def _levels(name: Any, seen: "pd.Series[Any]") -> "pd.Index[Any]":
    if isinstance(seen.dtype, pd.CategoricalDtype):
        levels = (seen if seen.cat.ordered else seen.cat.remove_unused_categories()).cat.categories
    elif types.infer_dtype(seen) == "boolean":
        levels = pd.Index([False, True])
    else:
        try:
            levels = pd.Categorical(seen).categories
        except TypeError:
            raise TypeError(f"Column {name!r} holds lists or the like. Drop or split it.") from None
        parsed = pd.to_numeric(seen.astype(str), errors="coerce").isna().to_numpy()
        if 0 < seen[parsed].nunique() <= 0.1 * len(levels) and len(levels) > 10:
            cell = int(parsed.argmax())
            raise TypeError(
                f"Column {name!r} holds numbers as text, and {seen.iloc[cell]!r:.60} in row "
                f"{_label(seen, cell)}. Correct that cell and use pd.to_numeric, or use "
                "astype('category') if all are labels."
            )
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(levels)} different labels, and at most {_MOST_LEVELS} can "
            "be fitted. Drop it, make it the index if it names the rows, or merge rare labels."
        )
    labels: pd.Index[Any] = pd.Index(levels.to_numpy(object), dtype=object)
    return labels


def _loss_for(levels: int, ordered: bool) -> Loss:
    if levels < 3:
        return losses.Logistic() if levels == 2 else losses.Squared()
    return losses.Ordinal(levels) if ordered else losses.Categorical(levels)


def _moments(values: Array, squared: bool) -> tuple[float, float]:
    """A centre and a scale: robust ones, if the loss is."""
    unit = float(abs(values).max()) or 1.0  # so that no square overflows
    centre = float(np.mean(values / unit) if squared else np.median(values / unit))
    deviations = values / unit - centre
    scale = 0.0 if squared else 1.4826 * float(np.median(abs(deviations)))
    scale = scale or float(np.sqrt(np.mean(deviations**2)))
    return centre * unit, unit * scale if scale > 1e-14 else 1e-6 * unit
