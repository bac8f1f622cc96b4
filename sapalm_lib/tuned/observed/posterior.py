"""The Gaussian posteriors of many small Bayesian regressions."""

import math

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel


@kernel
def posteriors(G: Array, p: Array, prior: Array, pivot_row: Array) -> float:
    """Each x has a density in proportion to exp(<p, x> - <x, G x> / 2 - <prior, x^2> / 2).

    p[i] becomes its mean and G[i] its second moment. prior has a row for each x, or one for all.
    Entries of x beyond the prior's length are held at 1. Returns the sum of the Kullback-Leibler
    divergences from the priors.
    """
    count, size = p.shape
    free = prior.shape[1]
    divergence = 0.0
    for i in range(count):
        S = G[i]
        precisions = prior[min(i, len(prior) - 1)]
        for a in range(free):
            S[a, a] += precisions[a]
            for b in range(free, size):
                p[i, a] -= S[a, b]

        # Gauss-Jordan elimination turns the precision into the covariance, and p into the mean.
        for a in range(free):
            pivot = max(S[a, a], precisions[a])  # which it is at least, but for rounding
            divergence += 0.5 * math.log(pivot / precisions[a])
            S[a, a] = 1.0
            for b in range(free):
                pivot_row[b] = S[a, b] / pivot
            solved = p[i, a] / pivot
            for c in range(free):
                row = S[c]
                multiple = row[a]
                row[a] = 0.0
                for b in range(free):
                    row[b] -= multiple * pivot_row[b]
                p[i, c] -= multiple * solved
            for b in range(free):
                S[a, b] = pivot_row[b]
            p[i, a] = solved

        for a in range(free, size):
            p[i, a] = 1.0
            for b in range(size):
                S[a, b] = 0.0
                S[b, a] = 0.0
        for a in range(size):
            for b in range(size):
                S[a, b] += p[i, a] * p[i, b]
        for a in range(free):
            divergence += 0.5 * (precisions[a] * S[a, a] - 1)
    return divergence
