"""The matrix of a regression as its variables see it: products, and the sizes of its blocks."""

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg

from sapalm_lib.inputs import features
from sapalm_lib.tuned.regression import columns as kernels
from sapalm_lib.tuned.regression.columns import Columns
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse, first_true, read_only
from sapalm_lib.utils.lazy import cached_property

UNIT_WEIGHTS = np.empty(0)

# In multiply-adds. Each cell is used once, so the time goes into fetching it.
_DENSE_CELL = 4
_SPARSE_CELL = 16
_MOST_PIECES = 16
_ROWS = 4096  # that are copied at once
_LARGEST_GRAM = 128  # variables of a block whose Gram matrix is formed


def _columns(matrix: Array | Sparse, order: Array) -> Columns:
    """Of a matrix in Fortran order, or of a CSC one."""
    samples, count = matrix.shape
    if isinstance(matrix, np.ndarray):
        indptr = samples * np.arange(count + 1)
        indices = np.empty(0, np.int32)
        values = matrix.ravel(order="F")
    else:
        indptr = matrix.indptr.astype(np.int64)
        indices = np.require(matrix.indices[: indptr[-1]], np.int32, ["C", "A"])
        values = np.require(matrix.data[: indptr[-1]], None, ["C", "A"])
    return Columns(indptr, read_only(indices.view(np.uint32)), read_only(values), order, samples)


class Design:
    """With an intercept, A is centred and has a last column of ones."""

    def __init__(self, A: Array | Sparse, order: Array, levels: int, has_intercept: bool) -> None:
        self.means = np.zeros(A.shape[1])
        if has_intercept:
            self._matrix, self.means = features.centred_with_ones(A)
        else:
            self._matrix = features.by_columns(A)
        self._given = self._matrix if has_intercept else A  # which may be by rows already
        self.samples, self.width = self._matrix.shape
        self.size = levels * self.samples  # of the predictions
        self.columns = _columns(self._matrix, order)
        self.variables = np.arange(len(order))
        self.intercepts = levels if has_intercept else 0  # which are the last variables
        self.levels, places = np.divmod(order, self.width) if levels > 1 else (0 * order, order)
        self.cell_cost = _DENSE_CELL if isinstance(A, np.ndarray) else _SPARSE_CELL
        self.costs = self.cell_cost * (np.diff(self.columns.indptr)[places] + 4)  # of each variable
        self.work = float(self.costs.sum())
        self._threads = parallel.default_count(self.work / 4)
        self.squares = self.mean_squares(self.variables, UNIT_WEIGHTS, self._threads)
        if has_intercept:
            self._clear_constant_columns(places, max(0.5 * float(np.finfo(A.dtype).eps), 1e-15))

    def _clear_constant_columns(self, places: Array, rounding: float) -> None:
        """Centring has left them nothing but rounding errors, which a fit would magnify."""
        is_constant = np.sqrt(self.squares) < rounding * abs(np.append(self.means, 0))[places]
        self.squares[is_constant] = 0
        for c in places[is_constant]:
            if isinstance(self._matrix, np.ndarray):
                self._matrix[:, c] = 0
            else:
                self._matrix.data[self.columns.indptr[c] : self.columns.indptr[c + 1]] = 0

    @cached_property
    def rows(self) -> Columns:
        """The transpose, with the variable of each level and column for its order."""
        return _columns(features.by_columns(self._given.T), np.argsort(self.columns.order))

    @cached_property
    def stored_means(self) -> Array:
        """Of each variable's column as the kernels have it, if there is an intercept."""
        if isinstance(self._matrix, np.ndarray):
            return np.zeros(len(self.variables))
        return self.mean_products(self.variables, np.ones(self.size), self._threads)

    def level_means(self, vector: Array) -> Array:
        """For each intercept, the mean of the entries that belong to its predictions."""
        return np.asarray(vector.reshape(-1, self.samples)[: self.intercepts].mean(axis=1))

    def unusable_column(self) -> int | None:
        """The first that is not finite, or too large or too small for its squares to be."""
        squares = self.squares
        variable = first_true(~(squares < 1e200) | ((squares > 0) & (squares < 1e-200)))
        return None if variable is None else int(self.columns.order[variable] % self.width)

    def combination(self, variables: Array, amounts: Array, threads: int) -> Array:
        """So much of each variable's column. The order of the sums does not depend on threads."""
        worth = int(self.costs[variables].sum()) // max(32 * self.size, 2**19)
        pieces = min(2 ** max(worth.bit_length() - 1, 0), _MOST_PIECES)

        def job(start: int, stop: int) -> Array:
            out = np.zeros(self.size)
            kernels.combine(self.columns, variables[start:stop], amounts[start:stop], out)
            return out

        chunk = len(variables) // pieces + 1
        total, *others = parallel.over_ranges(job, len(variables), chunk, threads) or [job(0, 0)]
        for other in others:
            total += other
        return total

    def times(self, x: Array, threads: int) -> Array:
        """A @ x, which costs only the columns of x's nonzeros."""
        support = np.flatnonzero(x != 0)
        return self.combination(support, x[support], threads)

    def mean_products(self, variables: Array, vector: Array, threads: int) -> Array:
        """A.T @ vector / n, for these variables."""
        return self._for_each(kernels.dots, variables, vector, threads)

    def mean_squares(self, variables: Array, weights: Array, threads: int) -> Array:
        """The diagonal of A.T @ diag(weights) @ A / n, for these variables."""
        return self._for_each(kernels.weighted_squares, variables, weights, threads)

    def gram(self, variables: Array, weights: Array) -> Array:
        """A.T @ diag(weights) @ A / n, for these variables."""
        gram = np.zeros((len(variables), len(variables)))
        roots = np.sqrt(weights if len(weights) else np.ones(self.size)).reshape(
            -1, self.samples, 1
        )
        for level in np.unique(self.levels[variables]):
            own = np.flatnonzero(self.levels[variables] == level)
            places = self.columns.order[variables[own]] % self.width
            if not isinstance(self._matrix, np.ndarray):
                weighted = self._matrix[:, places].multiply(roots[level])
                gram[np.ix_(own, own)] = (weighted.T @ weighted).toarray()
                continue
            for start in range(0, self.samples, _ROWS):
                rows = slice(start, start + _ROWS)
                weighted = self._matrix[rows, places] * roots[level, rows]
                gram[np.ix_(own, own)] += weighted.T @ weighted
        return np.asarray(gram / self.samples)

    def shares(self, offsets: Array) -> Array:
        """For each block, the largest eigenvalue of its Gram matrix over the trace."""
        sizes = np.diff(offsets)
        shares = np.ones(len(sizes))
        for size in np.unique(sizes[sizes > 1]):
            blocks = np.flatnonzero(sizes == size)
            groups = offsets[blocks, None] + np.arange(size)
            if size <= _LARGEST_GRAM:
                largest = self._largest_by_gram(groups)
            else:  # an estimate from below, so it gets a margin
                largest = 1.01 * np.array([self.eigenvalue(g, 1e-3) for g in groups])
            traces = self.squares[groups].sum(axis=1)
            shares[blocks] = largest / np.where(traces, traces, 1)
        return shares

    def eigenvalue(self, variables: Array, tol: float) -> float:
        """The largest of A.T @ A / n, for these variables."""
        count = len(variables)
        trace = self.squares[variables].sum()
        if count <= _LARGEST_GRAM or not trace:
            return float(self._largest_by_gram(variables[None])[0]) if trace else 0.0

        def product(v: Array) -> Array:
            combined = self.combination(variables, v.ravel() / trace, self._threads)
            return self.mean_products(variables, combined, self._threads)

        gram = scipy.sparse.linalg.LinearOperator((count, count), product, dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(count)
        values = scipy.sparse.linalg.eigsh(gram, 1, v0=start, tol=tol, return_eigenvectors=False)
        return float(trace * values[0])

    def _largest_by_gram(self, groups: Array) -> Array:
        count, size = groups.shape

        def job(piece: slice) -> Array:
            grams = np.zeros((len(groups[piece]), size, size))
            kernels.grams(self.columns, groups[piece], np.zeros(self.size), grams)
            return np.asarray(np.linalg.eigvalsh(grams)[:, -1] / self.samples)

        cost = size * size * (self.work / len(self.variables) + size)
        return np.concatenate(parallel.in_pieces(job, count, cost))

    def _for_each(
        self, kernel: Callable[..., None], variables: Array, vector: Array, threads: int
    ) -> Array:
        out = np.empty(len(variables))

        def job(start: int, stop: int) -> None:
            kernel(self.columns, variables[start:stop], vector, out[start:stop])

        work = self.work * len(variables) / len(self.variables)
        threads = min(threads, int(work / 2**20) + 1)
        pieces = max(3 * threads - 2, int(work / parallel.MOST_WORK))
        parallel.over_ranges(job, len(out), len(out) // pieces + 1, threads)
        out /= self.samples
        return out
