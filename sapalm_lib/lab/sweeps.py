"""Running a notebook at each point of a grid, and gathering one table."""

import hashlib
import json
import shutil
import time
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd

from sapalm_lib.files.cell_text import EXACT
from sapalm_lib.lab import running
from sapalm_lib.lab.grids import Grid
from sapalm_lib.lab.records import located
from sapalm_lib.utils import atomic_files, escaping

_COLLECTED = "collected.csv"


def run(grid: Grid, folder: Path, cwd: Path, resume: bool) -> pd.DataFrame:
    """Write table.csv, with a folder for each point. A point that fails is a row like any other."""
    notebook, parts = nbformat.read(grid.notebook, 4), []
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for number, point in enumerate(grid.points, 1):
            words = ", ".join(f"{name}={value!r}" for name, value in point.items())
            print(f"[{number}/{len(grid.points)}] {words}", flush=True)
            parts.append(_point(grid, notebook, point, folder, cwd, resume))
    finally:  # Ctrl-C leaves a table of the points so far
        if parts:
            with atomic_files.replacing(folder / "table.csv") as path:
                escaping.write_csv(pd.concat(parts), path, index=False)
    return pd.concat(parts, ignore_index=True)


def collect(value: Any, path: str) -> None:
    """Write a notebook's answer as a table. The sweep adds a last cell that calls this."""
    if not isinstance(value, pd.DataFrame):
        named = isinstance(value, dict | pd.Series)
        value = pd.DataFrame([dict(value)] if named else {"value": pd.Series(value)})
    plain = value.index.names == [None] and value.index.dtype.kind == "i"
    value.reset_index(drop=plain).to_csv(path, index=False)


def _point(
    grid: Grid, notebook: Any, point: dict[str, Any], parent: Path, cwd: Path, resume: bool
) -> pd.DataFrame:
    parameters = dict(sorted((grid.fixed | point).items()))
    folder = parent / hashlib.sha256(repr(parameters).encode()).hexdigest()[:12]
    mark = running.fingerprint(notebook, _inputs(parameters, cwd), parameters, grid.collect)
    facts = _finished(folder, mark) if resume else None
    if facts:
        print("    skipped: already done")
    else:
        shutil.rmtree(folder, ignore_errors=True)
        facts = _execute(grid, notebook, parameters, folder, cwd)
    try:
        results = _results(folder) if facts["status"] == "done" else pd.DataFrame(index=[0])
    except ValueError as error:
        results, facts = pd.DataFrame(index=[0]), _failed(facts, f"in reading its table\n{error}")
    if facts["status"] == "done":
        stamp = {"fingerprint": mark, "files": _files(folder), "facts": facts}
        (folder / "done.json").write_text(json.dumps(stamp))
    shown = {k: json.dumps(v) if isinstance(v, list | dict) else v for k, v in point.items()}
    front = pd.DataFrame([shown | facts | {"folder": folder.name}] * len(results))
    for name in front.columns.intersection(results.columns):
        same = all(results[name] == front[name][0])
        results = results.drop(columns=name) if same else results.rename(columns={name: f"{name}_"})
    return pd.concat([front, results.reset_index(drop=True)], axis=1)


def _execute(
    grid: Grid, notebook: Any, parameters: dict[str, Any], folder: Path, cwd: Path
) -> dict[str, Any]:
    notebook, start = nbformat.from_dict(notebook), time.perf_counter()
    if grid.collect:
        call = f"collect((\n{grid.collect}\n), {str(folder / _COLLECTED)!r})"
        cell = nbformat.v4.new_code_cell(f"__import__({__name__!r}, fromlist=['_']).{call}")
        if notebook.nbformat_minor < 5:
            del cell["id"]
        notebook.cells.append(cell)
    parameters = parameters | ({"output": str(folder)} if grid.takes_output else {})
    facts: dict[str, Any] = {"status": "done", "failure": ""}
    try:
        executed = folder / "executed.ipynb"
        running.execute(notebook, executed, parameters, cwd, execution_timeout=grid.timeout)
    except running.Failure as failure:
        facts = _failed(facts, str(failure))
    return facts | {"run_seconds": round(time.perf_counter() - start, 1)}


def _failed(facts: dict[str, Any], cause: str) -> dict[str, Any]:
    cause = escaping.shortened(cause.replace("\n", ": ", 1), 500)
    print(f"    FAILED: {cause}")
    return facts | {"status": "failed", "failure": cause}


def _inputs(parameters: dict[str, Any], cwd: Path) -> list[Path]:
    """The files that parameters name, also as a folder."""
    files = []
    for value in (value for value in parameters.values() if isinstance(value, str) and value):
        try:
            path = located(value, cwd)
            files += sorted(path.iterdir()) if path.is_dir() else [path] * path.is_file()
        except (OSError, ValueError, RuntimeError):  # text that could be no path
            pass
    return files


def _files(folder: Path) -> dict[str, int]:
    return {p.relative_to(folder).as_posix(): p.stat().st_size for p in folder.rglob("*.csv")}


def _finished(folder: Path, mark: str) -> dict[str, Any] | None:
    try:
        stamp = json.loads((folder / "done.json").read_bytes())
        same = stamp["fingerprint"] == mark and stamp["files"] == _files(folder)
        return dict(stamp["facts"]) if same else None
    except (OSError, ValueError, KeyError):
        return None


def _results(folder: Path) -> pd.DataFrame:
    """What was collected; or else the result files, or else the tables for figures."""
    patterns = _COLLECTED, "data/results/*.csv", "figures/*.csv", "*/summary.csv"
    files = next(filter(None, (sorted(folder.glob(pattern)) for pattern in patterns)), [])
    options: Any = {"keep_default_na": False, "na_values": [""], **EXACT}
    tables = [pd.read_csv(file, **options) for file in files]
    if len(tables) > 1:
        tables = [t.assign(file=file.stem) for t, file in zip(tables, files, strict=True)]
    return pd.concat(tables) if sum(map(len, tables)) else pd.DataFrame(index=[0])
