"""``consensus``: choosing the rank of an NMF by what recurs over many restarts."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.data import Data, checked_data
from sapalm_lib.losses import KL
from sapalm_lib.losses.base import Loss
from sapalm_lib.problems.factorization.choice import choose_layout
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.problems.factorization.nonnegative_rows import nonnegative_rows
from sapalm_lib.prox import NonNegative
from sapalm_lib.results.progress import Progress
from sapalm_lib.results.result import ConvergenceWarning, Iterate
from sapalm_lib.results.trajectory import Point, Record
from sapalm_lib.selection.clusters import recurring
from sapalm_lib.selection.restarts import Restarts
from sapalm_lib.selection.search import checked_ranks
from sapalm_lib.solver.problem import Evaluator
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors.model import SQUARED, Model
from sapalm_lib.utils import checks, memory, parallel
from sapalm_lib.utils.arrays import Array

_USUAL_EPOCHS = 40  # of a restart. Tiny ones run mostly in Python, where threads take turns.
_FAIRLY_STABLE = 0.7
_EXACT = 1e-4  # of what there was to explain; the fits stop too soon to tell less from nothing
_AS_STABLE = 0.05  # below the highest stability
_BEYOND_NOISE = 1.5  # times what a component would explain of pure noise


def consensus(
    A: UserMatrix,
    ranks: Iterable[int],
    *,
    restarts: int = 20,
    seed: int | None = 0,
    loss: Loss = SQUARED,
    tol: float = 1e-4,
    max_epochs: int = 500,
    threads: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit an NMF of each rank many times, and cluster the components that the fits find.

    A rank suits the data if fits from different starts find the same components. Ctrl-C ends the
    search, and returns the ranks that have at least two fits so far.

    Parameters
    ----------
    A : nonnegative matrix
        The data, in any form that a ``Factorization`` takes. A component is a pattern over its
        columns.
    ranks : sequence of int
        The ranks to try. None may exceed the shorter side of A.
    restarts : int
        The number of fits for each rank, each from its own random start. It is at least 2.
    seed : int, optional
        The seed of the starts. It repeats the table, on any number of threads.
    loss : losses.Squared() or losses.KL()
        The loss of each cell. The second is for counts.
    tol : float
        A fit stops once an epoch lowers its objective by less than this share, as in ``NMF``.
    max_epochs : int
        The most epochs of each fit.
    threads : int, optional
        How many fits run side by side. The default is one on each core, or fewer for a tiny table.
    progress : bool, optional
        True always shows a bar, and False never does. By default it appears after two seconds.

    Returns
    -------
    DataFrame
        It has a row for each ``rank``, in rising order, with these columns:

        - ``stability`` is the mean silhouette of the clusters, which is 1 if all fits agree.
        - ``error`` is the root of twice the loss of the consensus fit.
        - ``best`` marks the rank beyond which only noise is explained, if that rank is fairly
          stable. Otherwise it marks the largest rank up to there that is about as stable as any.
        - ``fit`` is the consensus fit. Its ``Y`` has the clusters' medians, of unit length and
          the heaviest first, and its ``X`` is fitted to those.
    """
    if loss not in (SQUARED, KL()):
        raise ValueError(f"loss must be losses.Squared() or losses.KL(), not {loss!r:.80}.")
    ranks = sorted(checked_ranks(ranks))
    restarts = checks.integer("restarts", restarts, 2)
    stop = checks.nonnegative("tol", tol), checks.integer("max_epochs", max_epochs, 1)
    seed = checks.seed("seed", seed)
    cores = parallel.checked_count(threads) or parallel.usable_cores()
    shown = None if progress is None else checks.flag("progress", progress)
    with parallel.fitting(cores):
        data = _checked_data(A, ranks[-1], restarts)

    bar = Progress(shown, len(ranks) * restarts, unit="fit")
    rows: list[dict[str, object]] = []
    fits = None
    try:
        for rank in ranks:
            with parallel.fitting(cores):
                layout = choose_layout(data, Model(rank, (NonNegative(), NonNegative()), [loss]))
            problem = LowRankProblem(data, layout)
            fits = Restarts(problem, seed, *stop)
            useful = parallel.useful_count(_USUAL_EPOCHS * problem.work)
            at_once = cores if threads else min(cores, useful)
            with parallel.fitting(1):
                fits.run(restarts, at_once, lambda done: bar.advance(len(rows) * restarts + done))
            rows.append(_row(data, fits, cores))
            bar.advance(len(rows) * restarts)
    except KeyboardInterrupt:
        if fits and len(fits.done) > 1 and fits.problem.rank not in ranks[: len(rows)]:
            rows.append(_row(data, fits, cores))
        if not rows or fits is None:
            raise
        _warn_of_interruption(fits, restarts, len(rows), len(ranks))
    finally:
        bar.close()
    table = pd.DataFrame(rows)
    assert fits is not None
    table.insert(3, "best", table.index == _best(table, fits.problem))
    return table


def _checked_data(A: UserMatrix, rank: int, restarts: int) -> Data:
    data = checked_data(A)
    least, largest = data.extremes
    if least < 0:
        raise ValueError(f"A has cells down to {least:g}, and NMF takes none below 0. Shift A.")
    if not largest > 0:
        raise ValueError("A has no positive cell, so it has no components. Pass other data.")
    if rank > min(data.shape):
        raise ValueError(f"A has shape {data.shape}, so no rank may exceed {min(data.shape)}.")
    components = rank * restarts
    size = 8 * components * (4 * data.shape[1] + 3 * components)
    memory.require(size, f"Clustering {components:,} components", "Lower restarts or the ranks.")
    return data


def _row(data: Data, fits: Restarts, cores: int) -> dict[str, object]:
    problem = fits.problem
    loss = problem.layout.model.losses[0]

    with parallel.fitting(cores):
        Y, stability = recurring(fits.done, are_counts=isinstance(loss, KL))
        Y = Y.astype(data.A.dtype)
        X = nonnegative_rows(data, Y, loss, NonNegative()).T
        heaviest_first = np.argsort(-X.sum(axis=1) * Y.sum(axis=1), stable=True)
        x = problem.layout.pack(X[heaviest_first], Y[heaviest_first], None)
        fit = Iterate(Point(Evaluator(problem, StepRule(), 1), Record(0.0, 0.0, x)))
        error = math.sqrt(2 * fit.objective)
    return {"rank": problem.rank, "stability": stability, "error": error, "fit": fit}


def _best(table: pd.DataFrame, problem: LowRankProblem) -> int:
    """The row of the rank beyond which only noise is explained, if that is fairly stable.

    Otherwise it is the largest rank up to there that is about as stable as any.
    """
    is_lower = table["rank"] < min(problem.layout.shape)  # the full rank fits any noise exactly
    table = table[is_lower] if is_lower.any() else table
    ranks, stability = table["rank"].to_numpy(), table["stability"].to_numpy()
    last = _last_with_signal(ranks, table["error"].to_numpy() ** 2, problem)
    if last < len(table) - 1 and stability[last] >= _FAIRLY_STABLE:
        return last
    ranks, stability = ranks[: last + 1], stability[: last + 1]
    highest = stability[ranks > 1].max(initial=0)  # a single component has no rival
    return int(np.flatnonzero(stability >= highest - _AS_STABLE).max(initial=0))


def _last_with_signal(ranks: Array, squares: Array, problem: LowRankProblem) -> int:
    """Of pure noise, one more component explains the largest squared singular value."""
    rows, columns = problem.layout.shape
    variances = squares / np.maximum((rows - ranks) * (columns - ranks), 1)
    of_noise = (math.sqrt(rows) + math.sqrt(columns)) ** 2 * variances
    for row in range(len(ranks) - 1):
        gains = (squares[row] - squares[row + 1 :]) / (ranks[row + 1 :] - ranks[row])
        is_exact = squares[row] < _EXACT * problem.scale**2
        if is_exact or (gains <= _BEYOND_NOISE * of_noise[row + 1 :]).all():
            return row
    return len(ranks) - 1


def _warn_of_interruption(fits: Restarts, restarts: int, done: int, ranks: int) -> None:
    message = (
        f"Interrupted at rank {fits.problem.rank}, after {len(fits.done)} of {restarts} restarts. "
        f"The table has {done} of the {ranks} ranks."
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
