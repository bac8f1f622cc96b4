"""Ratings for the completion notebooks: from a file, or planted."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sapalm_lib.files import read_ratings
from sapalm_lib.results.decoding import predictions
from sapalm_lib.utils.arrays import Array, Sparse

__all__ = ["Ratings", "penalties", "planted", "read_triples"]

Predict = Callable[[Array, Array], Array]


class Ratings(NamedTuple):
    """Triples, with positions as int32 and values as float32."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    values: Array

    def matrix(self) -> Sparse:
        """As a sparse matrix, for ``zeros_missing=True``."""
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    def split(self, every: int = 5) -> tuple["Ratings", "Ratings"]:
        """All but every fifth rating, and those."""
        held = np.arange(len(self.values)) % every == every - 1
        return self._subset(~held), self._subset(held)

    def _subset(self, which: Array) -> "Ratings":
        return Ratings(self.shape, self.rows[which], self.columns[which], self.values[which])

    def rmse(self, predict: Predict) -> float:
        """The root mean square error of predict(rows, columns)."""
        errors = predict(self.rows, self.columns) - self.values
        return float(np.sqrt(np.square(errors, dtype=float).mean()))


def from_coo(A: Sparse) -> Ratings:
    """The cells that a COO array stores."""
    return Ratings(
        A.shape, A.row.astype(np.int32), A.col.astype(np.int32), A.data.astype(np.float32)
    )


def read_triples(path: Path) -> Ratings:
    """A file of a row's id, a column's id and a rating, ordered by those ids."""
    return from_coo(read_ratings(path).matrix.tocoo())


def planted(shape: tuple[int, int], count: int, rank: int, noise: float, seed: int) -> Ratings:
    """Offsets, a low-rank part of deviation 1 and noise, in random order.

    The popularity of rows and of columns is lognormal, so their counts differ by thousands.
    """
    height, width = shape
    if count > 0.2 * height * width:
        raise ValueError(f"{count} ratings are too many for {shape}. Ask for at most a fifth.")
    rng = np.random.default_rng(seed)
    rows, columns = _rated_cells(rng, shape, count)
    X = rng.standard_normal((height, rank), np.float32).T / rank**0.25
    Y = rng.standard_normal((width, rank), np.float32).T / rank**0.25
    noisy_mean = rng.normal(3.5, noise, count).astype(np.float32)
    row_offsets = rng.normal(0, 0.4, height).astype(np.float32)
    column_offsets = rng.normal(0, 0.4, width).astype(np.float32)
    values = predictions(X, Y, None, rows, columns) + noisy_mean
    values += row_offsets[rows]
    values += column_offsets[columns]
    return Ratings(shape, rows, columns, values)


def _rated_cells(
    rng: np.random.Generator, shape: tuple[int, int], count: int
) -> tuple[Array, Array]:
    """The rows and the columns of this many distinct cells."""
    height, width = shape
    row_popularity = rng.lognormal(0, 1.2, height)
    column_popularity = rng.lognormal(0, 1.5, width)

    def sorted_draws(popularity: Array, draws: int) -> Array:
        counts = rng.multinomial(draws, popularity / popularity.sum())
        return np.arange(len(popularity)).repeat(counts)

    cells = np.empty(0, np.int64)  # each as row * width + column
    while len(cells) < count:
        draws = int(1.1 * (count - len(cells))) + 100
        i = sorted_draws(row_popularity, draws)
        j = rng.permutation(sorted_draws(column_popularity, draws))
        cells = np.sort(np.concatenate([cells, i * width + j]))
        is_new = np.diff(cells, prepend=-1) > 0
        cells = cells[is_new]
    rows, columns = np.divmod(rng.permutation(cells)[:count], width)
    return rows.astype(np.int32), columns.astype(np.int32)


def penalties(ratings: Ratings, by_count: bool) -> Array:
    """A grid of ridges, around the largest singular value that pure noise would have."""
    mean_counts = len(ratings.values) / np.array(ratings.shape)  # in a row, and in a column
    noise_edge = float(ratings.values.std()) * np.sqrt(mean_counts).sum()
    grid: Array = np.array([1.4, 1, 0.7, 0.5, 0.35, 0.2, 0.1]) * (noise_edge or 1)
    if by_count:
        grid /= np.sqrt(mean_counts.prod())
    return grid
