"""``simulate``: the paper's Algorithm 2."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sapalm_lib import steps as _steps
from sapalm_lib.kernels.general import algorithm2 as delayed
from sapalm_lib.kernels.scheduling.state import FAULTS, PAUSED
from sapalm_lib.problems import entrywise as _literal
from sapalm_lib.problems.base import Problem
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.driver import blew_up, next_quota
from sapalm_lib.solver.history import Record
from sapalm_lib.solver.result import ConvergenceWarning, Iterate, Judge
from sapalm_lib.solver.solve import checked_problem, checked_seed, warn_of_divergence
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.checks import Array

_MOST_BYTES = 2**31

Advance = Callable[[int, int], tuple[int, int, int]]  # delayed.advance, from start to stop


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
    delays: Any = "uniform",
    max_epochs: int = 100,
    tol: float = 0.0,
    seed: int | None = None,
    init: Any = None,
    schedule: str = "random",
    step: float | str | _steps.PaperStep = "paper",
    noise: _steps.Noise = None,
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
    problem = checked_problem(problem, noise)
    if isinstance(problem, Factorization):
        problem = _literal.for_entry_updates(problem)
    tau, m = checks.integer("tau", tau, 0), problem._m
    epochs, tol = checks.integer("max_epochs", max_epochs, 0), checks.nonnegative("tol", tol)
    every = m if record_every is None else checks.integer("record_every", record_every, 1)
    in_order = checks.choice("schedule", schedule, ("random", "sweep")) == "sweep"
    if max(tau, every, epochs * m) >= 2**62:
        raise ValueError("tau, record_every or max_epochs is too large to count. Lower it.")
    table = _delay_table(delays, tau, epochs * m, m)
    keep_path, seed = checks.flag("keep_path", keep_path), checked_seed(seed)
    step = _steps.checked("paper" if step is None else step, noise, problem._is_regularized)
    start_rng, step_rng, rng, probe_rng, draw_rng = np.random.default_rng(seed).spawn(5)

    with parallel.serial_blas():
        x = problem._start(init, start_rng, False, 1)
        stated = step.lipschitz if isinstance(step, _steps.PaperStep) else None
        lipschitz = functools.cache(lambda: stated or problem._lipschitz(x, step_rng, 1))
        rule = _steps.make_rule(step, noise, epochs, m, tau, lipschitz)
        weight = lipschitz() / (2 * math.sqrt(m)) if tau else 0.0
        plan = delayed.Plan(epochs * m, tau, table, in_order, every, tol, weight)
        state, advance = _prepare(problem, x, plan, keep_path, rule, (rng, probe_rng))
        c = np.array([_steps.rule_at(rule, e).damping for e in range(epochs + 1)])
        c /= step.a if isinstance(step, _steps.PaperStep) else rule.damping
        end = _run(advance, state.x, m, plan.updates, _draw(c, m, draw_rng))

    judge = Judge(problem, rule, 1)
    result = Simulation(judge, end.last)
    result.history = _history(state.records, plan, c, m)
    result.path = state.path[result.history.index] if keep_path else None
    result.seed, result.status = seed, _status(result.history, end, plan)
    result.drawn = (
        Iterate(judge, end.drawn) if end.drawn and result.status == "max_epochs" else None
    )
    if result.status == "diverged":
        warn_of_divergence(result, FAULTS.get(end.outcome, "").format(end.culprit))
    elif result.status == "interrupted" or (result.status == "max_epochs" and tol > 0):
        at = f"at epoch {result.epoch:g}: {result.status}"
        message = f"The simulation ended early or above tol, {at}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _delay_table(delays: Any, tau: int, updates: int, m: int) -> Array:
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


def _prepare(
    problem: Problem,
    x: Array,
    plan: delayed.Plan,
    keep_path: bool,
    rule: _steps.Rule,
    rngs: tuple[Any, Any],
) -> tuple[delayed.State, Advance]:
    """The kernel, compiled and at x. A factorization goes through its literal form."""
    general = _literal.literal(problem, x, None) if isinstance(problem, Factorization) else problem
    assert isinstance(general, Composite)
    state = _new_state(general, x, plan, keep_path)
    parts = general._model, general.data, plan, state
    advance = functools.partial(delayed.advance, *parts, rule, *rngs)
    advance(0, 0)  # compile, off the clock
    return state, advance


def _new_state(problem: Composite, x: Array, plan: delayed.Plan, keep_path: bool) -> delayed.State:
    # One slot more than tau, so that a block is still in the ring after its last stale read.
    ring, widest = min(plan.tau, plan.updates) + 1, int(np.diff(problem._offsets).max())
    rows = -(-plan.updates // plan.every) + 1
    size = 8 * (rows * (6 + keep_path * len(x)) + ring * widest + plan.updates // problem._m)
    if size > _MOST_BYTES:
        raise ValueError(
            f"The records and delays would take {size / 1e9:.1f} GB. Raise record_every, or "
            "lower max_epochs or tau."
        )
    return delayed.State(
        x=x.copy(),
        read=x.copy(),
        blocks=np.zeros(ring, np.int64),
        old=np.zeros((ring, widest)),
        moves=np.zeros(ring),
        drawn=np.full((problem._m, 2), -1, np.int64),
        room=np.empty((3, widest)),
        records=np.full((rows, 3), np.nan),
        path=np.empty((rows if keep_path else 0, len(x))),
    )


def _draw(c: Array, m: int, rng: np.random.Generator) -> int:
    """k from P_T: in proportion to 1 / c_k, given c for each epoch. The last holds only k = T."""
    counts = np.append(np.full(len(c) - 1, m), 1)
    epoch = rng.choice(len(c), p=counts / c / (counts / c).sum())
    return int(epoch * m + rng.integers(counts[epoch]))


def _run(advance: Advance, x: Array, m: int, updates: int, chosen: int) -> _End:
    """Advance x in slices short enough for Ctrl-C, and keep a copy at the chosen update."""
    k, outcome, culprit, quota, drawn = 0, PAUSED, 0, 1, None
    began = time.perf_counter()
    with contextlib.suppress(KeyboardInterrupt):
        while outcome == PAUSED:
            called, before = time.perf_counter(), k
            if k == chosen:
                drawn = Record(k / m, called - began, x.copy())
            k, outcome, culprit = advance(k, min(k + quota, chosen if k < chosen else updates + 1))
            quota = next_quota(k - before, time.perf_counter() - called)
    return _End(k, outcome, culprit, Record(k / m, time.perf_counter() - began, x), drawn)


def _history(records: Array, plan: delayed.Plan, c: Array, m: int) -> pd.DataFrame:
    """The records that were reached and are finite."""
    rows = np.flatnonzero(np.isfinite(records).all(axis=1))
    updates = np.minimum(rows * plan.every, plan.updates)
    scores = dict(zip(("objective", "S", "lyapunov"), records[rows].T, strict=True))
    columns = {"update": updates, "epoch": updates / m, **scores, "c": c[updates // m]}
    return pd.DataFrame(columns, rows)


def _status(history: pd.DataFrame, end: _End, plan: delayed.Plan) -> str:
    if end.outcome == PAUSED:
        return "interrupted"
    if history.empty or history["update"].iloc[-1] != end.k or end.outcome in FAULTS:
        return "diverged"
    first, last = history.iloc[0], history.iloc[-1]
    usual, latest = math.sqrt(first["S"]), math.sqrt(last["S"])
    if blew_up(usual, latest, lambda: first["objective"], last["objective"]):
        return "diverged"
    return "converged" if last["S"] < plan.tol * first["S"] else "max_epochs"
