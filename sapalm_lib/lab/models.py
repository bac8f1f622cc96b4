"""From a user's data to a problem, for the notebooks that take a file."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib import prox, selection
from sapalm_lib.estimators.glrm import GLRM, coding_of
from sapalm_lib.estimators.mixed.search import ALPHAS, MANY_CELLS, noise_level
from sapalm_lib.inputs.data import checked_data
from sapalm_lib.lab import ratings
from sapalm_lib.lab.datasets import Dataset
from sapalm_lib.losses import KL
from sapalm_lib.losses.base import Loss
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.results.result import ConvergenceWarning, Result

__all__ = ["checked_model", "glrm_problem", "glrm_tables", "problem"]

MODELS = "sparse_pca", "firm_pca", "nmf", "kl_nmf", "completion", "glrm"
_RIDGE_FOR_HOLES = 1e-3  # of the data's norm; without one, NMF can fill a hole with anything
_MOST_WEIGHT = 4.0  # so that a nearly constant column cannot take over


def checked_model(name: str) -> str:
    """sparse_pca, firm_pca, nmf, kl_nmf, completion or glrm, however capitalized or spaced."""
    letters = re.sub(r"[\W_]", "", name.lower())
    for model in MODELS:
        if letters == model.replace("_", ""):
            return model
    raise ValueError(f"model must be one of {', '.join(MODELS)}, not {name!r}.")


def glrm_problem(glrm: GLRM, data: Dataset) -> Factorization:
    """Fit the estimator, and state the table as SAPALM can solve it (Udell et al., 2016).

    The columns have the estimator's coding and losses, and weights that even them out.
    """
    frame = _as_frame(data)
    columns, numbers = coding_of(glrm.fit(frame), frame)
    weights = [_even_weight(c.loss, numbers.iloc[:, j]) for j, c in enumerate(columns)]
    table = checked_data(numbers, weights=np.array([weights]))
    for j, column in enumerate(columns):
        if column.loss.width > 1 and column.levels is not None:
            table.level_names[j] = list(map(str, column.levels))
    observed = numbers.notna().to_numpy()

    def ridge_for(alpha: float) -> prox.Ridge:
        return prox.Ridge(alpha * noise_level(observed))

    def problem_for(alpha: float) -> Factorization:
        return Factorization(
            table,
            glrm.n_components_,
            loss=list(glrm.losses_),
            reg_x=ridge_for(alpha),
            reg_y=ridge_for(alpha),
            offsets=True,
            offset_ridge=(np.inf, 0),
        )

    problem = problem_for(glrm.alpha_)
    if glrm.alpha_scores_ is None:
        return problem
    # The estimator's alpha is only the least of its ridges, so this problem needs its own.
    search = selection.path if observed.sum() > MANY_CELLS else selection.cross_validate
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        scores = search(problem, penalties=ALPHAS, reg=ridge_for, max_epochs=100, progress=False)
    return problem_for(float(scores["penalty"][scores["best"]].item()))


def _even_weight(loss: Loss, numbers: "pd.Series[float]") -> float:
    """The weight at which the column's best constant costs 1/2 a cell, like a standardized one."""
    seen = numbers.dropna().to_numpy()
    if not len(seen):
        return 1.0
    seen = seen[:: len(seen) // 4096 + 1]
    encoded = loss.encode(seen).reshape(len(seen), -1)
    best = np.array([loss.best_constant(a, np.ones(len(a))) for a in encoded.T])
    cost = 2 * float(loss.value(best if loss.width > 1 else best[0], seen).mean())
    return 1 / max(cost, 1 / _MOST_WEIGHT) if cost > 0 else 1.0


def glrm_tables(glrm: GLRM, data: Dataset, result: Result) -> dict[str, pd.DataFrame]:
    """The table as the estimator fills it, and how its cells became the result's numbers."""
    frame = _as_frame(data)
    columns, _ = coding_of(glrm, frame)
    rows = [
        (str(c.loss), c.centre, c.scale, "" if c.levels is None else str(list(c.levels)))
        for c in columns
    ]
    coding = pd.DataFrame(rows, glrm.losses_.index, ["loss", "centre", "scale", "levels"])
    return {"imputed": glrm.impute(frame), "coding": coding}


def _as_frame(data: Dataset) -> pd.DataFrame:
    if scipy.sparse.issparse(data.A):
        raise ValueError("glrm takes a table, and these data are sparse. Use another model.")
    return pd.DataFrame(data.A).rename(columns=str)


def problem(
    data: Dataset, model: str, rank: int, penalty: float | None, seed: int
) -> Factorization:
    """The problem of any model but GLRM. A penalty of None is chosen from the data."""
    if model == "nmf":
        return _nmf(data, rank, penalty)
    if model == "kl_nmf":
        reg = prox.NonNegative(penalty or 0.0)
        return _factorization(data, rank, loss=KL(), reg_x=reg, reg_y=reg)
    if model == "completion":
        return _completion(data, rank, penalty, seed)
    return _pca(data, model, rank, penalty)


def _factorization(data: Dataset, rank: int, **options: Any) -> Factorization:
    return Factorization(
        data.A, rank, labels=data.labels, zeros_missing=data.zeros_missing, **options
    )


def _nmf(data: Dataset, rank: int, penalty: float | None) -> Factorization:
    least = np.fmin.reduce(data.values(), axis=None, initial=0)
    if least < 0:
        raise ValueError(f"nmf needs data that are not negative, and these reach {least:g}.")
    values = data.values()
    has_holes = np.isnan(values).any()
    ridge = _RIDGE_FOR_HOLES * np.sqrt(np.nansum(np.square(values, dtype=float)))
    reg = prox.NonNegative(penalty or 0.0, ridge if has_holes and penalty is None else 0.0)
    return _factorization(data, rank, reg_x=reg, reg_y=reg)


def _completion(data: Dataset, rank: int, penalty: float | None, seed: int) -> Factorization:
    if penalty is None:
        penalty = _best_ridge(_factorization(data, rank, offsets=True), seed)
    ridge = prox.Ridge(penalty)
    return _factorization(data, rank, reg_x=ridge, reg_y=ridge, offsets=True)


def _best_ridge(plain: Factorization, seed: int) -> float:
    """By short fits that are scored on held-out cells."""
    cells = plain.data.cells()
    observed = ratings.Ratings(cells.shape, cells.rows, cells.columns, cells.values)
    grid = ratings.penalties(observed, by_count=False)
    weaker = grid[-1] / [3, 10, 100]
    scores = selection.path(
        plain, [*grid, *weaker], max_epochs=12, tol=0, seed=seed, progress=False
    )
    return float(scores["penalty"][scores["best"]].item())


def _pca(data: Dataset, model: str, rank: int, penalty: float | None) -> Factorization:
    """Sparse loadings in Y and scores of at most unit length in X, about the columns' means."""
    has_holes = data.zeros_missing or bool(np.isnan(data.values()).any())
    lam = _deviation(data) if penalty is None else penalty
    sparse = prox.L1(lam) if model == "sparse_pca" else prox.Firm(lam, 3 * lam or 1)
    ball = prox.L2Ball(1, "component")
    if has_holes:  # then the means are fitted too, as offsets of the columns alone
        return _factorization(
            data, rank, reg_x=ball, reg_y=sparse, offsets=True, offset_ridge=(np.inf, 0)
        )
    centred = checked_data(data.A, labels=data.labels, centred=True)
    return Factorization(centred, rank, reg_x=ball, reg_y=sparse)


def _deviation(data: Dataset) -> float:
    """A typical column's, which is what a loading on pure noise would be."""
    A = data.A
    if isinstance(A, pd.DataFrame | np.ndarray):
        spreads = pd.DataFrame(data.values(), copy=False).std(ddof=0).to_numpy()
    elif data.zeros_missing:
        spreads = np.array([np.nanstd(A.data)])
    else:
        variances = (A**2).mean(axis=0) - A.mean(axis=0) ** 2
        spreads = np.sqrt(abs(variances))
    positive = spreads[spreads > 0]
    return float(np.median(positive)) if len(positive) else 0.0
