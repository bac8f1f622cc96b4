"""Ctrl-C at any call of any kind of pause, and a fork at any moment of a fit."""

import multiprocessing
import os
import signal
import sys
import threading

import numpy as np
import pytest
import threadpoolctl
from reference import planted, with_l1

import sapalm_lib as sp
from sapalm_lib import losses, prox

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# How many calls of each fit's pauses are tried. Raise it to try them all.
MOMENTS = int(os.environ.get("SAPALM_TEST_MOMENTS", 40))
RNG = np.random.default_rng(0)
A = planted(70, 60, 3)
RIDGES = {"reg_x": prox.Ridge(1), "reg_y": prox.Ridge(9)}
POSITIVE = {"reg_x": prox.NonNegative(0.1), "reg_y": prox.NonNegative(2)}


def holed(share):
    return np.where(RNG.random(A.shape) < share, np.nan, A)


FITS = {
    "rescaling and revival": lambda: (with_l1(A, 6, 3.0), {}),
    "rebalancing": lambda: (sp.Factorization(holed(0.7), 4, **RIDGES, offsets=True), {}),
    "corrections": lambda: (sp.Factorization(holed(0.1), 4, **RIDGES, offsets=True), {}),
    "momentum": lambda: (sp.Factorization(abs(A), 3, loss=losses.KL(), **POSITIVE), {}),
    "rounds": lambda: (sp.Regression(A, A[:, 0] + 1, reg=prox.L1(0.05)), {}),
    "anchors": lambda: (sp.Regression(A, A[:, 0]), {"noise": sp.noise.VarianceReduced(8)}),
}


class Presses:
    """Counts the calls that a fit's pauses make, and sends Ctrl-C at some of them."""

    def __init__(self, moment=-1, times=1):
        self.calls = self.depth = 0
        self.moment, self.times = moment, times

    def __call__(self, frame, event, _):
        if frame.f_code.co_qualname == "Run.pause" and event in ("call", "return"):
            self.depth += 1 if event == "call" else -1
        elif event == "call" and self.depth:
            self.calls += 1
            if self.calls == self.moment:
                sys.setprofile(None)
                for _ in range(self.times):
                    signal.raise_signal(signal.SIGINT)

    def during(self, problem, **options):
        sys.setprofile(self)
        try:
            return sp.solve(problem, threads=1, seed=0, tol=0, progress=False, **options)
        finally:
            sys.setprofile(None)


@pytest.mark.parametrize("name", FITS)
def test_ctrl_c_in_a_pause_leaves_an_iterate_of_the_fit(name, tmp_path):
    problem, options = FITS[name]()
    options["max_epochs"] = 13
    Presses().during(problem, **options, checkpoint=tmp_path / "compiling")
    whole = Presses().during(problem, **options).history.set_index("epoch")["objective"]
    counter = Presses()
    counter.during(problem, **options, checkpoint=tmp_path / "whole")
    for turn, moment in enumerate(range(1, counter.calls, counter.calls // MOMENTS + 1)):
        path = tmp_path / "fit"
        path.unlink(missing_ok=True)
        result = Presses(moment, times=1 + turn % 2).during(problem, **options, checkpoint=path)
        assert result.status == "interrupted" or result.epoch == 13
        assert result.objective <= whole[result.epoch] * (1 + 1e-9)
        if result.status == "interrupted" and result.epoch:
            assert sp.load(path).objective == pytest.approx(result.objective)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_a_fit_has_its_own_locks_and_limits():
    def blas_threads():
        return [one["num_threads"] for one in threadpoolctl.threadpool_info()]

    def child():
        assert blas_threads() == before
        assert sp.solve(with_l1(A, 3, 0.5), threads=1, max_epochs=3).objective < 0.5 * (A**2).sum()

    inside, forked = threading.Event(), threading.Event()

    def stand_still(frame, event, _):
        """Within a cached property, whose lock in Python 3.11 would serve all instances."""
        if frame.f_code.co_qualname == "Point.objective":
            inside.set()
            forked.wait()

    def parent():
        sys.setprofile(stand_still)
        sp.solve(with_l1(A, 3, 0.5), threads=1, max_epochs=3)

    before = blas_threads()
    thread = threading.Thread(target=parent)
    thread.start()
    try:
        assert inside.wait(300)
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
        process.join(100)
    finally:
        forked.set()
        thread.join()
    assert process.exitcode == 0
