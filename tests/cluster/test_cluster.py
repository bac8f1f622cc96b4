"""Real MPI jobs of two and three ranks, on this machine. Their scenarios are in ranks.py."""

import math
import os
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from harness.ranks import against, over_loopback
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import ROOT, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.cluster import communicator, loading
from sapalm_lib.utils import cgroups

A, L1 = planted(61, 40, 3), {"reg_x": prox.L1(0.5), "reg_y": prox.L1(0.5)}
PLAIN = {"tol": 0, "seed": 0, "accelerate": False}
MPIEXEC = os.path.join(sysconfig.get_path("scripts"), "mpiexec")
COMMON = [
    "synchronous_is_palm",
    "asynchronous_finds_the_optimum_within_tau",
    "nobody_waits_for_a_busy_rank",
    "sums_are_never_torn",
]
MORE = [
    "constraints_hold_and_dead_components_stay_zero",
    "mistakes_are_raised_on_every_rank",
    "ctrl_c_on_one_rank_stops_all",
    "no_sum_is_pickled",
]


def job(ranks, folder, *scenarios):
    command = [
        MPIEXEC,
        "-n",
        str(ranks),
        sys.executable,
        Path(__file__).with_name("ranks.py"),
        folder,
    ]
    options = {"env": os.environ | {"PYTHONPATH": str(ROOT / "tests")}, "timeout": 400}
    return subprocess.run([*command, *scenarios], capture_output=True, text=True, **options)


@pytest.mark.parametrize(
    ("ranks", "network", "scenarios"),
    [(2, False, COMMON + MORE), (3, False, COMMON), (2, True, ["through_tcp", *COMMON])],
    ids=["two", "three", "network"],
)
def test_a_job(ranks, network, scenarios, tmp_path):
    with over_loopback(network):
        done = job(ranks, tmp_path, *scenarios)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("passed") == len(scenarios)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [("fails", "KeyError: 'a cause'"), ("dies", "signal 9"), ("freezes", "has waited 8 s for")],
)
def test_a_lost_rank_ends_the_job_and_the_checkpoint_stays_good(
    scenario, cause, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATIENCE", "8" if scenario == "freezes" else "600")
    done = job(2, tmp_path, scenario)
    assert done.returncode != 0 and cause in done.stdout + done.stderr
    saved, whole = sp.load(tmp_path / "fit"), run(with_l1(A, 3, 0.5), 9)
    assert 0 < saved.epoch < 6
    options = {"max_epochs": 9, "checkpoint": tmp_path / "fit", "schedule": "synchronous", **PLAIN}
    if scenario == "dies":  # on more ranks, started from here
        rest = sp.cluster.solve(lambda a, b: A[a:b], 3, rows=61, ranks=3, **options, **L1)
    else:  # or without MPI
        rest = sp.solve(with_l1(A, 3, 0.5), **options)
    assert_allclose(rest.X, whole.X, atol=1e-9)
    assert rest.history["objective"][0] == saved.history["objective"][0]


def test_ranks_started_from_here_bring_back_errors_and_stop_on_ctrl_c(tmp_path):
    with pytest.raises(ZeroDivisionError):
        sp.cluster.solve(lambda a, b: A[a:b] * (1 // a), 3, rows=61, ranks=2)
    np.save(tmp_path / "A.npy", A)
    own = prox.Separable(lambda w: 0.5 * w * w, lambda v, step: v / (1 + step))

    def press():
        while not (tmp_path / "fit").exists():
            time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=press, daemon=True).start()
    options = {"checkpoint": tmp_path / "fit", "max_epochs": 10**9, "reg_x": own, "reg_y": own}
    kills_on_sigint = "import subprocess, sys; subprocess.call(sys.argv[1:])"  # as Open MPI's does
    options["launcher"] = [sys.executable, "-c", kills_on_sigint, MPIEXEC]
    with pytest.warns(sp.ConvergenceWarning, match="Interrupted"):
        result = sp.cluster.solve(tmp_path / "A.npy", 3, ranks=2, **options, **PLAIN)
    assert (result.status, result.settings["ranks"]) == ("interrupted", 2)
    assert_allclose(sp.load(tmp_path / "fit").X, result.X)


def test_ranks_end_when_the_program_that_started_them_is_killed(tmp_path):
    program = f"""
import os, pathlib, time, sapalm_lib as sp
def load(start, stop):
    pathlib.Path({str(tmp_path)!r}, f"rank-{{os.getpid()}}").touch()
    time.sleep(1000)
sp.cluster.solve(load, 1, rows=2, ranks=2)
"""
    caller = subprocess.Popen(
        [sys.executable, "-c", program], env=os.environ | {"TMPDIR": tmp_path}
    )
    while len(files := list(tmp_path.glob("rank-*"))) < 2:
        assert caller.poll() is None
        time.sleep(0.05)
    ranks = [psutil.Process(int(file.name[5:])) for file in files]
    caller.kill()
    caller.wait()
    assert not psutil.wait_procs(ranks, 120)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reg_x": prox.L2Ball(1, "component")}, "ties together rows"),
        ({"noise": sp.noise.Gaussian(1)}, "takes no noise"),
        ({"tau": -1}, "tau must"),
        ({"ranks": 2}, "pass its path"),
    ],
)
def test_what_a_cluster_cannot_do_is_refused_before_it_starts(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sp.cluster.solve(A, 3, **options)
    assert "mpi4py.MPI" not in sys.modules


@pytest.mark.parametrize(
    ("affinities", "quota", "from_joblib", "threads"),
    [
        ([range(64)] * 4, math.inf, 64, 16),
        ([range(8)] * 4, math.inf, 64, 2),  # a job with 8 of the machine's cores
        ([range(4), range(4, 8)], math.inf, 64, 4),  # bound ranks
        ([range(2)] * 4, math.inf, 64, 1),
        ([range(64)] * 2, 6, 64, 3),
        ([range(64)] * 2, math.inf, 5, 5),
    ],
)
def test_ranks_share_the_cores_of_the_job(affinities, quota, from_joblib, threads, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: len(affinities[0]))
    monkeypatch.setattr(cgroups, "cpu_quota", lambda: quota)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", from_joblib)
    assert communicator.share_of_cores(list(map(set, affinities))) == threads


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=20), st.integers(1, 20))
def test_shares_cover_the_rows_and_none_is_empty(loads, count):
    count, load = min(count, len(loads)), np.cumsum([0, *loads])
    spans = [range(*loading._span(load, index, count)) for index in range(count)]
    assert all(spans) and [row for span in spans for row in span] == list(range(len(loads)))


@pytest.mark.parametrize(
    ("rows", "threads", "on_one_host", "blocks"),
    [(5000, 1, True, 4), (5000, 1, False, 2), (5000, 4, True, 1), (10**6, 4, False, 4)],
)
def test_a_share_has_the_blocks_that_pay_for_their_exchanges(rows, threads, on_one_host, blocks):
    share = np.broadcast_to(0.0, (rows, 10_000))
    assert loading.most_blocks(share, 10, threads, on_one_host) == blocks


@pytest.mark.parametrize(("gain", "equal_gain"), [(0.5, 1), (1, 2), (2, 4)])
def test_a_speedup_to_equal_gain_counts_what_an_epoch_achieves(gain, equal_gain):
    one = pd.DataFrame({"epoch": np.arange(9.0), "repeat": 0, "setting": "one"})
    one["seconds"] = one["gain"] = one["epoch"]
    two = one.assign(setting="two", seconds=one["epoch"] / 2, gain=gain * one["epoch"])
    ratios = against(pd.concat([one[:5], two]), "one").loc["two", 0]
    assert ratios.to_dict() == {"equal epochs": 2, "gain": gain, "equal gain": equal_gain}
