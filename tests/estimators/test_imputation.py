"""How well GLRM fills holes, against scikit-learn's imputers and against constants."""

import numpy as np
import pandas as pd
import pytest
from reference import ROOT, holed, planted
from sklearn import datasets
from sklearn.decomposition import FactorAnalysis
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import sapalm_lib as sp
from sapalm_lib import losses

pytestmark = pytest.mark.filterwarnings("ignore:.IterativeImputer")

TABLES = {
    "iris": datasets.load_iris().data,
    "cancer": datasets.load_breast_cancer().data[:, :15],
    "penguins": pd.read_csv(ROOT / "data" / "penguins.csv").iloc[:, 2:6].dropna(),
}
HIDDEN = np.arange(1000) % 4 == 0


def rmse(filled, truth, A):
    return np.sqrt(np.mean((filled - truth)[np.isnan(A)] ** 2))


def imputed(table, *arguments, **options):
    return sp.GLRM(*arguments, random_state=0, **options).fit(table).impute(table)


def three_views(z, rng):
    return pd.DataFrame({name: z + 0.3 * rng.normal(size=len(z)) for name in "abc"})


@pytest.mark.parametrize("share", [0.1, 0.4])
@pytest.mark.parametrize("name", TABLES)
def test_real_numbers_are_filled_as_well_as_by_scikit_learn(name, share):
    truth = scale(TABLES[name])
    ours = theirs = 0
    for seed in range(2 if name == "cancer" else 10):
        A = holed(truth, share, seed)
        ours += rmse(imputed(A, "auto"), truth, A)
        peers = IterativeImputer(), KNNImputer()
        theirs += np.array([rmse(peer.fit_transform(A), truth, A) for peer in peers])
    assert ours < 1.05 * theirs.min()


def test_without_signal_nothing_loses_to_a_constant():
    rng = np.random.default_rng(0)
    codes = rng.choice(5, 1000, p=[0.6, 0.05, 0.1, 0.1, 0.15])
    truth = pd.DataFrame(rng.normal(size=(1000, 6)))
    truth["ordered"] = pd.Categorical(codes, ordered=True)
    truth["label"] = rng.choice(list("abc"), 1000, p=[0.2, 0.5, 0.3])
    truth["flag"] = rng.choice(["no", "yes"], 1000, p=[0.7, 0.3])
    holes = rng.random(truth.shape) < 0.25
    filled = imputed(truth.mask(holes))
    errors = (filled.iloc[:, :6] - truth.iloc[:, :6]).to_numpy()
    assert np.std(errors[holes[:, :6]]) < 1.02 * np.std(truth.to_numpy()[:, :6][holes[:, :6]])
    for j, commonest in (6, 0), (7, "b"), (8, "no"):
        assert (filled.iloc[holes[:, j], j] == commonest).mean() > 0.95


@pytest.mark.parametrize("cuts", [[0.7], [-0.8, 0.3], [0.25, 0.4, 0.7, 1.0]])
@pytest.mark.parametrize("ordered", [False, True])
def test_numbers_predict_a_label_as_well_as_in_a_regression(cuts, ordered):
    rng = np.random.default_rng(0)
    z = rng.normal(size=1000)
    numbers = three_views(z, rng)
    truth = np.digitize(0.9 * z + 0.44 * rng.normal(size=1000), cuts)
    label = pd.Series(pd.Categorical(truth, ordered=ordered)).mask(HIDDEN)
    ours = imputed(numbers.assign(label=label))["label"].to_numpy(int)
    theirs = LogisticRegression().fit(numbers[~HIDDEN], truth[~HIDDEN]).predict(numbers)
    misses = abs(np.array([ours, theirs]) - truth)[:, HIDDEN]
    ours, theirs = (misses if ordered else misses > 0).mean(axis=1)
    assert ours < theirs + 0.03


@pytest.mark.parametrize("rank", [1, 3, 11])
def test_the_planted_rank_is_found(rank):
    model = sp.GLRM("auto", random_state=0).fit(holed(planted(300, 40, rank, noise=0.5), 0.2))
    assert model.n_components_ == len(model.components_) == rank


def test_complete_numbers_get_the_model_of_factor_analysis():
    rng = np.random.default_rng(0)
    A = planted(3000, 8, 2, noise=0) + rng.uniform(0.3, 2, 8) * rng.normal(size=(3000, 8))
    ours = sp.GLRM(2, alpha=0, tol=1e-7).fit(A)
    theirs = FactorAnalysis(2, tol=1e-3).fit(A)
    expected = theirs.transform(A) @ theirs.components_ + theirs.mean_
    assert np.std(ours.inverse_transform(ours.transform(A)) - expected) < 0.02 * np.std(expected)


@pytest.mark.parametrize("loss", [losses.Huber(0.5), losses.Absolute()], ids=repr)
def test_a_robust_loss_resists_outliers(loss):
    rng = np.random.default_rng(0)
    truth = planted(200, 20, 2, noise=0.05)
    A = holed(truth + 30 * rng.normal(size=truth.shape) * (rng.random(truth.shape) < 0.05), 0.2)
    plain = rmse(imputed(A, 2, alpha=0.05), truth, A)
    assert rmse(imputed(A, 2, alpha=0.05, loss=loss), truth, A) < 0.3 * plain


def test_the_units_of_a_column_do_not_matter():
    A = holed(planted(100, 6, 2), 0.2)
    units = 10.0 ** np.array([-100, -8, 0, 3, 8, 100])
    np.testing.assert_allclose(imputed(A * units) / units, imputed(A), atol=1e-6)
