"""Slow, obvious NumPy versions to test against, and helpers that the tests share."""

import copy
import ctypes
import itertools
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np

import sapalm_lib as sp
from sapalm_lib.problems.factorization.choice import cells_and_losses
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.tuned.observed.layout import ObservedLayout
from sapalm_lib.tuned.observed.observed_cells import ObservedCells

ROOT = Path(__file__).parents[1]
SCHEDULES = ["sweep", "random", "cyclic", "synchronous"]


def soft(v, cut):
    return np.sign(v) * np.maximum(np.abs(v) - cut, 0)


def entry_by_entry(A, X, Y, lam, epochs, gamma=lambda L: 1 / L):
    """Section 5 as written: each entry of X, then of Y, from a freshly computed residual."""
    X, Y = X.astype(float), Y.astype(float)
    for _ in range(epochs):
        for F, other, data in (X, Y, A), (Y, X, A.T):
            for i in range(F.shape[1]):
                for k in range(len(F)):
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


def on_main():
    return threading.current_thread() is threading.main_thread()


def hooked(A, hook):
    """A problem whose prox calls hook in the middle of each update, and fails if told to."""
    call = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: bool(hook()))

    def identity(v, step):
        if call():
            raise ArithmeticError("the prox gave up")
        return v

    reg = sp.prox.Separable(lambda w: 0.0, identity)
    problem = sp.Factorization(A, 3, reg_x=reg, reg_y=reg)
    problem.keep_alive = call
    return problem


@numba.njit
def quadratic_value(x, data):
    Q, c, _ = data
    return 0.5 * x @ (Q @ x) - c @ x


@numba.njit
def quadratic_gradient(j, x, data, out):
    Q, c, offsets = data
    out[:] = Q[offsets[j] : offsets[j + 1]] @ x - c[offsets[j] : offsets[j + 1]]


class Quadratic:
    """0.5 x'Qx - c'x + lam |x|_1 on blocks of unequal size, with a NumPy update beside it."""

    def __init__(self, lam=0.0, sizes=(2, 1, 3, 1, 4), **options):
        rng, n = np.random.default_rng(0), sum(sizes)
        B = rng.standard_normal((5 * n, n))
        self.Q, self.c, self.x0 = B.T @ B / (5 * n), *rng.standard_normal((2, n))
        offsets = np.cumsum([0, *sizes])
        self.blocks = [slice(*pair) for pair in itertools.pairwise(offsets)]
        self.Lj = np.array([np.linalg.norm(self.Q[b, b], 2) for b in self.blocks])
        self.L, self.lam, self.m = np.linalg.norm(self.Q, 2), lam, len(sizes)
        self.arguments = {
            "x0": self.x0,
            "block_sizes": sizes,
            "value": quadratic_value,
            "gradient": quadratic_gradient,
            "block_lipschitz": self.Lj,
            "lipschitz": self.L,
            "regs": sp.prox.L1(lam),
            "data": (self.Q, self.c, offsets),
        }
        self.problem = sp.Composite(**self.arguments | options)

    def objective(self, x):
        return 0.5 * x @ self.Q @ x - self.c @ x + self.lam * abs(x).sum()

    def update(self, j, x, read, gamma):
        block, new = self.blocks[j], x.copy()
        new[block] = soft(x[block] - gamma * (self.Q @ read - self.c)[block], gamma * self.lam)
        return new


def holed(A, share=0.4, seed=2):
    """A copy with about this share of the cells missing."""
    return np.where(np.random.default_rng(seed).random(A.shape) < share, np.nan, A)


def by_cells(problem):
    """The same problem, on the kernel that visits each observed cell."""
    other, model = copy.copy(problem), problem.layout.model
    layout = ObservedLayout(ObservedCells(*cells_and_losses(problem.data, model)), model)
    LowRankProblem.__init__(other, problem.data, layout)
    return other


def every_cell(result, shape, **options):
    return result.predict(*np.indices(shape), **options)


def python(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
