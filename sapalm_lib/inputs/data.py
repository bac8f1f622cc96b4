"""``checked_data``, which every problem, estimator and MPI rank calls on a user's matrix."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.inputs import conversion, filling, storage, triples
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.filling import Filled
from sapalm_lib.inputs.moments import Moments, moments_of
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.inputs.weights import Weights, checked_weights
from sapalm_lib.results.labels import Labels
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array, Sparse, first_true, read_only
from sapalm_lib.utils.hashes import checksum
from sapalm_lib.utils.lazy import cached_property

T = TypeVar("T")

_MOST_VISITED = 2**24  # cells of a sparse matrix whose zeros may be written out


class Fingerprint(NamedTuple):
    """What a checkpoint remembers of the data."""

    shape: tuple[int, int]
    checksum: int
    zeros_missing: bool = False
    stored: int = 0  # cells, where stored zeros matter: a checksum overlooks them
    weights: list[object] | None = None  # their shape and their checksum


@dataclass(frozen=True, eq=False)
class Data:
    """A checked, labelled matrix. Back ends take it whole, ``filled``, or as ``cells()``."""

    A: Array | Sparse  # floats, with NaN for a missing cell
    labels: Labels | None = None
    weights: Weights | None = None
    zeros_missing: bool = False  # the argument of that name
    unstored_missing: bool = False  # by that argument, or by a DataFrame's fill values
    centred: bool = False  # whether the columns' means are taken out
    is_frame: bool = False
    level_names: dict[int, list[str]] = field(default_factory=dict)  # of categorical columns
    with_repeats: Sparse | None = None  # A as it was given, if it gave some cell twice

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        rows, columns = self.A.shape
        return rows, columns

    @property
    def stored_values(self) -> Array:
        """Every cell of a dense A, or those that a sparse one stores."""
        return self.A if isinstance(self.A, np.ndarray) else np.asarray(self.A.data)

    @cached_property
    def suited(self) -> Array | Sparse:
        """A, or a copy in the storage that suits its share of zeros."""
        return storage.suited(self.A)

    @property
    def _shortest(self) -> Array | Sparse:
        """The one of those two over which a pass is the quicker."""
        return self.suited if isinstance(self.A, np.ndarray) else self.A

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the largest stored value that is not NaN; inf and -inf if there is none."""
        A = self._shortest
        values = self.stored_values.ravel(order="K") if A is self.A else np.append(A.data, 0)

        def job(piece: slice) -> tuple[float, float]:
            part = values[piece]
            return np.fmin.reduce(part, initial=np.inf), np.fmax.reduce(part, initial=-np.inf)

        lows, highs = zip(*parallel.in_pieces(job, len(values), 16), strict=True)
        return float(min(lows)), float(max(highs))

    @cached_property
    def moments(self) -> Moments:
        """Of the stored cells."""
        return moments_of(self._shortest)

    @property
    def is_complete(self) -> bool:
        """Whether every cell is observed, with a weight of 1."""
        if self.weights is not None or self.zeros_missing or self.unstored_missing:
            return False
        return not math.isnan(self.moments.squares)

    @cached_property
    def filled(self) -> Filled | None:
        """Before any centring. None unless most cells are observed, and have the same weight."""
        A = self.A
        if self.unstored_missing:
            A = filling.with_nan_unstored(A)
        if A is None:
            return None
        return filling.filled_if_few(A, not self.is_complete, self._canonical_weights, self.labels)

    @cached_property
    def means(self) -> Array:
        """Of each column's observed cells."""
        if self.is_complete:
            return (self.moments.column_sums / self.shape[0]).astype(self.A.dtype)
        if self.filled is not None:
            return self.filled.means.astype(self.A.dtype)
        return self._observed().column_means().astype(self.A.dtype)

    def cells(self) -> Triples:
        """The cells that are neither missing nor of weight 0."""
        cells = self._observed()
        return cells.minus(self.means) if self.centred else cells

    def has_hole(self, axis: int) -> Array:
        """For each row (axis 0) or each column of unweighted data, whether a cell is missing."""
        size, depth = self.shape[axis], self.shape[1 - axis]
        if self.is_complete:
            return np.zeros(size, bool)
        if self.filled is not None:
            holes = self.filled.listed
            return np.bincount(holes.columns if axis else holes.rows, minlength=size) > 0
        if isinstance(self.A, np.ndarray):
            return np.asarray(np.isnan(self.A).any(axis=1 - axis))
        stored = self.A.tocoo(copy=False)
        own = stored.col if axis else stored.row
        counts = np.bincount(own[np.isnan(stored.data)], minlength=size)
        if self.unstored_missing:
            counts += depth - np.bincount(own, minlength=size)
        return counts > 0

    def rows_with_holes(self) -> Array:
        """Their positions."""
        return np.flatnonzero(self.has_hole(axis=0))

    def only_rows(self, rows: Array) -> "Data":
        """These rows of unweighted data, without their labels."""
        A = self.A if isinstance(self.A, np.ndarray) else self.A.tocsr()
        return dataclasses.replace(self, A=A[rows], labels=None, with_repeats=None)

    def fingerprint(self, adds_repeats: bool) -> Fingerprint:
        """In format version 1, only least squares on every cell adds up repeats before hashing."""
        A = self.A
        if self.with_repeats is not None and not (adds_repeats and self.is_complete):
            A = self.with_repeats
        stored = 0 if isinstance(A, np.ndarray) or not self.zeros_missing else A.nnz
        fingerprint = Fingerprint(self.shape, checksum(A), self.zeros_missing, stored)
        if self.weights is None:
            return fingerprint
        return fingerprint._replace(weights=self.weights.fingerprint())

    def laid_out(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """make(self, *arguments), which is kept for later fits. It must not refer to these data."""
        kept: dict[Hashable, T] = vars(self).setdefault("_laid_out", {})
        if (make, arguments) not in kept:
            kept[make, arguments] = make(self, *arguments)
        return kept[make, arguments]

    def __getstate__(self) -> dict[str, object]:
        """Without what is derived."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    @cached_property
    def _canonical_weights(self) -> Weights | None:
        """A fingerprint is of the weights as they were given."""
        return self.weights.canonical() if self.weights else None

    def _observed(self) -> Triples:
        weights = self._canonical_weights
        if isinstance(self.A, np.ndarray):
            cells = triples.of_array(self.A, self.labels)
        elif self.unstored_missing:
            cells = triples.of_stored(self.A, self.labels)
        elif weights and not weights.usual() and (others := weights.other_than(0.0, self.shape)):
            cells = triples.at(self.A, *others[:2], self.labels).without_nan()
        else:
            cells = triples.of_array(self._with_zeros(self.A), self.labels)
        return cells if weights is None else cells.weighted(weights.of(cells.rows, cells.columns))

    def _with_zeros(self, A: Sparse) -> Array:
        rows, columns = self.shape
        if rows * columns > _MOST_VISITED and not self.is_frame:
            raise ValueError(
                f"The unstored cells of this {rows} x {columns} matrix are zeros. Each would have "
                "to be visited for a loss that is not squared, scale_by_count, weights that differ "
                "in most cells, or holding cells out. Pass zeros_missing=True if they are unknown, "
                "or A.toarray() to do so."
            )
        return np.asarray(A.toarray())


def checked_data(
    A: UserMatrix,
    name: str = "A",
    *,
    zeros_missing: bool = False,
    weights: UserMatrix | None = None,
    unstored_weight: float = 0.0,
    labels: object = None,
    centred: bool = False,
) -> Data:
    """Convert and check A, with the arguments of ``Factorization``. Messages call it name."""
    zeros_missing = checks.flag("zeros_missing", zeros_missing)
    A, own_labels = conversion.with_labels(A, name)
    labels = own_labels if labels is None else labels
    floats, unstored_missing = as_floats(A, name, zeros_missing)
    with_repeats = None
    if isinstance(floats, np.ndarray):
        if zeros_missing and (floats == 0).any():
            message = "zeros_missing is for sparse matrices, so the zeros of this A are observed."
            warnings.warn(f"{message} Mark missing cells with NaN.", stacklevel=3)
    elif not unstored_missing:
        given, floats = floats, conversion.canonical(floats)
        with_repeats = given if given.nnz != floats.nnz else None

    frame = A if isinstance(A, pd.DataFrame) else None
    data = Data(
        A=floats,
        labels=None if labels is None else conversion.checked_labels(labels, floats.shape),
        weights=checked_weights(weights, unstored_weight, floats.shape, frame),
        zeros_missing=zeros_missing,
        unstored_missing=unstored_missing,
        centred=centred,
        is_frame=frame is not None,
        with_repeats=with_repeats,
    )
    if not (data.is_complete and math.isfinite(data.moments.squares)):
        _refuse_infinity(data, name)
    return data


def as_floats(A: UserMatrix, name: str, zeros_missing: bool) -> tuple[Array | Sparse, bool]:
    """A dense or a sparse array, and whether any cells that it does not store are missing."""
    if scipy.sparse.issparse(A):
        return conversion.undamaged(A, name), zeros_missing
    if isinstance(A, pd.DataFrame):
        fills = conversion.fill_values(A)  # what its columns leave out, if all are sparse
        if fills == {0} and not zeros_missing:
            return conversion.from_sparse_columns(A, name).tocsr(), False
        if fills == {None} or (zeros_missing and fills and fills <= {None, 0}):
            stored = conversion.from_sparse_columns(A, name)
            if zeros_missing or stored.nnz < A.size:
                return stored, True
    array = conversion.as_array(A, name)
    conversion.check_shape(array.shape, name)
    return read_only(np.require(array, None, ["A", "F" if np.isfortran(array) else "C"])), False


def _refuse_infinity(data: Data, name: str) -> None:
    least, largest = data.extremes
    if -math.inf < least and largest < math.inf:
        return
    listed = triples.of_array if isinstance(data.A, np.ndarray) else triples.of_stored
    cells = listed(data.A, data.labels)
    cell = first_true(np.isinf(cells.values)) or 0
    raise ValueError(
        f"{name} has {cells.values[cell]} in {cells.place(cell)}. Replace infinity with a "
        "number, or with NaN if the cell is unknown."
    )
