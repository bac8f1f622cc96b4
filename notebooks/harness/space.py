"""Points in the space of factorizations: their data, and what an epoch costs at each."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

import sapalm_lib as sp
from harness import timing, yardsticks
from sapalm_lib import losses, prox
from sapalm_lib.losses.base import Loss
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.results.result import Iterate, Result
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse

_NONNEGATIVE = prox.NonNegative(0.0, 1.0)
_FEWEST_EPOCHS = 3  # of a fit that is stopped for its time


@dataclasses.dataclass(frozen=True)
class Point:
    """A problem, apart from its size."""

    aspect: float = 1.0  # rows over columns
    rank: int = 10
    density: float = 1.0  # below 1, the matrix is sparse and its zeros are data
    missing: float = 0.0  # a share; at least one cell, if it is not 0
    dtype: str = "float64"
    order: str = "C"  # for a sparse matrix, C is CSR and F is CSC
    loss: Loss = dataclasses.field(default_factory=losses.Squared)
    regs: tuple[Regularizer, Regularizer] = (_NONNEGATIVE, _NONNEGATIVE)
    offsets: bool = False


def problem(point: Point, cells: int) -> sp.Factorization:
    """Planted data. A dense matrix has so many cells, and any other stores a tenth as many."""
    A = _matrix(cells, point.aspect, point.density, point.missing)
    A = _in_domain(A, point.loss).astype(point.dtype)
    if isinstance(A, np.ndarray):
        A = np.asarray(A, order="F" if point.order == "F" else "C")
    elif point.order == "F":
        A = A.tocsc()
    reg_x, reg_y = point.regs
    with warnings.catch_warnings(action="ignore"):  # of free scales, and of empty rows
        return sp.Factorization(
            A,
            point.rank,
            loss=point.loss,
            reg_x=reg_x,
            reg_y=reg_y,
            offsets=point.offsets,
            zeros_missing=point.missing > 0.5,
        )


@functools.lru_cache(maxsize=1)
def _matrix(cells: int, aspect: float, density: float, missing: float) -> Array | Sparse:
    """Ten nonnegative components, and noise."""
    rng = np.random.default_rng(0)
    stored_share = 1 - missing if missing > 0.5 else density
    area = max(cells, cells / 10 / stored_share)
    rows = round(math.sqrt(area * aspect))
    columns = round(math.sqrt(area / aspect))
    shape = rows, columns
    U = rng.random((rows, 10)) ** 3
    V = rng.random((columns, 10)) ** 3
    if stored_share < 1:
        A = scipy.sparse.random_array(shape, density=stored_share, rng=rng)
        A.data = np.vecdot(U[A.row], V[A.col]) + 0.3 * A.data
        return A.tocsr()
    A = U @ V.T + 0.3 * rng.random(shape)
    A.flat[rng.choice(A.size, math.ceil(missing * A.size), replace=False)] = np.nan
    return A


def _in_domain(A: Array | Sparse, loss: Loss) -> Array | Sparse:
    """Numbers, labels or counts that follow the cells of A."""
    A = A.copy()
    values = A.ravel() if isinstance(A, np.ndarray) else A.data
    if isinstance(loss, losses.Logistic | losses.SquaredHinge):
        values[:] = np.digitize(values, np.quantile(values, [1 / 2]))
    elif isinstance(loss, losses.Ordinal | losses.Categorical):
        values[:] = np.digitize(values, np.quantile(values, [1 / 3, 2 / 3]))
    elif isinstance(loss, losses.Poisson):
        values[:] = np.round(3 * values)
    return A


class Limits(NamedTuple):
    """What one core can do in a second."""

    multiply_adds: float  # in float64
    bytes_read: float


def limits(cells: int) -> Limits:
    """The rates of BLAS: for a square product, and for a pass over a matrix of this size."""
    side = 600
    square = np.ones((side, side))
    flat = np.ones(cells)
    with parallel.serial_blas():
        product_seconds = yardsticks.fastest(lambda: square @ square, tries=20)
        pass_seconds = yardsticks.fastest(lambda: flat @ flat, tries=20)
    return Limits(side**3 / product_seconds, flat.nbytes / pass_seconds)


def least_seconds(fitted: sp.Factorization, rates: Limits) -> float:
    """For an epoch that reads each cell and each factor once for each side.

    It makes a product for each cell, and for each vector its part of a Gram matrix and a sweep.
    Where most cells are missing there is no Gram matrix, and a cell takes a prediction too.
    """
    A = fitted.A
    rank = fitted.rank
    size = A.dtype.itemsize
    vectors = sum(A.shape)
    if fitted.data.zeros_missing:
        multiply_adds = 4.0 * rank * A.size
    else:
        multiply_adds = 2 * rank * A.size + 1.5 * rank**2 * vectors
    cell_bytes = size if isinstance(A, np.ndarray) else size + 4
    bytes_read = 2 * A.size * cell_bytes + 2 * rank * vectors * size
    arithmetic = multiply_adds / rates.multiply_adds * size / 8  # float32 is twice as fast
    reading = bytes_read / rates.bytes_read
    return float(max(arithmetic, reading))


def kernel_name(fitted: sp.Factorization) -> str:
    """Which of the library's kernels serves this problem."""
    return type(fitted.layout).__name__.removesuffix("Layout")


def time_epochs(fit: Callable[..., Result], seconds: float) -> tuple[float, Result]:
    """The median seconds of an epoch, and the result. The median leaves out those with a pause.

    The fit takes a ``callback``, which stops it after about so many seconds.
    """
    ends = [0.0]

    def note(iterate: Iterate) -> bool:
        ends.append(iterate.seconds)
        return len(ends) > _FEWEST_EPOCHS and iterate.seconds > seconds

    with warnings.catch_warnings(action="ignore"):  # of budgets, free scales and dead components
        _, result = timing.timed(functools.partial(fit, callback=note))
    return float(np.median(np.diff(ends))), result
