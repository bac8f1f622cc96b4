"""One column of a mixed table: its loss, and the way from its cells to numbers and back."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib import losses
from sapalm_lib.inputs.column_types import (
    as_cells_like,
    as_numbers,
    example_of,
    is_quantity,
    levels_of,
    observed_part,
    out_of_storage,
    row_label,
)
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.for_labels import Binary, Levels
from sapalm_lib.utils.arrays import Array


class ColumnCoding:
    """What a fit learns about a column before it looks at the others.

    Labels become codes 0, 1, ..., in the order of ``levels``. Numbers under a loss for real
    values are centred and scaled, and under any other stay as they are. Pickles of ``GLRM``
    hold these attributes.
    """

    example: Any = None  # a cell, if they are decimals, periods, dates or times of day
    stored_as: Any = None  # the column's dtype, where that is not the dtype of its quantities
    most = np.inf  # that a decoded number may be
    is_guessed_binary = False  # whether its numbers were only seen to be 0 or 1

    def __init__(self, name: Hashable, cells: pd.Series, loss: Loss | None) -> None:
        self.name = name
        self.dtype: Any = cells.dtype
        self.levels: pd.Index | None = None
        self.centre = 0.0
        self.scale = 1.0
        self.least = -np.inf  # that a decoded number may be
        seen = observed_part(name, cells)
        if is_quantity(seen):
            self.example = example_of(cells)
        if not len(seen):
            message = f"Column {name!r} has no observed cell, so nothing can be learned about it."
            warnings.warn(message, stacklevel=2)
        self.loss = (
            self._learn_numbers(seen, loss) if is_quantity(seen) else self._learn_labels(seen, loss)
        )

    def encode(self, cells: pd.Series) -> Array:
        """Numbers for the loss, with NaN for a missing cell or an unseen label."""
        present = cells.notna().to_numpy()
        out = np.full(len(cells), np.nan)
        if self.levels is not None:
            codes = self.levels.get_indexer(pd.Index(cells[present].to_numpy(object), dtype=object))
            unseen = cells[present][codes < 0].unique()
            if len(unseen):
                warnings.warn(
                    f"Column {self.name!r} has labels that fit did not see, such as "
                    f"{list(unseen[:3])}. They count as missing, and impute leaves them unchanged.",
                    stacklevel=2,
                )
            out[present] = np.where(codes < 0, np.nan, codes)
        elif present.any():
            seen = observed_part(self.name, cells)
            allowed = self.dtype.kind if self.dtype.kind in "mM" else "biuf"
            if seen.dtype.kind not in allowed:
                raise TypeError(
                    f"Column {self.name!r} was {self.dtype} in fit, and is now {seen.dtype}, with "
                    f"{seen.iloc[0]!r} in row {row_label(seen, 0)}. Convert it."
                )
            out[present] = (as_numbers(self.name, seen) - self.centre) / self.scale
        return np.rint(out.clip(0, 1)) if self.is_guessed_binary else out

    def rebuilt(self, values: Array) -> pd.Series:
        """A column like the one in the fit, for the loss's decoded values."""
        dtype = self.dtype if self.stored_as is None else self.stored_as
        return _series(self._cells(values, self.dtype), dtype)

    def filled(self, cells: pd.Series, holes: Array, values: Array) -> pd.Series:
        """The column with these holes filled, in its own dtype if that can hold the new cells."""
        dtype = cells.dtype
        if isinstance(dtype, pd.SparseDtype) or str(dtype).startswith("dictionary"):
            return self.filled(out_of_storage(cells), holes, values).astype(dtype)
        new = self._cells(values, dtype)
        out = cells.copy()
        is_empty = len(holes) == len(cells)
        holds_no_numbers = self.example is not None or self.dtype.kind not in "iuf"
        if isinstance(dtype, pd.CategoricalDtype):
            labels = pd.Index(new).dropna().unique()
            out = out.cat.add_categories(labels[~labels.isin(dtype.categories)])
        elif is_empty and ((dtype.kind == "f" and holds_no_numbers) or dtype == "null[pyarrow]"):
            return self.rebuilt(values).set_axis(cells.index)  # its dtype was a guess
        elif isinstance(dtype, pd.ArrowDtype):
            objects = cells.to_numpy(object, copy=True)
            objects[holes] = np.asarray(new, object)
            return _series(objects, dtype).set_axis(cells.index)
        out.iloc[holes] = new
        return out

    def _cells(self, values: Array, dtype: Any) -> Any:
        """Cells for the loss's decoded values, which a column of this dtype can hold."""
        if self.example is not None:
            return as_cells_like(self.example, self._quantities(values, self.dtype))
        if self.levels is None:
            return self._quantities(values, dtype)
        if not len(self.levels):
            return np.full(len(values), np.nan)
        codes = np.rint(values).astype(int).clip(0, len(self.levels) - 1)
        return self.levels[codes].to_numpy()

    def _quantities(self, values: Array, dtype: Any) -> Any:
        values = np.clip(values * self.scale + self.centre, self.least, self.most)
        if self.dtype.kind in "mM":
            microseconds = np.rint(values * 1e6).astype("int64")
            times: Any = pd.Index(microseconds.view(f"{self.dtype.kind}8[us]"))
            if getattr(self.dtype, "tz", None):
                times = times.tz_localize("UTC")
            return times.astype(self.dtype).array
        stored_as = getattr(dtype, "numpy_dtype", dtype)
        if dtype.kind in "iu":
            limits = np.iinfo(stored_as)
            largest = np.nextafter(limits.max + 1.0, 0)
            return np.rint(values).clip(limits.min, largest).astype(limits.dtype)
        return values.astype(stored_as) if dtype.kind == "f" else values

    def _learn_numbers(self, seen: pd.Series, loss: Loss | None) -> Loss:
        if self.example is not None or isinstance(self.dtype, pd.ArrowDtype):
            self.stored_as = self.dtype
        self.dtype = seen.dtype
        values = as_numbers(self.name, seen)
        if (values >= 0).all():
            self.least = 0.0
        distinct = np.unique(values)
        if 0 < 2 * len(distinct) <= len(values) and (distinct == np.rint(distinct)).all():
            self.least, self.most = distinct[[0, -1]]  # whole numbers that recur are a scale
        if loss is None:
            self.is_guessed_binary = seen.dtype.kind in "iuf" and set(distinct) == {0, 1}
            loss = losses.Logistic() if self.is_guessed_binary else losses.Squared()
        if loss.is_residual and len(values):
            self.centre, self.scale = _moments(values, robust=not isinstance(loss, losses.Squared))
        return loss

    def _learn_labels(self, seen: pd.Series, loss: Loss | None) -> Loss:
        self.levels = levels_of(self.name, seen)
        count = len(self.levels)
        if loss is None:
            return _loss_for(count, getattr(seen.dtype, "ordered", False))
        has_other_levels = isinstance(loss, Levels) and loss.levels != tuple(range(count))
        if has_other_levels or (isinstance(loss, Binary) and count > 2):
            raise ValueError(
                f"Column {self.name!r} has {count} levels, which {loss} does not. Use "
                f"losses.Categorical({count}) or losses.Ordinal({count})."
            )
        return loss


def _series(cells: Any, dtype: Any) -> pd.Series:
    if isinstance(dtype, pd.ArrowDtype):  # which casts objects where it refuses other arrays
        return pd.Series(np.asarray(cells, object), dtype=dtype)
    return pd.Series(cells).astype(dtype)


def _loss_for(levels: int, ordered: bool) -> Loss:
    if levels < 3:
        return losses.Logistic() if levels == 2 else losses.Squared()
    return losses.Ordinal(levels) if ordered else losses.Categorical(levels)


def _moments(values: Array, robust: bool) -> tuple[float, float]:
    """A centre and a scale."""
    unit = float(abs(values).max()) or 1.0  # so that no square overflows
    centre = float(np.median(values / unit) if robust else np.mean(values / unit))
    deviations = values / unit - centre
    scale = 1.4826 * float(np.median(abs(deviations))) if robust else 0.0
    if scale == 0:
        scale = float(np.sqrt(np.mean(deviations**2)))
    if not scale > 1e-14:  # the column is constant
        scale = 1e-6
    return centre * unit, scale * unit
