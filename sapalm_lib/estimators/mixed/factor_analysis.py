"""Bayesian factor analysis of a table with holes, by variational EM (Ilin and Raiko, 2010).

A cell is <x_i, y_j> + offset_j, plus noise of its column's own variance. Each x_i is a standard
normal vector. Entry r of y_j is normal about zero, with a precision that is the product of one
number for the column and one for the component. Those are learned too, which shrinks to zero the
columns and the components that the data do not support.

Every x_i and y_j carries its second moment into the update of the other side. A 1 is appended to
each x_i, and the offset to each y_j.
"""

import math
from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from sapalm_lib.estimators.mixed.working_table import WorkingTable
from sapalm_lib.results.progress import Progress
from sapalm_lib.tuned.observed.posterior import posteriors
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.arrays import Array

_FIRST_NOISE = 0.3  # variance, of a column's 1
_OFFSET_PRECISION = 0.01
_WARM_UP = 5  # epochs before the precisions are learned
# Each variance is estimated as if from a few more observations: how many, and of what variance.
_NOISE_PRIOR = 2.0, 0.02
_VAGUE_PRIOR = 0.01, 1.0
_LEAST_SIGNAL = 1e-4  # of a component over the noise, below which it is dropped
_CLEAR = 4.0  # times the least signal that can be detected
_OUTLIER = 9.0  # times the noise: a squared residual beyond it is an outlier's
_TINY = 1e-300
_BLOCK = 2**17  # floats that a thread works on at once


class Floors(NamedTuple):
    """The least that may be learned."""

    ridge: float  # the precision of an entry of Y
    noise: float  # without it, a few nearly equal columns can take all the components


class FactorAnalysis:
    """The state of one fit. It starts from the principal components of the table."""

    def __init__(self, table: WorkingTable, rank: int, seed: int, threads: int) -> None:
        rows, columns = table.values.shape
        rank = min(rank, rows, columns)
        floats = 6 * rows * columns + (4 + 2 * threads) * columns * (rank + 1) ** 2
        what = f"A GLRM of rank {rank} for {rows:,} rows and {columns:,} columns or levels"
        memory.require(8 * floats, what, "Lower n_components, or fit a sample of the rows.")

        self.table = table
        self.threads = threads
        self.parabolas = table.parabolas()
        self.counts = table.observed.sum(axis=0)
        self.epochs = 0
        self.energy = math.inf
        self.converged = False

        targets = self.parabolas.weighted_targets
        _, singular, axes = randomized_svd(targets, rank, n_iter=3, random_state=seed % 2**32)
        self.Y = np.column_stack([axes.T * singular / math.sqrt(rows), np.zeros(columns)])
        self.moments = self.Y[:, :, None] * self.Y[:, None, :]  # of each y_j
        self.X = np.zeros((rows, rank + 1))
        self.noise = np.full(columns, _FIRST_NOISE)
        self.column_precisions = np.ones(columns)
        self.component_precisions = np.ones(rank)

    @property
    def rank(self) -> int:
        """The components that are left."""
        return len(self.component_precisions)

    @property
    def precisions(self) -> Array:
        """What a cell of each column weighs in its row's update, on average, holes included."""
        return np.asarray(self.parabolas.weights.mean(axis=0) / self.noise)

    def run(self, floors: Floors, tol: float, max_epochs: int, progress: Progress) -> None:
        """Until the free energy settles to tol a cell."""
        cells = max(int(self.counts.sum()), 1)
        self.energy = math.inf
        for _ in range(max_epochs):
            energy = self.epoch(floors)
            if not math.isfinite(energy):
                raise FloatingPointError("The fit overflowed. Raise alpha, or check your loss.")
            change = abs(self.energy - energy) / cells
            self.energy = energy
            progress.update(self.epochs, change)
            self.converged = self.epochs > _WARM_UP + 1 and change < tol
            if self.converged:
                return

    def epoch(self, floors: Floors) -> float:
        """Update everything once. Returns the free energy, which bounds -log p(table) above."""
        G, p, row_moments, row_divergence = self._update_rows()
        column_divergence = self._update_columns(G, p, floors.ridge)
        misfit = self._update_noise(G, p, floors.noise)
        self.table.reweight(self.parabolas, self.X @ self.Y[self.table.reweighted].T)
        self._change_basis(row_moments)
        self.epochs += 1
        if self.epochs > _WARM_UP:
            self._update_precisions()
            self._drop_dead_components()
        return misfit + row_divergence + column_divergence

    def predictions(self) -> Array:
        """Of every cell, in standard units."""
        return np.asarray(self.X @ self.Y.T)

    def clear_components(self) -> int:
        """At least 1. Noise hides a signal below the root of columns / rows (Baik et al., 2005)."""
        rows, columns = self.table.values.shape
        return max(int((self._signals() > _CLEAR * math.sqrt(columns / rows)).sum()), 1)

    def _update_rows(self) -> tuple[Array, Array, Array, float]:
        """The E step.

        Returns each column's normal equations G and p, the mean of the rows' second moments,
        and their divergence from the prior.
        """
        weights, targets = self.parabolas
        rows, columns = weights.shape
        size = self.rank + 1
        moments = self.moments.reshape(columns, -1) / self.noise[:, None]
        means = self.Y / self.noise[:, None]
        prior = np.ones((1, self.rank))
        block = max(_BLOCK // max(size**2, columns), 64)

        def job(start: int, stop: int) -> tuple[Array, Array, Array, float]:
            G = np.zeros_like(moments)
            p = np.zeros_like(means)
            total = np.zeros(size**2)
            divergence = 0.0
            for first in range(start, stop, block):
                part = slice(first, min(first + block, stop))
                second = weights[part] @ moments
                x = np.matmul(targets[part], means, out=self.X[part])
                divergence += posteriors(second.reshape(-1, size, size), x, prior, np.empty(size))
                G += weights[part].T @ second
                p += targets[part].T @ x
                total += second.sum(axis=0)
            return G, p, total, divergence

        shares = parallel.over_ranges(job, rows, math.ceil(rows / self.threads), self.threads)
        G, p, total, divergence = (np.sum(parts, axis=0) for parts in zip(*shares, strict=True))
        return G.reshape(-1, size, size), p, total.reshape(size, size) / rows, divergence

    def _update_columns(self, G: Array, p: Array, ridge: float) -> float:
        """The M step. Returns the divergence of the columns from their prior."""
        prior = np.full(p.shape, _OFFSET_PRECISION)
        prior[:, :-1] = np.outer(self.column_precisions, self.component_precisions).clip(ridge)
        self.moments = G / self.noise[:, None, None]
        self.Y = p / self.noise[:, None]
        return posteriors(self.moments, self.Y, prior, np.empty(self.rank + 1))

    def _update_noise(self, G: Array, p: Array, least: float) -> float:
        """From the expected squared residuals. Returns the cells' expected -log likelihood."""
        weights, targets = self.parabolas
        squares = np.einsum("ij,ij->j", targets, targets / np.maximum(weights, _TINY))
        squares += np.einsum("jab,jab->j", G, self.moments) - 2 * np.einsum("ja,ja->j", p, self.Y)
        noise = _variance((squares - self._outliers()).clip(0), self.counts, _NOISE_PRIOR)
        self.noise = noise.clip(least)
        return 0.5 * float(self.counts @ np.log(self.noise) + (squares / self.noise).sum())

    def _outliers(self) -> Array:
        """What they add to each column's squares. A loss for outliers must not call them noise."""
        excess = np.zeros(len(self.noise))
        robust = [j for j in self.table.reweighted if self.table.losses[j].is_residual]
        weights, targets = (part[:, robust] for part in self.parabolas)
        slopes = weights * (self.X @ self.Y[robust].T) - targets
        squares = slopes**2 / np.maximum(weights, _TINY)
        excess[robust] = (squares - _OUTLIER * self.noise[robust]).clip(0).sum(axis=0)
        return excess

    def _change_basis(self, row_moments: Array) -> None:
        """Make the rows standard and the components orthogonal, with the same predictions.

        EM alone gets there only over hundreds of epochs (Ilin and Raiko, 2010).
        """
        mean = row_moments[:-1, -1]
        root = np.linalg.cholesky(row_moments[:-1, :-1] - np.outer(mean, mean))
        overlaps = np.tensordot(self.column_precisions, self.moments, 1)[:-1, :-1]
        _, rotation = np.linalg.eigh(root.T @ overlaps @ root)
        basis = np.eye(self.rank + 1)
        basis[:-1, :-1] = root @ rotation[:, ::-1]
        basis[:-1, -1] = mean
        self.X = self.X @ np.linalg.inv(basis).T
        self.Y = self.Y @ basis
        self.moments = basis.T @ self.moments @ basis

    def _update_precisions(self) -> None:
        """The codes of one column of labels share theirs."""
        squares = np.einsum("jaa->ja", self.moments)[:, :-1]
        by_component = self.column_precisions @ squares
        self.component_precisions = 1 / _variance(by_component, len(squares), _VAGUE_PRIOR)
        owners = self.table.owners
        by_owner = np.bincount(owners, squares @ self.component_precisions)
        entries = np.bincount(owners) * self.rank
        self.column_precisions = 1 / _variance(by_owner, entries, _VAGUE_PRIOR)[owners]

    def _signals(self) -> Array:
        """Each component's variance over the noise's, summed over the columns."""
        return np.asarray((1 / self.noise) @ np.square(self.Y[:, :-1]))

    def _drop_dead_components(self) -> None:
        """One always stays."""
        signal = self._signals()
        alive = signal >= min(_LEAST_SIGNAL, signal.max())
        if alive.all():
            return
        kept = np.append(alive, True)
        self.X = self.X.compress(kept, axis=1)
        self.Y = self.Y.compress(kept, axis=1)
        self.moments = self.moments.compress(kept, axis=1).compress(kept, axis=2)
        self.component_precisions = self.component_precisions[alive]


def _variance(squares: Array, count: Array | int, prior: tuple[float, float]) -> Array:
    more, variance = prior
    return np.asarray((squares + more * variance) / (count + more))
