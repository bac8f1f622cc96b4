"""NMF and SparsePCA on data with holes."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from reference import ROOT, holed

import sapalm_lib as sp


def test_nmf_fills_holes_and_weighs_each_row_by_its_observed_cells():
    rng = np.random.default_rng(0)
    truth = rng.exponential(size=(120, 3)) @ rng.exponential(size=(3, 40))
    A, model = holed(truth), sp.NMF(3, tol=1e-6, max_iter=2000, random_state=0)
    A[0], A[1] = np.nan, truth[1]
    W, H = model.fit_transform(A), model.components_
    assert min(W.min(), H.min()) >= 0 and not W[0].any()
    assert np.std((W @ H - truth)[1:]) < 0.01 * truth.std()
    assert model.reconstruction_err_ == pytest.approx(np.nansum((W @ H - A) ** 2) ** 0.5)
    new = holed(rng.exponential(size=(9, 40)))
    for row, weights in zip(new, model.transform(np.ma.masked_invalid(new)), strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(weights, scipy.optimize.nnls(H.T[seen], row[seen])[0], atol=1e-7)
    np.testing.assert_allclose(model.transform(A[[1]]), W[[1]], atol=1e-7)
    with pytest.raises(ValueError, match="Negative values"):
        model.fit(A - 1)


@pytest.mark.parametrize("options", [{"alpha": 2}, {"n_nonzero": 6}])
def test_sparse_pca_finds_the_same_supports_with_holes(options):
    rng = np.random.default_rng(0)
    V = np.kron(np.eye(5), np.ones(6))[:3]
    full = 5 + rng.normal(0, [4, 3, 2], (300, 3)) @ V + rng.normal(0, 0.2, (300, 30))
    A = holed(full, 0.25)
    model = sp.SparsePCA(3, random_state=0, **options).fit(A)
    np.testing.assert_allclose(model.components_, V / 6**0.5, atol=0.05)
    np.testing.assert_allclose(model.mean_, np.nanmean(A, axis=0))
    seen, scores = ~np.isnan(A[0]), model.transform(np.vstack([A[0], full[0]]))
    design = model.components_[:, seen]
    best = np.linalg.solve(
        design @ design.T + 0.01 * np.eye(3), design @ (A[0] - model.mean_)[seen]
    )
    np.testing.assert_allclose(scores, [best, *model.transform(full[:1])], atol=1e-8)
    assert model.error_[0] > model.error_[-1] and model.explained_variance_ratio_.sum() < 1


@pytest.mark.parametrize("name", ["NMF", "SparsePCA"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_hole_in_one_row_leaves_the_other_rows_alone(name, dtype):
    A = np.random.default_rng(0).exponential(size=(60, 15)).astype(dtype)
    model = getattr(sp, name)(8, tol=1e-3, random_state=0).fit(A)
    complete = model.transform(A)
    A[0, 3] = np.nan
    scores = model.transform(A)
    np.testing.assert_allclose(scores[1:], complete[1:], atol=1e-5)
    np.testing.assert_allclose(scores[:1], model.transform(A[:1]), atol=1e-5)


@pytest.mark.filterwarnings("ignore:Some missing cells")
@given(st.integers(1, 9), st.integers(1, 14), st.floats(0, 0.9), st.integers(0, 99))
def test_a_row_with_holes_gets_its_least_misfit(rank, columns, share, seed):
    rng = np.random.default_rng(seed)
    model = sp.NMF(1, tol=0, max_iter=1).fit(np.ones((2, columns)))
    model.components_ = H = 0.5 + rng.random((rank, columns))  # nearly parallel
    A = holed(rng.exponential(size=(4, columns)), share, seed)
    for row, weights in zip(A, model.transform(A), strict=True):
        seen = ~np.isnan(row)
        if seen.any():
            best = scipy.optimize.lsq_linear(H.T[seen], row[seen], (0, np.inf), "bvls")
            assert weights.min() >= 0
            assert 0.5 * np.nansum((weights @ H - row) ** 2) <= best.cost + 1e-8


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_wild_predictions_are_announced_and_the_remedy_works():
    full = np.load(ROOT / "data" / "pbmc68k_reduced.npz")["lognorm"][:200, :100].astype(float)
    A = holed(full, 0.35, seed=1)
    model = sp.NMF(10, random_state=0)
    with pytest.warns(UserWarning, match="cannot be trusted. Raise alpha_W, say to 0.01"):
        wild = model.inverse_transform(model.fit_transform(A))
    assert wild.max() > 3 * full.max()
    tame = model.inverse_transform(model.set_params(alpha_W=0.01).fit_transform(A))
    holes = np.isnan(A)
    assert np.std((tame - full)[holes]) < np.std((np.nanmean(A, axis=0) - full)[holes])

    nonnegative = sp.prox.NonNegative()
    problem = sp.Factorization(A, 10, reg_x=nonnegative, reg_y=nonnegative)
    with pytest.warns(UserWarning, match="cannot be trusted. Put a ridge"):
        sp.solve(problem, seed=0, threads=1, tol=0, max_epochs=300, progress=False)
