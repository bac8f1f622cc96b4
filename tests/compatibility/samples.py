"""Fits and objects that every release can make, through public names alone."""

import math

import numpy as np
import pandas as pd
import scipy.sparse

import sapalm_lib as sp
from sapalm_lib import losses, prox

_rng = np.random.default_rng(0)
A = _rng.standard_normal((24, 3)) @ _rng.standard_normal((3, 14)) + 0.3 * _rng.random((24, 14))
HOLED = np.where(_rng.random(A.shape) < 0.3, np.nan, A)
WEIGHTS = _rng.uniform(0.5, 2, A.shape)
COUNTS = _rng.poisson(np.exp(0.4 * A)).astype(float)
TABLE = pd.DataFrame(
    {
        "length": HOLED[:, 0],
        "wet": A[:, 1] > 0,
        "size": pd.cut(A[:, 2], 3, labels=["small", "medium", "large"]),
        "kind": np.array(["a", "b", "c"])[A[:, 3:6].argmax(axis=1)],
    },
    index=[f"row {i}" for i in range(len(A))],
)


def both(reg):
    return {"reg_x": reg, "reg_y": reg}


def with_repeats(matrix):
    """A sparse matrix that gives each cell as two halves."""
    coo = scipy.sparse.coo_array(matrix)
    places = np.tile(coo.row, 2), np.tile(coo.col, 2)
    return scipy.sparse.coo_array((np.tile(coo.data / 2, 2), places), coo.shape)


def mixed():
    codes = TABLE.assign(size=TABLE["size"].cat.codes, kind=pd.factorize(TABLE["kind"])[0])
    each = [losses.Huber(2), losses.Logistic(), losses.Ordinal(3), losses.Categorical(3)]
    return sp.Factorization(codes, 2, loss=each, offsets=True, **both(prox.Ridge(0.5)))


PROBLEMS = {
    "dense": lambda: sp.Factorization(A, 3, **both(prox.L1(0.5))),
    "float32": lambda: sp.Factorization(np.float32(abs(A)), 3, **both(prox.NonNegative())),
    "sparse": lambda: sp.Factorization(with_repeats(A * (A > 0)), 3, **both(prox.Ridge(1))),
    "components": lambda: sp.Factorization(
        A, 3, reg_x=prox.L2Ball(1, "component"), reg_y=prox.L1(0.5)
    ),
    "vectors": lambda: sp.Factorization(A, 3, reg_x=prox.Simplex(), reg_y=prox.GroupLasso(1)),
    "holed": lambda: sp.Factorization(HOLED, 3, weights=WEIGHTS, **both(prox.L1(0.5))),
    "ratings": lambda: sp.Factorization(
        scipy.sparse.csr_array(A * (A > 0)),
        2,
        zeros_missing=True,
        offsets=True,
        scale_by_count=True,
        **both(prox.Ridge(0.1)),
    ),
    "counts": lambda: sp.Factorization(
        with_repeats(COUNTS), 2, loss=losses.Poisson(), **both(prox.Ridge(1))
    ),
    "mixed": mixed,
    "planted": lambda: sp.problems.planted_sparse_pca(12, 2, density=0.5, reg=prox.L1(0.1)),
    "lasso": lambda: sp.problems.lasso(20, 8),
}
METHODS = {
    "plain": {"accelerate": False},
    "accelerated": {},
    "noisy": {"schedule": "cyclic", "noise": sp.noise.Minibatch(6), "step": sp.PaperStep(tau=3)},
}
FITS = [f"{problem} {method}" for problem in PROBLEMS for method in METHODS]


def regression(b, **options):
    features = pd.DataFrame(A[:, 1:], TABLE.index, [f"feature {j}" for j in range(13)])
    return sp.Regression(features, b, **options)


def few_holes():
    rng = np.random.default_rng(1)
    B = rng.standard_normal((90, 2)) @ rng.standard_normal((2, 50)) + rng.random((90, 50))
    B[rng.random(B.shape) < 0.05] = np.nan
    return sp.Factorization(B, 2, offsets=True, **both(prox.Ridge(1)))


def implicit():
    stored = scipy.sparse.csr_array(COUNTS * (COUNTS > 2))
    weights = with_repeats(stored)
    return sp.Factorization(stored, 2, weights=weights, unstored_weight=0.5, **both(prox.Ridge(1)))


def own_value(x, data):
    return 0.5 * ((data[0] @ x - data[1]) ** 2).sum()


def own_gradient(j, x, data, out):
    out[0] = (data[0][:, j] * (data[0] @ x - data[1])).sum()


def own_problem():
    data = A[:, 1:5].copy(), A[:, 0].copy()
    functions = {"value": own_value, "gradient": own_gradient}
    rest = {"block_lipschitz": (data[0] ** 2).sum(axis=0), "regs": prox.L1(0.1), "data": data}
    return sp.Composite(np.zeros(4), [1] * 4, **functions, **rest)


# These came with commit e0db620.
GROUPS = [(["feature 0", "feature 3"], prox.GroupLasso(0.1)), (slice(5, 13), prox.L1(0.05))]
PROBLEMS |= {
    "kl": lambda: sp.Factorization(COUNTS, 2, loss=losses.KL(), **both(prox.NonNegative(0.1))),
    "kl_holed": lambda: sp.Factorization(
        COUNTS + 0 * HOLED, 2, loss=losses.KL(), **both(prox.NonNegative())
    ),
    "groups": lambda: regression(A[:, 0], reg=GROUPS, intercept=True),
    "logistic": lambda: sp.Regression(
        scipy.sparse.csr_array(COUNTS), A[:, 0] > 0, loss=losses.Logistic(), reg=prox.Ridge(0.1)
    ),
    "classes": lambda: regression(
        A[:, 3:6].argmax(axis=1), loss=losses.Categorical(3), reg=prox.L1(0.05), intercept=True
    ),
    "few_holes": few_holes,
    "implicit": implicit,
    "own": own_problem,
}
METHODS |= {
    "reduced": {"noise": sp.noise.VarianceReduced(6)},
    "adaptive": {"threads": 3, "schedule": "synchronous", "step": "adaptive", "accelerate": False},
}
FITS += [f"{problem} {method}" for problem in list(PROBLEMS)[11:] for method in list(METHODS)[:2]]
FITS += ["groups reduced", "logistic noisy", "own adaptive", "dense adaptive"]


def fit(problem, method, epochs, **options):
    fixed = {"threads": 1, "seed": 0, "tol": 0, "progress": False}
    return sp.solve(PROBLEMS[problem](), max_epochs=epochs, **fixed | METHODS[method] | options)


def own_loss():
    return losses.Custom(
        lambda u, a: math.log(math.cosh(u - a)), lambda u, a: math.tanh(u - a), lipschitz=1
    )


def shrink_vector(v, step, mu):
    v /= 1 + step * mu


def objects():
    """What a user might pickle."""
    seen = []
    fit("holed", "plain", 2, callback=seen.append)
    regs = [prox.L1(1), prox.Ridge(2), prox.ElasticNet(1, 2), prox.NonNegative(1), prox.Box(0, 1)]
    regs += [prox.L0(1), prox.Firm(1, 2, 0.1), prox.SCAD(0.5), prox.L2Ball(2, "component")]
    regs += [prox.Simplex(), prox.KSparse([1, 2, 3], "component"), prox.OneHot()]
    regs += [prox.GroupLasso(1)]
    each = [losses.Squared(), losses.Huber(2), losses.Absolute(), losses.Quantile(0.3)]
    each += [losses.Logistic(), losses.SquaredHinge(), losses.Poisson(), losses.Ordinal(3)]
    each += [losses.Categorical(2), losses.KL()]
    path = sp.selection.path(mixed(), [2, 0.5], max_epochs=5, tol=0, threads=1)
    made = {type(thing).__name__: thing for thing in regs + each}
    made |= {f"problem {name}": make() for name, make in PROBLEMS.items()}
    search = {"ranks": [1, 2], "threads": 1, "progress": False}
    return made | {
        "result": fit("dense", "accelerated", 4),
        "mixed result": fit("mixed", "accelerated", 4),
        "composite result": fit("lasso", "plain", 4),
        "iterate": seen[-1],
        "held-out fit": path["fit"][1],
        "simulation": sp.simulate(PROBLEMS["dense"](), tau=2, max_epochs=3, seed=0),
        "offsets": fit("ratings", "plain", 2).offsets,
        "step": sp.PaperStep(tau=2),
        "noise": sp.noise.Gaussian(0.5),
        "warning": sp.ConvergenceWarning("too slow"),
        "NMF": sp.NMF(3, random_state=0).fit(abs(A)),
        "SparsePCA": sp.SparsePCA(3, random_state=0).fit(HOLED),
        "GLRM": sp.GLRM(2, random_state=0).fit(TABLE),
        "KL result": fit("kl", "accelerated", 4),
        "regression result": fit("groups", "accelerated", 4),
        "classes result": fit("classes", "accelerated", 4),
        "regression simulation": sp.simulate(PROBLEMS["groups"](), tau=2, max_epochs=3, seed=0),
        "reduced noise": sp.noise.VarianceReduced(8),
        "KL NMF": sp.NMF(2, solver="mu", beta_loss="kullback-leibler", random_state=0).fit(COUNTS),
        "beta NMF": sp.NMF(2, solver="mu", beta_loss=1.5, random_state=0).fit(COUNTS),
        "consensus": sp.selection.consensus(abs(A), restarts=3, **search),
        "KL consensus": sp.selection.consensus(COUNTS, restarts=3, loss=losses.KL(), **search),
        "path": path,
        "cross-validation": sp.selection.cross_validate(PROBLEMS["holed"](), folds=2, **search),
    }


def objects_with_code():
    """These pickles hold Python's bytecode, so only the same version of Python reads them."""
    return {
        "Separable": prox.Separable(lambda w, mu: mu * w * w, lambda v, s, mu: v / (1 + s), 0.5),
        "Coupled": prox.Coupled(lambda x, mu: 0.5 * mu * (x * x).sum(), shrink_vector, 2.0),
        "Custom": own_loss(),
        "custom result": sp.solve(sp.Factorization(A, 2, loss=own_loss()), max_epochs=2, tol=0),
        "lasso simulation": sp.simulate(PROBLEMS["lasso"](), tau=2, max_epochs=3, seed=0),
    }


def behaviour(thing):
    """What a user can learn from the thing, as numbers and text."""
    if isinstance(thing, pd.DataFrame):
        fits = [fit for fit in thing.get("fit", []) if hasattr(fit, "epoch")]
        numbers = thing.select_dtypes(["number", "bool"]).to_numpy(float)
        return [list(thing), numbers, *(fact for fit in fits for fact in _about_fit(fit))]
    if hasattr(thing, "prox"):
        shrunk = thing.prox(A[:3, :4], 0.5)
        short = sp.solve(sp.Factorization(A, 3, **both(thing)), max_epochs=2, tol=0, **_PLAIN)
        return [repr(thing), shrunk, thing.value(shrunk), short.objective]
    if hasattr(thing, "decode"):
        u, a = A[:2, :2], np.array([0.0, 1.0])
        u = abs(u) if isinstance(thing, losses.KL) else u
        return [repr(thing), thing.value(u, a), thing.gradient(u, a), thing.decode(u)]
    if hasattr(thing, "impute"):
        return [
            thing.transform(TABLE),
            thing.impute(TABLE)["length"],
            list(map(str, thing.losses_)),
        ]
    if hasattr(thing, "transform"):
        return [thing.components_, thing.transform(abs(A)), thing.n_iter_]
    if isinstance(thing, sp.Factorization | sp.Composite):
        short = sp.solve(thing, max_epochs=2, tol=0, **_PLAIN)
        return [repr(thing), getattr(thing, "truth", 0), iterate(short), short.objective]
    if hasattr(thing, "epoch"):
        return _about_fit(thing)
    return [repr(thing)]


_PLAIN = {"threads": 1, "seed": 0, "accelerate": False}


def iterate(result):
    return result.x if hasattr(result, "x") else np.hstack([result.X, result.Y])


def _about_fit(thing):
    facts = [thing.epoch, thing.seconds, iterate(thing), thing.objective, thing.stationarity]
    if hasattr(thing, "X"):
        facts += [
            thing.predict([0, 1, 2, 3], [0, 1, 2, 3]),
            list(map(str, thing.frames()[1].index)),
        ]
        facts += list(thing.offsets or [])
    if hasattr(thing, "x") and np.any(thing.intercept):
        facts += [thing.intercept, list(map(str, thing.labels[1]))]
    if hasattr(thing, "history"):
        facts += [thing.status, thing.seed, thing.history.to_numpy()]
    if hasattr(thing, "delays"):
        facts += [thing.delays.to_numpy(), repr(dict(thing.settings)), thing.threads]
    if getattr(thing, "drawn", None):
        facts += _about_fit(thing.drawn)
    return facts
