"""What test_cluster.py runs under mpiexec: `ranks.py FOLDER SCENARIO...`.

A failed assertion on any rank ends the job.
"""

import os
import signal
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import scipy.sparse
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.testing import assert_allclose
from reference import entry_by_entry, factors, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.cluster import loading
from sapalm_lib.cluster.block import Block, Sums
from sapalm_lib.cluster.communicator import Communicator
from sapalm_lib.cluster.parameter_server import ParameterServer

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
ME, RANKS = WORLD.rank, WORLD.size
A, L1 = planted(61, 40, 3), {"reg_x": prox.L1(0.5), "reg_y": prox.L1(0.5)}
RIDGES = {"reg_x": prox.Ridge(2), "reg_y": prox.Ridge(2)}


def fit(data=A, rank=3, **options):
    plain = {"max_epochs": 8, "tol": 0, "seed": 0, "accelerate": False, "progress": False}
    return sp.cluster.solve(data, rank, **plain | options)


def before_steps(hook):
    step, count = Block.step, [0]

    def hooked(self, *arguments):
        count[0] += self.X.shape[1] > 1  # not the one that compiles
        hook(count[0])
        return step(self, *arguments)

    return mock.patch.object(Block, "step", hooked)


def synchronous_is_palm():
    start, S, asked = factors(A, 3), scipy.sparse.csr_array(A * (A > 0)), []
    if not ME:
        np.save(FOLDER / "A.npy", A)
        scipy.sparse.save_npz(FOLDER / "S.npz", S)
    WORLD.Barrier()

    def load(first, stop):
        asked.append(stop - first)
        return A[first:stop]

    for data, dense in (FOLDER / "A.npy", A), (FOLDER / "S.npz", S.toarray()), (load, A):
        result = fit(data, rows=61, init=start, schedule="synchronous", **L1)
        for mine, theirs in zip(
            (result.X, result.Y), entry_by_entry(dense, *start, 0.5, 8), strict=True
        ):
            assert_allclose(mine, theirs, atol=1e-9)
        alone = run(with_l1(dense, 3, 0.5), 8, init=start)
        assert_allclose(result.history["objective"], alone.history["objective"])
        assert result.stationarity == pytest.approx(alone.stationarity)
    assert len(asked) == 1 and abs(asked[0] - 61 / RANKS) <= 1
    assert sum(result.settings["share_bytes"]) == A.nbytes


def asynchronous_finds_the_optimum_within_tau():
    values = np.linalg.svd(A, compute_uv=False)
    best = 0.5 * (values**2).sum() - 0.5 * ((values[:3] - 2) ** 2).sum()  # under ridges of 2
    for tau, blocks in (0, 1), (1, 3), (5, 2):
        with mock.patch.object(loading, "most_blocks", lambda *_, blocks=blocks: blocks):
            options = {"init": "random", "accelerate": True, "max_epochs": 3000, "tol": 1e-5}
            result = fit(tau=tau, **options, **RIDGES)
            exact = fit(tau=tau, max_epochs=6, **RIDGES)
        assert result.status == "converged" and result.objective == pytest.approx(best, 1e-5)
        assert result.objective == pytest.approx(
            sp.Factorization(A, 3, **RIDGES).objective(result.X, result.Y)
        )
        assert max(result.delays.index.max(), exact.delays.index.max()) <= tau
        assert exact.history["epoch"].tolist() == list(range(7))
        assert exact.delays.sum() == 6 * RANKS * blocks
        assert len(set(WORLD.allgather(result.X.tobytes()))) == 1


def constraints_hold_and_dead_components_stay_zero():
    for regs in (
        {"reg_x": prox.Simplex(), "reg_y": prox.L2Ball(30, "component")},
        {"reg_x": prox.NonNegative(), "reg_y": prox.KSparse(2)},
    ):
        result = fit(A + 3, accelerate=True, **regs)
        problem = sp.Factorization(A + 3, 3, **regs)
        assert result.objective == pytest.approx(problem.objective(result.X, result.Y))
        assert result.objective < result.history["objective"][0]
    with warnings.catch_warnings(action="ignore"):
        result = fit(rank=6, max_epochs=60, reg_x=prox.L1(3), reg_y=prox.L1(3), init=factors(A, 6))
    assert result.status == "max_epochs" and not result.X.any(axis=1).all()
    assert (result.X.any(axis=1) == result.Y.any(axis=1)).all()


def nobody_waits_for_a_busy_rank():
    """Rank 1 holds part of Y, and does not leave a step until rank 0 has begun six more."""
    busy, done = FOLDER / "busy", FOLDER / "overtaken"

    def hook(count):
        if (ME, count) in ((1, 2), (0, 8)):
            (busy if ME else done).touch()
        while count == 2 and not (done if ME else busy).exists():
            time.sleep(0.01)

    with before_steps(hook):
        assert fit(tau=1000, max_epochs=200, timeout=60, **L1).epoch == 200


class TearingWindow:
    """Its next fetch of the sums is torn as MPI allows: in the middle, with both ends alike."""

    def __init__(self, window, addition):
        self.window, self.addition, self.fetched = window, addition, []

    def __getattr__(self, name):
        return getattr(self.window, name)

    def Get_accumulate(self, origin, result, *where):
        self.window.Get_accumulate(origin, result, *where)
        self.fetched.append(result)

    def Flush_all(self):
        self.window.Flush_all()
        if self.addition is not None:
            middle = slice(100, len(self.addition) // 2)
            self.fetched[0][middle] += self.addition[middle]
        self.addition = None


def sums_are_never_torn():
    """Every addition is 1 in each element, so a whole read has its count everywhere."""
    rank, columns = 4, 30_000
    Y = np.ones((rank, columns))
    ones = Sums(np.ones((1, rank, rank)), Y.copy(), np.ones(2))

    def add(server):
        sums, counts = server.add(ones, Y)
        pieces = np.split(sums.P, server.edges[1:-1], axis=1)
        for G, P, count in zip(sums.G, pieces, counts, strict=True):
            assert (count == G).all() and (count == P).all()
        return counts

    with Communicator(60) as ranks:
        server = ParameterServer(ranks, rank, columns)
        if not ME:
            server.reset(ones, Y)
        ranks.meet("the reset")
        for _ in range(10):
            add(server)
        ranks.meet("the additions")
        if not ME:
            window = server._window
            server._window = spy = mock.Mock(wraps=window)
            add(server)
            addition = spy.Get_accumulate.call_args_list[0].args[0].copy()
            server._window = TearingWindow(window, addition)
            assert (add(server) == 10 * RANKS + 3).all()
        ranks.meet("the torn read")


def no_sum_is_pickled():
    """A pickled sum fails beyond 2 GB."""
    with mock.patch.object(pkl5.Intracomm, "reduce", side_effect=OverflowError):
        result = fit(**L1)
    assert result.objective == pytest.approx(with_l1(A, 3, 0.5).objective(result.X, result.Y))


def through_tcp():
    mine, process = [], psutil.Process()
    connections = getattr(process, "net_connections", None) or process.connections  # psutil 5
    assert WORLD.Split_type(MPI.COMM_TYPE_SHARED).size == 1
    with before_steps(lambda count: count == 3 and mine.extend(connections())):
        fit(**L1)
    theirs = WORLD.allgather([c.laddr for c in mine])[1 - ME]
    assert any(c.raddr in theirs and c.raddr.ip == "127.0.0.1" for c in mine)


def mistakes_are_raised_on_every_rank():
    def broken(first, stop):
        return A[first:stop] if first == 0 else {}["the last share"]

    holed = A.copy()
    holed[-1, 0] = np.nan
    for data, options, error, message in [
        (broken, {}, KeyError, "the last share"),
        (holed, {}, ValueError, "missing cell"),
        (lambda first, stop: A[first:stop, first:], {}, ValueError, "differ in columns"),
        (lambda first, stop: A, {}, ValueError, "must give a matrix of"),
        (A[:1], {}, ValueError, "fewer ranks"),
        (FOLDER / "none.npy", {}, FileNotFoundError, "There is no"),
        (A, {"max_epochs": -1}, ValueError, "max_epochs must"),
        (A, {"rank": 10**9}, MemoryError, "GB"),
    ]:
        with pytest.raises(error, match=message):
            fit(data, rows=61, **options)
    with warnings.catch_warnings(action="ignore"):
        result = fit(step=3.0, max_epochs=5000)
    assert result.status == "diverged" and np.isfinite(result.objective)


def ctrl_c_on_one_rank_stops_all():
    def press(count):
        if (ME, count) == (RANKS - 1, 3):
            os.kill(os.getpid(), signal.SIGINT)

    for schedule in "sweep", "synchronous":
        with before_steps(press), warnings.catch_warnings(action="ignore"):
            assert fit(max_epochs=10**9, schedule=schedule, **L1).status == "interrupted"
    assert fit(max_epochs=10**9, max_seconds=0.05, **L1).status == "max_seconds"


def ending_with(misfortune):
    with before_steps(lambda count: (ME, count) == (1, 6) and misfortune()):
        options = {"checkpoint": FOLDER / "fit", "checkpoint_seconds": 0, "schedule": "synchronous"}
        fit(max_epochs=50, timeout=float(os.environ.get("PATIENCE", 600)), **options, **L1)


def fails():
    ending_with(lambda: {}["a cause"])


def dies():
    ending_with(lambda: os.kill(os.getpid(), signal.SIGKILL))


def freezes():
    fit()  # compiling must not use up the patience
    ending_with(lambda: os.kill(os.getpid(), signal.SIGSTOP))


for name in sys.argv[2:]:
    globals()[name]()
    if not ME:
        print("passed", name, flush=True)
