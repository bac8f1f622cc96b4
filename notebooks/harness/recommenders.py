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
from typing import Any

import numpy as np
import psutil
import scipy.sparse
from threadpoolctl import ThreadpoolController

from sapalm_lib.lab.ratings import Predict, Ratings, problem
from sapalm_lib.problems.factorization.layout import Offsets, predictions
from sapalm_lib.solver.solve import solve


def contestants() -> dict[str, Callable[..., Predict]]:
    """Whichever are installed, as fit(ratings, rank, threads, passes, penalty, by_count)."""
    peers = {"cmfrec": _cmfrec, "libmf": _libmf}
    return {"SAPALM": _ours} | {k: fit for k, fit in peers.items() if importlib.util.find_spec(k)}


def timed(fit: Callable[..., Predict], *arguments: Any) -> tuple[Predict, float]:
    """A fit and its seconds. One that deadlocks is made again, and does not count."""
    for _ in range(5):
        with contextlib.suppress(TimeoutError):
            start = time.perf_counter()
            return fit(*arguments), time.perf_counter() - start
    raise TimeoutError("A peer deadlocked five times in a row. Uninstall it.")


def _watched(call: Callable[[], Any]) -> Any:
    """libmf's threads now and then wait for one another for ever. Then they are left behind."""
    answers: list[Any] = []
    thread = threading.Thread(target=lambda: answers.append(call()), daemon=True)
    thread.start()
    while thread.is_alive():
        before = time.process_time()
        thread.join(3)
        if thread.is_alive() and time.process_time() < before + 0.1:
            raise TimeoutError
    return answers[0]


def _ours(ratings: Ratings, rank: int, threads: int, passes: int, *penalty: Any) -> Predict:
    options: Any = {"max_epochs": passes, "tol": 0, "seed": 0, "progress": False}
    return solve(problem(ratings, rank, *penalty), threads=threads, **options).predict


def _cmfrec(
    ratings: Ratings, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> Predict:
    import cmfrec

    lean = {"precompute_for_predictions": False, "finalize_chol": False, "nthreads": threads}
    ridges = [penalty if by_count else min(penalty, 5.0)] * 2 + [penalty] * 4  # offsets first
    model = cmfrec.CMF(rank, np.array(ridges), scale_lam=by_count, niter=passes, **lean)
    with _pools().limit(limits=1, user_api="blas"):  # its own threads call BLAS
        model.fit(scipy.sparse.coo_matrix(ratings.matrix()))

    def predict(rows: Any, columns: Any) -> Any:
        parts = (model.A_, model.user_bias_), (model.B_, model.item_bias_)
        for (F, shifts), seen, size in zip(parts, ratings[1:3], ratings.shape, strict=True):
            unrated = np.bincount(seen, minlength=size) == 0  # which it leaves with an offset of 1
            F[unrated], shifts[unrated] = 0, 0
        offsets = Offsets(model.glob_mean_, model.user_bias_, model.item_bias_)
        return predictions(model.A_.T, model.B_.T, offsets, rows, columns)

    return predict


@functools.cache
def _pools() -> Any:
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
def _libmf_module() -> Any:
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
    train, data = mf.mf.mf_train, _Problem(*ratings.shape, len(nodes), nodes.ctypes.data)
    train.restype, train.argtypes = ctypes.POINTER(mf.MFModel), (ctypes.c_void_p, mf.MFParam)
    model = _watched(lambda: train(ctypes.byref(data), options))
    fit = model.contents
    P, Q = (np.ctypeslib.as_array(F, (n, rank)).copy() for F, n in ((fit.P, fit.m), (fit.Q, fit.n)))
    mean = fit.b
    mf.mf.mf_destroy_model(ctypes.byref(model))
    return lambda i, j: np.nan_to_num(predictions(P.T, Q.T, None, i, j), nan=mean)  # as it does


def peak_memory(ratings: Ratings, *arguments: Any) -> int:
    """The most bytes that a new process holds while it loads these ratings and fits them."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.npz"
        np.savez(path, *ratings)
        code = f"import sys, {__name__} as r; r._fit_saved(sys.argv[1], *{arguments!r})"
        child, peak = psutil.Popen([sys.executable, "-c", code, path]), 0
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, child.memory_info().rss)
            time.sleep(0.002)
    if child.returncode:
        raise RuntimeError(f"The measured fit failed, with exit code {child.returncode}.")
    return peak


def _fit_saved(path: str, *arguments: Any) -> None:
    shape, rows, columns, values = np.load(path).values()
    _ours(Ratings(tuple(shape), rows, columns, values), *arguments)(rows[:9], columns[:9])
