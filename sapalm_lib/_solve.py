"""``solve``: its arguments and its warnings."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _checks, _steps, _threads
from ._driver import Run, Settings
from ._kernels.schedule import SCHEDULES
from ._problem import Problem
from ._result import ConvergenceWarning, Iterate, Judge, Result

_MOST_THREADS = 1024


def solve(
    problem: Problem,
    *,
    threads: int | None = None,
    max_epochs: int = 1000,
    tol: float = 1e-4,
    max_seconds: float | None = None,
    seed: int | None = None,
    init: Any = None,
    schedule: str = "sweep",
    step: float | str | _steps.PaperStep = 1.0,
    noise: None = None,
    accelerate: bool = True,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimize a problem with SAPALM. Ctrl-C ends the fit and returns the iterate so far.

    Parameters
    ----------
    problem : Factorization
    threads : int, optional
        Workers. The default is the cores this process may use, or fewer for a small problem.
    max_epochs : int
        An epoch is one pass over the variables, summed over the workers.
    tol : float
        Stop once ``result.stationarity`` is at most this. 0 runs exactly ``max_epochs``.
    max_seconds : float, optional
        A limit on ``result.seconds``.
    seed : int, optional
        With one thread, a seed repeats the fit bit for bit.
    init : (X0, Y0), Result, "svd" or "random", optional
        The default is "svd" with ``accelerate`` and "random" without. A start that breaks
        a constraint is projected onto it. Inputs are never modified.
    schedule : str
        "sweep": the workers share one cyclic order. "random": independent draws, as in
        Algorithm 1. "cyclic": each worker cycles through one factor from a random start,
        then the other. "synchronous": PALM, with a barrier after each factor.
    step : float, "paper" or PaperStep
        A number s gives the step s / L_j. "paper" is ``PaperStep()``.
    noise : None
        Gradients are exact.
    accelerate : bool
        Sweep each tile twice for one product. False is the paper's plain update.
    callback : function (iterate), optional
        Called on this thread after each epoch. Returning True stops the fit. The other
        workers do not wait for it, so a slow one skips epochs.
    progress : bool, optional
        Show a bar always or never. By default it appears after two seconds.

    Returns
    -------
    Result
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"solve takes a problem, not {type(problem).__name__}. "
            "For a matrix A, pass Factorization(A, rank)."
        )
    if threads is not None and _checks.integer("threads", threads, 1) > _MOST_THREADS:
        raise ValueError(f"threads must be at most {_MOST_THREADS}, not {threads}.")
    if noise is not None:
        raise NotImplementedError("Only exact gradients are supported. Leave noise=None.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    useful = _threads.default_count(problem._work)
    settings = Settings(
        threads=useful if threads is None else int(threads),
        max_epochs=_checks.integer("max_epochs", max_epochs, 0),
        tol=_checks.nonnegative("tol", tol),
        max_seconds=math.inf if max_seconds is None else _checks.above("max_seconds", max_seconds),
        seed=int(np.random.default_rng().integers(2**63))
        if seed is None
        else _checks.integer("seed", seed, 0),
        schedule=_checks.choice("schedule", schedule, SCHEDULES),
        accelerate=_checks.flag("accelerate", accelerate),
        callback=callback,
        progress=None if progress is None else _checks.flag("progress", progress),
    )
    step = _steps.checked(step)
    helpers = min(settings.threads, useful)
    # Children of the seed, so the start is unrelated to data drawn with the same seed.
    start_rng, step_rng, run_rng = np.random.default_rng(settings.seed).spawn(3)
    with _threads.serial_blas():
        x = problem._start(init, start_rng, settings.accelerate, helpers)
        others = 0 if schedule == "synchronous" else settings.threads - 1
        tau = others * problem._blocks(settings.threads).largest
        rule = _steps.make_rule(
            step, problem._m, tau, lambda: problem._lipschitz(x, step_rng, helpers)
        )
        result = Run(Judge(problem, rule, helpers), x, settings, run_rng).finish()
    _warn(problem, result, settings.tol)
    return result


def _warn(problem: Problem, result: Result, tol: float) -> None:
    if result.status == "diverged":
        message = (
            f"The fit diverged; the result is its last finite iterate, at epoch {result.epoch:g}. "
            "Use a smaller step or fewer threads, and check any function of your own for NaN."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return
    if result.status in ("max_epochs", "max_seconds") and tol > 0:
        message = (
            f"The fit reached {result.status} with stationarity {result.stationarity:.1e}, above "
            f"tol={tol:g}. Raise {result.status} or tol, or go on with init=result."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for remark in problem._remarks(result._record.x):
        warnings.warn(remark, stacklevel=3)
