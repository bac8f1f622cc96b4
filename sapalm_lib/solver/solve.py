"""``solve``: its arguments and its warnings."""

import math
import os
import warnings
from collections.abc import Callable

import numpy as np

from sapalm_lib import steps
from sapalm_lib.noise import Minibatch, VarianceReduced
from sapalm_lib.results.result import ConvergenceWarning, Iterate, Result
from sapalm_lib.rules import Rule
from sapalm_lib.solver.checkpoint import checkpointed_fit
from sapalm_lib.solver.custom.arguments import checked_schedule, checked_update
from sapalm_lib.solver.custom.schedule import Schedule
from sapalm_lib.solver.fit import Fit
from sapalm_lib.solver.hooks.stopping import StopWhenStationary
from sapalm_lib.solver.problem import Problem
from sapalm_lib.solver.settings import Settings
from sapalm_lib.solver.state import SCHEDULES
from sapalm_lib.solver.virtual_clock import Duration
from sapalm_lib.utils import checks, parallel


def solve(
    problem: Problem,
    *,
    threads: int | None = None,
    clock: str | Duration | None = None,
    max_epochs: int = 1000,
    tol: float = 1e-4,
    max_seconds: float | None = None,
    seed: int | None = None,
    init: object = None,
    update: Rule | None = None,
    schedule: str | Schedule = "sweep",
    step: float | str | steps.PaperStep | None = None,
    noise: steps.Noise = None,
    accelerate: bool = True,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float | None = None,
) -> Result:
    """Minimize a problem with SAPALM, on threads that update it without locks.

    Ctrl-C ends the fit and returns the iterate so far. Below, L_j is the Lipschitz constant of the
    gradient in block j, and an epoch is one pass over the variables, summed over the workers.

    Parameters
    ----------
    problem : Factorization, Regression, Composite or BlockProblem
        The problem to minimize.
    threads : int, optional
        The number of workers. The default is the number of cores that this process may use, or
        fewer for a small problem. For a ``BlockProblem`` it is 1.
    clock : "virtual" or function (worker, rng) -> float, optional
        By default each worker is a thread. With "virtual", one thread interleaves them as if each
        had a core: a worker reads as its update starts, and writes 1 ± 10% ticks later. A function
        gives that duration instead. A seed then repeats the fit, and ``history`` gains the column
        ``ticks``, which is a model and no measured time. It is for the problems that take
        ``update``, and for a ``Regression`` with ``accelerate=False``.
    max_epochs : int
        The most epochs to run.
    tol : float
        The fit stops once ``result.stationarity`` is at most this, unless the objective can still
        fall by much, as on ill-conditioned data. With 0 it runs exactly ``max_epochs``.
    max_seconds : float, optional
        A limit on the time that this call adds to ``result.seconds``.
    seed : int, optional
        The seed of the start, the random choice of blocks and any noise. With one thread, it
        repeats the fit bit for bit. By default one is drawn, and kept as ``result.seed``.
    init : (X0, Y0), vector, Result, "svd" or "random", optional
        The start, which is projected onto any constraint that it breaks, and is never modified. A
        factorization's default is "svd" with ``accelerate`` and "random" without. A ``Composite``
        or a ``Regression`` takes a vector or a result, and a ``Composite`` starts at its x0 by
        default. A ``BlockProblem`` takes a dict of its blocks or a result.
    update : a rule, optional
        A block's update in place of the paper's, from ``rule`` or ``rules``. It is for a
        ``Composite``, a ``BlockProblem``, or a least-squares ``Factorization`` with every cell.
        Nothing else then moves x: ``accelerate`` is off, and the step does not adapt.
    schedule : "sweep", "random", "cyclic", "synchronous" or function (blocks) -> int
        The order in which the workers take the blocks.

        - Under "sweep", they share one cyclic order.
        - Under "random", they draw blocks independently, as in the paper's Algorithm 1.
        - Under "cyclic", each cycles through one factor from a random start, and then through the
          other.
        - "synchronous" is PALM. The workers wait for one another after each factor, or in a
          ``Composite`` after each round of one block for each worker.
        - A function returns the number of the next block, for a problem that takes ``update``. The
          workers call it one at a time. ``blocks`` has ``count``, ``update`` (k, from 0) and
          ``rng``. It also has the arrays ``L`` and ``violation``, which are each block's at its
          last visit and infinite before it, and ``age``, the updates since it was last chosen.
    step : float, "adaptive", "paper" or PaperStep, optional
        The step size. The default is 1, or with Gaussian or minibatch noise ``PaperStep(tau=0)``,
        whose weights c_k match the noise.

        - A number s gives the step s / L_j.
        - "paper" means ``PaperStep()``, the step of the paper's Assumption 3.
        - "adaptive" begins with the default above, and goes back and shortens the step if delay
          does harm. It is a heuristic. A ``Composite`` or a ``Regression`` has it by default on
          several threads, and with ``noise.VarianceReduced``.
    noise : noise.Gaussian, noise.Minibatch or noise.VarianceReduced, optional
        The noise in the gradients. By default they are exact.
    accelerate : bool
        Whether to use heuristics that the paper does not have; False is the paper's update. In a
        factorization they are several sweeps for each product, a safeguarded overshoot, rescaling,
        and the revival of dead components. In a ``Regression`` they are a working set, Newton's
        model of the loss, and extrapolation. They are not used with noise.
    callback : function (iterate), optional
        It is called on this thread after each epoch, and stops the fit by returning True. The
        iterate has the variables, ``epoch``, ``seconds``, ``objective`` and ``stationarity``, as a
        ``Result`` does. The other workers do not wait, so a slow callback skips epochs.
    progress : bool or "plot", optional
        True always shows a bar, and False never does. By default it appears after two seconds.
        "plot" draws the convergence live in Jupyter.
    checkpoint : path, optional
        A file in which the fit is saved as it runs, and at its end. If the file exists, the fit
        goes on from it and ignores ``init``, and ``max_epochs`` counts from the very start.
    checkpoint_seconds : float, optional
        The time between two saves, where 0 means every epoch. The default grows from a second to a
        minute, and further if saving would take over 5% of the time.

    Returns
    -------
    Result
        The final iterate, with the ``status`` that says why the fit ended.
    """
    problem = checked_problem(problem, noise)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    threads = parallel.checked_count(threads) or parallel.default_count(problem.work)
    update = checked_update(update, problem, step)
    may_diverge = problem.is_general and (threads > 1 or isinstance(noise, VarianceReduced))
    settings = Settings(
        threads=threads,
        clock=clock
        if clock is None or callable(clock)
        else checks.choice("clock", clock, ["virtual"]),
        max_epochs=checks.integer("max_epochs", max_epochs, 0),
        tol=checks.nonnegative("tol", tol),
        max_seconds=math.inf if max_seconds is None else checks.above("max_seconds", max_seconds),
        seed=checks.seed("seed", seed),
        init_name=init if isinstance(init, str | None) else "given",
        update=update,
        schedule=checked_schedule(schedule, problem, SCHEDULES),
        step=steps.checked_step(step, noise, may_diverge and not update),
        noise=noise,
        accelerate=checks.flag("accelerate", accelerate) and not update,
        callback=callback,
        progress=_checked_progress(progress),
    )
    steps.warn_beyond_theory(settings.step, noise, problem.is_regularized)
    if checkpoint_seconds is not None:
        if checkpoint is None:
            raise ValueError("checkpoint_seconds needs a file to save to. Pass checkpoint too.")
        checkpoint_seconds = checks.nonnegative("checkpoint_seconds", checkpoint_seconds)

    real = settings.real_threads
    with parallel.fitting(real, holds_blas=real > 1 or not problem.is_in_python):
        if checkpoint is None:
            fit = Fit(
                problem, settings, StopWhenStationary(settings.tol, settings.is_accelerated), init
            )
        else:
            path = checks.path("checkpoint", checkpoint)
            has_seed = seed is not None
            fit = checkpointed_fit(problem, settings, init, path, checkpoint_seconds, has_seed)
        try:
            result = fit.finish()
        except KeyboardInterrupt:
            result = fit.interrupted()
            warn_of_interruption(result)

    if result.status == "diverged":
        warn_of_divergence(result, fit.run.fault)
        return result
    if result.status in ("max_epochs", "max_seconds") and settings.tol > 0:
        _warn_of_budget(result, settings.tol)
    for remark in problem.remarks(fit.run.x):
        warnings.warn(remark, stacklevel=2)
    return result


def checked_problem(problem: object, noise: object) -> Problem:
    """The problem argument, if it is one and can supply this noise."""
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a Factorization or a Composite, a BlockProblem or a Regression, not "
            f"{type(problem).__name__}. For a matrix A, pass Factorization(A, rank)."
        )
    if not isinstance(noise, steps.Noise):
        raise TypeError(
            "noise must be None, noise.Gaussian or noise.Minibatch, or noise.VarianceReduced, "
            f"not {noise!r}."
        )
    if isinstance(noise, VarianceReduced) and not problem.is_general:
        raise ValueError(
            "VarianceReduced is for a Regression or a Composite. A factorization is fastest with "
            "exact gradients, and also takes noise.Minibatch."
        )
    if isinstance(noise, Minibatch | VarianceReduced) and not problem.can_sample:
        name, kind = type(noise).__name__, type(problem).__name__
        raise ValueError(f"{name} noise needs a stochastic_gradient. Pass one to {kind}.")
    return problem


def warn_of_interruption(result: Iterate) -> None:
    """Warn the caller of the calling function."""
    message = f"Interrupted at epoch {result.epoch:g}. The result holds the iterate so far."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def warn_of_divergence(result: Iterate, cause: str) -> None:
    """Warn the caller of the calling function."""
    diverged = f"The fit diverged: {cause}" if cause else "The fit diverged"
    message = (
        f"{diverged}. The result is its last finite iterate, at "
        f"epoch {result.epoch:g}. Use a smaller step, fewer threads or a larger batch, and check "
        "any function of your own for NaN."
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _warn_of_budget(result: Result, tol: float) -> None:
    reason = f"above tol={tol:g}."
    if result.stationarity <= tol:
        reason = (
            f"which is below tol={tol:g}, although the objective can still fall. The steps are "
            "short because the problem is ill-conditioned, or a Lipschitz constant is too large. "
            "Centre the data, put its columns on a common scale, or tighten block_lipschitz."
        )
    message = (
        f"The fit reached {result.status} with stationarity {result.stationarity:.1e}, {reason} "
        f"Raise {result.status} or tol, or go on with init=result."
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _checked_progress(progress: object) -> bool | str | None:
    if isinstance(progress, str) and progress == "plot":
        return progress
    if not isinstance(progress, bool | np.bool_ | None):
        raise TypeError(f"progress must be True or False, or 'plot', not {progress!r}.")
    return None if progress is None else bool(progress)
