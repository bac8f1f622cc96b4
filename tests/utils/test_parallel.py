"""Threads share out the work, Ctrl-C leaves no lock held, and BLAS gets its limits back."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from sapalm_lib.utils import parallel


def test_each_range_is_done_once_and_the_answers_come_in_order():
    """The first four jobs meet, so four threads are at work at once, and later ones end first."""
    meeting = threading.Barrier(4, timeout=60)
    done = []

    def job(start, stop):
        if start < 12:
            meeting.wait()
        time.sleep(0.01 if start == 0 else 0)
        done.append(start)
        return stop

    stops = parallel.over_ranges(job, 59, 3, threads=4)
    assert sorted(done) == list(range(0, 59, 3))
    assert stops == [*range(3, 59, 3), 59]


def test_ctrl_c_never_keeps_other_threads_from_their_turn():
    turns = parallel.Turns()
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for _ in range(50):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 1e-4)
                while True:
                    turns.take(int)
    finally:
        signal.signal(signal.SIGVTALRM, before)
    other = threading.Thread(target=turns.take, args=[int], daemon=True)
    other.start()
    other.join(30)
    assert not other.is_alive()


class Pool:
    """A BLAS whose limit binds the process."""

    internal_api, threading_layer, num_threads = "openblas", "pthreads", 8

    def set_num_threads(self, count):
        self.num_threads = count


class PerThread(threading.local, Pool):
    threading_layer = "openmp"


@pytest.fixture
def blas(request, monkeypatch):
    library, pools = request.param(), mock.MagicMock()
    pools.select.return_value.lib_controllers = [library]
    monkeypatch.setattr(parallel, "_pools", lambda _: pools)
    return library


@pytest.mark.parametrize("blas", [Pool, PerThread], indirect=True)
def test_each_thread_has_one_blas_thread_inside_and_its_own_count_after(blas):
    first, second = parallel.serial_blas(), parallel.serial_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(lambda: blas.num_threads).result() == 1
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(lambda: blas.num_threads).result() == 8
    assert blas.num_threads == 8


@pytest.mark.parametrize("blas", [Pool], indirect=True)
def test_someone_elses_limit_is_not_brought_back_after_it_has_ended(blas):
    blas.num_threads = 2
    with parallel.serial_blas():
        blas.num_threads = 8  # as at the end of another thread's block
    assert blas.num_threads == 8
    with parallel.serial_blas():
        blas.num_threads = 2  # a callback's block, around a fit of its own
        with parallel.serial_blas():
            pass
        blas.num_threads = 1
    assert blas.num_threads == 8
