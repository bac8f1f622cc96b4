"""The fit of a table, with its rank and its alpha given or chosen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sapalm_lib.estimators.mixed.factor_analysis import FactorAnalysis, Floors
from sapalm_lib.estimators.mixed.working_table import WorkingTable
from sapalm_lib.results.progress import Progress
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.parallel import ThreadCount

ALPHAS = 0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6
_FIRST_RANK = 8
_MOST_RANK = 128
_FOLDS = 5
MANY_CELLS = 20_000  # from which one held-out tenth is score enough
_SCORING_TOL = 3e-4  # held-out scores settle long before the fit does
_SCORING_EPOCHS = 100


def noise_level(observed: Array) -> float:
    """The largest singular value that unit noise in these cells would have."""
    return sum(map(math.sqrt, observed.shape)) * math.sqrt(observed.mean())


@dataclass
class Search:
    """What all fits of one call share."""

    table: WorkingTable
    tol: float
    max_epochs: int
    seed: int
    threads: ThreadCount
    progress: Progress

    def fit(self, rank: int, alpha: float) -> FactorAnalysis:
        """With at most this many components."""
        fit = self._start(self.table, rank)
        fit.run(self._floors(alpha), self.tol, self.max_epochs, self.progress)
        return fit

    def best_rank(self, alpha: float) -> int:
        """How many components stand clear of the noise, when a fit is offered more than enough."""
        most = min(*self.table.values.shape, _MOST_RANK)
        offered = _FIRST_RANK
        while True:
            rank = self.fit(offered, alpha).clear_components()
            if rank < offered or offered >= most:
                break
            offered *= 2
        while rank < offered:  # a weak one may have stood only with the help of weaker ones
            offered = rank
            rank = self.fit(offered, alpha).clear_components()
        return rank

    def score_alphas(self, rank: int) -> pd.DataFrame:
        """The mean loss of held-out cells, in the form of ``selection.cross_validate``."""
        losses = pd.DataFrame([self._path(hidden, rank) for hidden in self._held_out()])
        scores = pd.DataFrame({"rank": rank, "penalty": ALPHAS, "loss": losses.mean()})
        scores["loss_error"] = losses.sem().fillna(0)
        scores["rmse"] = np.sqrt(2 * scores["loss"].clip(0))
        scores = scores[::-1].reset_index(drop=True)
        scores["best"] = scores.index == scores["loss"].idxmin()
        return scores

    def _path(self, hidden: Array, rank: int) -> list[float]:
        """Upwards, since a component that a large alpha has dropped does not return."""
        fit = self._start(self.table.without(hidden), rank)
        losses = []
        for alpha in ALPHAS:
            fit.run(self._floors(alpha), _SCORING_TOL, _SCORING_EPOCHS, self.progress)
            losses.append(self.table.total_loss(hidden, fit.predictions()) / hidden.sum())
        return losses

    def _held_out(self) -> Iterator[Array]:
        """Masks. The codes of one label are hidden together."""
        owners = self.table.owners
        observed = self.table.observed[:, np.unique(owners, return_index=True)[1]]
        count = int(observed.sum())
        folds, used = (10, 1) if count > MANY_CELLS else (_FOLDS, _FOLDS)
        fold = np.full(observed.shape, -1, np.int8)
        fold[observed] = np.random.default_rng([self.seed, 3]).permutation(count) % folds
        for k in range(used):
            yield (fold == k)[:, owners]

    def _start(self, table: WorkingTable, rank: int) -> FactorAnalysis:
        rows, columns = table.values.shape
        work = rows * (rank + 1) ** 2 * (columns / 2 + rank)
        return FactorAnalysis(table, rank, self.seed, self.threads(work))

    def _floors(self, alpha: float) -> Floors:
        """The ridge is on Y, beside a ridge of 1 on X. That is the same as its root on both."""
        return Floors(ridge=(alpha * noise_level(self.table.observed)) ** 2, noise=alpha**2)
