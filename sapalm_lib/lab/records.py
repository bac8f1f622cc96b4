"""Tidy CSV files of runs, stamped with the machine and versions that made them."""

import importlib
import platform
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import joblib
import pandas as pd

from sapalm_lib import __version__
from sapalm_lib.utils import atomic_files, escaping


def root() -> Path:
    """The checkout around the working folder, or else around the library."""
    for folder in (Path.cwd(), *Path.cwd().parents, Path(__file__).parents[2]):
        if (folder / "run_all.py").is_file() and (folder / "sapalm_lib").is_dir():
            return folder
    return Path.cwd()


def harness(name: str) -> ModuleType:
    """A module of notebooks/harness/, which the benchmarks use and the wheel leaves out."""
    notebooks = root() / "notebooks"
    if not (notebooks / "harness").is_dir():
        raise ImportError(
            f"The benchmarks' {name} module is in notebooks/harness/ of the repository. Run this "
            "notebook from inside a clone."
        )
    if str(notebooks) not in sys.path:
        sys.path.append(str(notebooks))
    return importlib.import_module(f"harness.{name}")


def located(name: str, cwd: Path = Path()) -> Path:
    """A user's path: from the working folder, or else from the repository."""
    path = Path(name).expanduser()
    return root() / path if (root() / path).exists() and not (cwd / path).exists() else cwd / path


def new_folder(output: str, name: str) -> Path:
    """Make a folder for a notebook's files, and say where it is."""
    folder = root() / output / _safe(name)
    folder.mkdir(parents=True, exist_ok=True)
    print("The files go to", _relative(folder))
    return folder


def _safe(name: str) -> str:
    return re.sub(r"[^\w.=+-]", "-", name)


def _relative(path: Path) -> str:
    return path.relative_to(root()).as_posix() if path.is_relative_to(root()) else str(path)


def data_file(name: str) -> Path:
    """A file that ships in data/."""
    return root() / "data" / name


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A temporary name that replaces path once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_files.replacing(path) as partial:
        yield partial
    # run_all.py reads this line to learn what a notebook made.
    print("wrote", _relative(path))


def save_csv(frame: pd.DataFrame, path: Path, **options: Any) -> None:
    """Write a table whose text may come from a user."""
    with writing(path) as partial:
        escaping.write_csv(frame, partial, **options)


def cores() -> int:
    """The physical cores that this process may use."""
    return int(joblib.cpu_count(only_physical_cores=True))


def machine() -> dict[str, Any]:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = model[1] if model else platform.processor() or platform.machine()
    return {
        "machine": f"{processor}, {platform.system()}",
        "cores": cores(),
        "python": platform.python_version(),
        **{package: version(package) for package in ("numpy", "numba")},
        "sapalm_lib": __version__,
    }


def _run_file(output: str, name: str, settings: Mapping[str, Any]) -> Path:
    """Where runs are kept. The name holds every setting, so a sweep overwrites nothing else."""
    words = [name, *(f"{key}={value}" for key, value in sorted(settings.items()))]
    return root() / output / "data" / "results" / f"{_safe('_'.join(words))}.csv"


def save_runs(runs: pd.DataFrame, output: str, name: str, **settings: Any) -> pd.DataFrame:
    """Add the settings, the machine and the date to each row, and write the file."""
    runs = runs.assign(
        **settings, **machine(), date=datetime.now(UTC).isoformat(timespec="seconds")
    )
    with writing(_run_file(output, name, settings)) as path:
        runs.to_csv(path, index=False, float_format="%.10g")
    return runs


def load_runs(output: str, name: str, grid: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The saved runs for each of these settings, with a column ``untimed``.

    That is empty where the seconds can be compared, and otherwise says why they cannot.
    """
    paths = [_run_file(output, name, settings) for settings in grid]
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(
                f"There is no {path.name}. Run the {name} notebook with those settings first; "
                f"`python run_all.py --only {name}` runs the default ones."
            )
    runs = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    latest = runs.sort_values("date").iloc[-1]
    elsewhere = (runs["machine"] != latest["machine"]) | (runs["cores"] != latest["cores"])
    runs["untimed"] = ""
    runs.loc[elsewhere, "untimed"] = "other machine"
    runs.loc[runs["threads"] > latest["cores"], "untimed"] = "too few cores"
    return runs
