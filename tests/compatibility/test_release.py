"""Programs written against a release still run, and what they stored still opens."""

import functools
import inspect
import json
import pickle
import pkgutil
import re
import sys
import zipfile
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import record
import samples
from reference import ROOT, python

import sapalm_lib as sp
import sapalm_lib.lab

pytestmark = pytest.mark.filterwarnings("ignore:.*(components died|scale of . is free)")

RELEASES = ["4aeb941", "e0db620"]
FOLDERS = {release: Path(__file__).parent / release for release in RELEASES}
INTERFACE = {r: json.loads((f / "interface.json").read_text()) for r, f in FOLDERS.items()}
STORED = {release: zipfile.ZipFile(folder / "stored.zip") for release, folder in FOLDERS.items()}
EXPECTED = {release: json.loads(zip.read("expected.json")) for release, zip in STORED.items()}
WITH_CODE = ["Separable", "Coupled", "Custom", "custom result", "problem lasso", "lasso simulation"]
RIDGED = ["sparse", "ratings", "few_holes", "implicit"]  # whose signs follow the rounding
TUNED_SINCE = ["kl accelerated", "kl_holed accelerated"]  # which must be as good, not the same


def each(records, part):
    """A case for each release, and each name in that part of its record."""
    cases = [(release, name) for release in RELEASES for name in records[release][part]]
    return pytest.mark.parametrize(("release", "name"), cases)


def took_other_steps(release, name):
    """The first release padded its guesses of the curvature, which the Poisson loss needs."""
    return release == "4aeb941" and "counts" in name


def assert_close(actual, expected):
    """Another processor rounds in another order."""
    np.testing.assert_allclose(actual, expected, rtol=2e-4, atol=2e-4)


def assert_behaves(thing, expected):
    for now, then in zip(record.plain(samples.behaviour(thing)), expected, strict=True):
        if np.asarray(then).dtype.kind == "U":
            assert now == then
        else:
            assert_close(now, then)


@each(INTERFACE, "signatures")
def test_a_public_name_takes_the_arguments_that_it_took(release, name):
    thing = functools.reduce(getattr, name.split("."), sp)
    released = INTERFACE[release]["signatures"][name]
    if released is None:
        return
    now = record.parameters(thing)
    for parameter in now + released:  # a class as a default may have moved within its public module
        parameter[2] = re.sub(r"(<class 'sapalm_lib\.\w+)\.\w+(?=\.)", r"\1", parameter[2])
    for p, now_p in zip(released, now, strict=False):  # an argument may become optional
        p[2] = now_p[2] if "_empty" in p[2] else p[2]
    positional = [p for p in released if p[1] != "KEYWORD_ONLY" and p[1] != "VAR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(p in now for p in released)
    assert not [p for p in now if p not in released and "_empty" in p[2] and "VAR" not in p[1]]


@pytest.mark.parametrize("release", RELEASES)
def test_run_all_has_its_flags_and_its_jobs(release):
    assert set(INTERFACE[release]["flags"]) <= set(re.findall(r"--\w+", record.run_all("--help")))
    assert set(INTERFACE[release]["jobs"]) <= set(record.run_all("--list", "--full").split())


@each(INTERFACE, "notebooks")
def test_a_notebook_keeps_its_parameters_and_a_copy_of_it_finds_its_names(release, name):
    released, namespace = INTERFACE[release]["notebooks"][name], {}
    now = record.notebook(ROOT / "notebooks" / name)
    if name.startswith(("03", "05")):  # None follows n, and is 256 at the default n
        assert now["parameters"]["batch"] == "None"
        now["parameters"]["batch"] = "256"
    assert released["parameters"].items() <= now["parameters"].items()
    exec("\n".join(released["imports"] + released["uses"]), namespace)


@pytest.mark.parametrize("release", RELEASES)
def test_a_users_copy_of_a_notebook_runs(release, clone):
    STORED[release].extract("your_data.ipynb", clone)
    options = ["-p", "model", "sparse_pca", "-p", "rank", "2", "-p", "output", release]
    done = python(clone, "-m", "papermill", "your_data.ipynb", "out.ipynb", *options)
    assert done.returncode == 0, done.stderr
    assert sp.load(clone / release / "penguins_sparse_pca_rank2" / "result.npz").Y.shape == (2, 5)


def test_a_copy_of_the_first_notebook_finds_the_functions_that_it_links_to():
    cells = nbformat.reads(STORED["e0db620"].read("algorithm.ipynb").decode(), 4).cells
    (links,) = (cell.source for cell in cells if "def link(" in cell.source)
    namespace = {"inspect": inspect, "pkgutil": pkgutil, "Markdown": str}
    exec(links, namespace)
    assert len(namespace["rows"]) == 9


@each(EXPECTED, "pickles")
def test_a_pickle_opens_whole_and_can_be_pickled_again(release, name):
    if name in WITH_CODE and list(sys.version_info[:2]) != EXPECTED[release]["python"]:
        pytest.skip("it holds the bytecode of another Python")
    if b"StringDtype" in STORED[release].read(f"pickles/{name}") and pd.__version__.startswith(
        "2."
    ):
        pytest.skip("it holds text that only pandas 3 can unpickle")
    thing = pickle.loads(STORED[release].read(f"pickles/{name}"))
    expected = EXPECTED[release]["pickles"][name]
    if took_other_steps(
        release, name
    ):  # the second release has the same problem, and today's steps
        expected = EXPECTED["e0db620"]["pickles"][name]
    assert_behaves(thing, expected)
    assert_behaves(pickle.loads(pickle.dumps(thing)), expected)


@each(EXPECTED, "results")
def test_a_saved_result_opens_whole(release, name, tmp_path):
    assert_behaves(
        sp.load(STORED[release].extract(f"results/{name}", tmp_path)),
        EXPECTED[release]["results"][name],
    )


@each(EXPECTED, "iterates")
def test_a_seeded_fit_has_the_same_iterates_also_from_a_checkpoint(release, name, tmp_path):
    checkpoint, epochs = STORED[release].extract(f"checkpoints/{name}", tmp_path), []
    resumed = samples.fit(
        *name.split(), 10, checkpoint=checkpoint, callback=lambda it: epochs.append(it.epoch)
    )
    has_threads = "adaptive" in name  # whose callback may skip an epoch
    assert epochs == [epoch for epoch in range(5, 11) if epoch in epochs or not has_threads] != []
    released = np.array(EXPECTED[release]["iterates"][name])
    for result in resumed, samples.fit(*name.split(), 10):
        if took_other_steps(release, name) or name in TUNED_SINCE:
            start = np.hsplit(released, [len(samples.COUNTS)])
            then = sp.solve(samples.PROBLEMS[name.split()[0]](), init=start, max_epochs=0, tol=0)
            assert result.objective < then.objective + 0.01 * abs(then.objective)
        elif name.split()[0] in RIDGED:
            iterate = samples.iterate(result)
            assert_close(iterate * np.sign((iterate * released).sum(1, keepdims=True)), released)
        else:
            assert_close(samples.iterate(result), released)


@pytest.mark.parametrize("release", RELEASES)
def test_result_files_and_sweep_files_are_read(release, tmp_path):
    from sapalm_lib import _lab as lab
    from sapalm_lib.lab import grids

    STORED[release].extractall(tmp_path)
    settings = {"d": 10, "epochs": 16, "lam": 1.0, "n": 2000, "schedule": "sweep", "seed": 0}
    runs = lab.load_runs(tmp_path, "literal", [settings | {"threads": 1}])
    assert set(runs["epoch"]) == {16} and (runs["seconds"] > runs["tuned_seconds"]).all()
    grid = grids.read(tmp_path / "sweep.yaml")
    assert (len(grid.points), grid.fixed, grid.collect) == (8, {"seeds": 3}, "best")
