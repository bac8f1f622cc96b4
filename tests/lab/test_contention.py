"""A busy machine is noticed, and its times are marked."""

import os
import subprocess
import sys
import types

import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import ROOT, python

from sapalm_lib import lab
from sapalm_lib.lab import contention


@pytest.fixture
def work(monkeypatch):
    """A made-up machine of two CPUs. work(seconds, ...) is a timed trial on it."""
    state = {"now": 0.0, "everyone": 0.0, "own": 0.0}

    def cpu_times(percpu):
        idle = types.SimpleNamespace(user=0, system=0)
        forbidden = types.SimpleNamespace(user=state["now"], system=0)
        return [types.SimpleNamespace(user=state["everyone"], system=0), idle, forbidden]

    monkeypatch.setattr(contention, "WATCH", contention.Watch())
    monkeypatch.setattr(contention, "cpu_times", cpu_times)
    monkeypatch.setattr(contention, "_own_seconds", lambda: state["own"])
    monkeypatch.setattr(
        contention, "time", types.SimpleNamespace(perf_counter=lambda: state["now"])
    )
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)

    def advance(seconds, others):
        state["now"] += seconds
        state["own"] += seconds
        state["everyone"] += seconds * (1 + others)

    def work(seconds, others=0.0, is_timed=True):
        if is_timed:
            lab.least_disturbed(lambda: advance(seconds, others), 1, patience=0)
        else:
            advance(seconds, others)

    return work


@pytest.mark.parametrize(
    ("periods", "is_busy"),
    [
        ([(5, 0.0)], False),
        ([(5, 0.2)], False),
        ([(5, 0.9)], True),
        ([(0.01, 0.9)] * 50, True),
        ([(100, 0.0), (2, 1.0)], False),
        ([(100, 0.0), (20, 1.0)], True),
        ([(5, 0.0), (100, 1.0, False), (5, 0.0)], False),
        ([(5, 1.0), (1000, 0.0, False)], True),
    ],
)
def test_only_other_programs_on_our_cpus_during_the_timings_count(work, periods, is_busy):
    for period in periods:
        work(*period)
    assert contention.WATCH.was_busy() == is_busy


def test_it_is_said_at_once_and_once(work, capsys):
    work(2, others=1.0)
    assert "using 1.0 of its cores" in capsys.readouterr().out
    work(2, others=1.0)
    assert not capsys.readouterr().out
    work(100)
    assert "not marked" in capsys.readouterr().out


@pytest.mark.parametrize("others", [0.0, 1.0])
def test_what_is_saved_is_marked(work, others, tmp_path):
    work(2, others)
    table = pd.DataFrame({"seconds": [2.0]})
    figure = Figure()
    lab.save_runs(table, tmp_path, "a", threads=1)
    lab.save_table(table, table, tmp_path, "a")
    lab.save_figure(figure, tmp_path, "a")
    marks = [
        lab.load_runs(tmp_path, "a", [{"threads": 1}])["busy"].item(),
        "busy" in pd.read_csv(tmp_path / "figures" / "a.csv"),
        contention.MARK in (tmp_path / "figures" / "a.md").read_text(),
        contention.MARK in (tmp_path / "figures" / "a.tex").read_text(),
        contention.MARK in [text.get_text() for text in figure.texts],
    ]
    assert marks == [bool(others)] * 5


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it shares one CPU")
def test_run_all_notices_a_real_program():
    pin = f"import os; os.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}])"
    spinner = subprocess.Popen([sys.executable, "-c", f"{pin}\nwhile True: pass"])
    try:
        done = python(ROOT, "-c", f"import run_all; r = run_all.runner(); {pin}; r.warn_if_busy()")
    finally:
        spinner.kill()
        spinner.wait()
    assert "the machine is busy" in done.stdout
