"""Tidy CSV files of runs, stamped with the machine and versions that made them."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from sapalm_lib.lab import contention
from sapalm_lib.lab.hardware import circumstances, machine
from sapalm_lib.lab.paths import root, safe_name, writing
from sapalm_lib.utils import escaping


def save_csv(frame: pd.DataFrame, path: Path, **options: object) -> None:
    """Write the DataFrame ``frame`` to ``path``, where its text may come from a user.

    Text that a spreadsheet would take for a formula is escaped. Any ``options`` are passed on to
    pandas' ``to_csv``.
    """
    with writing(path) as partial:
        escaping.write_csv(frame, partial, **options)


def _run_file(output: str | Path, name: str, settings: Mapping[str, object]) -> Path:
    """Where runs are kept. The name holds every setting, so a sweep overwrites nothing else."""
    words = [name, *(f"{key}={value}" for key, value in sorted(settings.items()))]
    stem = safe_name("_".join(words))
    return root() / output / "data" / "results" / f"{stem}.csv"


def save_runs(
    runs: pd.DataFrame, output: str | Path, name: str, **settings: str | float | None
) -> pd.DataFrame:
    """Write runs as a CSV file in output/data/results/, and return them with columns added.

    Those are the settings, the machine, the ``cpus`` that were allowed, how many ``sockets`` they
    lie on, whether workers were ``pinned``, the library's ``commit`` and the date. ``busy`` says
    whether other programs were using the machine while the times were taken.

    Parameters
    ----------
    runs : DataFrame
        The measurements.
    output : str or path
        The folder to write under, relative to ``root()``.
    name : str
        The name of the experiment, with which the file's name begins.
    **settings
        The experiment's settings. They are also part of the file's name, so that runs with other
        settings are not overwritten.
    """
    now = datetime.now(UTC).isoformat(timespec="seconds")
    is_busy = contention.WATCH.was_busy() or contention.is_side_by_side()
    stamp: dict[str, Any] = circumstances() | machine() | {"date": now, "busy": is_busy}
    runs = runs.assign(**{**settings, **stamp})
    with writing(_run_file(output, name, settings)) as path:
        runs.to_csv(path, index=False, float_format="%.10g")
    return runs


def load_runs(output: str | Path, name: str, grid: Sequence[Mapping[str, object]]) -> pd.DataFrame:
    """Read what ``save_runs`` wrote into one DataFrame, with a further column ``untimed``.

    That column is empty where the seconds can be compared, and otherwise says why they cannot.

    Parameters
    ----------
    output, name
        They are as for ``save_runs``.
    grid : sequence of dict
        The settings of each file to read.
    """
    paths = [_run_file(output, name, settings) for settings in grid]
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(
                f"There is no {path.name}. Run the {name} notebook with those settings first; "
                f"`python run_all.py --only {name}` runs the default ones."
            )
    runs = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    runs["busy"] = runs["busy"].eq(True) if "busy" in runs else False  # older files lack it
    latest = runs.sort_values("date").iloc[-1]
    elsewhere = (runs["machine"] != latest["machine"]) | (runs["cores"] != latest["cores"])
    runs["untimed"] = ""
    runs.loc[elsewhere, "untimed"] = "other machine"
    if "threads" in runs:
        threads = pd.to_numeric(runs["threads"], errors="coerce")
        runs.loc[threads > latest["cores"], "untimed"] = "too few cores"
    return runs
