"""Update rules and schedules of one's own, against plain NumPy loops."""

import contextlib
import pickle
import threading
import traceback

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import factors, planted, quadratic_gradient, quadratic_value, soft, with_l1

import sapalm_lib as sp
from sapalm_lib import prox

A = planted(70, 45, 3)
LAM = 0.3
PROBLEM = with_l1(A, 3, LAM)
START = factors(A, 3)


def fit(problem=PROBLEM, epochs=6, **options):
    return sp.solve(problem, **{"threads": 1, "tol": 0, "seed": 0, "max_epochs": epochs} | options)


def plain(block):
    return block.prox(block.x - block.gamma * block.gradient(block.x), block.gamma)


def inertial(block):
    y = block.x + (0.4 if block.visits else 0.0) * (block.x - block.memory[0])
    block.memory[0] = block.x
    return block.prox(y - block.gamma * block.gradient(y), block.gamma)


def greedy(blocks):
    return int(np.argmax(blocks.violation * (1 + blocks.age)))


def by_hand(update, epochs, rows):
    """update(x, gradient, L, memory, visits), on each of these sets of rows of X and then of Y."""
    X, Y = (F.copy() for F in START)
    memories = np.zeros((2, *X.shape)), np.zeros((2, *Y.shape))
    for visits in range(epochs):
        for F, other, B, memory in (X, Y, A.T, memories[0]), (Y, X, A, memories[1]):
            G, P = other @ other.T, other @ B
            for k in rows:

                def gradient(y, F=F, G=G, P=P, k=k):
                    return G[k] @ F - P[k] + G[k, k] @ (y - F[k])

                L = np.linalg.norm(G[k, k], 2)
                F[k] = update(F[k].copy(), gradient, L, memory[:, k], visits)
    return X, Y


def hand_ipalm(alpha, beta):
    def update(x, gradient, L, memory, visits):
        move = x - memory[0] if visits else 0 * x
        memory[0] = x
        return soft(x + alpha * move - gradient(x + beta * move) / L, LAM / L)

    return update


def hand_adam(x, gradient, L, memory, visits):
    memory[0] += 0.1 * (gradient(x) - memory[0])
    memory[1] += 0.001 * (gradient(x) ** 2 - memory[1])
    step = 0.05 / (np.sqrt(memory[1] / (1 - 0.999 ** (visits + 1))) + 1e-8)
    return soft(x - step * memory[0] / (1 - 0.9 ** (visits + 1)), LAM * step)


ROWS, WHOLE = [slice(k, k + 1) for k in range(3)], [slice(0, 3)]


def uncompiled(rule):
    return sp.rule(memory=rule.memory, per="component")(rule.function)


@pytest.mark.parametrize(
    ("rule", "update", "rows"),
    [
        (sp.rules.ipalm(0.5, 0.3), hand_ipalm(0.5, 0.3), ROWS),
        (sp.rules.adam(), hand_adam, ROWS),
        (uncompiled(sp.rules.adam()), hand_adam, ROWS),
        (sp.rule(memory=1)(inertial), hand_ipalm(0.4, 0.4), WHOLE),
        (sp.rule(memory=1, jit=True)(inertial), hand_ipalm(0.4, 0.4), WHOLE),
    ],
)
@pytest.mark.parametrize("options", [{}, {"threads": 3, "schedule": "synchronous"}])
def test_a_rule_gives_the_iterates_of_a_numpy_loop(rule, update, rows, options):
    result = fit(update=rule, init=START, **options)
    for ours, theirs in zip((result.X, result.Y), by_hand(update, 6, rows), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
    assert result.settings["update"] == rule.name and not result.settings["accelerate"]


def quadratic(size=12, width=3):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((2 * size, size))
    Q, b = root.T @ root, rng.standard_normal(size)
    offsets = np.arange(0, size + 1, width)
    L = [np.linalg.norm(Q[i : i + width, i : i + width], 2) for i in offsets[:-1]]
    functions = {"value": quadratic_value, "gradient": quadratic_gradient}
    more = {"block_lipschitz": L, "lipschitz": np.linalg.norm(Q, 2), "data": (Q, b, offsets)}
    return sp.Composite(np.ones(size), np.diff(offsets), regs=prox.L1(0.1), **functions, **more)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (PROBLEM, {"tol": 1e-3, "max_epochs": 1000}),
        (PROBLEM, {"schedule": "random", "step": 0.7}),
        (PROBLEM, {"noise": sp.noise.Gaussian(0.5)}),
        (PROBLEM, {"noise": sp.noise.Minibatch(8)}),
        (with_l1(scipy.sparse.csr_array(A * (A > 0)), 3, LAM), {}),
        (with_l1(A.astype(np.float32), 3, LAM), {}),
        (quadratic, {"schedule": "cyclic", "noise": sp.noise.Gaussian(0.5)}),
        (quadratic, {"schedule": "synchronous", "threads": 2, "step": 0.5}),
    ],
)
def test_palm_is_the_papers_update(problem, options):
    problem = problem() if callable(problem) else problem
    built_in = fit(problem, accelerate=False, **options)
    ruled = fit(problem, update=sp.rules.palm, **options)
    close = 1e-4 if problem.summary().get("A", "").endswith("32") else 1e-10
    assert_allclose(ruled.history.objective, built_in.history.objective, rtol=close)
    assert ruled.status == built_in.status


def test_a_tile_offers_its_loss_and_its_regularizer():
    problem = sp.Factorization(A[:20, :15], 3, reg_x=prox.Simplex())
    X, Y = factors(A[:20, :15], 3)
    X = prox.Simplex().prox(X, 1.0)
    seen = []

    @sp.rule
    def look(block):
        y = block.x + 1
        if block.index == 0:
            rise = block.value(y) - block.value(block.x)
            seen.append((block.x, block.L, block.gamma, block.gradient(y), rise, block.prox(y, 1)))
        return block.x

    fit(problem, 1, update=look, init=(X, Y), step=0.5)
    x, L, gamma, gradient, rise, projected = seen[0]
    losses = [0.5 * np.sum((F.T @ Y - A[:20, :15]) ** 2) for F in (X, X + 1)]
    assert_allclose(x, X)
    assert_allclose([L, gamma, rise], [np.linalg.norm(Y, 2) ** 2, 0.5 / L, losses[1] - losses[0]])
    assert_allclose(gradient, Y @ (Y.T @ (X + 1) - A[:20, :15].T))
    assert_allclose(projected, X, atol=1e-12)


def sampled_problem():
    return sp.BlockProblem(
        {"x": np.ones(3)},
        value=lambda x: 0.5 * x["x"] @ x["x"],
        gradient=lambda name, x: x["x"],
        stochastic_gradient=lambda name, x, batch, rng: x["x"] * rng.exponential(size=3),
    )


@pytest.mark.parametrize("make", [lambda: PROBLEM, sampled_problem])
@pytest.mark.parametrize("noise", [sp.noise.Minibatch(5), sp.noise.Gaussian(1.0)])
def test_an_update_has_one_noise_and_the_next_has_another(make, noise):
    gradients, draws = [], []

    @sp.rule
    def twice(block):
        first = block.gradient(block.x)
        draws.append(block.rng.random())
        assert np.array_equal(block.gradient(block.x), first)
        draws.append(block.rng.random())
        gradients.append(first.sum())
        return block.x

    fit(make(), 3, update=twice, noise=noise)
    assert len(set(gradients)) == len(gradients) and len(set(draws)) == len(draws)


def test_a_rule_that_crawls_has_not_converged():
    crawl = sp.rule(lambda block: block.x + 1e-9 * (plain(block) - block.x))
    with pytest.warns(sp.ConvergenceWarning, match="max_epochs"):
        result = fit(update=crawl, tol=1e-4, init=START)
    assert result.stationarity == pytest.approx(PROBLEM.stationarity(*START), rel=1e-6)


@pytest.mark.parametrize("rule", [sp.rule(memory=1)(inertial), sp.rules.ipalm(0.4, 0.4)])
def test_threads_reach_the_answer(rule):
    best = sp.solve(PROBLEM, seed=0, tol=1e-6).objective
    assert fit(epochs=600, update=rule, threads=3).objective < 1.05 * best
    problem = quadratic()
    best = sp.solve(problem, threads=1, tol=1e-9).x
    assert_allclose(fit(problem, 1500, update=rule, threads=2, step=0.4).x, best, atol=1e-5)


@settings(max_examples=10)
@given(st.integers(0, 3), st.integers(0, 99))
def test_a_simulation_delays_the_other_blocks(tau, seed):
    problem = quadratic()
    Q, b, _ = problem.data
    order = np.random.default_rng(seed).integers(4, size=20)
    options = {"tau": tau, "delays": "max", "max_epochs": 5, "step": 0.3, "seed": 0}
    delays = []

    @sp.rule(memory=1)
    def noting(block):
        delays.append(block.delay)
        return inertial(block)

    result = sp.simulate(problem, update=noting, schedule=lambda b: order[b.update], **options)
    path, last = [np.ones(12)], {}
    for k, j in enumerate(order):
        own = slice(3 * j, 3 * j + 3)
        x, read = path[-1].copy(), path[max(k - tau, 0)].copy()
        read[own] = x[own] + 0.4 * (x[own] - last.get(j, x[own]))
        last[j] = x[own].copy()
        gamma = 0.3 / np.linalg.norm(Q[own, own], 2)
        x[own] = soft(read[own] - gamma * (Q[own] @ read - b[own]), 0.1 * gamma)
        path.append(x)
    assert_allclose(result.x, path[-1], atol=1e-12)
    assert delays == [min(k, tau) for k in range(20)]


def test_a_simulated_factorization_has_single_entries():
    problem = with_l1(A[:6, :5], 2, LAM)
    options = {"tau": 3, "schedule": "sweep", "max_epochs": 4, "seed": 1}
    expected = sp.simulate(problem, **options).history
    for rule in sp.rules.palm, sp.rule(plain):
        assert_allclose(sp.simulate(problem, update=rule, **options).history, expected)


def test_a_schedule_sees_each_blocks_last_visit():
    problem = quadratic()
    Q, b, _ = problem.data
    x, violation, age = np.ones(12), np.full(4, np.inf), np.zeros(4)
    constants = np.full(4, np.inf)
    expected, seen = [], []
    for k in range(24):
        expected.append([k, 4, *constants, *violation, *age])
        j = np.argmax(violation * (1 + age))
        own = slice(3 * j, 3 * j + 3)
        L = constants[j] = np.linalg.norm(Q[own, own], 2)
        w = soft(x[own] - (Q[own] @ x - b[own]) / L, 0.1 / L)
        violation[j] = L * np.sum((w - x[own]) ** 2)
        x[own] += 0.5 * (w - x[own])
        age += 1
        age[j] = 0

    def noting(blocks):
        seen.append([blocks.update, blocks.count, *blocks.L, *blocks.violation, *blocks.age])
        return greedy(blocks)

    halfway = sp.rule(lambda block: 0.5 * (block.x + plain(block)))
    assert_allclose(fit(problem, schedule=noting, update=halfway).x, x, atol=1e-12)
    assert_allclose(seen, expected, atol=1e-12)


def test_a_schedule_chooses_tiles_one_worker_at_a_time():
    lock, seen = threading.Lock(), []

    def in_order(blocks):
        assert lock.acquire(blocking=False)
        threading.Event().wait(1e-4)
        seen.append(blocks)
        lock.release()
        return blocks.update % blocks.count

    result = fit(schedule=in_order, accelerate=False, init=START)
    assert np.array_equal(result.X, fit(accelerate=False, init=START).X)
    assert seen[1].L[0] == pytest.approx(np.linalg.norm(START[1], 2) ** 2)
    seen.clear()
    fit(schedule=in_order, threads=3)
    assert [blocks.update for blocks in seen] == list(range(6 * seen[0].count))


@pytest.mark.parametrize("make", [lambda: PROBLEM, quadratic, sampled_problem])
def test_a_checkpoint_keeps_the_memory_and_the_schedule(make, tmp_path):
    problem, path = make(), tmp_path / "fit.npz"
    options = {"update": sp.rule(memory=1)(inertial), "schedule": greedy, "step": 0.5}
    fit(problem, 3, checkpoint=path, **options)
    resumed = fit(problem, 7, checkpoint=path, **options)
    assert resumed.objective == fit(problem, 7, **options).objective
    assert sp.load(path).settings["schedule"] == "greedy"
    for name, other in ("update", sp.rules.palm), ("update", None), ("schedule", "sweep"):
        with pytest.raises(ValueError, match=f"checkpoint with {name}="):
            fit(problem, 9, checkpoint=path, **options | {name: other})
    with pytest.raises(ValueError, match="memory=1, not 2"):
        fit(problem, 9, checkpoint=path, **options | {"update": sp.rule(memory=2)(inertial)})


def test_memory_resumes_on_other_threads(tmp_path):
    options = {"update": sp.rules.ipalm(0.5, 0.3), "schedule": "synchronous", "init": START}
    fit(epochs=2, checkpoint=tmp_path / "fit", threads=3, **options)
    resumed = fit(checkpoint=tmp_path / "fit", **options)
    assert_allclose(resumed.X, by_hand(hand_ipalm(0.5, 0.3), 6, ROWS)[0], atol=1e-9)


MISTAKES = {
    "returned None": lambda block: None,
    "returned shape": lambda block: block.x[..., :-1],
    "returned NaN": lambda block: block.x * np.nan,
    "not finite": lambda block: block.prox(block.x * np.nan, 1.0),
    "negative step": lambda block: block.prox(block.x, -1.0),
    "shape of block.x": lambda block: block.gradient(block.x[..., 1:]),
    "1 / 0": lambda block: 1 / 0,
}


@pytest.mark.parametrize("words", MISTAKES)
@pytest.mark.parametrize("options", [{}, {"threads": 3, "schedule": "synchronous"}])
def test_a_mistake_names_the_rule_and_the_block(words, options):
    @sp.rule
    def faulty(block):
        return MISTAKES[words](block) if block.index == 1 and block.visits else plain(block)

    with pytest.raises((TypeError, ValueError, ZeroDivisionError)) as caught:
        fit(update=faulty, **options)
    text = "".join(traceback.format_exception(caught.value))
    assert "rule faulty, on block 1," in text and words in text


def test_a_compiled_rule_has_bounds_checks_and_follows_its_variables():
    def forgetful(block, weight=0):
        return block.x * share + block.memory[0, 0] * weight

    share = 0.5
    with pytest.raises(IndexError, match="rule forgetful, on block 0") as caught:
        fit(update=sp.rule(per="component", jit=True)(forgetful))
    assert "block.memory[0, 0]" in "".join(traceback.format_exception(caught.value))
    rule = sp.rule(memory=1, per="component", jit=True)(forgetful)
    assert_allclose(fit(epochs=1, update=rule, init=START).X, 0.5 * START[0])
    share = 0.25
    assert_allclose(fit(epochs=1, update=rule, init=START).X, 0.25 * START[0])


@pytest.mark.parametrize(
    "run", [fit, lambda problem, epochs, **more: sp.simulate(problem, tau=1, **more)]
)
def test_a_rule_that_blows_up_has_diverged_and_ctrl_c_returns_the_iterate(run):
    with pytest.warns(sp.ConvergenceWarning, match="diverged"), np.errstate(all="ignore"):
        result = run(quadratic(), 100, update=sp.rule(plain), step=1e5)
    assert result.status == "diverged"

    @sp.rule
    def impatient(block):
        if block.visits == 3:
            raise KeyboardInterrupt
        return plain(block)

    with pytest.warns(sp.ConvergenceWarning, match="(?i)interrupted"):
        result = run(quadratic(), 100, update=impatient, schedule="sweep")
    assert result.epoch == 3 and result.objective < quadratic().objective(np.ones(12))


@pytest.mark.parametrize("answer", [None, -1, 99, 1.0, True, ZeroDivisionError])
def test_a_mistake_names_the_schedule(answer):
    def faulty(blocks):
        if blocks.update < 2:
            return 0
        return 1 / 0 if answer is ZeroDivisionError else answer

    with pytest.raises(Exception, match="schedule faulty, at update 2,"):
        fit(schedule=faulty, threads=2)


def test_what_a_rule_cannot_take_is_refused():
    tiles = sp.rule(plain)
    holed = np.where(A > 2, np.nan, A)
    for words, problem, options in [
        ("every cell", sp.Factorization(holed, 2), {"update": tiles}),
        ("every cell", sp.Factorization(A, 2, offsets=True), {"schedule": greedy}),
        ("Regression", sp.Regression(A, A[:, 0]), {"update": tiles}),
        ("per='tile'", sp.Factorization(A, 2, reg_x=prox.Simplex()), {"update": sp.rules.palm}),
        ("whole", sp.Factorization(A, 2, reg_x=prox.Simplex(per="component")), {"update": tiles}),
        ("jit=False", sampled_problem(), {"update": sp.rule(jit=True)(plain)}),
        ("adaptive", PROBLEM, {"update": tiles, "step": "adaptive"}),
        ("Decorate", PROBLEM, {"update": plain}),
        ("cannot compile", PROBLEM, {"update": sp.rule(jit=True)(lambda b: contextlib.x)}),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            sp.solve(problem, **options)


def test_rules_pickle():
    assert pickle.loads(pickle.dumps(sp.rules.palm)) is sp.rules.palm
    assert pickle.loads(pickle.dumps(sp.rule(memory=1)(inertial))) == sp.rule(memory=1)(inertial)
