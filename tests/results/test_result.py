"""History, callbacks, the progress bar and the result itself."""

import gc
import pickle
import threading
import types

import numpy as np
import pytest
from reference import SCHEDULES, factors, planted, run, with_l1
from tqdm.auto import tqdm

import sapalm_lib as sp
from sapalm_lib.solver.hooks import recorder
from sapalm_lib.solver.threads import ThreadWorkers
from sapalm_lib.utils import clock

A = planted(90, 70, 3)
PROBLEM = with_l1(A, 3, 0.5)


def test_history_scores_the_iterate_of_each_epoch():
    start = factors(A, 3)
    history = run(PROBLEM, 5, init=start).history
    assert list(history) == ["epoch", "seconds", "objective", "stationarity"]
    for epoch in range(6):
        short = run(PROBLEM, epoch, init=start)
        assert history["objective"][epoch] == PROBLEM.objective(short.X, short.Y)
        assert history["stationarity"][epoch] == PROBLEM.stationarity(short.X, short.Y)
    assert history["objective"].is_monotonic_decreasing


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_tol_zero_records_exactly_max_epochs(threads, schedule):
    result = run(PROBLEM, 40, threads=threads, schedule=schedule)
    history = result.history
    assert (result.status, result.threads) == ("max_epochs", threads)
    assert history["epoch"].tolist() == list(range(41))
    assert history["seconds"].is_monotonic_increasing
    assert history["objective"].iloc[-1] == PROBLEM.objective(result.X, result.Y)


@pytest.mark.parametrize("room", [2, 20])
def test_a_long_history_is_thinned_and_stays_true(room, monkeypatch):
    whole = run(PROBLEM, 500).history.set_index("epoch")["objective"]
    monkeypatch.setattr(recorder, "_MEMORY", room * 8 * 3 * 160)
    thinned = run(PROBLEM, 500).history.set_index("epoch")["objective"]
    assert room / 2 <= len(thinned) - 2 <= room
    assert thinned.index[[0, -1]].tolist() == [0, 500]
    assert thinned.equals(whole[thinned.index])


def test_callbacks_and_evaluation_stay_off_the_clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    problem = with_l1(A, 3, 0.5)

    def slow(*_):
        now[0] += 100
        return 1.0

    monkeypatch.setattr(problem, "value", slow)
    history = run(problem, 5, callback=slow).history
    assert now[0] >= 1100
    assert not history["seconds"].any()


def test_a_callback_sees_every_epoch_and_can_stop_the_fit():
    seen = []

    def callback(iterate):
        seen.append((iterate.epoch, iterate.objective))
        iterate.X[:] = np.nan  # its own copy
        return np.float64(iterate.epoch) == 4

    result = run(PROBLEM, 100, callback=callback)
    assert result.status == "interrupted"
    assert seen == list(run(PROBLEM, 4).history[["epoch", "objective"]].itertuples(False))[1:]
    assert result.objective == seen[-1][1]


@pytest.mark.parametrize(
    ("progress", "quiet", "shown"),
    [(True, 1e9, True), (False, 0, False), (None, 0, True), (None, 1e9, False)],
)
def test_the_bar_is_shown_when_asked_for_or_when_the_fit_is_long(
    progress, quiet, shown, capsys, monkeypatch
):
    monkeypatch.setattr("sapalm_lib.results.progress._QUIET_SECONDS", quiet)
    run(PROBLEM, 7, progress=progress, threads=2)
    assert ("7/7" in capsys.readouterr().err) == shown


def test_a_lock_that_tqdm_left_held_stops_no_fit(capsys):
    fit = threading.Thread(target=lambda: run(PROBLEM, 7, progress=True), daemon=True)
    with tqdm.get_lock():
        fit.start()
        fit.join(300)
    assert "7/7" in capsys.readouterr().err


def test_data_changed_after_the_fit_is_noticed():
    data = A.copy()
    result = run(with_l1(data, 3, 0.5), 3)
    data[4, 4] += 1
    with pytest.raises(RuntimeError, match="changed after the fit"):
        _ = result.history
    data[:] = A
    result.X[:] = 0  # the user's to change
    assert result.history["objective"].equals(run(PROBLEM, 3).history["objective"])


def test_a_result_pickles_without_the_data():
    result = run(PROBLEM, 3)
    packed = pickle.dumps(result)
    copy = pickle.loads(pickle.dumps(pickle.loads(packed)))
    assert len(packed) < A.nbytes / 4
    assert repr(copy) == repr(result)
    assert copy.stationarity == result.stationarity
    assert copy.history.equals(result.history) and copy.delays.equals(result.delays)
    np.testing.assert_array_equal(run(PROBLEM, 1, init=copy).X, run(PROBLEM, 4).X)


def test_predict_reads_cells_by_position():
    result = run(PROBLEM, 3)
    fitted = result.X.T @ result.Y
    np.testing.assert_allclose(result.predict([0, -1], [5, 69]), fitted[[0, -1], [5, 69]])
    np.testing.assert_allclose(result.predict(*np.ix_([1, 2], [3, 4, 5])), fitted[1:3, 3:6])
    assert result.predict([], []).shape == (0,)
    with pytest.raises(IndexError, match="cols must be positions below 70"):
        result.predict([0], [70])
    with pytest.raises(TypeError, match="integer positions"):
        result.predict([0.5], [0])
    with pytest.raises(ValueError, match="in pairs"):
        result.predict([0, 1], [0, 1, 2])


def test_a_fit_frees_its_workers_without_the_garbage_collector():
    problem = sp.problems.sparse_pca(40)
    sp.solve(problem, max_epochs=2, tol=0)
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is ThreadWorkers for thing in gc.get_objects())
        sp.solve(problem, max_epochs=2, tol=0)
        assert sum(type(thing) is ThreadWorkers for thing in gc.get_objects()) == before
    finally:
        gc.enable()
