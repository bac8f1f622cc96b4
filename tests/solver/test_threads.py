"""Asynchrony, delays and interrupts. Tests force the interleaving that they need."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from reference import SCHEDULES, hooked, on_main, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib.solver import schedules, state
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.threads import ThreadWorkers
from sapalm_lib.utils import cgroups, jit, parallel

A = planted(90, 70, 3)
PROBLEM = with_l1(A, 3, 0.5)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_only_the_synchronous_schedule_waits_for_a_stuck_worker(schedule, monkeypatch):
    stuck, ran_on = threading.Event(), threading.Event()
    barrier, overtaken = schedule == "synchronous", []

    def hook():
        if not stuck.is_set():
            stuck.set()
            overtaken.append(ran_on.wait(0.3 if barrier else 120))

    def callback(iterate):
        if iterate.epoch == 5:
            ran_on.set()

    def helper_first(self, *arguments, step=ThreadWorkers._step):
        if on_main():
            stuck.wait()
        return step(self, *arguments)

    monkeypatch.setattr(ThreadWorkers, "_step", helper_first)
    result = run(hooked(A, hook), 8, threads=2, schedule=schedule, callback=callback)
    assert overtaken == [not barrier]
    if barrier:
        assert result.delays.index.tolist() == [0]
    else:  # the stuck update missed some five epochs of 3 x 160 entries
        assert 4 * 480 < result.delays.index.max() < 9 * 480


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_update_has_a_delay_and_one_thread_has_none(schedule):
    def blocks(threads):
        return sum(len(edges) - 1 for edges in PROBLEM.layout.edges(threads))

    assert run(PROBLEM, 2000, schedule=schedule).delays.to_dict() == {0: 2000 * blocks(1)}
    assert run(PROBLEM, 300, schedule=schedule, threads=5).delays.sum() == 300 * blocks(5)


@jit.kernel
def draw(out, shared, worker, rng):
    for i in range(len(out)):
        out[i] = schedules.select(shared, worker, rng)


def drawn(schedule, count, worker=0):
    x = np.zeros(1)
    shared = state.new_shared_state(x, state.Blocks(np.array([0, 4, 10]), 1), schedule, 1.0)
    state.allow_work(shared, 1000)
    blocks = np.empty(count, np.int64)
    draw(blocks, shared, state.new_worker_state(worker), np.random.default_rng(0))
    return blocks


def test_the_sweep_goes_in_order_until_the_budget_ends():
    assert drawn("sweep", 10001).tolist() == [*range(10)] * 1000 + [state.EXHAUSTED]


def test_random_blocks_are_uniform_and_independent():
    blocks = drawn("random", 10000)
    pairs = np.bincount(10 * blocks[::2] + blocks[1::2], minlength=100)
    assert ((pairs - 50) ** 2 / 50).sum() < 150  # chi-squared, 99 degrees of freedom


def test_a_cycle_covers_one_factor_from_a_random_start():
    rounds = drawn("cyclic", 2000).reshape(-1, 10)
    for cycles, first, size in (rounds[:, :4], 0, 4), (rounds[:, 4:], 4, 6):
        assert set(cycles[:, 0]) == set(range(first, first + size))
        assert (cycles == first + (cycles[:, :1] - first + np.arange(size)) % size).all()
    assert drawn("cyclic", 1, worker=1)[0] >= 4


def test_each_worker_has_its_own_random_stream(monkeypatch):
    firsts, finish = set(), Run.finish

    def spy(self):
        firsts.update(
            worker.rng.bit_generator.state["state"]["state"] for worker in self.workers.members
        )
        return finish(self)

    monkeypatch.setattr(Run, "finish", spy)
    run(PROBLEM, 1, threads=6)
    assert len(firsts) == 6


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_ctrl_c_keeps_the_iterate_and_leaves_no_worker(threads, schedule):
    before, working = threading.active_count(), threading.Event()
    sender = threading.Thread(target=lambda: (working.wait(), signal.raise_signal(signal.SIGINT)))
    sender.start()
    options = {"threads": threads, "schedule": schedule, "progress": True}
    with pytest.warns(sp.ConvergenceWarning, match="Interrupted"):
        result = run(PROBLEM, 10**12, callback=lambda _: working.set(), **options)
    sender.join()
    assert threading.active_count() == before
    assert result.status == "interrupted"
    assert result.epoch >= 1
    assert result.history["objective"].iloc[-1] == PROBLEM.objective(result.X, result.Y)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_an_error_in_a_worker_or_a_callback_ends_the_fit_with_its_cause(schedule):
    before, options = threading.active_count(), {"threads": 3, "schedule": schedule}
    with pytest.raises(ArithmeticError, match="the prox gave up"):
        run(hooked(A, lambda: not on_main()), 10**12, **options)
    with pytest.raises(ZeroDivisionError):
        run(PROBLEM, 10**12, callback=lambda _: 1 / 0, **options)
    assert threading.active_count() == before


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="threadpoolctl does not know this BLAS")
def test_blas_has_one_thread_during_a_fit_and_its_own_count_after():
    seen = []
    with threadpoolctl.threadpool_limits(2):
        run(PROBLEM, 1, callback=lambda _: seen.append((blas_threads(), threading.active_count())))
        assert seen == [({1}, threading.active_count())]
        first, second = parallel.serial_blas(), parallel.serial_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


@pytest.mark.skipif(not blas_threads(), reason="threadpoolctl does not know this BLAS")
def test_fits_that_overlap_on_lasting_threads_leave_blas_to_any_thread():
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    seen = []

    def in_first(_):
        first_began.set()
        second_began.wait()

    def in_second(_):
        second_began.set()
        first_ended.wait()
        seen.append(blas_threads())

    def under_limit(count):
        with threadpoolctl.threadpool_limits(count):
            return blas_threads()

    def set_for_good(limits):
        threadpoolctl.threadpool_limits(limits)
        under_limit(None)  # whose end lets other threads set limits again

    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for pool in one, other:
            pool.submit(set_for_good, 3).result()
        try:
            first = one.submit(run, PROBLEM, 1, callback=in_first)
            first_began.wait()
            second = other.submit(run, PROBLEM, 1, callback=in_second)
            first.result()
            first_ended.set()
            second.result()
            assert seen == [{1}]
            for pool in one, other:
                assert pool.submit(blas_threads).result() == {3}
                assert pool.submit(under_limit, 2).result() == {2}
        finally:
            set_for_good(before)


def test_workers_report_their_epochs_one_at_a_time(monkeypatch):
    """The first report lingers, which gives the other worker time to intrude."""
    reporting, intruded, lingered = threading.Lock(), threading.Event(), []

    def report(self, epoch, report=Run.epoch_ended):
        if not reporting.acquire(blocking=False):
            intruded.set()
            return None
        if not lingered:
            lingered.append(intruded.wait(0.3))
        reporting.release()
        return report(self, epoch)

    monkeypatch.setattr(Run, "epoch_ended", report)
    run(PROBLEM, 20, threads=2)
    assert not intruded.is_set()


@pytest.mark.parametrize("limits", [(3, 8, 8), (8, 3, 8), (8, 8, 3)])
def test_the_default_is_the_usable_cores_unless_the_problem_is_small(limits, monkeypatch):
    affinity, quota, from_joblib = limits
    monkeypatch.setattr("joblib.cpu_count", lambda: affinity)
    monkeypatch.setattr(cgroups, "cpu_quota", lambda: quota)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", from_joblib)
    assert run(sp.problems.sparse_pca(1000), 1, threads=None).threads == 3
    assert run(PROBLEM, 1, threads=None).threads == 1
