"""Choosing a model by held-out cells."""

import matplotlib.figure
import numpy as np
import pytest
from reference import holed, planted

import sapalm_lib as sp
from sapalm_lib import losses, prox, selection
from sapalm_lib.selection import holdout

FULL = planted(80, 50, 3, noise=1)
A = holed(FULL, 0.5)
UNSEEN = (*np.nonzero(np.isnan(A)), FULL[np.isnan(A)])


def drawn(table, **options):
    ax = selection.plot(table, ax=matplotlib.figure.Figure().subplots(), **options)
    return ax.get_xlabel(), ax.lines[-1].get_xdata().tolist()


def test_cross_validation_finds_the_planted_rank_and_predicts_the_error_on_new_cells():
    table = selection.cross_validate(sp.Factorization(A, 1), ranks=[1, 3, 8], penalties=[1, 30])
    assert list(table) == ["rank", "penalty", "loss", "loss_error", "rmse", "best"]
    best = table[table["best"]].squeeze()
    assert (len(table), best["rank"], best["penalty"]) == (6, 3, 1)
    fit = sp.solve(sp.Factorization(A, 3, reg_x=prox.Ridge(1), reg_y=prox.Ridge(1)), seed=0)
    true = np.std(fit.predict(*UNSEEN[:2]) - UNSEEN[2])
    assert true < best["rmse"] < 1.1 * true
    assert drawn(table, y="rmse") == ("Penalty", [1])
    by_rank = selection.cross_validate(sp.Factorization(FULL, 1), ranks=[2, 3, 5], folds=3)
    assert drawn(by_rank) == ("Rank", [3])


def test_each_cell_is_held_out_once_and_is_then_unseen():
    held = np.zeros(A.shape)
    for split in holdout.folds_of(sp.Factorization(A, 1), 4, 0):
        held[split.held.rows, split.held.columns] += 1
        cells = split.seen.cells[0]
        assert not np.isin(split.held.values, cells.values).any()
        assert len(cells.values) + len(split.held.values) == np.isfinite(A).sum()
    np.testing.assert_array_equal(held, np.isfinite(A))


def test_a_split_of_dense_weighted_data_has_the_objective_of_its_cells():
    full = planted(90, 70, 2)
    weights = np.r_[3, 0.5, np.ones(88)][:, None]
    split = holdout.held_out(sp.Factorization(full, 2, weights=weights, offsets=True), 0.1, 0)
    problem = split.problem(2, (prox.Ridge(1), prox.Ridge(1)))
    assert type(problem.layout).__name__ == "CorrectedLayout"
    fit = sp.solve(problem, tol=1e-3, seed=0)
    misfits = weights * (fit.predict(*np.indices(full.shape)) - full) ** 2
    misfits[split.held.rows, split.held.columns] = 0
    squares = sum(np.square(part).sum() for part in (fit.X, fit.Y, *fit.offsets[1:]))
    assert fit.objective == pytest.approx(0.5 * (misfits.sum() + squares))


def test_a_path_matches_cold_fits_even_after_a_penalty_that_leaves_nothing():
    table = selection.path(sp.Factorization(A, 6), [4, 1e4, 20, 8], validation=UNSEEN, tol=1e-5)
    assert table["penalty"].tolist() == [1e4, 20, 8, 4]
    for row in table[1:].itertuples():
        ridge = prox.Ridge(row.penalty)
        cold = sp.Factorization(A, 6, reg_x=ridge, reg_y=ridge)
        assert row.objective == pytest.approx(cold.objective(row.fit.X, row.fit.Y))
        assert row.objective == pytest.approx(sp.solve(cold, seed=0).objective, rel=1e-3)
        errors = row.fit.predict(*UNSEEN[:2]) - UNSEEN[2]
        assert row.rmse**2 == pytest.approx(np.mean(errors**2)) == 2 * row.loss
    assert drawn(table) == ("Penalty", [4])


def test_given_cells_are_taken_out_of_the_fit_and_weights_count():
    spoiled = np.where(np.isnan(A), 1e3, A)
    one, other = (
        selection.path(sp.Factorization(B, 3), [2], validation=UNSEEN) for B in (A, spoiled)
    )
    assert one["loss"].item() == other["loss"].item()
    slight = sp.Factorization(spoiled, 3, weights=np.where(np.isnan(A), 1e-12, 1))
    assert selection.path(slight, [2], reg=lambda p: (prox.L1(p), prox.Ridge(p)))["rmse"].item() < 2


@pytest.mark.parametrize("threads", [1, 3])
def test_early_stopping_keeps_the_best_iterate(threads):
    options = {"validation": UNSEEN, "threads": threads, "accelerate": False, "tol": 0}
    table = selection.early_stopping(sp.Factorization(A, 12), patience=3, **options)
    best = table[table["best"]].squeeze()
    errors = best["fit"].predict(*UNSEEN[:2]) - UNSEEN[2]
    assert np.mean(errors**2) / 2 == pytest.approx(table["loss"].min())
    assert table["epoch"].is_monotonic_increasing and table["fit"].count() == 1
    assert threads > 1 or table["epoch"].max() == best["epoch"] + 3 < 20
    assert drawn(table) == ("Epoch", [best["epoch"]])


def test_labels_are_scored_by_their_own_loss():
    labels = sp.Factorization(np.sign(A), 3, loss=losses.Logistic(), offsets=True)
    table = selection.path(labels, [100, 2], validation=(*UNSEEN[:2], np.sign(UNSEEN[2])))
    wrong = table["fit"][1].predict(*UNSEEN[:2]) != np.sign(UNSEEN[2])
    assert table["loss"][0] == pytest.approx(np.log(2), rel=0.05) and table["best"][1]
    assert table["rmse"][1] == pytest.approx(2 * wrong.mean() ** 0.5)
    with pytest.raises(ValueError, match="validation has"):
        selection.path(labels, [1], validation=UNSEEN)


@pytest.mark.parametrize(
    "options",
    [
        {"penalties": []},
        {"penalties": 3},
        {"validation": 1.5},
        {"validation": ([0], [0, 1], [1.0])},
        {"validation": ([80], [0], [1.0])},
        {"reg": prox.L1(1)},
        {"callback": print},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises((TypeError, ValueError, IndexError), match=next(iter(options))):
        selection.path(sp.Factorization(A, 2), **{"penalties": [1]} | options)
