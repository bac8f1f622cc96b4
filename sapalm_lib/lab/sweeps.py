"""Running a notebook at each point of a grid, and gathering one table."""

import contextlib
import contextvars
import functools
import glob
import hashlib
import json
import os
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import nbformat
import pandas as pd
from nbformat import NotebookNode

from sapalm_lib.lab import running
from sapalm_lib.lab.collecting import collect, read_table
from sapalm_lib.lab.grids import Grid
from sapalm_lib.lab.hardware import cores
from sapalm_lib.lab.parameters import as_list, defaults_of
from sapalm_lib.lab.paths import harness_files, located, root
from sapalm_lib.utils import atomic_files, escaping, parallel, topology

__all__ = ["collect", "run"]

_COLLECTED = "collected.csv"
# Where a point's results may be. The first pattern that matches any file counts.
_RESULT_FILES = _COLLECTED, "data/results/*.csv", "figures/*.csv", "*/summary.csv"

_Outcome = dict[str, str | float]  # a point's columns status, failure and run_seconds


def run(grid: Grid, folder: Path, cwd: Path, resume: bool) -> pd.DataFrame:
    """Write table.csv, with a folder for each point. A point that fails is a row like any other."""
    notebook = nbformat.read(grid.notebook, 4)
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    with _alone_in(folder):
        points = [_Point(grid, notebook, varied, folder, cwd) for varied in grid.points]
        # An earlier run's rows stand until they are replaced, so that a stop loses none.
        parts = [point.earlier_rows() for point in points]
        left = sum(not resume or part is None for part in parts)
        waiting = deque(enumerate(points))
        turns, stopped = parallel.Turns(), threading.Event()

        def step(share: running.Share | None) -> bool:
            try:
                number, point = waiting.popleft()
            except IndexError:
                return False
            is_skipped = resume and parts[number] is not None
            remark = "\n    skipped: already done" if is_skipped else ""
            turns.take(_say, f"[{number + 1}/{len(points)}] {point}{remark}")
            if not is_skipped:
                parts[number] = point.run(share, stopped)
                turns.take(_write_table, parts, folder)
            return True

        def stop() -> None:
            stopped.set()
            running.kill_kernels()

        shares = _shares(min(grid.at_once, left))
        # Jupyter keeps its event loop in the context, and two threads cannot run the same one.
        steps = [functools.partial(contextvars.Context().run, step, share) for share in shares]
        parallel.run(steps, abort=stop)
        return _write_table(parts, folder)


def _shares(count: int) -> Sequence[running.Share | None]:
    """Of the cores, for so many points at once. Neighbouring cores are on one socket."""
    if count <= 1:
        return [None]
    cpus = list(topology.allowed_cores().values())
    each = cores() // count
    can_bind = each and hasattr(os, "sched_setaffinity")
    return [
        running.Share(max(each, 1), cpus[k * each : (k + 1) * each] if can_bind else [])
        for k in range(count)
    ]


def _say(line: str) -> None:
    print(line, flush=True)


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """SQLite's is the one portable lock that Python has. It ends with its process."""
    with contextlib.closing(sqlite3.connect(folder / ".lock", timeout=0)) as lock:
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:  # or else this file system has no locks
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise BlockingIOError(
                    f"Another sweep is running in {folder}. Wait for it, or give this grid's "
                    "file another name."
                ) from None
        yield


def _write_table(parts: list[pd.DataFrame | None], folder: Path) -> pd.DataFrame:
    table = pd.concat([part for part in parts if part is not None], ignore_index=True)
    with atomic_files.replacing(folder / "table.csv") as path:
        escaping.write_csv(table, path, index=False)
    return table


class _Point:
    """One run of the notebook, and its folder."""

    def __init__(
        self, grid: Grid, notebook: NotebookNode, varied: dict[str, object], parent: Path, cwd: Path
    ) -> None:
        self._grid = grid
        self._notebook = notebook
        self._varied = varied
        self._cwd = cwd
        self._parameters = dict(sorted((grid.fixed | varied).items()))
        self._folder = parent / hashlib.sha256(repr(self._parameters).encode()).hexdigest()[:12]
        self._aside = self._folder.with_suffix(".earlier")  # its last run, during the next

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._varied.items())

    def earlier_rows(self) -> pd.DataFrame | None:
        """Of the table, if the point is stamped as done and nothing has changed since."""
        self._put_back()  # if that run was killed
        try:
            stamp = json.loads((self._folder / "done.json").read_bytes())
            now = self._fingerprint(), _table_sizes(self._folder)
            if (stamp["fingerprint"], stamp["files"]) == now:
                return self._rows(stamp["facts"], _read_results(self._folder))
        except (OSError, ValueError, KeyError):
            pass
        return None

    def run(self, share: running.Share | None, stopped: threading.Event) -> pd.DataFrame:
        """Returns its rows of the table, unless another thread has stopped the sweep."""
        fingerprint = self._fingerprint()
        try:
            if self._folder.exists():
                self._folder.rename(self._aside)
            outcome = self._execute(share, stopped)
        except BaseException:
            self._put_back()
            raise
        results = _one_empty_row()
        if outcome["status"] == "done":
            try:
                results = _read_results(self._folder)
                _stamp_as_done(self._folder, fingerprint, outcome)
            except (OSError, ValueError) as error:
                outcome |= self._failed(f"in gathering its table\n{error}")
        shutil.rmtree(self._aside, ignore_errors=True)
        return self._rows(outcome, results)

    def _execute(self, share: running.Share | None, stopped: threading.Event) -> _Outcome:
        grid, notebook, parameters = self._grid, self._notebook, self._parameters
        start = time.perf_counter()
        if grid.collect:
            notebook = _with_collecting_cell(notebook, grid.collect, self._folder / _COLLECTED)
        if grid.takes_output:
            parameters = parameters | {"output": str(self._folder)}
        executed = self._folder / "executed.ipynb"
        options = {"execution_timeout": grid.timeout}
        outcome: _Outcome = {"status": "done", "failure": ""}
        try:
            running.execute(notebook, executed, parameters, self._cwd, share, **options)
        except running.Failure as failure:
            if stopped.is_set():  # which killed its kernel
                raise KeyboardInterrupt from None
            outcome = self._failed(str(failure))
        outcome["run_seconds"] = round(time.perf_counter() - start, 1)
        return outcome | ({"side_by_side": True} if share else {})

    def _failed(self, cause: str) -> _Outcome:
        cause = escaping.shortened(cause.replace("\n", ": ", 1), 500)
        _say(f"    FAILED ({self}): {cause}")
        return {"status": "failed", "failure": cause}

    def _put_back(self) -> None:
        """The last run that came to an end takes the place of one that did not."""
        if self._aside.exists() and not (self._folder / "done.json").exists():
            shutil.rmtree(self._folder, ignore_errors=True)
            self._aside.rename(self._folder)
        shutil.rmtree(self._aside, ignore_errors=True)

    def _fingerprint(self) -> str:
        values = defaults_of(self._notebook) | self._parameters
        values.pop("output", None)
        inputs = [*_named_files([*values.values()], self._cwd), *harness_files(root())]
        return running.fingerprint(self._notebook, inputs, self._parameters, self._grid.collect)

    def _rows(self, outcome: _Outcome, results: pd.DataFrame) -> pd.DataFrame:
        settings = {name: _as_cell(value) for name, value in self._varied.items()}
        return _joined({**settings, **outcome, "folder": self._folder.name}, results)


def _as_cell(value: object) -> object:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _joined(facts: dict[str, object], results: pd.DataFrame) -> pd.DataFrame:
    """The facts in front of each row. A result of the same name is dropped, or else renamed."""
    front = pd.DataFrame([facts] * len(results))
    for name in front.columns.intersection(results.columns):
        if all(results[name] == front[name][0]):
            results = results.drop(columns=name)
        else:
            results = results.rename(columns={name: f"{name}_"})
    return pd.concat([front, results.reset_index(drop=True)], axis=1)


def _with_collecting_cell(notebook: NotebookNode, expression: str, path: Path) -> NotebookNode:
    """A copy whose last cell calls ``collect``, without taking any of the notebook's names."""
    module = f"__import__({collect.__module__!r}, fromlist=['_'])"
    cell = nbformat.v4.new_code_cell(f"{module}.collect((\n{expression}\n), {str(path)!r})")
    if notebook.nbformat_minor < 5:
        del cell["id"]
    copy: NotebookNode = nbformat.from_dict(notebook)
    copy.cells.append(cell)
    return copy


def _named_files(value: object, cwd: Path) -> list[Path]:
    """The files that a parameter names: by itself, in a list, by a pattern or as a folder."""
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else value
        return [file for item in items for file in _named_files(item, cwd)]
    if not isinstance(value, str):
        return []
    files = []
    for name in filter(None, dict.fromkeys([value, *as_list(value)])):
        try:
            path = located(str(name), cwd)
            if path.is_dir():
                files += sorted(path.iterdir())
            elif path.is_file():
                files.append(path)
            elif Path(str(name)).suffix:
                files += [cwd / found for found in sorted(glob.glob(str(name), root_dir=cwd))]
        except (OSError, ValueError, RuntimeError):  # text that could be no path
            pass
    return files


def _stamp_as_done(folder: Path, fingerprint: str, outcome: _Outcome) -> None:
    stamp = {"fingerprint": fingerprint, "files": _table_sizes(folder), "facts": outcome}
    (folder / "done.json").write_text(json.dumps(stamp))


def _table_sizes(folder: Path) -> dict[str, int]:
    tables = folder.rglob("*.csv")
    return {path.relative_to(folder).as_posix(): path.stat().st_size for path in tables}


def _read_results(folder: Path) -> pd.DataFrame:
    """What was collected; or else the result files, or else the tables for figures."""
    for pattern in _RESULT_FILES:
        if files := sorted(folder.glob(pattern)):
            break
    tables = []
    for file in files:
        table = read_table(file)
        tables.append(table.assign(file=file.stem) if len(files) > 1 else table)
    has_rows = any(len(table) for table in tables)
    return pd.concat(tables) if has_rows else _one_empty_row()


def _one_empty_row() -> pd.DataFrame:
    """A point without results still has its row in the table."""
    return pd.DataFrame(index=[0])
