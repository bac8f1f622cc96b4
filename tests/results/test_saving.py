"""result.save, load, and the tables that a result writes."""

import datetime
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reference import ROOT, planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import losses, prox

A = planted(6, 4, 2)
EVERY = np.ix_(range(6), range(4))
MIXED = pd.DataFrame(
    {
        "n": A[:, 0],
        "ok": [1, -1, 1, -1, np.nan, 1],
        "size": [1, 2, 5, 1, 2, 5],
        "kind": [0, 1, 2] * 2,
    },
    list("abcdef"),
)


def mixed():
    each = [losses.Huber(2), losses.Logistic(), losses.Ordinal([1, 2, 5]), losses.Categorical(3)]
    ridge = prox.Ridge(0.1)
    return sp.Factorization(MIXED, 2, loss=each, reg_x=ridge, reg_y=ridge, offsets=True)


def again(result, folder):
    result.save(folder / "fit")
    return sp.load(folder / "fit")


@pytest.mark.parametrize(
    "make", [mixed, lambda: with_l1(A.astype("f"), 2, 0.1)], ids=["mixed", "float32"]
)
def test_a_result_comes_back_whole(make, tmp_path):
    result = run(make(), 5, noise=sp.noise.Gaussian(0.1), seed=2**70)
    loaded = pickle.loads(pickle.dumps(again(again(result, tmp_path), tmp_path)))
    for name in "status objective stationarity epoch seconds threads seed settings".split():  # noqa: SIM905
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.settings["noise"] == {"name": "Gaussian", "sigma": 0.1, "alpha": 0.75}
    pd.testing.assert_frame_equal(loaded.history, result.history, check_exact=True)
    pd.testing.assert_series_equal(loaded.delays, result.delays)
    for mine, theirs in zip(loaded.frames(), result.frames(), strict=True):
        pd.testing.assert_frame_equal(mine, theirs, check_exact=True)
    assert_array_equal(loaded.predict(*EVERY), result.predict(*EVERY), strict=True)
    assert_array_equal(run(make(), 1, init=loaded).X, run(make(), 1, init=result).X)
    assert_array_equal(np.load(tmp_path / "fit", allow_pickle=False)["X"], result.X, strict=True)
    assert [file.name for file in tmp_path.iterdir()] == ["fit"]


DAYS = pd.date_range("2024-03-29", periods=6)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["=1+1", "<b>", "$x", "nul\0", "ü\n", None], name="k"),
        pd.Index([1, "1", 2.5, None, (1, "a"), datetime.date(2024, 1, 1)], tupleize_cols=False),
        pd.Index([2**63 + i for i in range(6)], "uint64"),
        pd.Index([0.1, np.nan, np.inf, -1, 1e300, 5]),
        pd.Index([1, None, 3, 4, 5, 6], "Int64"),
        DAYS,
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.MultiIndex.from_product([["a", "b"], DAYS[:3]], names=["k", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_keep_their_types(index, tmp_path):
    loaded = again(run(sp.Factorization(pd.DataFrame(A, index), 2), 1), tmp_path)
    assert loaded.labels[0].equals(index)
    assert (loaded.labels[0].dtype, loaded.labels[0].names) == (index.dtype, index.names)


def test_a_composite_and_a_users_loss_are_saved_without_their_code(tmp_path):
    result = run(sp.problems.lasso(), 2)
    assert_array_equal(again(result, tmp_path).x, result.x)
    loss = losses.Custom(lambda u, a: (u - a) ** 2, lambda u, a: 2 * (u - a), decode=lambda u: -u)
    result = run(sp.Factorization(A, 2, loss=loss), 2)
    loaded = again(again(result, tmp_path), tmp_path)
    assert_array_equal(loss.decode(loaded.predict(*EVERY, raw=True)), result.predict(*EVERY))
    with pytest.raises(ValueError, match="raw=True"):
        loaded.predict(0, 0)


def test_a_version_1_file_opens_and_resumes(tmp_path):
    path = tmp_path / "old.npz"
    path.write_bytes((ROOT / "tests" / "compatibility" / "version1.npz").read_bytes())
    loaded = sp.load(path)
    assert (loaded.status, loaded.epoch, loaded.seed) == ("max_epochs", 30, 7)
    assert [labels.tolist() for labels in loaded.labels] == [list("abcdef"), list(MIXED)]
    assert loaded.history["epoch"].tolist() == list(range(31))
    assert loaded.settings["reg_x"] == "Ridge(mu=0.1)"
    assert loaded.objective == pytest.approx(mixed().objective(loaded.X, loaded.Y, loaded.offsets))
    assert loaded.predict(1, [1, 2, 3]).tolist() == [-1, 2, 1]
    resumed = sp.solve(mixed(), max_epochs=40, tol=0, checkpoint=path)
    assert resumed.history[:31].equals(loaded.history)
    assert resumed.epoch == 40 and resumed.objective < loaded.objective


def rewritten(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["about.json"] = json.dumps(json.loads(members["about.json"]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda path: rewritten(path, version=2), "version 2, which is newer"),
        (lambda path: rewritten(path, losses=[{"name": "_checks"}]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: np.savez(path, X=A), "not a saved result"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_and_left_alone(change, message, tmp_path):
    run(mixed(), 1, checkpoint=(path := tmp_path / "fit.npz"))
    change(path)
    before = path.read_bytes()
    for use in sp.load, lambda path: run(mixed(), 2, checkpoint=path):
        with pytest.raises(ValueError, match=message):
            use(path)
    assert path.read_bytes() == before


def test_no_damaged_byte_goes_unnoticed(tmp_path):
    run(mixed(), 1).save(tmp_path / "fit")
    good, refused = (tmp_path / "fit").read_bytes(), 0
    for place in range(0, len(good), 13):
        (tmp_path / "bad").write_bytes(good[:place] + bytes([good[place] ^ 4]) + good[place + 1 :])
        try:
            assert pickle.dumps(sp.load(tmp_path / "bad")) == pickle.dumps(
                sp.load(tmp_path / "fit")
            )
        except ValueError:
            refused += 1
    assert refused > len(good) / 26


def test_the_tables_give_the_predictions():
    result = run(mixed(), 3)
    rows, columns = result.frames()
    assert columns.index.tolist() == ["n", "ok", "size", "kind=0", "kind=1", "kind=2"]
    product = rows.iloc[:, :2] @ columns.iloc[:, :2].T + columns["offset"]
    expected = result.predict(*np.ix_(range(6), range(6)), raw=True)
    np.testing.assert_allclose(product.add(rows["offset"], axis=0), expected)


def test_exported_labels_stay_text(tmp_path):
    names = ["=1+1", " @x", "-2+3", "-2", "a\r=1", 'x,"y"']
    problem = sp.Factorization(A, 2, labels=(pd.Index(names, name="+k"), None))
    (result := run(problem, 1)).to_csv(tmp_path / "new")
    table = pd.read_csv(tmp_path / "new" / "rows.csv", index_col=0)
    assert [table.index.name, *table.index] == ["'+k", "'=1+1", "' @x", "'-2+3", *names[3:]]
    assert_array_equal(sp.read_matrix(tmp_path / "new" / "columns.csv"), result.Y.T)
    with pytest.raises(ValueError, match=r"labels has \(6, 6\) names"):
        sp.Factorization(A, 2, labels=(names, names))
