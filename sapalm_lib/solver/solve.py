"""``solve``: its arguments and its warnings."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from sapalm_lib import steps as _steps
from sapalm_lib.kernels.scheduling.state import SCHEDULES
from sapalm_lib.noise import Minibatch
from sapalm_lib.problems.base import Problem
from sapalm_lib.solver.checkpoint import Checkpoint, SavingRun
from sapalm_lib.solver.driver import Run, Settings
from sapalm_lib.solver.result import ConvergenceWarning, Iterate, Judge, Result
from sapalm_lib.utils import checks, parallel

MOST_THREADS = 1024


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
    step: float | str | _steps.PaperStep | None = None,
    noise: _steps.Noise = None,
    accelerate: bool = True,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float | None = None,
) -> Result:
    """Minimize a problem with SAPALM. Ctrl-C ends the fit and returns the iterate so far.

    Parameters
    ----------
    problem : Factorization or Composite
    threads : int, optional
        Workers. The default is the cores this process may use, or fewer for a small problem.
    max_epochs : int
        An epoch is one pass over the variables, summed over the workers.
    tol : float
        Stop once ``result.stationarity`` is at most this. 0 runs exactly ``max_epochs``.
    max_seconds : float, optional
        A limit on what this call adds to ``result.seconds``.
    seed : int, optional
        With one thread, a seed repeats the fit bit for bit.
    init : (X0, Y0), Result, "svd" or "random", optional
        The default is "svd" with ``accelerate`` and "random" without. A start that breaks
        a constraint is projected onto it. A ``Composite`` takes a vector or a result, and
        starts at its x0 by default. Inputs are never modified.
    schedule : str
        "sweep": the workers share one cyclic order. "random": independent draws, as in
        Algorithm 1. "cyclic": each worker cycles through one factor from a random start,
        then the other. "synchronous": PALM, with a barrier after each factor; in a
        ``Composite``, after each round of one block for each worker.
    step : float, "paper" or PaperStep, optional
        A number s gives the step s / L_j. "paper" is ``PaperStep()``. The default is 1, or
        with noise ``PaperStep(tau=0)``, whose weights c_k match the noise.
    noise : noise.Gaussian or noise.Minibatch, optional
    accelerate : bool
        In a factorization: several sweeps for each product, safeguarded overshoot, rescaling,
        and revival of dead components. False is the paper's update.
    callback : function (iterate), optional
        Called on this thread after each epoch. Returning True stops the fit. The other
        workers do not wait for it, so a slow one skips epochs.
    progress : bool or "plot", optional
        Show a bar always or never. By default it appears after two seconds. "plot" draws the
        convergence live in Jupyter.
    checkpoint : path, optional
        Save the fit there as it runs, and at its end. If the file exists, go on from it and
        ignore ``init``; ``max_epochs`` counts from the very start.
    checkpoint_seconds : float, optional
        The time between saves; 0 is every epoch. The default grows from a second to a minute,
        and further if saving would take over 5% of the time.

    Returns
    -------
    Result
    """
    problem = checked_problem(problem, noise)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    settings = Settings(
        threads=checked_threads(threads) or parallel.default_count(problem._work),
        max_epochs=checks.integer("max_epochs", max_epochs, 0),
        tol=checks.nonnegative("tol", tol),
        max_seconds=math.inf if max_seconds is None else checks.above("max_seconds", max_seconds),
        seed=checked_seed(seed),
        schedule=checks.choice("schedule", schedule, SCHEDULES),
        accelerate=checks.flag("accelerate", accelerate),
        callback=callback,
        progress=_checked_progress(progress),
    )
    step = _steps.checked(step, noise, problem._is_regularized)
    shown = problem._summary() | _shown(settings, init, step, noise)
    if checkpoint_seconds is not None:
        if checkpoint is None:
            raise ValueError("checkpoint_seconds needs a file to save to. Pass checkpoint too.")
        checkpoint_seconds = checks.nonnegative("checkpoint_seconds", checkpoint_seconds)
    with parallel.serial_blas():
        file = None
        if checkpoint is not None:
            asked = shown | {"seed": None if seed is None else settings.seed}
            path = checks.path("checkpoint", checkpoint)
            file = Checkpoint(path, checkpoint_seconds, problem, asked)
            if file.saved:
                init, shown["init"] = file.saved, file.saved.settings["init"]
                settings = dataclasses.replace(settings, seed=file.saved.seed)
        run = prepare(problem, dataclasses.replace(settings, shown=shown), init, step, noise, file)
        try:
            result = run.finish()
        except KeyboardInterrupt:
            result = run.interrupted()
            warn_of_interruption(result)
    if result.status == "diverged":
        warn_of_divergence(result, run.cause)
    else:
        _warn(problem, result, settings.tol)
    return result


def prepare(
    problem: Problem,
    settings: Settings,
    init: Any,
    step: float | _steps.PaperStep = 1.0,
    noise: _steps.Noise = None,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """A run that is ready to finish, from checked arguments."""
    problem._check_memory(settings.threads)
    helpers = parallel.for_one_pass(problem._work, settings.threads)
    # Children of the seed, so the start is unrelated to data drawn with the same seed.
    start_rng, step_rng, run_rng = np.random.default_rng(settings.seed).spawn(3)
    x = problem._start(init, start_rng, settings.accelerate, helpers)
    tau, barrier = settings.threads - 1, settings.schedule == "synchronous"
    tau *= problem._blocks(settings.threads, barrier).largest if tau else 0
    lipschitz = functools.partial(problem._lipschitz, x, step_rng, helpers)
    lipschitz = functools.partial(checkpoint.lipschitz, lipschitz) if checkpoint else lipschitz
    rule = _steps.make_rule(step, noise, settings.max_epochs, problem._m, tau, lipschitz)
    parts = Judge(problem, rule, helpers), x, settings, run_rng
    return SavingRun(*parts, checkpoint) if checkpoint else Run(*parts)


def _checked_progress(progress: Any) -> bool | str | None:
    if isinstance(progress, str) and progress == "plot":
        return progress
    if not isinstance(progress, bool | np.bool_ | None):
        raise TypeError(f"progress must be True or False, or 'plot', not {progress!r}.")
    return None if progress is None else bool(progress)


def _shown(settings: Settings, init: Any, step: Any, noise: Any) -> dict[str, Any]:
    """The arguments that shape a fit, as numbers and text."""

    def spelled(rule: Any) -> Any:
        if not dataclasses.is_dataclass(rule):
            return rule
        values = {k: v if v is None else float(v) for k, v in vars(rule).items()}
        return {"name": type(rule).__name__, **values}

    return {
        **{k: getattr(settings, k) for k in ("max_epochs", "tol", "schedule", "accelerate")},
        "max_seconds": settings.max_seconds if settings.max_seconds < math.inf else None,
        "init": init if isinstance(init, str | None) else "given",
        "step": spelled(step),
        "noise": spelled(noise),
    }


def checked_problem(problem: Any, noise: Any) -> Problem:
    """The problem argument, if it is one and can supply this noise."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Factorization or a Composite, not {type(problem).__name__}. "
            "For a matrix A, pass Factorization(A, rank)."
        )
    if isinstance(noise, Minibatch) and not problem._can_sample:
        raise ValueError("Minibatch noise needs a stochastic_gradient. Pass one to Composite.")
    return problem


def checked_threads(threads: Any) -> int | None:
    """The threads argument. None leaves the choice to the caller."""
    if threads is not None and checks.integer("threads", threads, 1) > MOST_THREADS:
        raise ValueError(f"threads must be at most {MOST_THREADS}, not {threads}.")
    return None if threads is None else int(threads)


def checked_seed(seed: Any, name: str = "seed") -> int:
    """The seed argument, or a fresh one that the result can report."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return checks.integer(name, seed, 0)


def warn_of_interruption(result: Iterate) -> None:
    """Warn the caller of the calling function."""
    message = f"Interrupted at epoch {result.epoch:g}. The result holds the iterate so far."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def warn_of_divergence(result: Iterate, cause: str) -> None:
    """Warn the caller of the calling function."""
    message = (
        f"The fit diverged{cause and ': ' + cause}. The result is its last finite iterate, at "
        f"epoch {result.epoch:g}. Use a smaller step, fewer threads or a larger batch, and check "
        "any function of your own for NaN."
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _warn(problem: Problem, result: Result, tol: float) -> None:
    if result.status in ("max_epochs", "max_seconds") and tol > 0:
        message = (
            f"The fit reached {result.status} with stationarity {result.stationarity:.1e}, above "
            f"tol={tol:g}. Raise {result.status} or tol, or go on with init=result."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for remark in problem._remarks(result._record.x):
        warnings.warn(remark, stacklevel=3)
