"""Slow, obvious NumPy versions to test against, and helpers that the tests share."""

from pathlib import Path

import numpy as np

import sapalm_lib as sp

ROOT = Path(__file__).parents[1]
SCHEDULES = ["sweep", "random", "cyclic", "synchronous"]


def soft(v, cut):
    return np.sign(v) * np.maximum(np.abs(v) - cut, 0)


def entry_by_entry(A, X, Y, lam, epochs, gamma=lambda L: 1 / L, sweeps=1):
    """Section 5 as written: each entry of X, then of Y, from a freshly computed residual."""
    X, Y = X.astype(float), Y.astype(float)
    for _ in range(epochs):
        for F, other, data in (X, Y, A), (Y, X, A.T):
            for i in range(F.shape[1]):
                for k in list(range(len(F))) * sweeps:
                    gradient = other[k] @ (F[:, i] @ other - data[i])
                    step = gamma(other[k] @ other[k])
                    F[k, i] = soft(F[k, i] - step * gradient, step * lam)
    return X, Y


def planted(rows, columns, rank, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    return signal + noise * rng.standard_normal((rows, columns))


def factors(A, rank, seed=1):
    rng = np.random.default_rng(seed)
    return tuple(rng.standard_normal((rank, size)) for size in A.shape)


def with_l1(A, rank, lam):
    return sp.Factorization(A, rank, reg_x=sp.prox.L1(lam), reg_y=sp.prox.L1(lam))


def run(problem, epochs, **options):
    """Exactly this many of the paper's plain epochs."""
    defaults = {"threads": 1, "tol": 0, "seed": 0, "accelerate": False, "progress": False}
    return sp.solve(problem, max_epochs=epochs, **defaults | options)
