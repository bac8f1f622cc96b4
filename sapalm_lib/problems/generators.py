"""Ready-made problems: the paper's experiments, and problems with known answers."""

import math

import numpy as np

from sapalm_lib import prox
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.problems.regression.planted import PlantedRegression, planted
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array


def _gaussian(n: int, seed: int) -> Array:
    n = checks.integer("n", n, 1)
    return np.random.default_rng(checks.integer("seed", seed, 0)).standard_normal((n, n))


def sparse_pca(n: int = 2000, d: int = 10, lam: float = 1.0, seed: int = 0) -> Factorization:
    """Return the paper's first experiment, as a ``Factorization``.

    A has independent standard normal cells, and both factors have the penalty ``prox.L1(lam)``.

    Parameters
    ----------
    n : int
        The number of rows of A, and of its columns.
    d : int
        The rank.
    lam : float
        The weight of the penalty.
    seed : int
        The seed from which the data are drawn.
    """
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
    """Return the paper's second experiment, as a ``Factorization``.

    It has the data of ``sparse_pca``, and the penalty ``prox.Firm(lam, knee, mu)`` on both factors.

    Parameters
    ----------
    n : int
        The number of rows of A, and of its columns.
    d : int
        The rank.
    lam : float
        The slope of the penalty next to zero.
    seed : int
        The seed from which the data are drawn.
    knee : float
        The size of an entry at which the penalty levels off.
    mu : float
        The weight of the ridge that is added to it.
    """
    reg = prox.Firm(lam, knee, mu)
    return Factorization(_gaussian(n, seed), d, reg_x=reg, reg_y=reg)


def literal(problem: Factorization, init: object = "random", seed: int = 0) -> Composite:
    """Restate a factorization as a ``Composite`` that updates it as the paper's section 5 does.

    Each entry is a block, and each update recomputes its residual, so an epoch on an n x n matrix
    at rank d costs O(n^2 d^2). The vector x holds X and then Y, flattened by rows.

    Parameters
    ----------
    problem : Factorization
        It must have a dense matrix with every cell, the squared loss without offsets or weights,
        and regularizers that act on single entries.
    init : "random", "svd", (X0, Y0) or Result
        The start of the new problem, as for ``solve``.
    seed : int
        The seed of that start.
    """
    if not isinstance(problem, Factorization):
        raise TypeError(f"literal takes a Factorization, not {type(problem).__name__}.")
    rng = np.random.default_rng(checks.integer("seed", seed, 0)).spawn(1)[0]
    x = problem.start(init, rng, accelerate=False, threads=1)
    lipschitz = problem.in_float64().lipschitz(x, np.random.default_rng(0), 1)
    return problem.as_general(x, lipschitz or None)


class Planted(Factorization):
    """A factorization that knows the X and Y that made its data."""

    truth: tuple[Array, Array]


def planted_sparse_pca(
    n: int = 300,
    d: int = 4,
    seed: int = 0,
    *,
    density: float = 0.1,
    noise: float = 1.0,
    reg: Regularizer | None = None,
) -> Factorization:
    """Return a ``Factorization`` of A = X.T @ Y plus normal noise, for known sparse X and Y.

    The problem's ``truth`` is the pair (X, Y). Their nonzero entries have random signs, and sizes
    between 0.5 and 1.5.

    Parameters
    ----------
    n : int
        The number of rows of A, and of its columns.
    d : int
        The rank.
    seed : int
        The seed from which the data are drawn.
    density : float
        The share of the entries that are not zero, in each row of X and Y.
    noise : float
        The standard deviation of the noise in each cell.
    reg : regularizer, optional
        The regularizer of both factors. By default there is none.
    """
    n = checks.integer("n", n, 1)
    d = checks.integer("d", d, 1)
    if checks.above("density", density) > 1:
        raise ValueError(f"density is a share and must be at most 1, not {density}.")
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    support = rng.random((2, d, n)).argsort() < math.ceil(density * n)
    X, Y = support * rng.choice([-1, 1], support.shape) * rng.uniform(0.5, 1.5, support.shape)
    A = rng.normal(X.T @ Y, checks.nonnegative("noise", noise))
    problem = Planted(A, d, reg_x=reg, reg_y=reg)
    problem.truth = X, Y
    return problem


def lasso(n: int = 200, p: int = 100, lam: float = 0.1, seed: int = 0) -> PlantedRegression:
    """Return a ``Regression`` that minimizes |A x - b|^2 / (2 n) + lam |x|_1.

    That is scikit-learn's lasso. The problem has the attributes ``A``, ``b`` and ``truth``. A is
    standard normal, a twentieth of the coefficients in ``truth`` are not zero, and b is
    ``A @ truth`` plus normal noise of standard deviation 0.5.

    Parameters
    ----------
    n, p : int
        The numbers of samples and of features.
    lam : float
        The weight of the penalty.
    seed : int
        The seed from which the data are drawn.
    """
    return planted(n, p, prox.L1(lam), is_logistic=False, seed=seed)


def mcp_regression(
    n: int = 200, p: int = 100, lam: float = 0.1, seed: int = 0, *, gamma: float = 3.0
) -> PlantedRegression:
    """Return a ``Regression`` with the data and loss of ``lasso``, and a nonconvex penalty.

    That is the minimax concave penalty (MCP), ``prox.Firm(lam, gamma * lam)``.

    Parameters
    ----------
    n, p : int
        The numbers of samples and of features.
    lam : float
        The slope of the penalty next to zero. It must be positive.
    seed : int
        The seed from which the data are drawn.
    gamma : float
        Where the penalty levels off, as a multiple of ``lam``.
    """
    knee = checks.above("gamma", gamma) * checks.above("lam", lam)
    return planted(n, p, prox.Firm(lam, knee), is_logistic=False, seed=seed)


def sparse_logistic(
    n: int = 200, p: int = 100, lam: float = 0.02, seed: int = 0
) -> PlantedRegression:
    """Return a logistic ``Regression`` with an L1 penalty.

    It minimizes the mean of log(1 + exp(-b_i A_i x)), plus lam |x|_1. Its ``A`` and ``truth`` are
    as in ``lasso``, and its labels ``b`` are -1 and 1, drawn from the logistic model.

    Parameters
    ----------
    n, p : int
        The numbers of samples and of features.
    lam : float
        The weight of the penalty.
    seed : int
        The seed from which the data are drawn.
    """
    return planted(n, p, prox.L1(lam), is_logistic=True, seed=seed)
