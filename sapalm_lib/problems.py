"""Ready-made problems: the paper's experiments, and problems with known answers."""

import numpy as np

from . import _checks, prox
from ._checks import Array
from ._factorization import Factorization

__all__ = ["firm_pca", "sparse_pca"]


def _gaussian(n: int, seed: int) -> Array:
    n = _checks.integer("n", n, 1)
    return np.random.default_rng(_checks.integer("seed", seed, 0)).standard_normal((n, n))


def sparse_pca(n: int = 2000, d: int = 10, lam: float = 1.0, seed: int = 0) -> Factorization:
    """The paper's first experiment: rank d, L1 on both factors, n x n standard normal data."""
    reg = prox.L1(lam)
    return Factorization(_gaussian(n, seed), d, reg_x=reg, reg_y=reg)


def firm_pca(
    n: int = 2000,
    d: int = 10,
    lam: float = 1.0,
    seed: int = 0,
    *,
    knee: float = 0.5,
    mu: float = 1.0,
) -> Factorization:
    """The paper's second experiment: the same data, with the firm penalty and a ridge."""
    reg = prox.Firm(lam, knee, mu)
    return Factorization(_gaussian(n, seed), d, reg_x=reg, reg_y=reg)
