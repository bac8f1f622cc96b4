"""``simulate``: the paper's Algorithm 2."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib import steps
from sapalm_lib.kernels.general import algorithm2
from sapalm_lib.kernels.general.algorithm2 import Scenario
from sapalm_lib.kernels.scheduling.state import FAULTS, PAUSED
from sapalm_lib.problems import entrywise
from sapalm_lib.problems.base import Problem
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.evaluation import Evaluator, Point, Record
from sapalm_lib.solver.result import ConvergenceWarning, Iterate
from sapalm_lib.solver.safeguard import blew_up
from sapalm_lib.solver.solve import checked_problem, warn_of_divergence
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.clock import updates_per_call

_MOST_BYTES = 2**31

Advance = Callable[[int, int], tuple[int, int, int]]  # algorithm2.advance, from start to stop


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
        With ``keep_path``, the flat iterate at each row of ``history``.
    """

    status: str
    seed: int
    history: pd.DataFrame
    drawn: Iterate | None
    path: Array | None

    def __repr__(self) -> str:
        return f"Simulation({self.status}, objective={self.objective:.8g}, epoch={self.epoch:g})"


class _End(NamedTuple):
    """How the updates ended."""

    k: int
    outcome: int  # of the kernel
    culprit: int  # the block at fault, if there is one
    last: Record
    drawn: Record | None


def simulate(
    problem: Problem,
    *,
    tau: int,
    delays: str | ArrayLike = "uniform",
    max_epochs: int = 100,
    tol: float = 0.0,
    seed: int | None = None,
    init: object = None,
    schedule: str = "random",
    step: float | str | steps.PaperStep = "paper",
    noise: steps.Noise = None,
    record_every: int | None = None,
    keep_path: bool = False,
) -> Simulation:
    """Run Algorithm 2: serial updates from delayed reads. A seed repeats it exactly.

    Parameters
    ----------
    problem : Composite or Factorization
        A factorization's blocks are its entries, so keep it small.
    tau : int
        The largest delay, in updates.
    delays : "uniform", "max" or array of int
        "uniform" draws each block's delay from 0..tau at every update, so reads are
        inconsistent. "max" is always tau. An array gives d_k for each update: a vector, or
        updates x blocks, in which a side of length 1 stands for all.
    max_epochs : int
        An epoch is m updates.
    tol : float
        Stop at the first record whose S_k is below tol times S_0.
    seed, init, step, noise
        As for ``solve``, except that the default step is the paper's, for this tau.
    schedule : "random" or "sweep"
        Independent blocks, as the theorems need, or blocks in order, as in PALM.
    record_every : int, optional
        Updates between records, each of which costs an epoch. The default is m.
    keep_path : bool
        Keep the iterate at each record.
    """
    stated = checked_problem(problem, noise)
    problem = entrywise.in_float64(stated) if isinstance(stated, Factorization) else stated
    m = problem.m
    epochs = checks.integer("max_epochs", max_epochs, 0)
    scenario = _checked_scenario(m, epochs, tau, delays, schedule, record_every, tol)
    keep_path = checks.flag("keep_path", keep_path)
    seed = checks.seed("seed", seed)
    step = steps.checked_step("paper" if step is None else step, noise)
    steps.warn_beyond_theory(step, noise, problem.is_regularized)
    start_rng, step_rng, rng, probe_rng, draw_rng = np.random.default_rng(seed).spawn(5)

    with parallel.fitting(1):
        x = problem.start(init, start_rng, accelerate=False, threads=1)
        given = step.lipschitz if isinstance(step, steps.PaperStep) else None
        lipschitz = functools.cache(lambda: given or problem.lipschitz(x, step_rng, 1))
        rule = steps.make_rule(step, noise, epochs, m, scenario.tau, lipschitz)
        if scenario.tau:
            scenario = scenario._replace(weight=lipschitz() / (2 * math.sqrt(m)))
        general = _as_composite(stated, x)
        state = _new_state(general, x, scenario, keep_path)
        advance = functools.partial(
            algorithm2.advance,
            general.functions,
            general.data,
            scenario,
            state,
            rule,
            rng,
            probe_rng,
        )
        advance(0, 0)  # compile, off the clock
        c = _weights(step, rule, epochs)
        end = _run(advance, state.x, m, scenario.updates, _draw(c, m, draw_rng))

    evaluator = Evaluator(problem, rule, 1)
    result = Simulation(Point(evaluator, end.last))
    result.seed = seed
    result.history = _history(state.records, scenario, c, m)
    result.path = state.path[result.history.index] if keep_path else None
    result.status = _status(result.history, end, scenario)
    result.drawn = None
    if end.drawn and result.status == "max_epochs":
        result.drawn = Iterate(Point(evaluator, end.drawn))

    if result.status == "diverged":
        warn_of_divergence(result, FAULTS.get(end.outcome, "").format(end.culprit))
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
    schedule: str,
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
        in_order=checks.choice("schedule", schedule, ("random", "sweep")) == "sweep",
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


def _as_composite(problem: Problem, x: Array) -> Composite:
    """Algorithm 2 runs on a user's functions. A factorization's are those of its entries."""
    if isinstance(problem, Factorization):
        return entrywise.as_composite(problem, x, None)
    assert isinstance(problem, Composite)
    return problem


def _new_state(
    problem: Composite, x: Array, scenario: Scenario, keep_path: bool
) -> algorithm2.State:
    # One slot more than tau, so that a block is still in the ring after its last stale read.
    ring = min(scenario.tau, scenario.updates) + 1
    widest = int(np.diff(problem.functions.offsets).max())
    rows = -(-scenario.updates // scenario.every) + 1
    row_length = 6 + len(x) if keep_path else 6
    size = 8 * (rows * row_length + ring * widest + scenario.updates // problem.m)
    if size > _MOST_BYTES:
        raise ValueError(
            f"The records and delays would take {size / 1e9:.1f} GB. Raise record_every, or "
            "lower max_epochs or tau."
        )
    return algorithm2.State(
        x=x.copy(),
        read=x.copy(),
        blocks=np.zeros(ring, np.int64),
        old=np.zeros((ring, widest)),
        moves=np.zeros(ring),
        delays=np.zeros(problem.m, np.int64),
        drawn_at=np.full(problem.m, -1, np.int64),
        buffers=np.empty((3, widest)),
        records=np.full((rows, 3), np.nan),
        path=np.empty((rows if keep_path else 0, len(x))),
    )


def _weights(step: float | steps.PaperStep, rule: steps.Rule, epochs: int) -> Array:
    """c_k, for each epoch from 0 to the last."""
    dampings = np.array([steps.rule_at(rule, epoch).damping for epoch in range(epochs + 1)])
    a = step.a if isinstance(step, steps.PaperStep) else rule.damping
    return np.asarray(dampings / a)


def _draw(c: Array, m: int, rng: np.random.Generator) -> int:
    """k from P_T: in proportion to 1 / c_k, given c for each epoch. The last holds only k = T."""
    counts = np.append(np.full(len(c) - 1, m), 1)
    epoch = rng.choice(len(c), p=counts / c / (counts / c).sum())
    return int(epoch * m + rng.integers(counts[epoch]))


def _run(advance: Advance, x: Array, m: int, updates: int, chosen: int) -> _End:
    """Advance x in slices short enough for Ctrl-C, and keep a copy at the chosen update."""
    k = culprit = 0
    outcome = PAUSED
    at_once = 1
    drawn = None
    began = time.perf_counter()
    with contextlib.suppress(KeyboardInterrupt):
        while outcome == PAUSED:
            called = time.perf_counter()
            if k == chosen:
                drawn = Record(k / m, called - began, x.copy())
            start = k
            stop = min(start + at_once, chosen if start < chosen else updates + 1)
            k, outcome, culprit = advance(start, stop)
            at_once = updates_per_call(k - start, time.perf_counter() - called)
    return _End(k, outcome, culprit, Record(k / m, time.perf_counter() - began, x), drawn)


def _history(records: Array, scenario: Scenario, c: Array, m: int) -> pd.DataFrame:
    """The records that were reached and are finite."""
    rows = np.flatnonzero(np.isfinite(records).all(axis=1))
    updates = np.minimum(rows * scenario.every, scenario.updates)
    scores = dict(zip(("objective", "S", "lyapunov"), records[rows].T, strict=True))
    columns = {"update": updates, "epoch": updates / m, **scores, "c": c[updates // m]}
    return pd.DataFrame(columns, rows)


def _status(history: pd.DataFrame, end: _End, scenario: Scenario) -> str:
    if end.outcome == PAUSED:
        return "interrupted"
    if history.empty or history["update"].iloc[-1] != end.k or end.outcome in FAULTS:
        return "diverged"
    first, last = history.iloc[0], history.iloc[-1]
    usual, latest = math.sqrt(first["S"]), math.sqrt(last["S"])
    if blew_up(usual, latest, lambda: first["objective"], last["objective"]):
        return "diverged"
    return "converged" if last["S"] < scenario.tol * first["S"] else "max_epochs"
