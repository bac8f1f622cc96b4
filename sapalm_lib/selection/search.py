"""The three searches: over ranks and penalties, along a path of penalties, and over epochs."""

import math
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sapalm_lib import prox
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.prox.on_entries import Convex, checked_regularizer
from sapalm_lib.results.result import ConvergenceWarning, Iterate, Result, final_iterate
from sapalm_lib.selection.holdout import Split, Validation, folds_of, held_out
from sapalm_lib.solver.solve import solve
from sapalm_lib.tuned.factors.model import Regularizers
from sapalm_lib.utils import checks

Number = TypeVar("Number", int, float)
RegularizerFor = Callable[
    [float], Regularizer | tuple[Regularizer | None, Regularizer | None] | None
]


def cross_validate(
    problem: Factorization,
    *,
    ranks: Iterable[int] | None = None,
    penalties: Iterable[float] | None = None,
    reg: RegularizerFor = prox.Ridge,
    folds: int = 5,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Score each pair of a rank and a penalty by cross-validation over the observed cells.

    Parameters
    ----------
    problem : Factorization
        The problem whose rank and regularizers are varied.
    ranks : sequence of int, optional
        The ranks to try. The default is the problem's own.
    penalties : sequence of float, optional
        The penalties to try. By default the problem keeps its own regularizers, and the table's
        penalty is NaN.
    reg : function (penalty)
        It turns a penalty into the regularizer for both factors, or into a pair (reg_x, reg_y).
        A nonnegative factor stays so.
    folds : int
        The number of parts into which the cells are divided. Each part is held out once.
    seed : int, optional
        The seed that chooses the held-out cells, and that of each fit.
    **options
        Further arguments of ``solve``, except a callback or a checkpoint. The default ``tol`` here
        is 1e-3.

    Returns
    -------
    DataFrame
        It has a row for each ``rank`` and ``penalty``. ``loss`` and ``rmse`` are means over the
        folds, ``loss_error`` is the standard error of the first, and ``best`` marks the least loss.
    """
    problem = _checked(problem, options)
    seed = checks.seed("seed", seed)
    ranks = [problem.rank] if ranks is None else checked_ranks(ranks)
    steps = (
        {math.nan: problem.layout.model.regs}
        if penalties is None
        else _steps(problem, penalties, reg)
    )
    rows = [
        {"rank": rank, "penalty": penalty, **split.scores(fit)}
        for split in folds_of(problem, checks.integer("folds", folds, 2), seed)
        for rank in ranks
        for penalty, fit in _follow(split, rank, steps, seed, options)
    ]
    groups = pd.DataFrame(rows).groupby(["rank", "penalty"], dropna=False, sort=False)
    table = groups.mean()
    table.insert(1, "loss_error", groups["loss"].sem())
    return _marked(table.reset_index())


def path(
    problem: Factorization,
    penalties: Iterable[float],
    *,
    reg: RegularizerFor = prox.Ridge,
    validation: Validation = 0.1,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Fit and score a sequence of penalties, from the largest down to the smallest.

    Each fit starts near the one before it.

    Parameters
    ----------
    problem : Factorization
        The problem whose regularizers are varied. It keeps its rank.
    penalties : sequence of float
        The penalties to try, in any order.
    reg : function (penalty)
        It turns a penalty into the regularizer for both factors, or into a pair (reg_x, reg_y).
        A nonnegative factor stays so.
    validation : float or (rows, cols, values)
        The share of the observed cells to hold out, or else the positions and values of the cells
        to score. Those are left out of the fit if the problem has them.
    seed : int, optional
        The seed that chooses the held-out cells, and that of each fit.
    **options
        Further arguments of ``solve``, except a callback or a checkpoint. The default ``tol`` here
        is 1e-3.

    Returns
    -------
    DataFrame
        It has a row for each ``penalty``, with ``loss``, ``rmse``, the fit's ``objective`` and
        ``epochs``, and ``best``. The column ``fit`` holds the fits themselves. Each has ``X``,
        ``Y``, ``offsets`` and ``predict``, and can serve as the ``init`` of ``solve``.
    """
    problem = _checked(problem, options)
    seed = checks.seed("seed", seed)
    steps = _steps(problem, penalties, reg)
    split = held_out(problem, validation, seed)
    rows = []
    for penalty, fit in _follow(split, problem.rank, steps, seed, options):
        about = {"objective": fit.objective, "epochs": fit.epoch, "fit": final_iterate(fit)}
        rows.append({"penalty": penalty, **split.scores(fit), **about})
    return _marked(pd.DataFrame(rows))


def early_stopping(
    problem: Factorization,
    *,
    validation: Validation = 0.1,
    patience: int = 5,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Fit a factorization until the loss of its held-out cells stops improving.

    Scoring does not hold up the other threads, so with several of them it can skip epochs.

    Parameters
    ----------
    problem : Factorization
        The problem to fit, with its own rank and regularizers.
    validation : float or (rows, cols, values)
        The share of the observed cells to hold out, or else the positions and values of the cells
        to score. Those are left out of the fit if the problem has them.
    patience : int
        The fit stops once this many epochs have passed since the best score.
    seed : int, optional
        The seed that chooses the held-out cells, and that of each fit.
    **options
        Further arguments of ``solve``, except a callback or a checkpoint. The default ``tol`` here
        is 1e-3.

    Returns
    -------
    DataFrame
        It has a row for each ``epoch`` that was scored, with ``seconds``, ``loss``, ``rmse`` and
        ``best``. In the best row, the column ``fit`` holds the iterate of that epoch.
    """
    problem = _checked(problem, options)
    seed = checks.seed("seed", seed)
    patience = checks.integer("patience", patience, 1)
    split = held_out(problem, validation, seed)
    rows: list[dict[str, Any]] = []
    best: dict[str, Any] = {}

    def watch(fit: Iterate) -> bool:
        nonlocal best
        if not rows or fit.epoch > rows[-1]["epoch"]:
            row: dict[str, Any] = {"epoch": fit.epoch, "seconds": fit.seconds}
            row |= split.scores(fit) | {"fit": None}
            rows.append(row)
            if not best or row["loss"] < best["loss"]:
                best["fit"] = None  # only the best row keeps its iterate
                best = row
                best["fit"] = fit
        return bool(fit.epoch >= best["epoch"] + patience)

    training = split.problem(problem.rank, problem.layout.model.regs)
    watch(final_iterate(solve(training, seed=seed, callback=watch, **options)))
    return _marked(pd.DataFrame(rows))


def _checked(problem: object, options: dict[str, Any]) -> Factorization:
    if not isinstance(problem, Factorization):
        raise TypeError(f"problem must be a Factorization, not {type(problem).__name__}.")
    if "callback" in options:
        raise TypeError("Model selection takes no callback. Leave it out.")
    if options.get("checkpoint") is not None:
        raise TypeError("Model selection makes many fits, so it takes no checkpoint. Leave it out.")
    options.setdefault("tol", 1e-3)  # held-out scores settle long before the iterates do
    return problem


def checked_ranks(ranks: Iterable[int]) -> list[int]:
    """The distinct ones, in the order given."""
    return list(dict.fromkeys(checks.integer("A rank", r, 1) for r in _listed("ranks", ranks)))


def _listed(name: str, values: Iterable[Number]) -> list[Number]:
    listed = list(values) if isinstance(values, Iterable) else []
    if not listed:
        raise ValueError(f"{name} must be a list of at least one number.")
    return listed


def _steps(
    problem: Factorization, penalties: Iterable[float], reg: RegularizerFor
) -> dict[float, Regularizers]:
    """The regularizers for each penalty, the largest first."""
    if not callable(reg):
        raise TypeError(f"reg must be a function of the penalty, such as prox.L1, not {reg!r}.")
    values = {checks.nonnegative("A penalty", p) for p in _listed("penalties", penalties)}
    steps = {}
    for penalty in sorted(values, reverse=True):
        made = reg(penalty)
        pair = made if isinstance(made, tuple) else (made, made)
        reg_x, reg_y = (checked_regularizer("What reg returns", one) for one in pair)
        own_x, own_y = problem.layout.model.regs
        steps[penalty] = _within(own_x, reg_x), _within(own_y, reg_y)
    return steps


def _within(own: Regularizer, new: Regularizer) -> Regularizer:
    """The new regularizer, with the nonnegativity of the problem's own. Others cannot be kept."""
    if _is_constraint(new) or not _is_constraint(own):
        return new
    is_convex_pair = isinstance(own, Convex) and isinstance(new, Convex)
    if is_convex_pair and own.parameter_table(1)[0, 2:].tolist() == [0, math.inf]:
        return prox.NonNegative(*new.parameter_table(1)[0, :2].tolist())
    warnings.warn(
        f"The search replaces the constraint {own} with a penalty. To keep it, pass a reg that "
        "returns it for that factor, as one of a pair (reg_x, reg_y).",
        stacklevel=4,
    )
    return new


def _is_constraint(reg: Regularizer) -> bool:
    return reg.selects or not (reg.traits.allows_negative and reg.traits.allows_huge)


def _follow(
    split: Split, rank: int, steps: dict[float, Regularizers], seed: int, options: dict[str, Any]
) -> Iterator[tuple[float, Result]]:
    """A fit for each penalty in turn."""
    rng = np.random.default_rng([seed, 2])
    fit = None
    for penalty, regs in steps.items():
        problem = split.problem(rank, regs)
        start: dict[str, Any] = {} if fit is None else {"init": _nudged(fit, problem, rng)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* components died")  # as large penalties should
            warnings.filterwarnings("ignore", "Interrupted", ConvergenceWarning)
            fit = solve(problem, seed=seed, **options | start)
        if fit.status == "interrupted":  # Ctrl-C must end the search, not one of its fits
            raise KeyboardInterrupt
        yield penalty, fit


def _nudged(fit: Iterate, problem: LowRankProblem, rng: np.random.Generator) -> object:
    """A start near this fit. What a larger penalty has shrunk to zero would stay there."""
    X, Y = problem.layout.start("random", rng, 1)
    return types.SimpleNamespace(X=fit.X + X, Y=fit.Y + Y, offsets=fit.offsets)


def _marked(table: pd.DataFrame) -> pd.DataFrame:
    table["best"] = table.index == table["loss"].idxmin()
    return table
