"""The estimate by which a size is refused, against the peak that the fit then allocates."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import sapalm_lib as sp
from sapalm_lib import losses, prox
from sapalm_lib.solver.hooks import recorder
from sapalm_lib.utils import memory

LONG = 60_000
RIDGES = {"reg_x": prox.Ridge(1), "reg_y": prox.Ridge(1)}
POSITIVE = {"reg_x": prox.NonNegative(), "reg_y": prox.NonNegative()}
PROBLEMS = {
    "sparse": lambda A, rank: sp.Factorization(A, rank),
    "dense": lambda A, rank: sp.Factorization(A, rank),
    "offsets": lambda A, rank: sp.Factorization(A, rank, offsets=True, **RIDGES),
    "observed": lambda A, rank: sp.Factorization(A, rank, zeros_missing=True),
    "counts": lambda A, rank: sp.Factorization(A, rank, loss=losses.KL(), **POSITIVE),
    "lasso": lambda A, _: sp.Regression(A, np.arange(A.shape[0]) % 7.0, reg=prox.L1(1e-7)),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("shape", "rank"), [((LONG, 30), 1), ((30, LONG), 1), ((30, LONG), 12)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_estimate_covers_the_peak_and_is_not_far_above_it(name, shape, rank, monkeypatch):
    def fit(shape):
        rng = np.random.default_rng(0)
        A = rng.random(shape)
        if name != "dense":
            A = scipy.sparse.csr_array(A * (1 - 1000 / A.size < A))
        tracemalloc.start()
        try:
            sp.solve(PROBLEMS[name](A, rank), threads=1, max_epochs=10, seed=0, progress=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def note(size, *_):
        estimates.append(tracemalloc.get_traced_memory()[0] + size)

    estimates = []
    monkeypatch.setattr(recorder, "_MEMORY", 1)  # as for a fit that is large enough to be refused
    monkeypatch.setattr(memory, "has_room", lambda size: False)
    monkeypatch.setattr(memory, "require", note)
    with monkeypatch.context() as untraced:  # compiling would take long
        untraced.setattr(tracemalloc, "start", lambda: None)
        fit(shape)
    estimates.clear()
    peak = fit(shape)
    assert peak <= max(estimates) <= 2.5 * peak
