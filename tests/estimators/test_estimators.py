"""SparsePCA and NMF, against scikit-learn's."""

import itertools
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as ss
from hypothesis import given
from hypothesis import strategies as st
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sapalm_lib as sp
from sapalm_lib.solver.fit import Fit
from sapalm_lib.solver.threads import ThreadWorkers

RNG = np.random.default_rng(0)
LOADINGS = np.kron(np.diag([3.0, 2, 1]), np.ones(8)) * RNG.uniform(0.5, 1.5, 24)
X = (RNG.exponential(size=(80, 3)) @ LOADINGS + 0.2 * RNG.random((80, 24))) * (
    RNG.random((80, 24)) < 0.95
)
BOTH = pytest.mark.parametrize("name", ["NMF", "SparsePCA"])


def make(name, rank=3, **options):
    return getattr(sp, name)(rank, **{"random_state": 0} | options)


@pytest.mark.parametrize(
    "model",
    [
        sp.NMF(),
        sp.NMF(2, alpha_W=0.01, l1_ratio=0.5),
        sp.SparsePCA(),
        sp.SparsePCA(2, n_nonzero=2),
        sp.SparsePCA(penalty="firm"),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_own_checks(model):
    check_estimator(model)


@BOTH
def test_arguments_defaults_and_attributes_are_scikit_learns(name):
    ours, theirs = getattr(sp, name), getattr(decomposition, name)
    assert theirs().get_params().items() <= ours().get_params().items()
    fitted, expected = ours(3).fit(X), theirs(3, max_iter=2000).fit(X)
    for attribute, value in vars(expected).items():
        if attribute.endswith("_") and attribute != "error_":
            assert np.shape(getattr(fitted, attribute)) == np.shape(value)


@pytest.mark.parametrize("alpha", [0.3, 3])
def test_sparse_pca_gives_scikit_learns_answer(alpha):
    ours = make("SparsePCA", alpha=alpha, tol=1e-13).fit(X)
    theirs = decomposition.SparsePCA(3, alpha=alpha, tol=1e-13, method="cd").fit(X)
    assert ours.error_[-1] == pytest.approx(theirs.error_[-1], rel=1e-8)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-4)
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-3)
    scores = X[:5, :3]
    np.testing.assert_allclose(
        ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-2
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"alpha_W": 0.02}, {"alpha_W": 0.01, "alpha_H": 0.05, "l1_ratio": 0.4}],
    ids=repr,
)
def test_nmf_gives_scikit_learns_answer(options):
    models = [
        kind(3, tol=tol, max_iter=10**5, random_state=0, **options)
        for kind, tol in [(sp.NMF, 1e-13), (decomposition.NMF, 1e-10)]
    ]
    ours, theirs = (model.inverse_transform(model.fit_transform(X)) for model in models)
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    assert models[0].reconstruction_err_ == pytest.approx(np.linalg.norm(X - ours))
    if options:  # which fix the scale of each component too
        sizes = [np.sort(model.components_.sum(axis=1)) for model in models]
        np.testing.assert_allclose(*sizes, rtol=1e-3)


@pytest.mark.parametrize("rank", [5, 10, 20])
@pytest.mark.filterwarnings("ignore:Maximum number")
def test_the_default_nmf_is_as_good_as_scikit_learns_on_the_digits(rank):
    digits = load_digits().data
    ours, theirs = (kind(rank, random_state=0).fit(digits) for kind in (sp.NMF, decomposition.NMF))
    assert ours.reconstruction_err_ < 1.002 * theirs.reconstruction_err_


@given(st.integers(1, 12), st.integers(1, 14), st.sampled_from([0, 100]), st.integers(0, 999))
def test_nmf_transform_is_nonnegative_least_squares(rank, features, mean, seed):
    rng, model = np.random.default_rng(seed), sp.NMF(rank)
    H = (rng.random((rank, features)) + mean) * (rng.random((rank, 1)) < 0.9)
    H[-1] = H[0] if seed % 3 == 0 else H[-1]
    model.components_, rows = (
        H * 10 ** rng.uniform(-3, 3, (rank, 1)),
        rng.random((6, features)) + mean,
    )
    W = model.transform(rows)
    expected = [scipy.optimize.nnls(H.T, row, maxiter=10**4)[1] for row in rows]
    assert W.min() >= 0
    np.testing.assert_allclose(
        np.linalg.norm(rows - W @ model.components_, axis=1), expected, atol=1e-6
    )


def test_a_penalized_transform_meets_its_optimality_conditions():
    model = make("NMF", alpha_W=0.1, alpha_H=0.001, l1_ratio=1).fit(X)
    model.components_ = H = RNG.random((30, 24))  # more components than features
    W = model.transform(X)
    gradient = (W @ H - X) @ H.T + 24 * 0.1
    assert abs(np.minimum(W, gradient)).max() < 1e-7


@BOTH
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, ss.csr_array, ss.csc_matrix])
def test_a_row_transforms_alone_as_it_does_in_the_fit(name, form):
    model = make(name)
    together = model.fit_transform(form(X))
    alone = np.vstack([model.transform(form(X[i : i + 1])) for i in range(9)])
    np.testing.assert_allclose(alone, together[:9], atol=1e-10)
    dense = make(name)
    expected = dense.inverse_transform(dense.fit_transform(X))
    np.testing.assert_allclose(model.inverse_transform(together), expected, rtol=0.03, atol=0.05)


@BOTH
@pytest.mark.parametrize(("dtype", "scale"), [(float, 1e-6), (float, 1e6), (np.float32, 1e6)])
def test_the_defaults_do_not_depend_on_the_scale(name, dtype, scale):
    options = [{"alpha": s} if name == "SparsePCA" else {} for s in (1, scale)]
    plain, scaled = make(name, **options[0]).fit(X), make(name, **options[1])
    fitted = scaled.inverse_transform(scaled.fit_transform((X * scale).astype(dtype)))
    assert fitted.dtype == dtype
    np.testing.assert_allclose(
        fitted / scale, plain.inverse_transform(plain.transform(X)), atol=0.02
    )


@pytest.mark.parametrize("form", [np.array, ss.csr_array])
@pytest.mark.parametrize(("dtype", "mean"), [(float, 1e6), (np.float32, 1e3)])
def test_a_large_mean_does_not_change_the_sparse_components(form, dtype, mean):
    shifted = make("SparsePCA").fit(form((X + mean).astype(dtype)))
    np.testing.assert_allclose(shifted.components_, make("SparsePCA").fit(X).components_, atol=2e-3)


@pytest.mark.parametrize(
    "options", [{"penalty": "firm"}, {"penalty": "l0", "alpha": 9}, {"n_nonzero": 8}]
)
def test_other_penalties_find_the_planted_supports_without_shrinking(options):
    rng = np.random.default_rng(1)
    X = 3 * rng.standard_normal((80, 3)) @ LOADINGS + 0.3 * rng.standard_normal((80, 24))
    model = make("SparsePCA", **{"alpha": 3} | options).fit(X)
    np.testing.assert_array_equal(model.components_ != 0, LOADINGS != 0)
    penalty = {"firm": 24 * 3 * 9 / 2, "l0": 24 * 9}.get(options.get("penalty"), 0)
    centred, V = X - X.mean(axis=0), model.components_
    loss = 0.5 * np.linalg.lstsq(V.T, centred.T)[1].sum()
    assert model.error_[-1] == pytest.approx(loss + penalty, rel=0.02)


def test_error_holds_the_objective_after_each_epoch():
    errors = make("SparsePCA", max_iter=9, tol=0).fit(X).error_
    each = [make("SparsePCA", max_iter=k, tol=0).fit(X).error_[-1] for k in range(1, 10)]
    np.testing.assert_allclose(errors, each, rtol=1e-6)


@pytest.mark.parametrize("options", [{"alpha": 0.1}, {"n_nonzero": 5}, {"n_nonzero": [2, 9, 9, 4]}])
def test_explained_variance_is_adjusted_and_ordered(options):
    data = X @ RNG.random((24, 24))  # whose sparse components are strongly correlated
    model = make("SparsePCA", 4, tol=1e-4, **options).fit(data)
    R = np.linalg.qr((data - data.mean(axis=0)) @ model.components_.T)[1]
    np.testing.assert_allclose(model.explained_variance_, R.diagonal() ** 2 / 79)
    total = data.var(axis=0, ddof=1).sum()
    np.testing.assert_allclose(model.explained_variance_ratio_, model.explained_variance_ / total)
    if isinstance(options.get("n_nonzero"), list):
        assert np.count_nonzero(model.components_, axis=1).tolist() == options["n_nonzero"]
    else:
        assert (np.diff(model.explained_variance_) <= 0).all()


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("options", [{"alpha": 0}, {"alpha": 1e-6}, {"n_nonzero": 24}])
def test_without_a_penalty_the_components_are_the_principal_axes(rank, options):
    model = make("SparsePCA", rank, **options).fit(X)
    pca = decomposition.PCA(rank).fit(X)
    np.testing.assert_allclose(model.components_, pca.components_, atol=1e-4)
    np.testing.assert_allclose(model.explained_variance_, pca.explained_variance_, rtol=1e-4)


@pytest.mark.parametrize(
    "model", [sp.NMF(3, init="random", tol=0, max_iter=2), sp.GLRM(3, n_jobs=1)], ids=repr
)
def test_numpys_global_seed_sets_the_start(model):
    def fitted(seed):
        np.random.seed(seed)  # noqa: NPY002
        return model.fit(X).components_

    np.testing.assert_array_equal(fitted(0), fitted(0))
    assert not np.array_equal(fitted(0), fitted(1))


@pytest.mark.parametrize(("alpha_W", "alpha_H", "free"), [(0.01, 0, "H"), (0, 0.01, "W")])
def test_a_penalty_on_one_factor_of_nmf_is_announced(alpha_W, alpha_H, free):
    with pytest.warns(UserWarning, match=f"the scale of {free} is free.* alpha_{free}=0.01"):
        make("NMF", alpha_W=alpha_W, alpha_H=alpha_H, tol=0, max_iter=3).fit(X)


def test_a_chosen_count_finds_the_best_support():
    data = RNG.standard_normal((200, 2)) @ RNG.standard_normal((2, 9)) + RNG.random((200, 9))
    C = np.cov(data.T)
    best = max(np.linalg.eigvalsh(C[np.ix_(s, s)])[-1] for s in itertools.combinations(range(9), 3))
    assert make("SparsePCA", 1, n_nonzero=3).fit(data).explained_variance_ == pytest.approx(best)


@BOTH
def test_pipelines_grid_searches_pickles_and_labels(name):
    frame = pd.DataFrame(X, [f"cell {i}" for i in range(80)], [f"gene {j}" for j in range(24)])
    pipeline = make_pipeline(make(name).set_output(transform="pandas"), KNeighborsClassifier())
    search = GridSearchCV(pipeline, {f"{name.lower()}__n_components": [1, 3]}, error_score="raise")
    best = search.fit(frame, X[:, 16:].sum(axis=1) > 6).best_estimator_[0]
    assert best.n_components_ == 3
    stored = pickle.dumps(best)
    assert b"_estimators" not in stored  # a pickle must outlive the private layout
    scores = pickle.loads(stored).transform(frame)
    assert scores.index.equals(frame.index) and scores.equals(best.transform(frame))
    assert list(scores) == [f"{name.lower()}{k}" for k in range(3)]
    assert list(best.feature_names_in_) == list(frame)
    with pytest.raises(ValueError, match="feature names"):
        best.transform(frame.iloc[:, ::-1])


@BOTH
def test_a_seed_repeats_a_threaded_fit_and_n_jobs_sets_the_threads(name, monkeypatch):
    data, seen, finish = abs(RNG.standard_normal((900, 700))), [], Fit.finish
    monkeypatch.setattr("joblib.cpu_count", lambda: 5)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    monkeypatch.setattr(Fit, "finish", lambda fit: seen.append(fit.settings) or finish(fit))
    fits = [make(name, 8, n_jobs=3, tol=1e-3).fit(data).components_.tobytes() for _ in range(3)]
    assert len(set(fits)) == 1
    for jobs in None, -2, 1:
        make(name, 8, n_jobs=jobs, tol=1e-2, random_state=None).fit(data)
    make(name, n_jobs=3).fit(X)
    assert [s.threads for s in seen] == [3, 3, 3, 2, 4, 1, 1]
    assert [s.schedule for s in seen[2:4]] == ["synchronous", "sweep"]


def test_a_given_start_is_used_and_left_unchanged():
    U, V = np.linalg.qr(X[:, :3])[0], RNG.random((3, 24))
    kept, unmoved = V.copy(), {"max_iter": 0, "tol": 0}
    nmf = sp.NMF(init="custom", **unmoved).fit(X, W=abs(U), H=V)
    np.testing.assert_array_equal(nmf.components_, kept)
    pca = make("SparsePCA", U_init=U, V_init=V, **unmoved).fit(X)
    assert (pca.components_ @ V.T / np.linalg.norm(V, axis=1)).max(axis=0) == pytest.approx(1)
    sp.NMF(init="custom").fit(X, W=abs(U), H=V)
    np.testing.assert_array_equal(V, kept)


@BOTH
def test_ctrl_c_is_raised_and_the_earlier_fit_is_kept(name, monkeypatch):
    model = make(name).fit(X)
    before = model.transform(X)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ThreadWorkers, "_step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :9])
    np.testing.assert_array_equal(model.transform(X), before)


@BOTH
def test_what_went_wrong_in_a_fit_is_said(name):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        make(name, max_iter=1).fit(X)
    with pytest.warns(UserWarning, match="3 of 3 components are zero"):
        options = {"alpha": 1e4} if name == "SparsePCA" else {"alpha_W": 1e4, "l1_ratio": 1}
        assert not make(name, **options).fit_transform(X).any()
    assert not make(name).fit_transform(0 * X).any()
    with pytest.raises(NotFittedError):
        make(name).transform(X)
    with pytest.raises(ValueError, match="one for each of the 3"):
        make(name).fit(X).inverse_transform(X)
    with pytest.raises(ValueError, match="infinity"):
        make(name).fit(np.where(X > 3, np.inf, X))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("NMF", {key: -1}) for key in ("n_components", "tol", "max_iter", "alpha_W", "alpha_H")),
        *(
            ("NMF", {key: "kl"})
            for key in ("n_components", "init", "solver", "beta_loss", "shuffle")
        ),
        *(
            ("SparsePCA", {key: -1})
            for key in ("alpha", "ridge_alpha", "n_nonzero", "random_state")
        ),
        *(("SparsePCA", {key: "x"}) for key in ("method", "penalty", "n_jobs", "random_state")),
        ("NMF", {"l1_ratio": 2}),
        ("NMF", {"init": "custom"}),
        ("NMF", {"n_jobs": 0}),
        ("SparsePCA", {"n_nonzero": [1, 2]}),
        ("SparsePCA", {"U_init": X, "V_init": X}),
    ],
    ids=repr,
)
def test_a_bad_argument_is_named(name, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        make(name).set_params(**options).fit(X)


@pytest.mark.skipif("PITPROPS" not in os.environ, reason="see data/README.md")
def test_pitprops_explain_the_published_variance():
    root = np.linalg.cholesky(pd.read_csv(os.environ["PITPROPS"], index_col=0)).T
    model = sp.SparsePCA(n_nonzero=[7, 4, 4, 1, 1, 1]).fit(np.vstack([root, -root]))
    assert np.count_nonzero(model.components_, axis=1).tolist() == [7, 4, 4, 1, 1, 1]
    assert model.explained_variance_ratio_.sum() >= 0.7577
