"""GLRM on mixed tables: what it takes, what it returns, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from reference import ROOT, holed, planted
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sapalm_lib as sp
from sapalm_lib import losses

S = planted(200, 12, 2, noise=0.05)
DAY = pd.Timestamp("2020-01-01")
TABLE = pd.DataFrame(
    {
        "float": 1e6 + 1e-3 * S[:, 0],
        "single": np.float32(S[:, 1]),
        "whole": pd.array(np.rint(20 * S[:, 2]).clip(-128, 127), "Int8"),
        "flag": pd.array(S[:, 3] > 0, "boolean"),
        "zero or one": 1.0 * (S[:, 4] > 0),
        "text": np.array(["a", "=1+1", "<b>"])[S[:, 5:8].argmax(axis=1)],
        "objects": pd.Series(np.where(S[:, 8] > 0, "yes", "no"), dtype=object),
        "kind": pd.Categorical(S[:, 9:].argmax(axis=1), [2, 1, 0, 7]),
        "size": pd.cut(S[:, 0], [-99, -0.5, 0.5, 99], labels=["small", "medium", "large"]),
        "when": (DAY + pd.to_timedelta(np.rint(1e5 * S[:, 1]), "s")).tz_localize("UTC"),
        "long": pd.to_timedelta(np.rint(1e3 * S[:, 2]), "s"),
        "constant": "same",
    }
).set_axis([f"r{i % 150}" for i in range(200)])
HOLES = np.random.default_rng(0).random(TABLE.shape) < 0.15
HOLED = TABLE.mask(HOLES)


@pytest.fixture(scope="module")
def model():
    return sp.GLRM(3, random_state=0).fit(HOLED)


def test_losses_follow_the_types(model):
    squared, logistic, kinds = losses.Squared(), losses.Logistic(), losses.Categorical(3)
    expected = [squared] * 3 + [logistic] * 2 + [kinds, logistic, kinds, losses.Ordinal(3)]
    assert model.losses_.to_dict() == dict(zip(TABLE, expected + [squared] * 3, strict=True))
    assert model.components_.shape == (3, 16)
    assert model.alpha_ == model.alpha_scores_.set_index("penalty")["loss"].idxmin()


def test_impute_fills_the_holes_well_and_touches_nothing_else(model):
    before = HOLED.copy()
    filled = pickle.loads(pickle.dumps(model)).impute(HOLED)
    pd.testing.assert_frame_equal(HOLED, before)
    pd.testing.assert_frame_equal(filled.mask(HOLES), HOLED, check_exact=True)
    assert not filled.isna().any(axis=None)
    for name, holes in zip(TABLE, HOLES.T, strict=True):
        true, guess = TABLE[name][holes], filled[name][holes]
        if model.losses_[name] == losses.Squared() and name != "constant":
            assert abs(guess - true).mean() < 0.45 * abs(true - true.mean()).mean(), name
        else:
            assert (guess == true).mean() > 0.75, name


def test_inverse_transform_gives_a_table_of_the_same_kind(model):
    rebuilt = model.inverse_transform(model.transform(HOLED))
    assert rebuilt.dtypes.to_dict() == HOLED.dtypes.to_dict()
    imputed = model.impute(HOLED).reset_index(drop=True)
    pd.testing.assert_frame_equal(rebuilt.where(HOLES), imputed.where(HOLES))


def test_a_row_is_embedded_alone_and_at_its_optimum():
    A = holed(S)
    model = sp.GLRM(2, alpha=0.1, loss=losses.Huber(0.5), random_state=0).fit(A[:150])
    vectors = model.transform(A[150:])
    np.testing.assert_array_equal(model.transform(A[[170]]), vectors[[20]])
    numbers = model._numbers(pd.DataFrame(A)).to_numpy()[170]
    fit = model._encoder

    def objective(x):
        cells = scipy.special.huber(0.5, x @ model.components_ + fit.offsets - numbers)
        return np.nansum(fit.weights * cells) + 0.5 * x @ x

    np.testing.assert_allclose(vectors[20], scipy.optimize.minimize(objective, [0, 0]).x, atol=1e-5)
    assert not model.transform(np.full((1, 12), np.nan)).any()
    filled = model.impute(A)
    assert isinstance(filled, np.ndarray) and np.std((filled - S)[np.isnan(A)]) < 0.3


def test_an_unseen_label_counts_as_missing_and_is_kept(model):
    new, blank = HOLED[:5].copy(), HOLED[:5].copy()
    new["text"], blank["text"] = "never seen", np.nan
    with pytest.warns(UserWarning, match="'text' has labels that fit did not see"):
        vectors, filled = model.transform(new), model.impute(new)
    np.testing.assert_array_equal(vectors, model.transform(blank))
    assert (filled["text"] == "never seen").all()
    assert set(model.impute(blank)["text"]) <= set(TABLE["text"])


def test_new_rows_may_lack_whole_columns_or_categories(model):
    new = pd.DataFrame({name: [np.nan] for name in TABLE}).assign(single=2.0)
    new["size"] = pd.Categorical([None], ["other"])
    assert not model.impute(new).isna().any(axis=None)


@pytest.mark.parametrize("dtype", ["float16", "Float32", "UInt8", pd.SparseDtype(float), object])
def test_a_column_keeps_its_dtype_and_its_sign(dtype):
    frame = pd.DataFrame({"a": S[:, 0], "b": np.rint(10 * S[:, 0]).clip(0)})
    frame["b"] = frame["b"].mask(frame["a"] < -1).astype(dtype)
    filled = sp.GLRM(1, alpha=0.05).fit(frame).impute(frame)
    assert filled["b"].dtype == frame["b"].dtype and filled["b"].to_numpy(float).min() == 0


def test_a_column_with_no_cell_is_announced():
    with pytest.warns(UserWarning, match="'none' has no observed cell"):
        model = sp.GLRM(2, alpha=0.1).fit(HOLED.assign(none=np.nan))
    assert (model.impute(HOLED.assign(none=np.nan))["none"].abs() < 1e-6).all()


def test_a_chosen_loss_gets_the_raw_counts():
    frame = pd.DataFrame(holed(np.random.default_rng(0).poisson(np.exp(1.5 + S / 3)), 0.2))
    frame = frame.astype("UInt16")
    model = sp.GLRM(2, loss=losses.Poisson(), random_state=0).fit(frame)
    filled, holes = model.impute(frame), frame.isna().to_numpy()
    assert (filled.dtypes == "UInt16").all()
    guesses = filled.to_numpy(float), frame.fillna(frame.median()).to_numpy(float)
    ours, medians = (abs(guess - np.exp(1.5 + S / 3))[holes].mean() for guess in guesses)
    assert ours < 0.6 * medians
    with pytest.raises(ValueError, match=r"X has -1.0 in row 0, column 0"):
        sp.GLRM(loss={0: losses.Poisson()}).fit(frame.astype(float).fillna(0) * 0 - 1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"float": [1.5] * 199 + ["n.d."]}, {}, "'float' holds numbers, and 'n.d.' in row 'r49'"),
        ({"float": [*map(str, range(199)), "?"]}, {}, r"numbers as text, and '\?' in row 'r49'"),
        ({"float": [1.5] * 199 + [np.inf]}, {}, "inf in row 'r49', column 'float'"),
        ({"float": 1j}, {}, "complex"),
        ({"float": [[1]] * 200}, {}, "lists"),
        ({}, {"loss": {"txt": losses.Huber()}}, "names 'txt'"),
        ({}, {"loss": {"text": losses.Logistic()}}, r"losses.Categorical\(3\)"),
        ({}, {"loss": "huber"}, "loss must be"),
        ({}, {"alpha": "best"}, "alpha"),
    ],
)
def test_bad_input_is_explained_and_the_earlier_fit_stays(model, change, options, message):
    copy = pickle.loads(pickle.dumps(model)).set_params(**options)
    with pytest.raises((TypeError, ValueError), match=message):
        copy.fit(HOLED.assign(**change))
    np.testing.assert_array_equal(copy.transform(HOLED), model.transform(HOLED))


def test_names_and_changed_types_are_refused(model):
    with pytest.raises(ValueError, match="make it the index"):
        sp.GLRM().fit(pd.DataFrame({"id": [f"n{i}" for i in range(1001)]}))
    with pytest.raises(TypeError, match="'float' was float64 in fit"):
        model.transform(HOLED.assign(float="tall"))
    with pytest.raises(ValueError, match="feature names should match"):
        model.transform(HOLED.iloc[:, ::-1])


def test_a_column_of_ids_is_left_out_and_kept(model):
    named = HOLED.copy()
    named.insert(2, "id", [None, *(f"n{i}" for i in range(199))])
    with pytest.warns(UserWarning, match="'id' looks like ids"):
        other = sp.GLRM(3, random_state=0).fit(named)
    filled = other.impute(named)
    pd.testing.assert_series_equal(filled.pop("id"), named["id"])
    pd.testing.assert_frame_equal(filled, model.impute(HOLED))


def test_penguins_in_a_pipeline():
    penguins = pd.read_csv(ROOT / "data" / "penguins.csv")
    species = penguins.pop("species")
    pipeline = make_pipeline(sp.GLRM(4, alpha=0.1, random_state=0), LogisticRegression())
    pipeline.set_output(transform="pandas").fit(penguins[::2], species[::2])
    assert pipeline.score(penguins[1::2], species[1::2]) > 0.9


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    check_estimator(sp.GLRM(2, alpha=0.1))
    check_estimator(sp.GLRM(2, max_iter=20), legacy=False)
