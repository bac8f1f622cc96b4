"""Searches find the model that was planted, and keep its constraints."""

import numpy as np
import pytest

import sapalm_lib as sp
from sapalm_lib import losses, prox, selection

OPTIONS = {"threads": 1, "progress": False}


def documents(words):
    """Short ones, on five topics."""
    rng = np.random.default_rng(0)
    topics = rng.gamma(0.3, size=(5, words)) / np.arange(1, words + 1)
    topics /= topics.sum(axis=1, keepdims=True)
    counts = rng.poisson(40 * rng.dirichlet(np.full(5, 0.1), 300) @ topics)
    return counts[:, (counts > 0).sum(axis=0) >= 3]


def test_a_search_keeps_nonnegativity_and_reports_any_constraint_that_it_drops():
    A = documents(100)
    problem = sp.Factorization(A, 3, reg_x=prox.NonNegative(), reg_y=prox.NonNegative())
    for fit in selection.path(problem, [3, 1], **OPTIONS)["fit"]:
        assert fit.X.min() == fit.Y.min() == 0
    with pytest.warns(UserWarning, match="replaces the constraint Simplex"):
        selection.path(sp.Factorization(A, 3, reg_x=prox.Simplex()), [3], **OPTIONS)


@pytest.mark.filterwarnings("ignore:The fit reached")
def test_held_out_counts_find_the_topics():
    regs = {"reg_x": prox.NonNegative(), "reg_y": prox.NonNegative()}
    problem = sp.Factorization(documents(1000), 5, loss=losses.KL(), **regs)
    table = selection.cross_validate(problem, ranks=[1, 2, 5, 10], **OPTIONS)
    assert table["rank"][table["best"]].item() == 5


def test_a_consensus_rules_out_no_count_that_was_seen():
    counts = documents(1000)
    (fit,) = selection.consensus(counts, [5], restarts=5, loss=losses.KL(), **OPTIONS)["fit"]
    assert fit.predict(*counts.nonzero()).min() > 1e-10


def test_the_full_rank_is_not_the_best():
    rng = np.random.default_rng(1)
    A = rng.poisson(rng.gamma(0.5, size=(4, 2)) @ rng.gamma(0.5, 10, size=(2, 300)))
    table = selection.consensus(A, range(1, 5), restarts=10, **OPTIONS)
    assert table["rank"][table["best"]].item() == 2
