"""solve(checkpoint=...): exact continuation, kills, other problems and full disks."""

import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from reference import ROOT, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import losses, prox
from sapalm_lib.noise import Gaussian, Minibatch
from sapalm_lib.results import archive
from sapalm_lib.utils.hashes import checksum

pytestmark = pytest.mark.filterwarnings("ignore:.*(components died|The fit reached)")
A = planted(60, 40, 3)
HOLED = np.where(np.random.default_rng(1).random(A.shape) < 0.3, np.nan, A)
RIDGES = {"reg_x": prox.Ridge(1), "reg_y": prox.Ridge(1)}
PROBLEMS = {
    "dense": lambda: with_l1(A, 4, 0.5),
    "sparse": lambda: with_l1(scipy.sparse.csr_array(A * (A > 1)), 4, 0.5),
    "coupled": lambda: sp.Factorization(A, 4, reg_x=prox.Simplex(), reg_y=prox.L2Ball(9)),
    "observed": lambda: sp.Factorization(HOLED, 4, loss=losses.Huber(), offsets=True, **RIDGES),
    "composite": sp.problems.lasso,
}
METHODS = {
    "accelerated": {"accelerate": True},
    "random, to a tolerance": {"accelerate": True, "schedule": "random", "tol": 1e-9},
    "cyclic, noisy": {"schedule": "cyclic", "noise": Gaussian(0.5, alpha=0.5)},
    "batches": {"noise": Minibatch(6, alpha=0.5), "step": sp.PaperStep(tau=3)},
    "two in step": {"accelerate": True, "schedule": "synchronous", "threads": 2},
}


class Crash(Exception):
    pass


def crash_at(epoch):
    def callback(iterate):
        if iterate.epoch >= epoch:
            raise Crash

    return callback


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_fit_in_pieces_is_the_whole_fit(name, method, tmp_path):
    problem, options, path = PROBLEMS[name](), METHODS[method], tmp_path / "fit"
    whole = run(problem, 14, **options)
    run(problem, 3, checkpoint=path, **options)
    with pytest.raises(Crash):
        run(problem, 14, checkpoint=path, checkpoint_seconds=0, callback=crash_at(7), **options)
    assert (sp.load(path).epoch, sp.load(path).status) == (6, "interrupted")
    seen = []
    rest = run(problem, 14, checkpoint=path, seed=None, callback=seen.append, **options)
    assert min(iterate.epoch for iterate in seen) > 6 and rest.epoch == 14
    rounding = 1e-12 * (name == "coupled")  # a result's vectors are projected once more
    assert (rest.objective, rest.seed) == (pytest.approx(whole.objective, rounding, 0), 0)
    assert rest.delays.sum() == whole.delays.sum()
    assert rest.history["seconds"].is_monotonic_increasing
    mine, all_of = (fit.history.set_index("epoch")["objective"] for fit in (rest, whole))
    assert {0, 3, 6, 14} <= set(mine.index)
    np.testing.assert_allclose(mine, all_of[mine.index], rounding)


def test_a_finished_fit_is_returned_and_a_budget_can_grow(tmp_path):
    problem, options = with_l1(A, 3, 0.5), {"checkpoint": tmp_path / "fit", "threads": 1}
    first = sp.solve(problem, tol=1e-2, **options)
    second = sp.solve(problem, tol=1e-2, callback=crash_at(0), **options)
    assert (second.status, second.epoch) == ("converged", first.epoch)
    assert_array_equal(second.X, first.X)
    assert sp.solve(problem, tol=0, max_epochs=1, **options).epoch == first.epoch
    options |= {"threads": 3, "tol": 0, "max_epochs": 10**9, "max_seconds": 0.02}
    third, fourth = sp.solve(problem, **options), sp.solve(problem, **options)
    assert fourth.seconds >= third.seconds + 0.02 and fourth.objective < first.objective
    assert fourth.history["epoch"].is_monotonic_increasing and fourth.history["epoch"].is_unique


def test_ctrl_c_saves(tmp_path):
    def press(iterate):
        if iterate.epoch == 5:
            raise KeyboardInterrupt

    with pytest.warns(sp.ConvergenceWarning, match="Interrupted"):
        result = run(with_l1(A, 3, 0.5), 50, checkpoint=tmp_path / "fit", callback=press)
    assert_array_equal(sp.load(tmp_path / "fit").X, result.X)


def test_divergence_does_not_replace_a_good_checkpoint(tmp_path):
    problem = sp.Factorization(A, 3)
    with pytest.warns(sp.ConvergenceWarning, match="diverged"):
        run(problem, 500, step=2.3, checkpoint=tmp_path / "fit", checkpoint_seconds=0)
    saved = sp.load(tmp_path / "fit")
    assert saved.status == "interrupted" and np.isfinite(saved.objective)


PROGRAM = """
import sys
sys.path.append("solver")
from test_checkpoint import METHODS, PROBLEMS, run
run(PROBLEMS["dense"](), 10**9, checkpoint=sys.argv[1], checkpoint_seconds=0, **METHODS["batches"])
"""


def test_a_kill_at_any_moment_loses_nothing(tmp_path):
    problem, path, reached = PROBLEMS["dense"](), tmp_path / "fit", 0
    run(problem, 1, **METHODS["batches"])  # so that the children find it compiled
    for pause in 0, 0.0137:  # nearly all of their time goes into saving
        child = subprocess.Popen([sys.executable, "-c", PROGRAM, path], cwd=ROOT / "tests")
        try:
            while not path.exists() or sp.load(path).epoch < reached + 5:
                assert child.poll() is None
                time.sleep(0.01)
            time.sleep(pause)
        finally:
            child.kill()
            child.wait()
        reached = int(sp.load(path).epoch)
    (tmp_path / ".fit.partial-0badf00d").write_bytes(b"PK")
    rest = run(problem, reached + 3, checkpoint=path, **METHODS["batches"])
    assert_array_equal(rest.X, run(problem, reached + 3, **METHODS["batches"]).X)
    assert list(tmp_path.iterdir()) == [path]


def own(scale):
    reg = prox.Separable(lambda w: 0.5 * scale * w * w, lambda v, step: v / (1 + scale * step))
    return sp.Factorization(A, 3, reg_x=reg, reg_y=reg)


def test_another_problem_or_method_is_refused_and_the_file_kept(tmp_path):
    run(base := with_l1(A, 3, 1), 2, checkpoint=(path := tmp_path / "fit"))
    before, nudged = path.read_bytes(), A.copy()
    nudged[7, 7] += 1e-9
    both = {"reg_x": prox.L1(1), "reg_y": prox.L1(1)}
    for problem, options, cause in [
        (with_l1(nudged, 3, 1), {}, "differs in its data"),
        (with_l1(A.astype("f"), 3, 1), {}, "differs in its data"),
        (with_l1(A[1:], 3, 1), {}, "differs in its shape"),
        (with_l1(A, 4, 1), {}, "differs in its rank"),
        (with_l1(A, 3, 2), {}, "differs in its regs"),
        (sp.Factorization(A, 3, loss=losses.Huber(1e9), **both), {}, "differs in its loss"),
        (sp.Factorization(A, 3, offsets=True, **both), {}, "differs in its options"),
        (sp.Factorization(A, 3, weights=A * 0 + 2, **both), {}, "differs in its weights"),
        (sp.problems.lasso(), {}, "another problem"),
        (base, {"seed": 1}, "seed=0, not 1"),
        (base, {"step": 0.5}, "step=1.0, not 0.5"),
        (base, {"schedule": "random"}, "schedule=sweep"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(problem, 4, checkpoint=path, **options)
    assert path.read_bytes() == before
    assert run(with_l1(np.asfortranarray(A), 3, 1.0), 4, checkpoint=path).epoch == 4
    run(base, 1).save(path)
    with pytest.raises(ValueError, match="not a checkpoint"):
        run(base, 4, checkpoint=path)
    run(own(1.0), 2, checkpoint=tmp_path / "own")
    with pytest.raises(ValueError, match="differs in its objective"):
        run(own(2.0), 2, checkpoint=tmp_path / "own")


def test_a_bad_path_is_refused_before_any_work(tmp_path):
    for path, error in (tmp_path / "no" / "fit", "no folder"), (tmp_path, "is a folder"):
        with pytest.raises(OSError, match=error):
            run(with_l1(A, 3, 1), 2, checkpoint=path, callback=crash_at(0))


@contextmanager
def full_disk():
    """Writes beyond a file's first kilobyte really fail."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_keeps_the_last_good_file_and_the_fit(tmp_path):
    problem, path = with_l1(A, 3, 1), tmp_path / "fit"
    run(problem, 2, checkpoint=path)
    before = path.read_bytes()
    with full_disk():
        with pytest.warns(UserWarning, match="could not be written") as caught:
            result = run(problem, 9, checkpoint=path, checkpoint_seconds=0)
        with pytest.raises(OSError):
            result.save(path)
    assert (
        sum("written" in str(w.message) for w in caught) == 2
    )  # at the first failure, and at the end
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    result.save(path)
    assert_array_equal(sp.load(path).X, run(problem, 9).X)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 9), st.integers(0, 99))
def test_a_checksum_adds_up_over_shares_and_notices_any_cell(rows, columns, cut, seed):
    rng = np.random.default_rng(seed)
    B = np.where(rng.random((rows, columns)) < 0.6, rng.standard_normal((rows, columns)), 0.0)
    whole, rest = checksum(B), scipy.sparse.csr_array(B[cut:])
    assert (checksum(B[:cut]) + checksum(rest, cut)) % 2**64 == whole
    cell = rng.integers(rows), rng.integers(columns)
    B[cell] = np.nextafter(B[cell], 9)
    assert checksum(B) != whole


def rewrite_arrays(path, change):
    with archive.reading(path) as (about, arrays):
        change(arrays)
    del about["arrays"]
    archive.write(path, about, arrays)


def test_a_control_that_lacks_some_state_is_refused(tmp_path):
    problem, path = sp.problems.lasso(), tmp_path / "fit.npz"
    run(problem, 9, accelerate=True, checkpoint=path)
    rewrite_arrays(path, lambda arrays: arrays.pop("control_damping"))
    with pytest.raises(ValueError, match="damaged: its rounds lacks 'damping'"):
        run(problem, 20, accelerate=True, checkpoint=path)


def test_momentum_goes_on_from_a_processor_with_wider_vectors(tmp_path):
    regs = {"reg_x": prox.NonNegative(), "reg_y": prox.NonNegative()}
    problem, path = sp.Factorization(abs(A), 3, loss=losses.KL(), **regs), tmp_path / "fit.npz"

    def widen(arrays):
        for name in "control_sound", "control_trends":
            vectors = arrays[name].reshape(sum(A.shape), -1)
            arrays[name] = np.hstack([vectors, 0 * vectors]).ravel()

    run(problem, 13, accelerate=True, checkpoint=path)
    rewrite_arrays(path, widen)
    rest = run(problem, 30, accelerate=True, checkpoint=path)
    np.testing.assert_allclose(rest.X, run(problem, 30, accelerate=True).X, rtol=1e-9)
