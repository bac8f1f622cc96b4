"""The contestants of the benchmark, behind one signature: fit(iterations) -> (X, Y).

Each call is a whole fit from the raw matrix, with its checks, centring and start.
"""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

from harness import scikit_learn
from harness.contest import Case, Entry, blas_limited, installed
from harness.ladders import Factors, Fit
from sapalm_lib import prox
from sapalm_lib.estimators import NMF, SparsePCA
from sapalm_lib.estimators.base import LowRank
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.results.result import Result
from sapalm_lib.solver.settings import Settings
from sapalm_lib.solver.solve import solve
from sapalm_lib.utils.arrays import Array, Sparse

_BETAS = {"nmf": 2, "kl": 1}
_DOUBLING = [2**power for power in range(3, 15)]


def word_counts(rows: int, columns: int, draws: int, seed: int) -> Sparse:
    """Documents of uneven length, each a mixture of 20 topics over words of Zipf frequency."""
    rng = np.random.default_rng(seed)
    weights = rng.gamma(0.2, size=(20, columns))
    topics = weights / rng.permutation(np.arange(columns) + 20)
    mixtures = rng.dirichlet(np.full(20, 0.1), rows)
    lengths = rng.lognormal(0, 0.5, (rows, 1))
    shares = mixtures * lengths
    counts = rng.poisson(shares.T * draws / shares.sum())  # topics x documents
    documents = []
    words = []
    for topic, by_document in zip(topics, counts, strict=True):
        documents.append(np.arange(rows).repeat(by_document))
        words.append(rng.choice(columns, by_document.sum(), p=topic / topic.sum()))
    i = np.concatenate(documents)
    j = np.concatenate(words)
    return scipy.sparse.csr_array((np.ones(len(i)), (i, j)), (rows, columns))


def ours(case: Case, threads: int | None, seed: int, epochs: int | None) -> Factors:
    """An asynchronous fit from a seeded start. None is the default for threads and for epochs."""
    with warnings.catch_warnings(action="ignore"):  # such as of zero components in a tiny matrix
        return _ours(case, threads, seed, epochs)


def _ours(case: Case, threads: int | None, seed: int, epochs: int | None) -> Factors:
    stop: dict[str, Any] = {}
    if case.model == "l1":
        problem = Factorization(case.A, case.rank, reg_x=prox.L1(1), reg_y=prox.L1(1))
        if epochs is not None:
            stop = {"max_epochs": epochs, "tol": 0}
        result = solve(problem, threads=threads, seed=seed, progress=False, **stop)
        return result.X, result.Y
    if epochs is not None:
        stop = {"max_iter": epochs, "tol": 0}
    if case.model in _BETAS:
        stop["beta_loss"] = _BETAS[case.model]
        nmf = _AsynchronousNMF(case.rank, n_jobs=threads, random_state=seed, **stop)
        return nmf.fit_transform(case.A).T, nmf.components_
    pca = _AsynchronousPCA(case.rank, n_jobs=threads, random_state=seed, **stop).fit(case.A)
    return pca.result.X, pca.result.Y


class _Asynchronous(LowRank):
    """A seed sets only the start. It keeps its result, since SparsePCA does not report U."""

    def _solve(
        self, problem: LowRankProblem, settings: Settings, init: object
    ) -> tuple[Result, Array]:
        settings = dataclasses.replace(settings, schedule="sweep")
        self.result, objectives = super()._solve(problem, settings, init)
        return self.result, objectives


class _AsynchronousNMF(_Asynchronous, NMF):
    pass


class _AsynchronousPCA(_Asynchronous, SparsePCA):
    pass


def entries(case: Case, threads: int) -> Iterator[Entry]:
    """Every installed peer that solves this case, in each setting that may be its fastest."""

    def ways(fit: Callable[..., Factors], *arguments: object) -> list[Fit]:
        counts = sorted({1, threads})
        return [functools.partial(_limited, count, fit, case, *arguments) for count in counts]

    if case.model != "l1":
        yield scikit_learn.entry(case, threads)
    if scipy.sparse.issparse(case.A):
        return
    have = installed()
    if have["spams"] and case.model != "l1":
        orientations = [False, True] if case.model == "nmf" else [False]
        for transposed, batch in itertools.product(orientations, [128, 512, None]):
            setting = f"batch {batch or 'all'}"
            if transposed:
                setting += ", transposed"
            yield Entry("SPAMS", setting, _DOUBLING, ways(_spams, threads, transposed, batch))
    if have["pyproximal"] and case.model != "spca":
        for inertia in 0.0, 0.8:
            yield Entry("pyproximal", f"inertia {inertia}", _DOUBLING, ways(_palm, inertia))


def _limited(blas_threads: int, fit: Callable[..., Factors], *arguments: object) -> Factors:
    with blas_limited(blas_threads):
        return fit(*arguments)


def _spams(
    case: Case, threads: int, transposed: bool, batch: int | None, iterations: int
) -> Factors:
    import spams

    A = case.centred() if case.model == "spca" else case.A
    A = np.asfortranarray(A.T if transposed else A)
    options = {"K": case.rank, "iter": iterations, "batchsize": batch or -1, "batch": batch is None}
    if case.model == "nmf":
        U, V = spams.nmf(A, return_lasso=True, numThreads=threads, **options)
    else:
        U = spams.trainDL(A, lambda1=1.0, lambda2=0.0, verbose=False, numThreads=threads, **options)
        V = spams.lasso(A, D=U, lambda1=1.0, numThreads=threads)
    return (V.toarray(), U.T) if transposed else (U.T, V.toarray())


def _palm(case: Case, inertia: float, iterations: int) -> Factors:
    """PALM, or iPALM. It has no start of its own, so it gets a randomized SVD."""
    import pyproximal
    from pyproximal.optimization import palm
    from pyproximal.utils.bilinear import LowRankFactorizedMatrix

    U, values, V = randomized_svd(case.A, case.rank, n_iter=2, random_state=0)
    X = U * np.sqrt(values)
    Y = np.sqrt(values)[:, None] * V
    if case.model == "nmf":
        X = abs(X)
        Y = abs(Y)
        reg = pyproximal.Box(lower=0.0)
    else:
        reg = pyproximal.L1(1.0)
    start = X.ravel(), Y.ravel()
    loss = LowRankFactorizedMatrix(X, Y, case.A.ravel())
    method = functools.partial(palm.iPALM, a=(inertia, inertia)) if inertia else palm.PALM
    x, y = method(loss, reg, reg, *start, gammaf=1.0, gammag=1.0, niter=iterations)
    return x.reshape(X.shape).T, y.reshape(Y.shape)
