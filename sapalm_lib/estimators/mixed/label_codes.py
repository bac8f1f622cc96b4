"""Labels as numbers that a factor analysis can take, and the way back by Bayes's rule."""

from typing import NamedTuple

import numpy as np
import scipy.special

from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.for_labels import Binary, Levels, Ordinal
from sapalm_lib.utils.arrays import Array

_UNSEEN = 0.01  # the count of an ordered level that does not occur
_NEVER = -1e9  # the log odds of an unordered one
_CUT_GRID = np.linspace(-8, 8, 321)  # of predicted scores, between which cuts are interpolated


class Gaussian(NamedTuple):
    """What the fit says of one column's codes."""

    mean: Array
    covariance: Array
    uncertainty: Array  # their covariance, once the row's other cells are known


class LabelCodes:
    """A row of numbers for each level.

    Ordered levels get normal scores: the mean of a standard normal variable between the cuts that
    give each level its share of the cells. Other levels get uncorrelated contrasts, one fewer than
    there are levels, so that no component is spent on explaining that levels exclude one another.
    """

    def __init__(self, loss: Binary | Levels, cells: Array) -> None:
        self.levels = np.array(loss.levels if isinstance(loss, Levels) else [0.0, 1.0])
        self.is_ordered = isinstance(loss, Ordinal)
        seen = self._places(cells[~np.isnan(cells)])
        counts = np.bincount(seen, minlength=len(self.levels)).astype(float)
        if self.is_ordered or not len(seen):
            counts = counts.clip(_UNSEEN)
        self.shares = counts / counts.sum()
        self.codes = _normal_scores(self.shares) if self.is_ordered else _contrasts(self.shares)

    def align(self, covariances: Array) -> None:
        """Turn the contrasts to the principal axes of their covariances with the other columns.

        Then their noises are nearly uncorrelated too, whatever the order of the levels.
        """
        _, axes = np.linalg.eigh(covariances @ covariances.T)
        self.codes = self.codes @ axes

    def encode(self, cells: Array) -> Array:
        """A row for each cell, of NaN for a hole."""
        return np.where(np.isnan(cells)[:, None], np.nan, self.codes[self._places(cells)])

    def log_odds(self, fit: Gaussian) -> tuple[Array, Array]:
        """Slopes and intercepts, which turn predicted codes into the levels' log probabilities.

        p(level | others) is share(level) p(code | others) / p(code), up to a constant. Both
        densities are Gaussian, so this is linear discriminant analysis.
        """
        occurs = self.shares > 0
        codes = np.nan_to_num(self.codes)
        slopes = np.linalg.solve(fit.uncertainty, codes.T)
        centred = codes - fit.mean
        distances = np.einsum("cl,lc->c", centred, np.linalg.solve(fit.covariance, centred.T))
        intercepts = 0.5 * distances - 0.5 * np.einsum("cl,lc->c", codes, slopes)
        intercepts[occurs] += np.log(self.shares[occurs])
        intercepts[~occurs] = _NEVER
        return slopes, intercepts

    def cuts(self, fit: Gaussian) -> Array:
        """The predicted scores at which the median moves from one ordered level to the next."""
        slopes, intercepts = self.log_odds(fit)
        logs = _CUT_GRID[:, None] * slopes + intercepts
        below = np.logaddexp.accumulate(logs, axis=1)[:, :-1]
        above = np.logaddexp.accumulate(logs[:, ::-1], axis=1)[:, -2::-1]
        return np.array([np.interp(0, odds, _CUT_GRID) for odds in (above - below).T])

    def _places(self, cells: Array) -> Array:
        """-1 lands on the place of 0, as the binary losses have it."""
        return np.asarray(np.searchsorted(self.levels, cells).clip(max=len(self.levels) - 1))


def codes_for(loss: Loss, cells: Array) -> LabelCodes | None:
    """None if the loss is for numbers."""
    return LabelCodes(loss, cells) if isinstance(loss, Binary | Levels) else None


def _normal_scores(shares: Array) -> Array:
    cuts = scipy.special.ndtri(np.cumsum(shares[:-1]))
    densities = np.pad(np.exp(-0.5 * cuts**2), 1) / np.sqrt(2 * np.pi)
    return np.asarray(-np.diff(densities) / shares)[:, None]


def _contrasts(shares: Array) -> Array:
    """Of mean 0 and unit covariance. A level that does not occur has NaN, like a hole."""
    occurs = shares > 0
    roots = np.sqrt(shares[occurs])[:, None]
    basis, _ = np.linalg.qr(roots, "complete")
    contrasts = basis[:, 1:] / roots if len(roots) > 1 else np.zeros((1, 1))
    codes = np.full((len(shares), contrasts.shape[1]), np.nan)
    codes[occurs] = contrasts
    return codes
