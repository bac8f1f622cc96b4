"""The notebook for a user's file. Its cells run in this process, except in one test."""

import subprocess
import sys

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from reference import ROOT

import sapalm_lib as sp
from sapalm_lib import lab
from sapalm_lib.lab import datasets

NOTEBOOK = ROOT / "notebooks" / "21_your_data.ipynb"
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    5 + RNG.random((40, 2)) @ (RNG.random((2, 6)) * 9) + RNG.normal(0, 0.01, (40, 6)),
    [f"=row{i}" for i in range(40)],
    ["$\\bad{$", "<b>", "c", "d", "e", "f"],
)
HOLED = FRAME.mask(RNG.random(FRAME.shape) < 0.1)


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lab, "save_figure", lambda figure, *_, within: plt.close(figure))

    def fit(**parameters):
        first, *cells = (
            c.source for c in nbformat.read(NOTEBOOK, 4).cells if c.cell_type == "code"
        )
        exec(first, namespace := {"In": []})
        namespace |= {"output": str(tmp_path), "rank": 2, "threads": 1} | parameters
        exec("\n".join(cells), namespace)
        return namespace["folder"]

    return fit


def predictions(folder):
    """From the CSV files alone."""
    rows, columns = (
        pd.read_csv(folder / f"{side}.csv", index_col=0) for side in ("rows", "columns")
    )
    product = rows.filter(like="component") @ columns.filter(like="component").T
    return (product + columns.get("offset", 0)).add(rows.get("offset", 0), axis=0)


def test_papermill_goes_from_a_file_to_factors_a_result_and_plots(tmp_path):
    FRAME.to_csv(tmp_path / "my data.csv", sep=";", decimal=",", encoding="utf-16")
    command = [
        sys.executable,
        "-m",
        "papermill",
        NOTEBOOK,
        "out.ipynb",
        "-p",
        "data",
        "my data.csv",
    ]
    command += ["-p", "model", "nmf", "-p", "rank", "3", "-p", "output", tmp_path]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    folder, shown = tmp_path / "my-data_nmf_rank3", (tmp_path / "out.ipynb").read_text()
    assert "Shape: 40 rows x 6 columns" in shown and "<th>&lt;b&gt;</th>" in shown
    assert {file.stem for file in folder.glob("*.png")} == {
        "convergence",
        "components",
        "residuals",
    }
    assert sp.load(folder / "result.npz").labels[0].equals(FRAME.index)
    assert predictions(folder).index[0] == "'=row0"
    np.testing.assert_allclose(predictions(folder), FRAME, atol=0.1)


@pytest.mark.parametrize("frame", [FRAME, HOLED], ids=["whole", "holed"])
@pytest.mark.parametrize("model", ["Sparse PCA", "firm_pca", "nmf", "kl_nmf", "completion"])
def test_each_model_predicts_the_matrix(model, frame, fit, capsys):
    frame.assign(kind=["x", "y"] * 20).to_csv("my.csv")
    penalty = 0.01 if "pca" in model.lower() else None
    folder = fit(data="my.csv", model=model, penalty=penalty, rank=2 + ("nmf" in model))
    assert np.median(abs(predictions(folder).to_numpy() - FRAME.to_numpy())) < 0.05
    printed = capsys.readouterr().out
    assert f"Missing cells: {frame.isna().sum().sum()} " in printed and "['kind']" in printed


def test_glrm_fills_the_holes(fit):
    HOLED.assign(kind=np.array([*"xyz"])[FRAME["c"].rank().astype(int) // 14]).to_csv("my.csv")
    folder = fit(data="my.csv")
    filled = pd.read_csv(folder / "imputed.csv", index_col=0).iloc[:, :6].to_numpy()
    assert abs(filled - FRAME).to_numpy()[HOLED.isna()].mean() < 0.5 * FRAME.std().mean()
    assert sp.load(folder / "result.npz").frames()[1].index[-1] == "kind=z"


def test_ratings_sparse_files_and_images(fit):
    HOLED.stack().dropna().rename("rating").to_csv("ratings.csv")
    found = predictions(fit(data="ratings.csv", model="completion")).rename(lambda s: s[1:])
    assert abs(found - FRAME).median().max() < 0.05
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(FRAME.to_numpy()))
    found = predictions(fit(data="A.mtx", model="sparse_pca", transpose=True, drop="0", rank=1))
    assert found.shape == (5, 40) and np.allclose(found.mean(), FRAME.iloc[:, 1:].T.mean())
    np.save("images.npy", FRAME.to_numpy().reshape(40, 2, 3))
    assert predictions(fit(data="images.npy", model="nmf", rank=1)).shape == (40, 6)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"model": "pca"}, "must be one of sparse_pca"),
        ({"model": "nmf"}, "not negative"),
        ({"drop": "c,z"}, "drop names 'z'"),
        ({"image": "3x3"}, "a row has 6 cells"),
    ],
)
def test_a_bad_parameter_is_refused_before_the_fit(parameters, message, fit):
    (-FRAME).to_csv("my.csv")
    with pytest.raises(ValueError, match=message):
        fit(data="my.csv", **parameters)


def test_a_row_or_a_column_with_nearly_all_the_energy_is_named(fit, capsys):
    HOLED.assign(kind="x").to_csv("my.csv")
    fit(data="my.csv", model="nmf")
    assert "Warning" not in capsys.readouterr().out
    frame = HOLED.assign(mass=np.arange(1000, 1040))
    frame.to_csv("my.csv")
    fit(data="my.csv", model="nmf")
    share = (frame["mass"] ** 2).sum() / (frame**2).sum().sum()
    assert f"Warning: column 'mass' holds {share:.1%}" in capsys.readouterr().out
    fit(data="my.csv", model="nmf", drop="mass")
    assert "Warning" not in capsys.readouterr().out


@pytest.mark.parametrize("form", [np.array, pd.DataFrame, scipy.sparse.csr_array])
@pytest.mark.parametrize("scale", [1, -1e200, 1e-200])
def test_the_energy_is_weighed_in_any_form_and_at_any_scale(form, scale, capsys):
    def printed(cells):
        A = form(scale * cells)
        datasets.prepared(datasets.Dataset(A, (FRAME.index, FRAME.columns)), "nmf")
        np.testing.assert_array_equal(scipy.sparse.csr_array(A).toarray(), scale * cells)
        return capsys.readouterr().out

    cells = HOLED.to_numpy(copy=True)
    assert printed(cells) == printed(np.zeros((40, 6))) == ""
    cells[3] = 1800 - np.arange(6)
    assert printed(cells).startswith("Warning: row '=row3' holds 99.")
    cells[:, 2:4] = [2e6, 1e6]
    assert printed(cells).startswith("Warning: columns ['c', 'd'] hold 100.0%")


def test_a_run_replaces_only_one_with_the_same_settings(fit):
    FRAME.to_csv("plate.1.csv")
    FRAME[:30].to_csv("plate.2.csv")
    runs = [{}, {"data": "plate.2.csv"}, {"drop": "c"}, {"transpose": True}, {}]
    folders = [fit(**{"data": "plate.1.csv", "model": "nmf"} | changes) for changes in runs]
    assert [folder.name for folder in folders[:2]] == ["plate.1_nmf_rank2", "plate.2_nmf_rank2"]
    shapes = [predictions(folder).shape for folder in folders]
    assert shapes == [(40, 6), (30, 6), (40, 5), (6, 40), (40, 6)] and folders[0] == folders[4]


@pytest.mark.parametrize("cells", [HOLED.iloc[:, :3], FRAME.iloc[:, :3].round().astype(int)])
def test_a_labelled_matrix_of_three_columns_is_no_list_of_ratings(cells, tmp_path):
    cells.to_csv(tmp_path / "my.csv")
    assert datasets.read(tmp_path / "my.csv", "completion").A.equals(cells.astype(float))
