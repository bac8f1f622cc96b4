"""run_all.py and the notebooks, in a copy of the repository."""

import json
import os
import re
import shutil
import subprocess
import sysconfig
import types

import nbformat
import pandas as pd
import pytest
from harness import runner
from harness.jobs import Job
from reference import ROOT, planted, python

from sapalm_lib import lab
from sapalm_lib.lab import grids, running


def add_cell(path, source):
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(3, nbformat.v4.new_code_cell(source))
    nbformat.write(notebook, path)


@pytest.mark.parametrize(
    ("source", "cause"), [("1 / 0", "ZeroDivisionError"), ("__import__('os')._exit(1)", "died")]
)
def test_a_failure_names_the_notebook_and_the_cell(clone, source, cause):
    path = clone / "notebooks" / "01_quickstart.ipynb"
    add_cell(path, source)
    done = python(clone, "run_all.py", "--quick", "--resume", "--only", "quickstart")
    shutil.copy(ROOT / "notebooks" / path.name, path)
    assert done.returncode == 1
    assert f"notebooks/01_quickstart.ipynb, cell [4] `{source}`" in done.stderr
    assert cause in done.stderr


def test_a_default_run_redraws_the_committed_tables_and_shows_its_outputs(clone):
    path = clone / "notebooks" / "06_tables.ipynb"
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = []
    nbformat.write(notebook, path)
    (clone / "figures" / "table1.md").unlink()
    assert python(clone, "run_all.py", "--only", "06_tables.ipynb").returncode == 0
    assert (clone / "figures/table1.md").read_text() == (ROOT / "figures/table1.md").read_text()
    assert "wrote figures/table1.md" in path.read_text()
    assert "injected-parameters" not in path.read_text()


def test_an_edit_to_the_harness_is_a_reason_to_run_again(clone):
    job = Job("peers", {}, root=clone)
    path = clone / "notebooks" / "harness" / "peers.py"
    before = runner.fingerprint(job, [])
    path.write_text(path.read_text() + "# edited\n")
    edited = runner.fingerprint(job, [])
    shutil.copy(ROOT / "notebooks" / "harness" / path.name, path)
    assert edited != before == runner.fingerprint(job, [])


def test_a_job_that_had_fewer_cores_or_no_pins_runs_again(clone, monkeypatch):
    job = Job("saddle", {"output": "runs/stamped"}, root=clone)
    job.stamp.parent.mkdir(parents=True)
    stamp = {"wrote": [], "fingerprint": runner.fingerprint(job, []), "pinned": False}
    for cores, is_done in (lab.cores() - 1, False), (lab.cores(), True):
        job.stamp.write_text(json.dumps(stamp | {"cores": cores}))
        assert runner.is_done(job) == is_done
    monkeypatch.setenv("SAPALM_PIN", "1")
    assert not runner.is_done(job)


def test_the_command_line_explains_itself(clone):
    listed = python(clone, "run_all.py", "--list", "--full", "--only", "sparse_pca").stdout
    assert len(listed.splitlines()) == listed.count("'n': 2000") == 15
    unknown = python(clone, "run_all.py", "--only", "figure9")
    assert unknown.returncode == 2
    assert "quickstart" in unknown.stderr and "benchmarks" in unknown.stderr
    bare = python(clone, "-S", "run_all.py")
    assert bare.returncode == 1
    assert len(bare.stderr.splitlines()) == 1
    assert "make figures" in bare.stderr


def test_a_parameter_that_no_chosen_notebook_has_is_refused_at_once(clone):
    done = python(clone, "run_all.py", "--only", "paper", "-p", "lamb", "0.5")
    assert done.returncode == 2
    assert "'lam'" in done.stderr and not done.stdout
    done = python(clone, "run_all.py", "--only", "paper", "-p", "n", "many")
    assert done.returncode == 2
    assert "'n'" in done.stderr


def test_a_notebook_says_when_it_replaces_a_committed_figure(clone, tmp_path):
    notebook = nbformat.read(clone / "notebooks" / "06_tables.ipynb", 4)
    executed = running.execute(notebook, tmp_path / "out.ipynb", {"threads": [1, 2]}, clone)
    shutil.copytree(ROOT / "figures", clone / "figures", dirs_exist_ok=True)
    assert re.search(r"replaces figures/table1.md.*Set output", nbformat.writes(executed))


def test_the_groups_share_out_every_notebook_and_the_paper_comes_first(clone):
    def listed(*flags):
        lines = python(clone, "run_all.py", "--list", *flags).stdout.splitlines()
        return [tuple(line.split()[:3]) for line in lines]

    groups = [listed("--only", name) for name in ("paper", "theory", "applications", "benchmarks")]
    jobs = [job for group in groups for job in group]
    assert jobs == listed()
    assert {file for _, _, file in jobs} == {path.name for path in ROOT.glob("notebooks/*.ipynb")}
    assert {"figure1", "tables"} < {name for name, _, _ in groups[0]}

    slow = "literal_d100_threads1"
    assert slow not in {name for name, _, _ in jobs}
    assert listed("--only", slow)[0] in listed("--full")


def test_the_tables_mark_a_busy_machine_and_keep_a_slow_cell_from_another(clone, tmp_path):
    results = shutil.copytree(ROOT / "data" / "results", tmp_path / "data" / "results")

    def edit(pattern, **columns):
        for path in results.glob(pattern):
            pd.read_csv(path).assign(**columns).to_csv(path, index=False)

    edit("*_threads=*", machine="new", cores=2, date="2031-01-01", busy=False)
    edit("literal_d=100_*", machine="old", date="2020-01-01")
    edit("sparse_pca_d=20_*_threads=2.csv", busy=True)
    next(results.glob("literal_d=100_*_threads=1.csv")).unlink()
    notebook = nbformat.read(clone / "notebooks" / "06_tables.ipynb", 4)
    executed = running.execute(notebook, tmp_path / "out.ipynb", {"output": str(tmp_path)}, clone)

    assert "lack the literal method at d=100 with threads=1" in nbformat.writes(executed)
    for name in "table1.md", "table2.md":
        table = (tmp_path / "figures" / name).read_text()
        assert re.findall(r"\| +(\d+) \| +(\d+) \|.*\d\), busy machine", table) == [("20", "2")]
        assert re.findall(r"\| +(\d+) \| +(\d+) \|.*\d, other machine", table) == [("100", "2")]


def test_papermill_parses_lists_and_refuses_a_misspelled_name(clone, tmp_path):
    command = ["-m", "papermill", "notebooks/02_sparse_pca.ipynb", tmp_path / "out.ipynb"]
    command += ["-p", "n", "80", "-p", "output", tmp_path]
    done = python(clone, *command, "-p", "threads", "1, 3")
    assert done.returncode == 0, done.stderr
    runs = pd.concat(map(pd.read_csv, tmp_path.glob("data/results/*.csv")))
    assert set(runs["threads"]) == {1, 3}
    done = python(clone, *command, "-p", "thraeds", "2")
    assert done.returncode != 0
    assert "Did you mean 'threads'?" in done.stderr


def test_the_commands_in_the_docs_run(clone):
    """Those of make, which would start these tests again, are only looked up."""
    pages = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])

    def samples(text, language):
        return re.findall(f"```{language}\n(.*?)```", text, re.S)

    script = samples((ROOT / "docs" / "cluster.md").read_text(), "python")[0]
    (clone / "fit.py").write_text(script.replace(" ranks=2,", ""))
    pd.DataFrame(abs(planted(30, 12, 10))).add_prefix("c").to_csv(clone / "my.csv")
    (clone / "grid.yaml").write_text(samples(pages, "yaml")[0])
    assert len(grids.read(clone / "grid.yaml").points) == 6
    path = {"PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])}
    lines = re.findall("^(?:make|papermill|mpiexec) .*", "".join(samples(pages, "sh")), re.M)
    assert len(lines) >= 7
    for line in lines:
        line = line.replace("make ", f"make --dry-run -C '{ROOT}' ", line.startswith("make"))
        options = {"cwd": clone, "env": os.environ | path, "capture_output": True, "text": True}
        done = subprocess.run(line, shell=True, **options)
        assert done.returncode == 0, (line, done.stderr)


def inject(default, value):
    cells = ["", f"# Defaults\nx = {default!r}", f"# Parameters\nx = {value!r}\n", "check"]
    namespace = {"In": cells, "x": value}
    lab.check_parameters(namespace)
    return namespace["x"]


@pytest.mark.parametrize("text", ["1 2", "[1,2]", "(1, 2,)", "'1', '2'", [1, "2"]])
def test_a_list_is_read_however_it_is_typed(text):
    assert json.dumps(inject([4], text)) == "[1, 2]"


def test_values_take_the_type_of_their_default():
    given = [([4], 2), (1.0, 2), (1, 2e3), (True, "false"), ("a", 7), (None, 2)]
    assert json.dumps([inject(*pair) for pair in given]) == '[[2], 2.0, 2000, false, "7", 2]'


@pytest.mark.parametrize(
    ("default", "given", "expected"),
    [
        ((1, 2.0), "3,4", (3, 4.0)),
        ((1, 2), [5, 6, 7], (5, 6, 7)),
        ({"a": 1}, "{'b': 2}", {"b": 2}),
        ({"a": 1}, "{b: 2}", {"b": 2}),
        ([[1, 2]], "[[3, 4], [5, 6]]", [[3, 4], [5, 6]]),
    ],
)
def test_tuples_and_dicts_are_parameters_too(default, given, expected):
    assert repr(inject(default, given)) == repr(expected)


def test_a_default_may_be_computed_and_a_script_has_no_history():
    cells = ["", "# Defaults\nn = 10**3\nx = n / 4", "# Parameters\nn = 2e3\nx = 1\n", "check"]
    lab.check_parameters(namespace := {"In": cells, "n": 2e3, "x": 1})
    assert repr((namespace["n"], namespace["x"])) == "(2000, 1.0)"
    lab.check_parameters(script := {"n": 5})
    assert script == {"n": 5}


def test_what_save_runs_wrote_is_loaded(tmp_path):
    lab.save_runs(pd.DataFrame({"error": [0.5, 0.25]}), tmp_path, "mine", rank=3)
    assert lab.load_runs(tmp_path, "mine", [{"rank": 3}])["error"].tolist() == [0.5, 0.25]


@pytest.mark.parametrize("pair", [([1], "1,x"), ([1], ""), (1, 2.5), (1, None), (True, "yes")])
def test_a_value_of_the_wrong_kind_is_refused(pair):
    with pytest.raises(ValueError, match="Parameter 'x'"):
        inject(*pair)


def test_times_from_another_machine_are_not_compared(tmp_path):
    for threads, machine, date in (1, "old", "2020"), (2, "new", "2021"), (4, "new", "2021"):
        runs = lab.save_runs(pd.DataFrame({"seconds": [1]}), tmp_path, "a", threads=threads)
        file = next(tmp_path.rglob(f"*={threads}.csv"))
        runs.assign(machine=machine, date=date, cores=2).to_csv(file, index=False)
    runs = lab.load_runs(tmp_path, "a", [{"threads": p} for p in (1, 2, 4)])
    assert runs["untimed"].tolist() == ["other machine", "", "too few cores"]
    with pytest.raises(FileNotFoundError, match="Run the a notebook"):
        lab.load_runs(tmp_path, "a", [{"threads": 8}])


@pytest.mark.parametrize(("patience", "kept"), [(1e9, [1, 3]), (0, [1, 0])])
def test_trials_that_the_host_disturbed_are_replaced(patience, kept, monkeypatch):
    clock, trials = {"user": 0, "steal": 0}, iter(enumerate([0.5, 0, 0.3, 0.01, 0]))
    monkeypatch.setattr("psutil.cpu_times", lambda: types.SimpleNamespace(**clock))

    def trial():
        number, stolen = next(trials)
        clock.update(user=clock["user"] + 1, steal=clock["steal"] + stolen)
        return number

    assert [number for _, number in lab.least_disturbed(trial, 2, patience)] == kept
