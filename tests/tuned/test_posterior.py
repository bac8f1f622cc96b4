"""The posteriors of the factor analysis, against NumPy's inverse."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sapalm_lib.tuned.observed.posterior import posteriors


@given(st.integers(1, 12), st.booleans(), st.booleans(), st.integers(0, 99))
def test_means_moments_and_divergence(free, has_a_one, shares_its_prior, seed):
    rng = np.random.default_rng(seed)
    size = free + has_a_one
    B = rng.normal(size=(3, 5, size))
    G = B.transpose(0, 2, 1) @ B
    p = rng.normal(size=(3, size))
    prior = rng.uniform(0.1, 3, (1 if shares_its_prior else 3, free))
    moments = G.copy()
    means = p.copy()
    divergence = posteriors(moments, means, prior, np.empty(size))

    expected = 0
    for i, precisions in enumerate(np.broadcast_to(prior, (3, free))):
        covariance = np.linalg.inv(G[i, :free, :free] + np.diag(precisions))
        x = covariance @ (p[i, :free] - G[i, :free, free:].sum(axis=1))
        mean = np.append(x, np.ones(size - free))
        np.testing.assert_allclose(means[i], mean, atol=1e-9)
        second = np.pad(covariance, (0, size - free)) + np.outer(mean, mean)
        np.testing.assert_allclose(moments[i], second, atol=1e-9)
        ratio = precisions[:, None] * covariance
        expected += 0.5 * (np.trace(ratio) + precisions @ x**2 - free - np.linalg.slogdet(ratio)[1])
    assert divergence == pytest.approx(expected)
