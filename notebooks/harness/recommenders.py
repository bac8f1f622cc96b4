"""The contestants of the completion benchmark. Each call is a whole fit from triples."""

import contextlib
import ctypes
import functools
import importlib.util
import io
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import psutil
import scipy.sparse
from threadpoolctl import ThreadpoolController

from harness import ladders, timing
from sapalm_lib import lab, prox, read_matrix
from sapalm_lib.lab.ratings import Predict, Ratings, from_coo
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.results.decoding import Offsets, predictions
from sapalm_lib.solver.solve import solve
from sapalm_lib.utils.arrays import Array

T = TypeVar("T")

# A whole fit, from the ratings, the rank, the threads, the passes and the two parts of a Penalty.
Solver = Callable[[Ratings, int, int, int, float, bool], Predict]


class Penalty(NamedTuple):
    """The ridge on both factors."""

    weight: float
    by_count: bool  # whether each user's and item's is scaled by its number of ratings

    def __str__(self) -> str:
        return f"{self.weight:.3g} by count" if self.by_count else f"{self.weight:.3g}"


def read_jester(path: Path) -> Ratings:
    """Jester's table: no header, a count in the first column, and 99 for no rating."""
    A = read_matrix(path, header=False, missing=99).to_numpy()[:, 1:]
    seen = np.nonzero(~np.isnan(A))
    return from_coo(scipy.sparse.coo_array((A[seen], seen), A.shape))


def problem(ratings: Ratings, rank: int, penalty: float, by_count: bool) -> Factorization:
    """Completion with offsets, and this ridge on both factors."""
    ridge = prox.Ridge(penalty)
    return Factorization(
        ratings.matrix(),
        rank,
        reg_x=ridge,
        reg_y=ridge,
        offsets=True,
        zeros_missing=True,
        scale_by_count=by_count,
    )


def contestants() -> dict[str, Solver]:
    """Ours, and whichever peers are installed."""
    solvers: dict[str, Solver] = {"SAPALM": _ours}
    for name, solver in ("cmfrec", _cmfrec), ("libmf", _libmf):
        if importlib.util.find_spec(name):
            solvers[name] = solver
    return solvers


def timed(
    solver: Solver,
    ratings: Ratings,
    rank: int,
    threads: int,
    passes: int,
    penalty: float,
    by_count: bool,
) -> tuple[Predict, float]:
    """A fit's predictions and seconds. One that deadlocks is made again, and does not count."""
    call = functools.partial(solver, ratings, rank, threads, passes, penalty, by_count)
    for _ in range(5):
        with contextlib.suppress(TimeoutError):
            seconds, predict = timing.timed(call)
            return predict, seconds
    raise TimeoutError("A peer deadlocked five times in a row. Uninstall it.")


def ladder(
    solver: Solver,
    split: tuple[Ratings, Ratings],
    rank: int,
    threads: int,
    penalty: Penalty,
    rungs: list[int],
    repeats: int,
) -> pd.DataFrame:
    """A row for each fit to the first ratings, with each number of passes, scored on the second.

    A fit of under a second is made ``repeats`` times. Compilation and imports are off the clock.
    """
    train, test = split
    timed(solver, train, rank, threads, 1, *penalty)
    rows = []
    for passes in rungs:
        trial = functools.partial(timed, solver, train, rank, threads, passes, *penalty)
        trials = [ladders.undisturbed(trial)]
        _, (_, seconds) = trials[0]
        if seconds < 1 and repeats > 1:
            trials += lab.least_disturbed(trial, repeats - 1, patience=0.3)
        for stolen, (predict, seconds) in trials:
            rows.append((passes, seconds, test.rmse(predict), stolen))
    return pd.DataFrame(rows, columns=["passes", "seconds", "rmse", "stolen"])


def _watched(call: Callable[[], T]) -> T:
    """libmf's threads now and then wait for one another for ever. Then they are left behind."""
    answers: list[T] = []
    thread = threading.Thread(target=lambda: answers.append(call()), daemon=True)
    thread.start()
    while thread.is_alive():
        before = time.process_time()
        thread.join(3)
        if thread.is_alive() and time.process_time() < before + 0.1:
            raise TimeoutError
    return answers[0]


def _ours(
    ratings: Ratings, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> Predict:
    completion = problem(ratings, rank, penalty, by_count)
    result = solve(completion, threads=threads, max_epochs=passes, tol=0, seed=0, progress=False)
    return result.predict


def _cmfrec(
    ratings: Ratings, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> Predict:
    import cmfrec

    on_offsets = penalty if by_count else min(penalty, 5.0)
    ridges = np.array([on_offsets, on_offsets, penalty, penalty, penalty, penalty])
    model = cmfrec.CMF(
        rank,
        ridges,
        scale_lam=by_count,
        niter=passes,
        precompute_for_predictions=False,
        finalize_chol=False,
        nthreads=threads,
    )
    with _pools().limit(limits=1, user_api="blas"):  # its own threads call BLAS
        model.fit(scipy.sparse.coo_matrix(ratings.matrix()))

    def predict(rows: Array, columns: Array) -> Array:
        _clear_unrated(model.A_, model.user_bias_, ratings.rows, ratings.shape[0])
        _clear_unrated(model.B_, model.item_bias_, ratings.columns, ratings.shape[1])
        offsets = Offsets(model.glob_mean_, model.user_bias_, model.item_bias_)
        return predictions(model.A_.T, model.B_.T, offsets, rows, columns)

    return predict


def _clear_unrated(factor: Array, offsets: Array, rated: Array, size: int) -> None:
    """cmfrec leaves a user or an item that has no rating with an offset of 1."""
    unrated = np.bincount(rated, minlength=size) == 0
    factor[unrated] = 0
    offsets[unrated] = 0


@functools.cache
def _pools() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, which must not count against a peer."""
    return ThreadpoolController()


class _Problem(ctypes.Structure):
    _fields_ = (
        ("m", ctypes.c_int),
        ("n", ctypes.c_int),
        ("nnz", ctypes.c_longlong),
        ("R", ctypes.c_void_p),
    )


@functools.cache
def _libmf_module() -> ModuleType:
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        return importlib.import_module("libmf.mf")  # which prints its path


def libmf_has_avx() -> bool:
    """Whether the installed libmf has its AVX loops, which pip's default build leaves out."""
    return b"Dv8_f" in Path(_libmf_module().compiled_src).read_bytes()  # a mangled __m256


def _libmf(
    ratings: Ratings, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> Predict:
    """Its C interface, without the Python wrapper's conversions. Its ridge is always by count."""
    mf = _libmf_module()
    nodes = np.stack([ratings.rows, ratings.columns, ratings.values.view(np.int32)], axis=1)
    options = mf.MFParam(0, rank, threads, 20, passes, 0, penalty, 0, penalty, 0.1, 0, 1, 0)
    data = _Problem(*ratings.shape, len(nodes), nodes.ctypes.data)
    train = mf.mf.mf_train
    train.restype = ctypes.POINTER(mf.MFModel)
    train.argtypes = ctypes.c_void_p, mf.MFParam
    model = _watched(lambda: train(ctypes.byref(data), options))
    fit = model.contents
    P = np.ctypeslib.as_array(fit.P, (fit.m, rank)).copy()
    Q = np.ctypeslib.as_array(fit.Q, (fit.n, rank)).copy()
    mean = fit.b
    mf.mf.mf_destroy_model(ctypes.byref(model))

    def predict(rows: Array, columns: Array) -> Array:
        # Whatever has no rating has factors of NaN, and libmf then predicts the mean.
        return np.nan_to_num(predictions(P.T, Q.T, None, rows, columns), nan=mean)

    return predict


def peak_memory(
    ratings: Ratings, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> int:
    """The most bytes that a new process holds while it loads these ratings and fits them."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.npz"
        np.savez(path, *ratings)
        arguments = (str(path), rank, threads, passes, float(penalty), bool(by_count))
        code = (
            f"import sys; sys.path[:] = {sys.path!r}\n"
            f"from {__name__} import _fit_saved\n"
            f"_fit_saved{arguments!r}"
        )
        child = psutil.Popen([sys.executable, "-c", code])
        peak = 0
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, child.memory_info().rss)
            time.sleep(0.002)
    if child.returncode:
        raise RuntimeError(f"The measured fit failed, with exit code {child.returncode}.")
    return peak


def _fit_saved(
    path: str, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> None:
    shape, rows, columns, values = np.load(path).values()
    ratings = Ratings(tuple(shape), rows, columns, values)
    predict = _ours(ratings, rank, threads, passes, penalty, by_count)
    predict(rows[:9], columns[:9])
