"""scikit-learn's factorizations, watched from inside, so that one fit gives a whole ladder.

Its iterates do not depend on max_iter. So the factors after k iterations are those of a call with
max_iter=k, and the time until then is that call's, less whatever it does after its last iteration.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import scipy.sparse
import sklearn.decomposition
from sklearn.decomposition import _nmf

from harness import contest, ladders
from harness.contest import Case, Entry
from harness.ladders import Factors, Fit, Rung, Score
from sapalm_lib.utils.arrays import Array

_NMF_LADDER = (6, 12, 25, 35, 50, 70, 100, 140)  # its default limit is 200
_PCA_LADDER = tuple(5 * 2**power + 1 for power in range(8))  # its callback comes after 1, 6, 11...
_SEPARATE_FITS = {
    "nmf": [25, 50, 100, 200],
    "kl": [25, 50, 200],
    "spca": [8, 16, 32, 64, 128, 256, 512, 1000],
}

Watcher = Callable[[int, Array, Array], None]  # of the iterations so far, X and Y


class Curve(NamedTuple):
    """What scikit-learn does on one problem."""

    rungs: list[Rung]
    default: Rung | None  # a whole fit at its defaults, if one was run to its end


class _Way(NamedTuple):
    """A use of the cores. All give the same iterates."""

    blas_threads: int
    processes: int = 1


class _Snapshot(NamedTuple):
    iterations: int
    seconds: float
    factors: Factors


class _OutOfTime(Exception):
    """Ends a fit from inside."""


def race(case: Case, score: Score, threads: int, budget: float) -> Curve:
    """Its answers within the budget, with the use of the cores that a short trial finds best.

    An NMF is also fitted at its defaults, for up to twice the budget. Where the best use of the
    cores is the default one, that is the very fit that gives the ladder.
    """
    way = _ways(case, threads)[ladders.fastest(_fits(case, threads), 2)]
    if case.model == "spca":
        rungs, _ = _watch(case, way, score, budget)
        return Curve(rungs, None)

    rungs, default = _watch(case, way, score, 2 * budget)
    default_way = _Way(contest.default_blas_threads())
    if way != default_way:
        _, default = _watch(case, default_way, score, 2 * budget)
    in_budget = [rung for rung in rungs if rung.seconds <= budget]
    return Curve(in_budget or rungs[:1], default)


def entry(case: Case, threads: int) -> Entry:
    """As for the other peers, with a separate fit for each rung. ``race`` takes less time."""
    setting = "mu" if case.model == "kl" else "cd"
    return Entry("scikit-learn", setting, _SEPARATE_FITS[case.model], _fits(case, threads))


def first_iterate(case: Case) -> Factors:
    """Its factors after one iteration from its own start."""
    return _factors(case, _Way(1), 1)


def _fits(case: Case, threads: int) -> list[Fit]:
    return [functools.partial(_factors, case, way) for way in _ways(case, threads)]


def _factors(case: Case, way: _Way, iterations: int) -> Factors:
    _, factors = _fit(case, way, iterations)
    return factors


def _ways(case: Case, threads: int) -> list[_Way]:
    if scipy.sparse.issparse(case.A):  # its sparse products use no threads
        return [_Way(threads)]
    ways = {_Way(1), _Way(threads)}
    if case.model == "spca":
        ways.add(_Way(1, processes=threads))
    return sorted(ways)


def _watch(case: Case, way: _Way, score: Score, limit: float) -> tuple[list[Rung], Rung | None]:
    """The rungs of one fit, and the last of them again if the fit ended by itself."""
    trial = functools.partial(_snapshots, case, way, limit)
    stolen, (snapshots, has_ended) = ladders.undisturbed(trial)
    rungs = []
    for iterations, seconds, factors in snapshots:
        rungs.append(Rung(iterations, seconds, score(*factors), stolen))
    return rungs, rungs[-1] if has_ended else None


def _snapshots(case: Case, way: _Way, limit: float) -> tuple[list[_Snapshot], bool]:
    """Copies of the factors along one fit, made off the clock, and whether it ended by itself."""
    ladder = _PCA_LADDER if case.model == "spca" else _NMF_LADDER
    snapshots: list[_Snapshot] = []
    began = time.perf_counter()

    def observe(iterations: int, X: Array, Y: Array) -> None:
        nonlocal began
        seconds = time.perf_counter() - began
        if iterations in ladder:
            snapshots.append(_Snapshot(iterations, seconds, (X.copy(), Y.copy())))
            began = time.perf_counter() - seconds
        if not snapshots:
            return
        if case.model == "spca":  # nothing after its last rung would be used
            seconds = ladders.next_seconds([snapshot.seconds for snapshot in snapshots])
        if seconds > limit:
            raise _OutOfTime

    try:
        iterations, factors = _fit(case, way, None, observe)
    except _OutOfTime:
        return snapshots, False
    whole = _Snapshot(iterations, time.perf_counter() - began, factors)
    earlier = [snapshot for snapshot in snapshots if snapshot.iterations < iterations]
    return [*earlier, whole], True


def _ignore(iterations: int, X: Array, Y: Array) -> None:
    pass


def _fit(
    case: Case, way: _Way, iterations: int | None, observe: Watcher = _ignore
) -> tuple[int, Factors]:
    """The iterations done and the factors of a whole call. None is its default limit."""
    options: dict[str, Any] = {"random_state": 0}
    if iterations is not None:
        options["max_iter"] = iterations
    with contest.blas_limited(way.blas_threads):
        if case.model == "spca":
            return _sparse_pca(case, observe, n_jobs=way.processes, **options)
        if case.model == "kl":
            options.update(solver="mu", beta_loss="kullback-leibler")
        model = sklearn.decomposition.NMF(case.rank, **options)
        with _observing_nmf(observe):
            W = model.fit_transform(case.A)
        return model.n_iter_, (W.T, model.components_)


def _sparse_pca(case: Case, observe: Watcher, **options: object) -> tuple[int, Factors]:
    """The call that its SparsePCA makes, which keeps only the directions of one factor."""

    def callback(state: dict[str, Any]) -> None:
        observe(state["ii"] + 1, state["dictionary"], state["code"].T)

    V, U, errors = sklearn.decomposition.dict_learning(
        case.centred().T, case.rank, alpha=1, method="cd", callback=callback, **options
    )
    return len(errors), (U, V.T)


@contextlib.contextmanager
def _observing_nmf(observe: Watcher) -> Iterator[None]:
    """Its NMF has no callback, so the last step of each solver's iteration is wrapped."""
    descend = _nmf._update_coordinate_descent
    multiply = _nmf._multiplicative_update_h
    updates = 0  # of one factor

    def descend_and_observe(A: Array, updated: Array, other: Array, *arguments: object) -> object:
        nonlocal updates
        violation = descend(A, updated, other, *arguments)
        updates += 1
        if updates % 2 == 0:
            observe(updates // 2, other.T, updated.T)
        return violation

    def multiply_and_observe(A: Array, W: Array, H: Array, **options: object) -> Array:
        nonlocal updates
        H = multiply(A, W, H, **options)
        updates += 2
        observe(updates // 2, W.T, H)
        return H

    with mock.patch.multiple(
        _nmf,
        _update_coordinate_descent=descend_and_observe,
        _multiplicative_update_h=multiply_and_observe,
    ):
        yield
