"""What threads add to a fit's work, and the part of it that they cannot share."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

import sapalm_lib as sp
from sapalm_lib import lab
from sapalm_lib.lab import ratings
from sapalm_lib.utils import parallel

Fit = Callable[[int], float]  # takes a thread count; returns the gain, or nan


def paper_fits(n: int, ranks: list[int]) -> Iterator[tuple[str, Fit]]:
    """The experiments of notebooks 02 and 03."""
    for d in ranks:
        yield f"Sparse PCA, d = {d}", _plain(sp.problems.sparse_pca(n, d))
    noise = sp.noise.Minibatch(256, alpha=0.75)
    step = sp.PaperStep(a=1.1, tau=0)
    yield "Firm PCA, d = 10", _plain(sp.problems.firm_pca(n, 10), noise=noise, step=step)


def _plain(problem: sp.Factorization, **options: Any) -> Fit:
    at_zero = 0.5 * float(np.square(problem.A).sum())
    options |= {"max_epochs": 16, "tol": 0, "seed": 0, "accelerate": False, "progress": False}
    return lambda threads: at_zero - sp.solve(problem, threads=threads, **options).objective


def whole_fits(n: int) -> Iterator[tuple[str, Fit]]:
    """Accelerated fits of planted data, with their checks and starts."""
    rng = np.random.default_rng(0)
    parts = rng.random((2 * n, 30)) ** 3 @ rng.random((30, n)) ** 3
    dense = parts + 0.3 * rng.random(parts.shape)
    counts = lab.harness("peers").word_counts(25 * n, 5 * n, n * n, 0)
    for name, estimator in ("NMF", sp.NMF), ("SparsePCA", sp.SparsePCA):
        yield f"{name}, dense", _estimator(estimator, dense, epochs=30)
        yield f"{name}, sparse", _estimator(estimator, counts, epochs=15)

    rated = ratings.planted((25 * n, 3 * n), n * n // 2, rank=10, noise=0.5, seed=0)

    def complete(threads: int) -> float:
        problem = lab.harness("recommenders").problem(rated, 10, 10.0, by_count=False)
        sp.solve(problem, threads=threads, max_epochs=15, tol=0, seed=0, progress=False)
        return np.nan

    yield "Completion", complete


def _estimator(estimator: type[sp.NMF] | type[sp.SparsePCA], A: object, epochs: int) -> Fit:
    def fit(threads: int) -> float:
        estimator(20, max_iter=epochs, tol=0, n_jobs=threads).fit(A)
        return np.nan

    return fit


def measure(fit: Fit, threads: int) -> dict[str, float]:
    """The CPU time of all threads, the gain, and the CPU time spent while no other thread works."""
    run = parallel.run
    together = 0.0

    def timed_run(steps: list[Callable[[], bool]], **hooks: Callable[[], None]) -> None:
        nonlocal together
        began = time.thread_time()
        run(steps, **hooks)
        if len(steps) > 1:
            together += time.thread_time() - began

    with mock.patch.object(parallel, "run", timed_run):
        cpu, own = time.process_time(), time.thread_time()
        gain = fit(threads)
        cpu, own = time.process_time() - cpu, time.thread_time() - own
    return {"cpu": cpu, "gain": gain, "alone": own - together}


def side_by_side(fit: Fit) -> float:
    """The CPU time of a one-thread fit while another, which shares no variables, runs beside it."""
    began = time.process_time()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit, [1, 1]))
    return (time.process_time() - began) / 2
