"""A user's matrix, checked and laid out for the kernels."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib.kernels.complete import dense_products as dense
from sapalm_lib.kernels.complete.snapshot import Centre, Reader, new_reader
from sapalm_lib.kernels.vector.products import products_for, scratch
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.checks import Array

# Products of the factors reach the data's size to the power 1.5, and their squares its square.
_RANGES = {"float32": (1e-18, 1e18), "float64": (1e-90, 1e90)}
# Centring inside the products cancels digits. This is the least share of the norm it may leave.
_LEAST_LEFT = {"float32": 0.1, "float64": 1e-3}
_SNAPSHOT_BYTES = 2**25  # the most that a worker keeps of a factor
MOST_WORK = 1e9  # multiply-adds between two looks at Ctrl-C


class Incomplete(Exception):
    """The data have a missing cell, so they are no ``Matrix``."""


class Matrix(ABC):
    """A finite matrix A, from each of whose rows ``mean`` is subtracted if there is one."""

    A: Any
    mean: Array | None = None
    norm: float  # Frobenius
    spread: float  # that norm once row and column means are removed

    @property
    def size(self) -> float:
        """The root mean square of the cells."""
        return self.norm / math.sqrt(math.prod(self.A.shape))

    @property
    @abstractmethod
    def cost(self) -> float:
        """About how many multiply-adds a product takes for each component."""

    @abstractmethod
    def loss(self, X: Array, Y: Array, threads: int) -> float:
        """Half the squared norm of A - X.T @ Y. The thread count does not change its rounding."""

    @abstractmethod
    def _multiply(self, out: Array, F: Array, axis: int, threads: int) -> None: ...

    def multiply(self, F: Array, axis: int, threads: int) -> Array:
        """F @ A.T for axis 0, F @ A for axis 1."""
        size, centre = self.A.shape[axis], self._centre(axis)
        out = scratch(len(F), size, self.A.dtype, np.zeros)
        self._multiply(out, F, axis, threads)
        if self.mean is not None:
            out[:, :size] -= np.outer((F @ centre.other).astype(out.dtype), centre.own)
        return out[:, :size]

    def _centre(self, axis: int) -> Centre:
        if self.mean is None:
            return Centre(np.empty(0, self.A.dtype), np.empty(0, self.A.dtype))
        pair = np.ones(self.A.shape[0], self.A.dtype), self.mean
        return Centre(pair[axis], pair[1 - axis])

    def _with_mean(self, X: Array, Y: Array) -> tuple[Array, Array]:
        """Factors that predict the stored cells."""
        if self.mean is None:
            return X, Y
        ones, mean = self._centre(0)
        return np.vstack([X, ones]), np.vstack([Y, mean])

    def _measure(self, squares: float, squared_rows: float, sums: Array) -> None:
        """Set the norms from sums: of the squared cells, of the squared row sums, by column."""
        (rows, columns), self.moments = self.A.shape, (squares, squared_rows, sums)
        self._means = sums / rows
        self._centred_norm = math.sqrt(max(squares - np.square(sums).sum() / rows, 0))
        row_part = (squared_rows - sums.sum() ** 2 / rows) / columns
        self.norm = math.sqrt(squares)
        self.spread = math.sqrt(max(self._centred_norm**2 - row_part, 0))

    def _centring_cancels(self) -> bool:
        return self._centred_norm < _LEAST_LEFT[self.A.dtype.name] * self.norm

    def centred(self) -> tuple["Matrix", Array]:
        """This matrix without its column means, and those. It may not be used afterwards."""
        self.mean, self.norm = self._means.astype(self.A.dtype), self._centred_norm
        return self, self.mean


class Local(Matrix):
    """One whose cells are in this process, for the kernels to read."""

    read: Any  # the kernel that forms a tile's products

    @abstractmethod
    def cells(self, axis: int) -> Any:
        """What ``read`` needs, for the factor along rows (axis 0) or columns (axis 1)."""

    @abstractmethod
    def new_reader(self, axis: int, rank: int) -> Reader:
        """A worker's room for the other factor."""

    @abstractmethod
    def edges(self, axis: int, rank: int, threads: int) -> Array:
        """Where each tile starts, and then the length of this axis.

        Wide tiles read memory faster. But each worker holds one while the others read
        around it, so there must be several for each worker.
        """


class DenseMatrix(Local):
    """Contiguous floats, in either order, are not copied."""

    read = staticmethod(dense.read)

    def __init__(self, A: Any) -> None:
        array = as_array(A)
        check_shape(array.shape)
        self.transposed = array.flags.f_contiguous and not array.flags.c_contiguous
        self.stored = read_only(np.require(array.T if self.transposed else array, None, ["C", "A"]))
        self.A = self.stored.T if self.transposed else self.stored
        sums = [np.zeros(size) for size in self.A.shape]  # of each row, and of each column
        squares = dense.moments(self.stored, *(sums[::-1] if self.transposed else sums))
        if not math.isfinite(squares):
            for i, row in enumerate(self.A):
                if (j := checks.first(~np.isfinite(row))) is not None:
                    raise Incomplete if math.isnan(row[j]) else infinite(row[j], i, j)
        check_size(self.stored, squares / self.stored.size)
        with np.errstate(over="ignore"):
            self._measure(squares, np.square(sums[0]).sum(), sums[1])

    @property
    def cost(self) -> float:
        return float(self.A.size)

    def centred(self) -> tuple[Matrix, Array]:
        if not self._centring_cancels():
            return super().centred()
        mean = self._means.astype(self.A.dtype)
        return DenseMatrix(self.A - mean), mean

    def cells(self, axis: int) -> dense.Cells:
        by_rows = (axis == 0) != self.transposed
        return dense.Cells(read_only(self.stored), by_rows, self._centre(axis))

    def new_reader(self, axis: int, rank: int) -> Reader:
        window = max(_SNAPSHOT_BYTES // (rank * self.A.itemsize), 1)
        return new_reader(rank, self.A.shape[1 - axis], window, np.empty((0, 0), self.A.dtype))

    def edges(self, axis: int, rank: int, threads: int) -> Array:
        size, tile = self.A.shape[axis], self._tile(axis, rank, threads)
        return np.array([*range(0, size, tile), size], np.int64)

    def _tile(self, axis: int, rank: int, threads: int) -> int:
        size, depth = self.A.shape[axis], self.A.shape[1 - axis]
        widest = min(4096 // self.A.itemsize, MOST_WORK / (depth * rank))
        wanted = min(max(size / (8 * threads), 32 if threads == 1 else 1), widest)
        unit = 32 if wanted > 12 else 8
        return math.ceil(wanted / unit) * unit

    def _multiply(self, out: Array, F: Array, axis: int, threads: int) -> None:
        padded = scratch(len(F), F.shape[1], self.A.dtype)
        padded[:, : F.shape[1]] = F
        cells, products = self.cells(axis), products_for(self.A.dtype)

        def job(start: int, stop: int) -> None:
            dense.multiply(out, padded, cells, start, stop, products)

        parallel.over_ranges(job, self.A.shape[axis], self._tile(axis, len(F), 1), threads)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        X, Y = self._with_mean(X, Y)
        if self.transposed:
            X, Y = Y, X
        Xt, Y = (np.array(F, self.A.dtype, order="C") for F in (X.T, Y))
        stored, products = read_only(self.stored), products_for(self.A.dtype)

        def job(start: int, stop: int) -> float:
            room = scratch(12, min(Y.shape[1], 2000), self.A.dtype)
            return dense.loss(stored[start:stop], Xt[start:stop], Y, room, products)

        rows = max(12, int(min(2**19 / Y.shape[1], MOST_WORK / Y.size)))
        return sum(parallel.over_ranges(job, len(Xt), rows, threads))


def read_only(array: Array) -> Array:
    """A view that cannot be written. numba compiles for one kind or the other, so all are this."""
    view = array.view()
    view.flags.writeable = False
    return view


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse what is not a matrix with cells."""
    if len(shape) != 2:
        raise ValueError(f"A must have 2 dimensions, not shape {shape}. Reshape it.")
    if 0 in shape:
        raise ValueError(f"A is empty, with shape {shape}. Pass at least one cell.")


def check_size(values: Array, mean_square: float) -> None:
    """Refuse cells whose products would leave the range of their floats."""
    low, high = _RANGES[values.dtype.name]
    if not low <= math.sqrt(mean_square) <= high and values.any():
        raise ValueError(
            f"The cells of A reach {max(values.max(), -values.min()):.1e}, and {values.dtype} "
            f"arithmetic needs a typical size between {low:.0e} and {high:.0e}. Rescale A."
        )


def infinite(value: float, row: Any, column: Any) -> ValueError:
    """The error for an infinite cell."""
    return ValueError(f"A has {value} in row {row}, column {column}. Replace infinite cells.")


def float_type(frame: pd.DataFrame) -> Any:
    """float32 if every column is that, nullable or not; otherwise float64."""
    single = all(str(dtype).lower() == "float32" for dtype in frame.dtypes)
    return np.float32 if single else np.float64


def as_array(A: Any, name: str = "A") -> Array:
    """Floats, with NaN for every kind of missing cell."""
    if isinstance(A, pd.DataFrame):
        A = A.infer_objects()
        for j, (label, dtype) in enumerate(A.dtypes.items()):
            if dtype == np.dtype(object) and all(
                isinstance(v, numbers.Real) for v in A.iloc[:, j].dropna()
            ):
                A.isetitem(j, A.iloc[:, j].to_numpy(float, na_value=np.nan))  # None and pd.NA
            elif dtype.kind not in "biuf":
                raise TypeError(
                    f"Column {label!r} of {name} must hold real numbers, not {dtype}. Convert it, "
                    f"or drop it with {name}.select_dtypes('number')."
                )
        A = A.to_numpy(float_type(A))
    elif isinstance(A, np.ndarray) and A.dtype == object and not np.ma.is_masked(A):
        A = np.where(np.frompyfunc(lambda cell: cell is pd.NA, 1, 1)(A), np.nan, A)
    array = checks.real_array(name, A)
    return np.where(A.mask, np.nan, array) if np.ma.is_masked(A) else array


def checked_labels(labels: Any, shape: tuple[int, int]) -> tuple[Any, ...]:
    """An Index for the rows and one for the columns. A side without names gets its positions."""
    if not isinstance(labels, tuple | list) or len(labels) != 2:
        raise TypeError("labels must be a pair: the names of the rows, and those of the columns.")
    given = [range(n) if names is None else names for names, n in zip(labels, shape, strict=True)]
    pair = tuple(names if isinstance(names, pd.Index) else pd.Index(names) for names in given)
    if (counts := tuple(map(len, pair))) != shape:
        raise ValueError(f"labels has {counts} names for A's shape {shape}. Give one for each.")
    return pair
