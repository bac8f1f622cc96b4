"""The accelerated update: it descends, needs no tuning, and takes fewer epochs."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import ROOT, factors, hooked, on_main, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.solver.threads import ThreadWorkers
from sapalm_lib.tuned.factors.overshoot import MOST_OVERSHOOT
from sapalm_lib.tuned.factors.refinement import ComponentMoves

A = planted(90, 70, 3)
POSITIVE = prox.NonNegative()
PAIRS = {
    "none": (None, None),
    "L1": (prox.L1(0.5), prox.L1(0.5)),
    "NMF": (POSITIVE, POSITIVE),
    "sparse PCA": (prox.L2Ball(1, "component"), prox.L1(0.5)),
    "firm": (prox.Firm(1, 0.5, 0.1), prox.Firm(1, 0.5, 0.1)),
    "L0": (prox.L0(0.3), prox.L0(0.3)),
    "box": (prox.Box(-1, 0.5), prox.Ridge(1)),
    "dictionary": (prox.KSparse(2), prox.L2Ball(1, "component")),
    "mixture": (prox.Simplex(), prox.GroupLasso(1)),
    "k-means": (prox.OneHot(), None),
}


def problem(data, rank, pair):
    return sp.Factorization(data, rank, **dict(zip(("reg_x", "reg_y"), pair, strict=True)))


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.filterwarnings("ignore:.*components died")
@given(rank=st.integers(1, 9), mean=st.sampled_from([0, 30]), seed=st.integers(0, 999))
def test_one_thread_never_raises_the_objective(pair, rank, mean, seed):
    data = planted(40, 33, 4, noise=0.5, seed=seed) + mean
    result = run(problem(data, rank, PAIRS[pair]), 18, accelerate=True, init="random", seed=seed)
    objective = result.history["objective"].to_numpy()
    assert np.isfinite(objective).all()
    assert (np.diff(objective) <= 1e-10 * objective[:-1]).all()


def shrunk(data, rank, mu):
    """The least objective with a ridge on both factors: each singular value loses mu."""
    values = np.linalg.svd(data, compute_uv=False)
    kept = values[:rank].clip(max=mu)
    return 0.5 * (values[rank:] ** 2).sum() + (0.5 * kept**2 + mu * (values[:rank] - kept)).sum()


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize(
    ("data", "mu"),
    [
        (1e-6 * A, 1e-6),
        (1e6 * A, 1e6),
        (A + 1e4, 1),
        (planted(6000, 9, 3), 1),
        (planted(9, 6000, 3), 1),
    ],
    ids=["tiny", "huge", "large mean", "tall", "wide"],
)
def test_the_defaults_reach_the_optimum_from_an_unbalanced_start(data, mu, threads):
    (X, Y), split = factors(data, 3), np.array([[1e-6], [1], [1e6]])
    ridges = problem(data, 3, [prox.Ridge(mu)] * 2)
    result = sp.solve(ridges, init=(X * split * mu, Y / split), threads=threads, seed=0)
    assert result.status == "converged"
    assert result.objective == pytest.approx(shrunk(data, 3, mu), rel=2e-3, abs=0)


@pytest.mark.parametrize("pair", ["none", "L1"])
def test_a_large_mean_does_not_stall_a_random_start(pair):
    fit = problem(A + 1e4, 4, PAIRS[pair])
    random, svd = (sp.solve(fit, init=init, seed=0) for init in ("random", "svd"))
    assert random.objective == pytest.approx(svd.objective, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaled_data_gives_the_same_fit_scaled(scale):
    plain, scaled = (sp.solve(with_l1(A * s, 3, s**1.5), seed=0) for s in (1, scale))
    assert scaled.objective == pytest.approx(plain.objective * scale**2, rel=1e-5, abs=0)
    assert scaled.epoch == pytest.approx(plain.epoch, rel=0.2)


def test_rounding_in_float32_does_not_hold_a_fit_open():
    data = np.float32(abs(planted(300, 200, 5)) + 100)
    assert sp.solve(problem(data, 5, PAIRS["NMF"]), seed=0, tol=3e-4).status == "converged"


@pytest.mark.parametrize(("name", "pair"), [("lognorm", "NMF"), ("scaled", "sparse PCA")])
def test_a_third_of_the_epochs_beat_the_plain_update(name, pair):
    cells = np.load(ROOT / "data" / "pbmc68k_reduced.npz")[name].astype(float)
    fast, plain = (
        run(problem(cells, 6, PAIRS[pair]), epochs, init="svd", accelerate=accelerate)
        for epochs, accelerate in [(12, True), (36, False)]
    )
    assert fast.objective < plain.objective


@pytest.mark.parametrize(
    ("pair", "holds"),
    [
        (PAIRS["L1"], lambda X, Y: abs(X).sum(1) / abs(Y).sum(1)),
        ((prox.L1(3), prox.Ridge(2)), lambda X, Y: 3 * abs(X).sum(1) / (2 * (Y**2).sum(1))),
        ((prox.Box(-2, 2), prox.L1(1)), lambda X, Y: abs(X).max(1) / 2),
        (PAIRS["sparse PCA"], lambda X, Y: np.linalg.norm(X, axis=1)),
        ((prox.GroupLasso(1), prox.L1(1)), lambda X, Y: np.hypot.reduce(X).sum() / abs(Y).sum()),
    ],
)
def test_rescaling_finds_the_best_split_and_keeps_the_product(pair, holds):
    fit, (X, Y) = problem(A, 3, pair), factors(A, 3)
    x = fit.layout.pack(X * 1e-4, Y * 1e4, None)
    before = fit.value(x, 1)
    descent = ComponentMoves(fit.layout, np.random.default_rng(0), 1).refine(x, 0)
    U, V = fit.layout.factors(x)
    np.testing.assert_allclose(U.T @ V, X.T @ Y, atol=1e-12)
    np.testing.assert_allclose(holds(U, V), 1, rtol=3e-3)
    assert descent == pytest.approx(before - fit.value(x, 1))


def test_rescaling_does_not_chase_a_penalty_that_levels_off():
    fit = problem(A, 3, [prox.Firm(1, 1)] * 2)
    x = fit.layout.pack(*factors(A, 3), None)
    ComponentMoves(fit.layout, np.random.default_rng(0), 1).refine(x, 0)
    assert all(0.1 < F.std() < 10 for F in fit.layout.factors(x))


@pytest.mark.parametrize("pair", ["none", "L1", "NMF", "sparse PCA", "k-means"])
def test_dead_components_are_revived_unless_the_update_is_plain(pair):
    groups = np.eye(3)[np.arange(90) % 3] @ np.kron(np.diag([5.0, 4, 3]), np.ones(20))
    fit = problem(groups, 3, PAIRS[pair])
    X, Y = np.zeros((3, 90)), np.zeros((3, 60))
    X[0], Y[0] = 1, groups.mean(axis=0)
    Y[1:] = -99 * (pair == "k-means")  # centres that nothing is near
    with pytest.warns(UserWarning, match="2 of 3 components died"):
        run(fit, 30, init=(X, Y))
    revived = sp.solve(fit, init=(X, Y), seed=0)
    np.testing.assert_allclose(revived.X.T @ revived.Y, groups, atol=0.2)


@pytest.mark.parametrize("pair", ["L1", "sparse PCA"])
def test_a_barrier_makes_threads_repeat_bit_for_bit(pair):
    options = {"threads": 4, "schedule": "synchronous", "seed": 0}
    fits = [sp.solve(problem(A, 3, PAIRS[pair]), **options) for _ in range(6)]
    assert len({(fit.X.tobytes(), fit.Y.tobytes(), fit.epoch) for fit in fits}) == 1


def test_an_objective_that_rose_is_undone_and_ends_the_overshoot(monkeypatch):
    work, runs = ThreadWorkers.work, []

    def spoil_once(self, until, *more):
        work(self, until, *more)
        if until >= 27 and not runs:
            runs.append(self)
            self.shared.x[:] *= 50
            self._delays[1] += 1  # as a race would

    monkeypatch.setattr(ThreadWorkers, "work", spoil_once)
    result = run(problem(A, 3, [prox.Ridge(9)] * 2), 200, accelerate=True, threads=2)
    assert runs[0].shared.hook_state[MOST_OVERSHOOT] == 0
    assert result.objective == pytest.approx(shrunk(A, 3, 9))


def test_a_stuck_worker_neither_stops_the_others_nor_undoes_their_work(monkeypatch):
    armed, stuck, ran_on = threading.Event(), threading.Event(), threading.Event()
    overtaken, step = [], ThreadWorkers._step

    def hook():
        if armed.is_set() and not stuck.is_set():
            stuck.set()
            overtaken.append(ran_on.wait(120))

    def helper_first(self, *arguments):
        stuck.wait() if on_main() else armed.set()
        going = step(self, *arguments)
        if on_main() and not going:
            ran_on.set()  # so the stale tile comes after every other
        return going

    monkeypatch.setattr(ThreadWorkers, "_step", helper_first)
    result = run(hooked(A, hook), 8, threads=2, accelerate=True, init="random")
    assert overtaken == [True]
    assert result.objective == pytest.approx(shrunk(A, 3, 0), rel=1e-2)
