import numpy as np
import pytest
from reference import SCHEDULES, Quadratic, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.noise import Gaussian
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.adaptive_step import AdaptiveStep
from sapalm_lib.solver.state import Blocks, new_shared_state
from sapalm_lib.solver.workers import Overlap, Workers
from sapalm_lib.steps import StepRule, workers_at_once


def coupled(m, rho, regs=None, **options):
    """Every pair of variables has the correlation rho. Returns the problem and its minimum."""
    Q = rho + (1 - rho) * np.eye(m)
    c = Q @ np.random.default_rng(0).standard_normal(m)
    arguments = Quadratic().arguments | {
        "x0": np.zeros(m),
        "block_sizes": [1] * m,
        "block_lipschitz": 1,
        "lipschitz": 1 + rho * (m - 1),
        "regs": regs,
        "data": (Q, c, np.arange(m + 1)),
    }
    return sp.Composite(**arguments | options), -0.5 * c @ np.linalg.solve(Q, c)


@pytest.mark.parametrize("delays", ["uniform", "max"])
@pytest.mark.parametrize(("m", "tau"), [(40, 8), (40, 64), (4, 64), (600, 64)])
def test_it_converges_where_the_unit_step_diverges(m, tau, delays):
    problem, best = coupled(m, 0.7)
    options = {"tau": tau, "delays": delays, "seed": 0, "tol": 1e-5}
    with pytest.warns(sp.ConvergenceWarning, match="diverged"):
        sp.simulate(problem, step=1, max_epochs=300, **options)
    adaptive = sp.simulate(problem, step="adaptive", max_epochs=10**4, **options)
    assert adaptive.status == "converged"
    assert adaptive.objective == pytest.approx(best, rel=0.01)
    assert adaptive.history["objective"].max() < -10 * best


@pytest.mark.parametrize("tau", [0, 3, 64])
def test_weak_coupling_costs_it_nothing(tau):
    problem, _ = coupled(400, 0.001)
    unit, adaptive = (
        sp.simulate(problem, tau=tau, step=step, tol=1e-8, seed=0) for step in (1, "adaptive")
    )
    assert adaptive.status == "converged" and adaptive.epoch <= 1.2 * unit.epoch


@pytest.mark.parametrize("threads", [3, 64])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_it_is_the_default_on_threads_and_never_ends_above_its_start(schedule, threads):
    problem, best = coupled(64, 0.9)
    for epochs in 1, 2, 7:
        assert run(problem, epochs, threads=threads, schedule=schedule).objective <= 0
    result = run(problem, 40, threads=threads, schedule=schedule)
    assert (result.settings["step"], result.status) == ("adaptive", "max_epochs")
    assert best <= result.objective < 0 and result.history["objective"].max() < np.inf


def test_a_barrier_fit_that_goes_back_repeats_and_resumes(tmp_path):
    problem, best = coupled(24, 0.7, prox.L1(0.01))
    options = {"threads": 8, "schedule": "synchronous"}
    with pytest.warns(sp.ConvergenceWarning, match="diverged"):
        run(problem, 60, step=1, **options)
    for epochs in 5, 21, 200:
        rest = run(problem, epochs, checkpoint=tmp_path / "fit.npz", **options)
    assert rest.x.tobytes() == run(problem, 200, **options).x.tobytes()
    assert rest.objective < 0.9 * best
    assert run(problem, 201, checkpoint=tmp_path / "fit.npz", schedule="synchronous").epoch == 201


@pytest.mark.parametrize("noise", [None, Gaussian(0.1)], ids=repr)
def test_on_one_thread_it_changes_nothing(noise):
    for problem in coupled(10, 0.9)[0], with_l1(planted(20, 15, 2), 2, 0.1):
        unset, adaptive = (run(problem, 9, step=step, noise=noise) for step in (None, "adaptive"))
        assert unset.history["objective"].equals(adaptive.history["objective"])
        assert unset.settings["step"] != "adaptive"


def test_it_tells_delay_from_noise():
    options = {"noise": Gaussian(0.05), "seed": 0, "max_epochs": 150, "delays": "max", "tau": 32}
    strong, best = coupled(100, 0.7)
    assert sp.simulate(strong, step="adaptive", **options).objective < 0.5 * best
    weak, _ = coupled(100, 0.001)
    unit, adaptive = (
        sp.simulate(weak, step=s, **options) for s in (sp.PaperStep(tau=0), "adaptive")
    )
    np.testing.assert_array_equal(adaptive.x, unit.x)


def test_a_factorization_takes_it_too():
    problem = with_l1(planted(60, 50, 3) + 5, 3, 0.1)
    result = run(problem, 60, threads=8, schedule="cyclic", step="adaptive")
    assert result.objective < result.history["objective"].iloc[0]
    assert run(problem, 1, threads=8).settings["step"] == 1


class Uphill(Workers):
    """Sixty-four workers, each of whose stretches promises a descent and raises the objective."""

    def __init__(self):
        blocks = Blocks(np.array([0, 1]), 1)
        super().__init__(new_shared_state(np.zeros(1), blocks, "sweep", 1.0))
        self.overlap = Overlap(63)
        self.seen = []

    def work(self, until, rule, watcher, deadline):
        self.seen.append((self.shared.x[0], workers_at_once(rule, 64)))
        self.shared.x[0] = 1.0
        self.resume(int(self.epoch) + 1, 0.0, {}, [])

    def collect_ledger(self):
        return np.array([1.0, 0.0]) * self.shared.x[0]


def test_repeated_failures_leave_one_worker_and_then_it_gives_up():
    workers = Uphill()
    driver = Run(workers, StepRule(), max_epochs=4)
    driver.pauses = [AdaptiveStep(driver, lambda x: x[0], is_noisy=False)]
    driver.finish()
    assert workers.seen == [(0, 64), (0, 8), (0, 1), (1, 1)]


@pytest.mark.parametrize("tau", [1, 5, 20])
def test_the_objective_stays_below_its_start_once_kappa_is_half_the_delay(tau, monkeypatch):
    """The lemma of docs/algorithm.md, on identical columns, where its bound is tightest."""
    monkeypatch.setattr(AdaptiveStep, "_review", lambda it, *_, **__: setattr(it.kept, "due", 99))
    monkeypatch.setattr(AdaptiveStep, "_coupling", tau / 2)
    problem, _ = coupled(12, 0.999, prox.L1(0.01))
    for seed in range(10):
        delays = np.random.default_rng(seed).integers(tau + 1, size=(240, 12))
        options = {"delays": delays, "max_epochs": 20, "record_every": 1, "seed": seed}
        history = sp.simulate(problem, tau=tau, step="adaptive", **options).history
        assert len(history) == 241 and history["objective"][1:].max() < 0
