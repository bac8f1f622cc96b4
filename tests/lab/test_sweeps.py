"""run_all.py --sweep, on a small notebook of a user's own."""

import csv
import shutil
import subprocess
import sys

import nbformat
import pandas as pd
import pytest
from reference import ROOT

from sapalm_lib import lab
from sapalm_lib.lab import grids, running, sweeps

HOSTILE = "=\"; raise SystemExit #{x}'\\\n$(false)"


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "a {clone}"
    folder.mkdir()
    write_notebook(folder, "open('ran', 'a').write(f'{k} ')\ny = 6 / k")
    return folder


def write_notebook(folder, code):
    cells = ["k = 1\nword: str = ''\ndata = ''", code]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    notebook.cells[0].metadata["tags"] = ["parameters"]
    nbformat.write(notebook, folder / "mine.ipynb")


def grid_of(folder, text):
    (folder / "grid.yaml").write_text("notebook: mine.ipynb\n" + text)
    return grids.read(folder / "grid.yaml")


def test_a_failed_point_is_recorded_and_the_rest_go_on(folder):
    shutil.copy(ROOT / "run_all.py", folder)
    grid_of(folder, 'grid: {k: [0, 2]}\ncollect: \'{"y": y, "k": k}\'')
    command = [sys.executable, "run_all.py", "--sweep", "grid.yaml"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr[:20]) == (1, "1 of 2 points failed")
    table = pd.read_csv(folder / "runs/sweeps/grid/table.csv").astype(object).fillna("")
    assert table[["k", "status", "y"]].to_numpy().tolist() == [[0, "failed", ""], [2, "done", 3]]
    assert "cell [3]" in table["failure"][0] and "ZeroDivisionError" in table["failure"][0]


def test_resume_skips_only_what_is_finished_and_unchanged(folder):
    def ran(text="grid: {k: 2}", resume=True, **changes):
        (folder / "ran").write_text("")
        grid = grid_of(folder, text + "\nparameters: {data: my.csv}")._replace(**changes)
        table = sweeps.run(grid, folder / "out", folder, resume)
        assert table["k"].tolist() == [point["k"] for point in grid.points]
        return (folder / "ran").read_text().split()

    (folder / "my.csv").write_text("1")
    assert ran("grid: {k: [2, 0]}") == ["2", "0"]
    assert ran("grid: {k: [3, 2, 0]}") == ["3", "0"]
    assert ran() == []
    assert ran(resume=False) == ["2"]
    (folder / "my.csv").write_text("2")
    assert ran() == ["2"]
    write_notebook(folder, "open('ran', 'a').write('edited')")
    assert ran() == ["edited"]


def test_text_stays_text_and_a_stuck_point_is_ended(folder):
    write_notebook(folder, "open('word', 'w').write(word)\nwhile k: pass")
    grid = grid_of(folder, "grid: {k: 0}\ntimeout: 3")
    grid = grid._replace(points=[{"k": k, "word": HOSTILE} for k in (1, 0)])
    table = sweeps.run(grid, folder / "out", folder, False)
    assert table["status"].tolist() == ["failed", "done"] and "timed out" in table["failure"][0]
    assert table["failure"][0].startswith("cell [3]")
    assert (folder / "word").read_text() == HOSTILE
    assert pd.read_csv(folder / "out" / "table.csv")["word"][0] == "'" + HOSTILE


def test_a_notebook_that_exits_early_is_a_failed_point(folder):
    write_notebook(folder, "import sys\neval(word)\nopen('went on', 'w').close()")
    grid = grid_of(folder, "grid: {word: ['sys.exit(0)', 'exit()']}")
    table = sweeps.run(grid, folder / "out", folder, True)
    assert table["status"].tolist() == ["failed", "failed"]
    assert table["failure"].str.match(r"cell \[3\].*exited before its end").all()
    assert not (folder / "went on").exists()
    assert not list(folder.rglob("done.json"))


def test_points_at_once_overlap_and_share_the_cores(folder):
    sweeps.run(grid_of(folder, "grid: {k: 1}"), folder / "before", folder, False)
    wait = "while not os.path.exists(f'here{3 - k}'): time.sleep(0.01)"
    write_notebook(folder, "import os, time\nopen(f'here{k}', 'w').close()\n" + wait)
    grid = grid_of(folder, "grid: {k: [1, 2]}\nat_once: 2\ntimeout: 60")
    grid = grid._replace(collect="{'cpus': str(os.sched_getaffinity(0)), 'got': k}")
    table = sweeps.run(grid, folder / "out", folder, False)
    assert table["got"].tolist() == [1, 2] and table["side_by_side"].all()
    assert table["cpus"].nunique() == min(2, lab.cores())


def test_values_are_read_as_they_are_meant(folder):
    grid = grid_of(
        folder, "grid:\n  k: [1e-3, 1_000, no, 007, 2024-01-01, true, null, [1, 2], 1_000]"
    )
    expected = [1e-3, 1000, "no", "007", "2024-01-01", True, None, [1, 2]]
    assert repr([point["k"] for point in grid.points]) == repr(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid: {wrod: [1]}", "Did you mean 'word'"),
        ("gird: {k: [1]}", "Did you mean 'grid'"),
        ("grid: {k: []}", "at least one value"),
        ("grid: {k: [1], k: [2]}", "given twice"),
        ("grid: {k: 1}\nat_once: 0", "at_once"),
        ("grid: [k]", "a name on each line"),
        ("grid: {k: [1}", "not valid YAML"),
        ("grid: {k: !!python/object/apply:os.getpid []}", "not valid YAML"),
        ("grid: {k: 1}\ncollect: 1 +", "collect is Python"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_runs(text, message, folder):
    with pytest.raises(ValueError, match=message):
        grid_of(folder, text)


@pytest.fixture
def in_process(folder, monkeypatch):
    """A notebook's cells run without a kernel, in the sweep's own folder."""

    def execute(notebook, executed, parameters, *_, **__):
        executed.parent.mkdir(parents=True, exist_ok=True)
        first, *cells = (cell.source for cell in notebook.cells)
        exec(first, namespace := {})
        exec("\n".join(cells), namespace | parameters)

    monkeypatch.chdir(folder)
    monkeypatch.setattr(running, "execute", execute)
    return lambda text, resume=False: sweeps.run(
        grid_of(folder, text), folder / "out", folder, resume
    )


def test_collected_text_keeps_its_spelling_and_is_never_a_formula(folder, in_process):
    words = ["007", "7", "1.10", "1E5", "a\rb", 'say "x",', "=1+1", "'=1", "-", "NA", "True"]
    write_notebook(folder, f"import pandas\nt = pandas.DataFrame({{'=w': {words}, 'n': 0.1 * k}})")
    for resume in False, True:
        table = in_process("grid: {k: 3}\ncollect: t", resume)
        assert table["=w"].tolist() == words and (table["n"] == 0.1 * 3).all()
    for path in (folder / "out").rglob("*.csv"):
        with path.open(newline="") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert "1.10" in cells and not any(cell.startswith("=") for cell in cells)


@pytest.mark.parametrize("data", ["[a.txt, b.txt]", "{x: [b.txt]}", "'a.txt,b.txt'", "'*.txt'"])
def test_resume_sees_a_file_however_it_is_named(data, folder, in_process):
    write_notebook(folder, "y = int(open('b.txt').read())")
    for content in 1, 2:
        (folder / "b.txt").write_text(str(content))
        table = in_process(f"grid: {{k: 1}}\nparameters: {{data: {data}}}\ncollect: y", True)
        assert table["value"].item() == content


def test_a_second_sweep_takes_nothing_from_the_first(folder, in_process):
    code = "import os\nif os.path.exists(f'stop{k}'): exec(open(f'stop{k}').read())"
    write_notebook(folder, code)
    text = "grid: {k: [1, 2, 3]}\ncollect: 10 * k"
    first = in_process(text)
    (folder / "stop2").write_text("raise KeyboardInterrupt")
    with pytest.raises(KeyboardInterrupt):
        in_process(text)
    assert pd.read_csv(folder / "out" / "table.csv")["value"].tolist() == [10, 20, 30]
    assert in_process(text, resume=True)["value"].equals(first["value"])
    again = "sweeps.run(grids.read(Path('grid.yaml')), Path('out'), Path(), False)"
    imports = "from pathlib import Path; from sapalm_lib.lab import grids, sweeps"
    (folder / "stop2").write_text(f"{imports}; {again}")
    with pytest.raises(BlockingIOError, match="Another sweep"):
        in_process(text)


def test_the_table_is_on_the_disk_before_the_next_point_starts(folder, in_process):
    write_notebook(folder, "y = k > 1 and len(open('out/table.csv').readlines())")
    assert in_process("grid: {k: [1, 2, 3]}\ncollect: int(y)")["value"].tolist() == [0, 2, 3]


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def cut_short(notebook, path, *_, **__):
        (tmp_path / "out.ipynb").write_text('{"cells": [')
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(running.papermill, "execute_notebook", cut_short)
    with pytest.raises(running.Failure, match="No space left"):
        running.execute(nbformat.v4.new_notebook(), tmp_path / "out.ipynb", {}, tmp_path)
