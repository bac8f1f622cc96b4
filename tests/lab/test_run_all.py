"""Every notebook at a small size, in a copy of the repository."""

import re

import nbformat
import pandas as pd
import pytest
from harness import runner
from harness.jobs import Job
from reference import ROOT, python

from sapalm_lib import lab


def committed(folder):
    files = [f for name in ("notebooks", "data", "figures") for f in (folder / name).rglob("*")]
    return {file: file.read_bytes() for file in files if file.is_file() and file.suffix != ".pyc"}


def test_a_job_that_exits_early_fails_and_is_not_stamped(tmp_path):
    cells = [nbformat.v4.new_code_cell(code) for code in ("output = '.'", "raise SystemExit", "1")]
    cells[0].metadata["tags"] = ["parameters"]
    (tmp_path / "notebooks").mkdir()
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "notebooks" / "01_mine.ipynb")
    job = Job("mine", {"output": "."}, root=tmp_path)
    with pytest.raises(SystemExit, match=r"FAILED.*`raise SystemExit`"):
        runner.execute(job)
    assert not job.stamp.exists()


@pytest.mark.timeout(1200)
def test_quick_makes_everything_touches_nothing_committed_and_resumes(clone):
    before, many = committed(clone), lab.cores() + 1
    command = ["run_all.py", "--quick", "--threads", "1", str(many)]
    done = python(clone, *command)
    assert done.returncode == 0, done.stderr
    assert committed(clone) == before
    jobs = re.findall(r"^\[\d+/\d+\] (\w+) \(about \d+ (?:s|min) left\)$", done.stdout, re.M)
    assert {"algorithm", "peers"} < set(jobs)
    before_the_rest = done.stdout[: done.stdout.index("] algorithm")]
    for name in "figure1.png", "table1.md", "table2.md":
        assert f"runs/quick/figures/{name}" in before_the_rest
    made = clone / "runs" / "quick" / "figures"
    assert {f.name for f in made.iterdir()} == {f.name for f in (ROOT / "figures").iterdir()}

    for table in "table1", "table2":
        cells = pd.read_csv(made / f"{table}.csv").set_index(["d", "threads"])
        assert set(cells.query("d == 10 and threads == 1 and median > 0")["method"]) == {
            "paper",
            "literal",
            "tuned",
        }
        cells = cells[cells["method"] != "paper"]
        assert cells.xs(many, level="threads")["median"].isna().all()
        assert "too few cores" in (made / f"{table}.tex").read_text()
    results = sorted((made.parent / "data" / "results").glob("sparse_pca*"))
    assert {"machine", "cores", "numba", "seed", "repeat"} <= set(pd.read_csv(results[0]))

    def rerun(*only):
        printed = python(clone, *command, "--resume", "--only", *only).stdout
        return re.findall(r"^\[\d+/\d+\] (\w+) .*\n(?!    skipped)", printed, re.M)

    assert rerun("paper", "theory", "applications", "benchmarks") == []
    results[-1].unlink()
    assert rerun("sparse_pca") == ["sparse_pca_d20"]


@pytest.mark.timeout(600)
def test_the_paper_at_my_size_goes_to_my_folder(clone):
    before = committed(clone)
    mine = ["-p", "n", "120", "-p", "lam", "0.5", "-p", "d", "3", "-p", "repeats", "1"]
    only = ["--only", "sparse_pca", "firm_pca", "literal", "figure1", "tables"]
    done = python(clone, "run_all.py", *only, *mine, "--threads", "1", "--output", "mine")
    assert done.returncode == 0, done.stderr
    assert committed(clone) == before
    assert re.search(r"lam.*sparse_pca.*figure1", done.stdout)
    assert (clone / "mine" / "figures" / "figure1.png").exists()
    assert re.search(r"n = 2000.*n = 120", (clone / "mine" / "figures" / "table1.md").read_text())
    (firm,) = map(pd.read_csv, (clone / "mine" / "data" / "results").glob("firm_pca*"))
    assert firm[["n", "d", "lam", "batch"]].drop_duplicates().to_numpy().tolist() == [
        [120, 3, 0.5, 16]
    ]
