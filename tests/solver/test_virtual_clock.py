"""Workers that overlap, against a NumPy model of the same events."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import SCHEDULES, Quadratic, holed, planted, run, with_l1

import sapalm_lib as sp

A = planted(160, 130, 3)
PROBLEM = with_l1(A, 3, 0.3)
QUADRATIC = Quadratic(lam=0.1)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (PROBLEM, {"accelerate": True}),
        (PROBLEM, {"noise": sp.noise.Minibatch(20)}),
        (PROBLEM, {"update": sp.rules.palm}),
        (QUADRATIC.problem, {"noise": sp.noise.Gaussian(0.1)}),
    ],
)
def test_one_worker_is_a_real_thread_and_many_repeat(problem, options, schedule):
    def history(**more):
        return run(problem, 5, schedule=schedule, **options, **more).history

    assert history(clock="virtual").objective.equals(history().objective)
    first, second = (history(clock="virtual", threads=5).drop(columns="seconds") for _ in range(2))
    assert first.equals(second) and len(first) == 6


@settings(max_examples=15)
@given(st.integers(2, 7), st.integers(0, 99))
def test_a_worker_reads_at_its_start_and_writes_at_its_end(workers, seed):
    model, updates = QUADRATIC, 4 * QUADRATIC.m
    speeds = np.random.default_rng(seed).uniform(0.5, 3, workers)
    x, delays, ticks = model.x0, [], [0.0]
    in_hand = {w: (speeds[w], w % model.m, x, 0) for w in range(workers)}
    for done in range(updates):
        worker = min(in_hand, key=lambda w: in_hand[w][0])
        now, j, read, read_at = in_hand.pop(worker)
        x = model.update(j, x, read, 0.2 / model.Lj[j])
        delays.append(done - read_at)
        if (done + 1) % model.m == 0:
            ticks.append(now)
        if done + workers < updates:
            in_hand[worker] = now + speeds[worker], (done + workers) % model.m, x, done + 1

    result = run(model.problem, 4, threads=workers, clock=lambda w, rng: speeds[w], step=0.2)
    assert_allclose(result.x, x, atol=1e-12)
    assert_allclose(result.history["ticks"], ticks)
    assert result.delays.to_dict() == dict(zip(*np.unique(delays, return_counts=True), strict=True))


def test_a_barrier_waits_for_the_straggler_and_gives_the_threads_iterates():
    options = {
        "threads": 5,
        "schedule": "synchronous",
        "noise": sp.noise.Gaussian(0.1),
        "step": "paper",
    }
    result = run(QUADRATIC.problem, 3, clock=lambda w, rng: 4.0 if w == 2 else 1.0, **options)
    assert result.history["ticks"].tolist() == [0, 4, 8, 12]
    assert np.array_equal(result.x, run(QUADRATIC.problem, 3, **options).x)


@pytest.mark.parametrize(
    ("make", "options", "workers", "share"),
    [
        (sp.problems.sparse_pca, {}, 16, 0.98),
        (sp.problems.sparse_pca, {}, 64, 0.95),
        (sp.problems.firm_pca, {"noise": sp.noise.Minibatch(128)}, 16, 0.96),
        (sp.problems.sparse_pca, {"step": "paper"}, 4, 0.95),
    ],
)
def test_overlapping_workers_keep_the_gain(make, options, workers, share):
    problem = make(400)
    one, many = (run(problem, 16, threads=p, clock="virtual", **options) for p in (1, workers))
    at_zero = 0.5 * np.square(problem.A).sum()
    assert at_zero - many.objective > share * (at_zero - one.objective)
    assert many.delays[0] < (0.2 if workers > 4 else 0.8) * many.delays.sum()


def test_an_update_has_the_step_of_its_own_epoch():
    products = {}

    @sp.rule
    def noting(block):
        products.setdefault(block.visits, []).append(block.gamma * block.L)
        return block.x

    noise = sp.noise.Gaussian(0.01, alpha=0.5)
    run(PROBLEM, 4, threads=8, clock="virtual", update=noting, noise=noise)
    for epoch in range(4):
        assert_allclose(products[epoch], 1 / (1.1 * np.sqrt(epoch + 1)))


@pytest.mark.parametrize("shape", [(600, 40), (40, 600), (50, 20)])
def test_default_fits_need_no_more_epochs_on_many_workers(shape):
    rng = np.random.default_rng(0)
    table = planted(*shape, 4) + 3 * rng.random((shape[0], 1)) + 20
    options = {"seed": 0, "tol": 1e-3, "clock": "virtual"}
    one, many = (sp.solve(with_l1(table, 4, 0.1), threads=p, **options) for p in (1, 64))
    assert many.epoch <= 1.25 * one.epoch + 1 and many.objective < 1.001 * one.objective


@pytest.mark.parametrize(("correlation", "most"), [(0, 1.25), (3, 2)])
def test_a_plain_lasso_uses_only_the_workers_that_help(correlation, most):
    rng = np.random.default_rng(0)
    table = rng.standard_normal((200, 40)) + correlation * rng.standard_normal((200, 1))
    lasso = sp.Regression(table, table[:, ::9].sum(axis=1), reg=sp.prox.L1(0.1))
    options = {"seed": 0, "clock": "virtual", "accelerate": False}
    one, many = (sp.solve(lasso, threads=p, **options) for p in (1, 64))
    assert many.epoch <= most * one.epoch + 1 and many.objective < 1.001 * one.objective
    assert many.delays.index.max() < 5


def test_ticks_are_stored_and_go_on(tmp_path):
    options = {"threads": 3, "clock": lambda worker, rng: 2.0, "checkpoint": tmp_path / "fit"}
    first = run(PROBLEM, 2, **options).history["ticks"]
    result = run(PROBLEM, 4, **options)
    assert result.history["ticks"].tolist() == [first[1] * epoch for epoch in range(5)]
    assert sp.load(tmp_path / "fit").history["ticks"].iloc[-1] == 4 * first[1]
    with pytest.raises(ValueError, match="clock="):
        run(PROBLEM, 5, checkpoint=tmp_path / "fit")


def test_what_cannot_be_interleaved_is_refused():
    for words, problem, clock in [
        ("every cell", sp.Factorization(holed(A), 2), "virtual"),
        ("accelerate=False", sp.Regression(A, A[:, 0]), "virtual"),
        ("'virtual'", PROBLEM, "real"),
        ("for worker 0, returned -1", PROBLEM, lambda worker, rng: -1),
        ("for worker 0, returned None", PROBLEM, lambda worker, rng: None),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            sp.solve(problem, threads=2, clock=clock)
