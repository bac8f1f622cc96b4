"""Choosing the rank, the penalty and the number of epochs, by cells that the fit does not see.

Each function takes a ``Factorization`` for its data, losses, weights and offsets, passes further
arguments on to ``solve``, and returns a DataFrame for ``plot``. In it, ``loss`` is the weighted
mean loss of the held-out cells and ``rmse`` is the error of their decoded values, if any are
not categorical. One row is marked ``best``.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib import prox
from sapalm_lib.problems.factorization.layout import Regularizers
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.selection.holdout import Split, folds_of, held_out
from sapalm_lib.solver import plots
from sapalm_lib.solver.result import ConvergenceWarning, Iterate, Result
from sapalm_lib.solver.solve import checked_seed, solve
from sapalm_lib.utils import checks

__all__ = ["cross_validate", "early_stopping", "path", "plot"]


def cross_validate(
    problem: Factorization,
    *,
    ranks: Iterable[int] | None = None,
    penalties: Iterable[float] | None = None,
    reg: Callable[[float], Any] = prox.Ridge,
    folds: int = 5,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Score each rank and penalty on every fold of the observed cells.

    Parameters
    ----------
    ranks, penalties : sequences, optional
        The defaults are the problem's own rank and regularizers.
    reg : function (penalty)
        Returns the regularizer for both factors, or a pair (reg_x, reg_y).

    Returns
    -------
    DataFrame
        rank, penalty, loss, its standard error over the folds as loss_error, rmse and best.
    """
    problem, seed = _checked(problem, options), checked_seed(seed)
    ranks = [checks.integer("A rank", r, 1) for r in _listed("ranks", ranks, problem.rank)]
    steps = {math.nan: problem._regs} if penalties is None else _steps(penalties, reg)
    rows = [
        {"rank": rank, "penalty": penalty, **split.scores(fit)}
        for split in folds_of(problem, checks.integer("folds", folds, 2), seed)
        for rank in dict.fromkeys(ranks)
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
    reg: Callable[[float], Any] = prox.Ridge,
    validation: Any = 0.1,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Fit from the largest penalty down to the smallest, each time from the fit before.

    Parameters
    ----------
    reg : function (penalty)
        Returns the regularizer for both factors, or a pair (reg_x, reg_y).
    validation : float or (rows, cols, values)
        The share of the observed cells to hold out, or cells by position. Those are left out
        of the fit if the problem has them.

    Returns
    -------
    DataFrame
        penalty, loss, rmse, objective, epochs, best, and fit, which has X, Y, offsets and
        predict, and serves as ``init``.
    """
    problem, seed, steps = _checked(problem, options), checked_seed(seed), _steps(penalties, reg)
    split, rows = held_out(problem, validation, seed), []
    for penalty, fit in _follow(split, problem.rank, steps, seed, options):
        about = {"objective": fit.objective, "epochs": fit.epoch, "fit": _last(fit)}
        rows.append({"penalty": penalty, **split.scores(fit), **about})
    return _marked(pd.DataFrame(rows))


def early_stopping(
    problem: Factorization,
    *,
    validation: Any = 0.1,
    patience: int = 5,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Fit until the held-out loss has not improved for this many epochs.

    validation is as for ``path``. Scoring does not hold up the other threads, so with several
    it can skip epochs.

    Returns
    -------
    DataFrame
        epoch, seconds, loss, rmse, best, and fit: in the best row, the iterate of that epoch.
    """
    problem, seed = _checked(problem, options), checked_seed(seed)
    patience = checks.integer("patience", patience, 1)
    split = held_out(problem, validation, seed)
    rows: list[dict[str, Any]] = []
    best: dict[str, Any] = {}

    def watch(fit: Iterate) -> bool:
        nonlocal best
        if not rows or fit.epoch > rows[-1]["epoch"]:
            rows.append({"epoch": fit.epoch, "seconds": fit.seconds, **split.scores(fit)})
            rows[-1]["fit"] = None
            if not best or rows[-1]["loss"] < best["loss"]:
                best["fit"], best = None, rows[-1]
                best["fit"] = fit
        return bool(fit.epoch >= best["epoch"] + patience)

    training = split.problem(problem.rank, problem._regs)
    watch(_last(solve(training, seed=seed, callback=watch, **options)))
    return _marked(pd.DataFrame(rows))


def plot(table: pd.DataFrame, y: str = "loss", ax: Any = None) -> Any:
    """Draw a column of any of this module's tables, with the best row starred. Returns the axes."""
    if not isinstance(table, pd.DataFrame) or "best" not in table:
        raise TypeError("plot takes what cross_validate, path or early_stopping returned.")
    checks.choice("y", y, [name for name in ("loss", "rmse", "objective") if name in table])
    if ax is None:
        ax = plots.pyplot().subplots(figsize=(4.5, 3.2))[1]
    x = "epoch" if "epoch" in table else "penalty"
    x = "rank" if "rank" in table and table["penalty"].nunique() < 2 else x
    lines: Any = table.groupby("rank") if x == "penalty" and "rank" in table else [(None, table)]
    for rank, line in lines:
        line = line.sort_values(x)
        ax.errorbar(
            line[x], line[y], line.get(f"{y}_error"), marker=".", label=rank and f"Rank {rank}"
        )
    best = table[table["best"]]
    ax.plot(best[x], best[y], "k*", markersize=10, label="Best", zorder=3)
    names = {"loss": "Mean loss, held-out cells", "rmse": "RMSE, held-out cells"}
    ax.set(xlabel=x.capitalize(), ylabel=names.get(y, "Objective"))
    if x != "penalty":
        ax.locator_params("x", integer=True)
    elif (table[x] > 0).all():
        ax.set_xscale("log")
        ax.set_xticks(ticks := table[x].unique()[:: table[x].nunique() // 8 + 1])
        ax.set_xticklabels([f"{tick:.3g}" for tick in ticks])
        ax.minorticks_off()
    ax.legend()
    return ax


def _checked(problem: Any, options: dict[str, Any]) -> Factorization:
    if not isinstance(problem, Factorization):
        raise TypeError(f"problem must be a Factorization, not {type(problem).__name__}.")
    if "callback" in options:
        raise TypeError("Model selection takes no callback. Leave it out.")
    if options.get("checkpoint") is not None:
        raise TypeError("Model selection makes many fits, so it takes no checkpoint. Leave it out.")
    options.setdefault("tol", 1e-3)  # held-out scores settle long before the iterates do
    return problem


def _listed(name: str, values: Any, default: Any = None) -> list[Any]:
    if values is not None and (not isinstance(values, Iterable) or not (values := list(values))):
        raise ValueError(f"{name} must be a list of at least one number.")
    return [default] if values is None else values


def _steps(penalties: Any, reg: Any) -> dict[float, Regularizers]:
    """The regularizers for each penalty, the largest first."""
    if not callable(reg):
        raise TypeError(f"reg must be a function of the penalty, such as prox.L1, not {reg!r}.")
    values = {checks.nonnegative("A penalty", p) for p in _listed("penalties", penalties)}
    made = {p: reg(p) for p in sorted(values, reverse=True)}
    pairs = {p: one if isinstance(one, tuple) else (one, one) for p, one in made.items()}
    check = functools.partial(prox._checked, "What reg returns")
    return {p: (check(reg_x), check(reg_y)) for p, (reg_x, reg_y) in pairs.items()}


def _follow(
    split: Split, rank: int, steps: dict[float, Regularizers], seed: int, options: dict[str, Any]
) -> Iterator[tuple[float, Result]]:
    """A fit for each penalty in turn."""
    fit, rng = None, np.random.default_rng([seed, 2])
    for penalty, regs in steps.items():
        problem = split.problem(rank, regs)
        start: dict[str, Any] = {} if fit is None else {"init": split.nudged(fit, problem, rng)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* components died")  # as large penalties should
            warnings.filterwarnings("ignore", "Interrupted", ConvergenceWarning)
            fit = solve(problem, seed=seed, **options | start)
        if fit.status == "interrupted":  # Ctrl-C must end the search, not one of its fits
            raise KeyboardInterrupt
        yield penalty, fit


def _last(result: Result) -> Iterate:
    """The final iterate, without the copies that the history keeps."""
    return Iterate(result._judge, result._record)


def _marked(table: pd.DataFrame) -> pd.DataFrame:
    table["best"] = table.index == table["loss"].idxmin()
    return table
