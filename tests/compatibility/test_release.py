"""Programs written against a release still run, and what they stored still opens."""

import functools
import json
import pickle
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import record
import samples
from reference import ROOT, python

import sapalm_lib as sp

pytestmark = pytest.mark.filterwarnings("ignore:.*(components died|scale of . is free)")

RELEASE = Path(__file__).parent / "4aeb941"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
STORED = zipfile.ZipFile(RELEASE / "stored.zip")
EXPECTED = json.loads(STORED.read("expected.json"))
WITH_CODE = ["Separable", "Coupled", "Custom", "custom result", "problem lasso", "lasso simulation"]
BACKTRACKING = "counts"  # the release padded its guesses of the curvature, and took other steps


def assert_close(actual, expected):
    """Another processor rounds in another order."""
    np.testing.assert_allclose(actual, expected, rtol=2e-4, atol=2e-4)


def assert_behaves(thing, expected):
    for now, then in zip(record.plain(samples.behaviour(thing)), expected, strict=True):
        if np.asarray(then).dtype.kind == "U":
            assert now == then
        else:
            assert_close(now, then)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_public_name_takes_the_arguments_that_it_took(name):
    thing = functools.reduce(getattr, name.split("."), sp)
    released = INTERFACE["signatures"][name]
    if released is None:
        return
    now = record.parameters(thing)
    for parameter in now:  # a class as a default may have moved within its public module
        parameter[2] = re.sub(r"(<class 'sapalm_lib\.\w+)\.\w+(?=\.)", r"\1", parameter[2])
    positional = [p for p in released if p[1] != "KEYWORD_ONLY" and p[1] != "VAR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(p in now for p in released)
    assert not [p for p in now if p not in released and "_empty" in p[2] and "VAR" not in p[1]]


def test_run_all_has_its_flags_and_its_jobs():
    assert set(INTERFACE["flags"]) <= set(re.findall(r"--\w+", record.run_all("--help")))
    assert set(INTERFACE["jobs"]) <= set(record.run_all("--list", "--full").split())


@pytest.mark.parametrize("name", INTERFACE["notebooks"])
def test_a_notebook_keeps_its_parameters_and_a_copy_of_it_finds_its_names(name):
    released, namespace = INTERFACE["notebooks"][name], {}
    now = record.notebook(ROOT / "notebooks" / name)
    assert released["parameters"].items() <= now["parameters"].items()
    exec("\n".join(released["imports"] + released["uses"]), namespace)


def test_a_users_copy_of_a_notebook_runs(clone):
    STORED.extract("your_data.ipynb", clone)
    options = ["-p", "model", "sparse_pca", "-p", "rank", "2", "-p", "output", "mine"]
    done = python(clone, "-m", "papermill", "your_data.ipynb", "out.ipynb", *options)
    assert done.returncode == 0, done.stderr
    assert sp.load(clone / "mine" / "penguins_sparse_pca_rank2" / "result.npz").Y.shape == (2, 5)


@pytest.mark.parametrize("name", EXPECTED["pickles"])
def test_a_pickle_opens_whole_and_can_be_pickled_again(name):
    if name in WITH_CODE and list(sys.version_info[:2]) != EXPECTED["python"]:
        pytest.skip("it holds the bytecode of another Python")
    if b"StringDtype" in STORED.read(f"pickles/{name}") and pd.__version__.startswith("2."):
        pytest.skip("it holds text that only pandas 3 can unpickle")
    thing = pickle.loads(STORED.read(f"pickles/{name}"))
    expected = EXPECTED["pickles"][name]
    if BACKTRACKING in name:
        expected = record.plain(samples.behaviour(samples.PROBLEMS[BACKTRACKING]()))
    assert_behaves(thing, expected)
    assert_behaves(pickle.loads(pickle.dumps(thing)), expected)


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_a_saved_result_opens_whole(name, tmp_path):
    assert_behaves(sp.load(STORED.extract(f"results/{name}", tmp_path)), EXPECTED["results"][name])


@pytest.mark.parametrize("name", EXPECTED["iterates"])
def test_a_seeded_fit_has_the_same_iterates_also_from_a_checkpoint(name, tmp_path):
    checkpoint, epochs = STORED.extract(f"checkpoints/{name}", tmp_path), []
    resumed = samples.fit(
        *name.split(), 10, checkpoint=checkpoint, callback=lambda it: epochs.append(it.epoch)
    )
    assert epochs == [5, 6, 7, 8, 9, 10]
    released = np.array(EXPECTED["iterates"][name])
    for result in resumed, samples.fit(*name.split(), 10):
        if BACKTRACKING in name:
            start = np.hsplit(released, [len(samples.COUNTS)])
            then = sp.solve(samples.PROBLEMS[BACKTRACKING](), init=start, max_epochs=0, tol=0)
            assert result.objective < then.objective + 0.01 * abs(then.objective)
        else:
            assert_close(samples.iterate(result), released)


def test_result_files_and_sweep_files_are_read(tmp_path):
    from sapalm_lib._lab import grids

    from sapalm_lib import _lab as lab

    STORED.extractall(tmp_path)
    settings = {"d": 10, "epochs": 16, "lam": 1.0, "n": 2000, "schedule": "sweep", "seed": 0}
    runs = lab.load_runs(tmp_path, "literal", [settings | {"threads": 1}])
    assert set(runs["epoch"]) == {16} and (runs["seconds"] > runs["tuned_seconds"]).all()
    grid = grids.read(tmp_path / "sweep.yaml")
    assert (len(grid.points), grid.fixed, grid.collect) == (8, {"seeds": 3}, "best")
