"""Ratings for the completion notebooks: from a file, or planted."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sapalm_lib import prox
from sapalm_lib.files import read_matrix, read_ratings
from sapalm_lib.problems.factorization.layout import predictions
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.utils.checks import Array

Predict = Callable[[Array, Array], Array]


class Ratings(NamedTuple):
    """Triples, with positions as int32 and values as float32."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    values: Array

    def matrix(self) -> Any:
        """As a sparse matrix, for ``zeros_missing=True``."""
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    def split(self, every: int = 5) -> tuple["Ratings", "Ratings"]:
        """All but every fifth rating, and those."""
        held = np.arange(len(self.values)) % every == every - 1
        kept, rest = (Ratings(self.shape, *(p[w] for p in self[1:])) for w in (~held, held))
        return kept, rest

    def rmse(self, predict: Predict) -> float:
        """The root mean square error of predict(rows, columns)."""
        errors = predict(self.rows, self.columns) - self.values
        return float(np.sqrt(np.square(errors, dtype=float).mean()))


def _ratings(A: Any) -> Ratings:
    return Ratings(A.shape, A.row.astype(np.int32), A.col.astype(np.int32), A.data.astype("f"))


def read_triples(path: Path) -> Ratings:
    """A file of a row's id, a column's id and a rating, ordered by those ids."""
    return _ratings(read_ratings(path).matrix.tocoo())


def read_jester(path: Path) -> Ratings:
    """Jester's table: no header, a count in the first column, and 99 for no rating."""
    A = read_matrix(path, header=False, missing=99).to_numpy()[:, 1:]
    seen = np.nonzero(~np.isnan(A))
    return _ratings(scipy.sparse.coo_array((A[seen], seen), A.shape))


def planted(shape: tuple[int, int], count: int, rank: int, noise: float, seed: int) -> Ratings:
    """Offsets, a low-rank part of deviation 1 and noise, in random order.

    The popularity of rows and of columns is lognormal, so their counts differ by thousands.
    """
    if count > 0.2 * shape[0] * shape[1]:
        raise ValueError(f"{count} ratings are too many for {shape}. Ask for at most a fifth.")
    rng, keys = np.random.default_rng(seed), np.empty(0, np.int64)
    odds = [rng.lognormal(0, spread, n) for spread, n in zip((1.2, 1.5), shape, strict=True)]
    while len(keys) < count:
        draws = int(1.1 * (count - len(keys))) + 100
        i, j = (np.arange(len(p)).repeat(rng.multinomial(draws, p / p.sum())) for p in odds)
        keys = np.sort(np.concatenate([keys, i * shape[1] + rng.permutation(j)]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
    rows, columns = (p.astype(np.int32) for p in np.divmod(rng.permutation(keys)[:count], shape[1]))
    X, Y = (rng.standard_normal((n, rank), np.float32).T / rank**0.25 for n in shape)
    values = predictions(X, Y, None, rows, columns) + rng.normal(3.5, noise, count).astype("f")
    values += rng.normal(0, 0.4, shape[0]).astype("f")[rows]
    values += rng.normal(0, 0.4, shape[1]).astype("f")[columns]
    return Ratings(shape, rows, columns, values)


def problem(ratings: Ratings, rank: int, penalty: float, by_count: bool) -> Factorization:
    """Completion with offsets, and this ridge on both factors."""
    ridge = prox.Ridge(penalty)
    options: Any = {"offsets": True, "zeros_missing": True, "scale_by_count": by_count}
    return Factorization(ratings.matrix(), rank, reg_x=ridge, reg_y=ridge, **options)


def penalties(ratings: Ratings, by_count: bool) -> Array:
    """A grid of ridges, around the largest singular value that pure noise would have."""
    counts = len(ratings.values) / np.array(ratings.shape)
    edge = float(ratings.values.std()) * np.sqrt(counts).sum()
    grid = np.array([1.4, 1, 0.7, 0.5, 0.35, 0.2, 0.1]) * (edge or 1)
    return np.asarray(grid / np.sqrt(counts.prod()) if by_count else grid)
