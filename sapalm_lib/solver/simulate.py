"""``simulate``: the paper's Algorithm 2."""

import functools
import math
import warnings
from typing import Protocol, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib import steps
from sapalm_lib.results.result import ConvergenceWarning, Iterate
from sapalm_lib.results.trajectory import Point
from sapalm_lib.rules import Rule
from sapalm_lib.solver.algorithm2 import Scenario
from sapalm_lib.solver.custom.arguments import (
    checked_schedule,
    checked_update,
    custom_pauses,
    planned,
)
from sapalm_lib.solver.custom.schedule import Schedule
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.general import GeneralProblem
from sapalm_lib.solver.hooks.safeguard import blew_up
from sapalm_lib.solver.problem import Evaluator, Problem
from sapalm_lib.solver.simulator import Simulator, check_size
from sapalm_lib.solver.solve import checked_problem, warn_of_divergence
from sapalm_lib.solver.workers import Mode, Plan, Stop
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array


class Tuned(Protocol):
    """A problem that has a kernel of its own, and can be restated for Algorithm 2."""

    def in_float64(self) -> Problem:
        """The same problem in the precision of that algorithm, or an error if it has none."""

    def as_general(self, x: Array) -> GeneralProblem:
        """The same on the same flat vector, through functions of its blocks."""


class Simulation(Iterate):
    """The outcome of ``simulate``: its final iterate, and its records.

    Attributes
    ----------
    x (or X and Y), epoch, seconds, objective, stationarity, status, seed
        As for ``solve``, except that the seconds include the records.
    history : DataFrame
        ``update`` (k), ``epoch``, ``objective``, ``S`` (one sample of S_k, whose mean over
        seeds is the paper's S_k), ``lyapunov`` and ``c`` (c_k).
    drawn : iterate or None
        x^k for a k drawn from P_T; its ``epoch`` is k / m. None if the run stopped early.
    path : array or None
        With ``keep_path``, the flat iterate at each row of ``history``. An intercept comes last.
    """

    status: str
    seed: int
    history: pd.DataFrame
    drawn: Iterate | None
    path: Array | None

    def __repr__(self) -> str:
        return f"Simulation({self.status}, objective={self.objective:.8g}, epoch={self.epoch:g})"


def simulate(
    problem: Problem,
    *,
    tau: int,
    delays: str | ArrayLike = "uniform",
    max_epochs: int = 100,
    tol: float = 0.0,
    seed: int | None = None,
    init: object = None,
    update: Rule | None = None,
    schedule: str | Schedule = "random",
    step: float | str | steps.PaperStep = "paper",
    noise: steps.Noise = None,
    record_every: int | None = None,
    keep_path: bool = False,
) -> Simulation:
    """Run the paper's Algorithm 2, which makes one update at a time from delayed reads.

    It shows what delay does without any threads: you choose the delays, and a seed repeats the run
    exactly. Below, m is the number of blocks, k counts the updates, and S_k is the paper's measure
    of stationarity.

    Parameters
    ----------
    problem : Composite, BlockProblem, Regression or Factorization
        The problem to minimize. A factorization must be one that ``problems.literal`` takes. Its
        blocks are its single entries, so keep it small.
    tau : int
        The largest delay, in updates.
    delays : "uniform", "max" or array of int
        How old each block is when an update reads it.

        - "uniform" draws each block's delay from 0 to tau at every update, so reads are
          inconsistent.
        - "max" makes every delay tau.
        - An array gives the delays d_k. It is a vector with one for each update, or has the shape
          updates x blocks, in which a side of length 1 stands for all.
    max_epochs : int
        The most epochs to run. An epoch is m updates.
    tol : float
        The run stops at the first record whose S_k is below this times S_0.
    seed, init, step, noise
        They are as for ``solve``, except that the default step is the paper's, for this tau, and
        that a factorization starts at random by default.
    update : a rule, optional
        It is as for ``solve``, on the blocks of this simulation. A rule reads its own block as it
        stands, and only the others with their delays. The records still measure the plain step.
    schedule : "random", "sweep" or function (blocks) -> int
        "random" draws the blocks independently, as the theorems need. "sweep" takes them in order,
        as PALM does. A function is as for ``solve``.
    record_every : int, optional
        The number of updates between two records, each of which costs as much as an epoch. The
        default is m.
    keep_path : bool
        Whether to keep the iterate at each record.

    Returns
    -------
    Simulation
        It has ``x`` (or ``X`` and ``Y``), ``epoch``, ``seconds``, ``objective``, ``stationarity``,
        ``status`` and ``seed`` as a ``Result`` does, except that its seconds include the records.
        It also has these attributes:

        - ``history`` is a DataFrame with a row for each record. Its columns are ``update`` (k),
          ``epoch``, ``objective``, ``S`` (one sample, whose mean over seeds is S_k), ``lyapunov``
          (the paper's Lyapunov function) and ``c`` (c_k).
        - ``drawn`` is the iterate x^k for a k drawn from the paper's distribution P_T, and its
          ``epoch`` is k / m. It is None if the run stopped early.
        - ``path`` has the flat iterate at each row of ``history``, with any intercept last. It is
          None without ``keep_path``.
    """
    stated = checked_problem(problem, noise)
    problem = stated if isinstance(stated, GeneralProblem) else cast(Tuned, stated).in_float64()
    m = problem.m
    epochs = checks.integer("max_epochs", max_epochs, 0)
    scenario = _checked_scenario(m, epochs, tau, delays, record_every, tol)
    update = checked_update(update, problem, step)
    schedule = checked_schedule(schedule, problem, ("random", "sweep"))
    keep_path = checks.flag("keep_path", keep_path)
    seed = checks.seed("seed", seed)
    step = steps.checked_step("paper" if step is None else step, noise, may_diverge=False)
    steps.warn_beyond_theory(step, noise, problem.is_regularized)
    start_rng, step_rng, rng, probe_rng, draw_rng = np.random.default_rng(seed).spawn(5)

    with parallel.fitting(1, holds_blas=not problem.is_in_python):
        x = problem.start(init, start_rng, accelerate=False, threads=1)
        given = step.lipschitz if isinstance(step, steps.PaperStep) else None
        lipschitz = functools.cache(lambda: given or problem.lipschitz(x, step_rng, 1))
        rule = steps.make_rule(step, noise, epochs, m, scenario.tau, lipschitz)
        if scenario.tau:
            with warnings.catch_warnings():
                if step == steps.ADAPTIVE:  # which needs no L; only the Lyapunov function does
                    warnings.simplefilter("ignore")
                scenario = scenario._replace(weight=lipschitz() / (2 * math.sqrt(m)))
        general = (
            stated if isinstance(stated, GeneralProblem) else cast(Tuned, stated).as_general(x)
        )
        plan = planned(Plan(Mode.PLAIN, "", 1, [rng, probe_rng], step, noise), x, update, schedule)
        check_size(scenario, m, len(x) if keep_path else 0, general.regs.widest)
        c = _weights(step, rule, epochs)
        simulator = Simulator(general, x, plan, scenario, keep_path, _draw(c, m, draw_rng))
        run = Run(simulator, rule, epochs)
        run.pauses = general.pauses(run, plan, rng) + custom_pauses(
            plan, schedule, simulator.shared
        )
        try:
            run.finish()
            if run.stop is Stop.MAX_EPOCHS:
                run.work(epochs + 1)  # which makes the last record, and no update
        except KeyboardInterrupt:
            run.stop = Stop.CTRL_C
        run.release()

    evaluator = Evaluator(problem, rule, 1)
    state = simulator.state
    result = Simulation(Point(evaluator, simulator.latest()))
    result.seed = seed
    result.history = _history(state.records, scenario, c, m)
    result.path = general.as_stated(state.path[result.history.index]) if keep_path else None
    result.status = _status(result.history, run.stop, simulator.k, scenario)
    result.drawn = None
    if simulator.drawn and result.status == "max_epochs":
        result.drawn = Iterate(Point(evaluator, simulator.drawn))
    if result.status == "diverged":
        warn_of_divergence(result, run.fault)
    elif result.status == "interrupted" or (result.status == "max_epochs" and scenario.tol > 0):
        at = f"at epoch {result.epoch:g}: {result.status}"
        message = f"The simulation ended early or above tol, {at}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _checked_scenario(
    m: int,
    epochs: int,
    tau: int,
    delays: str | ArrayLike,
    record_every: int | None,
    tol: float,
) -> Scenario:
    tau = checks.integer("tau", tau, 0)
    every = m if record_every is None else checks.integer("record_every", record_every, 1)
    if max(tau, every, epochs * m) >= 2**62:
        raise ValueError("tau, record_every or max_epochs is too large to count. Lower it.")
    return Scenario(
        updates=epochs * m,
        tau=tau,
        delays=_delay_table(delays, tau, epochs * m, m),
        every=every,
        tol=checks.nonnegative("tol", tol),
        weight=0.0,
    )


def _delay_table(delays: str | ArrayLike, tau: int, updates: int, m: int) -> Array:
    if isinstance(delays, str):
        is_uniform = checks.choice("delays", delays, ("uniform", "max")) == "uniform"
        return np.full((0 if is_uniform else 1, 1), tau, np.int64)
    table = np.asarray(delays)
    if table.dtype.kind not in "iu" or not table.size or not 0 <= table.min() <= table.max() <= tau:
        raise ValueError(f"delays must be 'uniform', 'max' or integers from 0 to tau = {tau}.")
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    if table.ndim > 2 or table.shape[1] not in (1, m) or 1 < len(table) < updates:
        raise ValueError(
            f"delays must have shape ({updates},), ({updates}, {m}) or (1, {m}), for "
            f"{updates} updates of {m} blocks, not {np.shape(delays)}."
        )
    return np.array(table, np.int64, order="C")


def _weights(step: steps.Step, rule: steps.StepRule, epochs: int) -> Array:
    """c_k, for each epoch from 0 to the last."""
    dampings = np.array([steps.rule_at(rule, epoch).damping for epoch in range(epochs + 1)])
    a = step.a if isinstance(step, steps.PaperStep) else rule.damping
    return np.asarray(dampings / a)


def _draw(c: Array, m: int, rng: np.random.Generator) -> int:
    """k from P_T: in proportion to 1 / c_k, given c for each epoch. The last holds only k = T."""
    counts = np.append(np.full(len(c) - 1, m), 1)
    epoch = rng.choice(len(c), p=counts / c / (counts / c).sum())
    return int(epoch * m + rng.integers(counts[epoch]))


def _history(records: Array, scenario: Scenario, c: Array, m: int) -> pd.DataFrame:
    """The records that were reached and are finite."""
    rows = np.flatnonzero(np.isfinite(records).all(axis=1))
    updates = np.minimum(rows * scenario.every, scenario.updates)
    scores = dict(zip(("objective", "S", "lyapunov"), records[rows].T, strict=True))
    columns = {"update": updates, "epoch": updates / m, **scores, "c": c[updates // m]}
    return pd.DataFrame(columns, rows)


def _status(history: pd.DataFrame, stop: Stop, k: int, scenario: Scenario) -> str:
    if stop in (Stop.CTRL_C, Stop.DIVERGED):
        return stop.status
    if history.empty or history["update"].iloc[-1] != k:
        return "diverged"
    first, last = history.iloc[0], history.iloc[-1]
    usual, latest = math.sqrt(first["S"]), math.sqrt(last["S"])
    if blew_up(usual, latest, lambda: first["objective"], last["objective"]):
        return "diverged"
    return "converged" if last["S"] < scenario.tol * first["S"] else "max_epochs"
