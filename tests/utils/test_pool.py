"""Threads last for a fit, and its passes give the same answer on any number of them."""

import multiprocessing
import threading

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import planted, with_l1

import sapalm_lib as sp
from sapalm_lib.inputs import compressed
from sapalm_lib.inputs.data import checked_data
from sapalm_lib.tuned.factors.matrices import complete_matrix
from sapalm_lib.utils import parallel, wide


def threads_of_a_run(count):
    seen = set()
    parallel.run([lambda: seen.add(threading.current_thread())] * count)
    return seen


def test_threads_outlive_a_pause_but_not_the_fit(monkeypatch):
    started = []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (started.append(self), start(self)))
    problem = with_l1(planted(90, 70, 3), 3, 0.5)
    sp.solve(problem, threads=4, max_epochs=30, tol=0, progress=False)
    assert len(started) == 3
    assert not any(thread.is_alive() for thread in started)


def test_a_run_within_a_run_gets_other_threads():
    inner = set()
    outer = set()
    with parallel.fitting(4):
        steps = [
            lambda: inner.update(threads_of_a_run(3)),
            lambda: outer.add(threading.current_thread()),
        ]
        parallel.run(steps)
        assert len(inner | outer) == 4
        assert threads_of_a_run(4) == inner | outer


def test_the_threads_work_again_after_an_error():
    before = threading.active_count()
    with parallel.fitting(3):
        with pytest.raises(ZeroDivisionError):
            parallel.run([lambda: True, lambda: 1 / 0, lambda: True])
        assert len(threads_of_a_run(3)) == 3
    assert threading.active_count() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_process_forked_during_a_fit_starts_its_own_threads():
    with parallel.fitting(3):
        threads_of_a_run(3)
        child = multiprocessing.get_context("fork").Process(target=threads_of_a_run, args=(3,))
        child.start()
        child.join(60)
        child.kill()
    assert child.exitcode == 0


def test_one_job_means_one_thread_in_every_pass(monkeypatch):
    A = scipy.sparse.random_array((30_000, 2000), density=0.02, random_state=0, format="csr")
    monkeypatch.setattr(threading.Thread, "start", lambda self: pytest.fail("a thread started"))
    assert sp.NMF(4, n_jobs=1, tol=0, max_iter=1).fit(A).n_iter_ == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wide_products_are_numpys_on_any_threads(dtype):
    F, H = np.random.default_rng(0).normal(size=(2, 7, 90_001)).astype(dtype)
    T = np.arange(21.0).reshape(3, 7)
    answers = []
    for threads in 1, 5:
        with parallel.fitting(threads):
            lengths = wide.squared_lengths(F, T.T)
            answers.append([wide.inner(F, H, H[0]), wide.product(T, F), lengths])
    F, H = F.astype(float), H.astype(float)
    expected = (F * H[0]) @ H.T, (T @ F).astype(dtype), ((T @ F) ** 2).sum(axis=0)
    for one, several, numpys in zip(*answers, expected, strict=True):
        np.testing.assert_array_equal(one, several)
        np.testing.assert_allclose(one, numpys, rtol=1e-9, atol=1e-9)


@given(st.integers(1, 40), st.integers(1, 40), st.floats(0, 1), st.integers(1, 9))
def test_the_other_order_and_the_moments_are_scipys_in_any_shares(rows, columns, density, shares):
    A = scipy.sparse.random_array((rows, columns), density=density, random_state=0, format="csr")
    with pytest.MonkeyPatch.context() as patch, parallel.fitting(3):
        patch.setattr(compressed, "share_count", lambda *_: shares)
        forms = A, A.tocsc(), A.toarray(), A.toarray("F")
        matrices = [complete_matrix(checked_data(B)) for B in forms]
        ours = matrices[0].cells(1)
    theirs = A.tocsc()
    for one, other in zip(ours, (theirs.indptr, theirs.indices, theirs.data), strict=False):
        np.testing.assert_array_equal(one, other)
    for matrix in matrices:
        assert matrix.moments.squares == pytest.approx((A.data**2).sum())
        assert matrix.moments.squared_row_sums == pytest.approx((A.sum(axis=1) ** 2).sum())
        np.testing.assert_allclose(matrix.moments.column_sums, A.sum(axis=0))
