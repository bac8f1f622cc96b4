"""Where notebooks find the repository's files and a user's, and where they write their own."""

import importlib
import itertools
import json
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

from sapalm_lib.utils import atomic_files

PARTIAL = "runs/partial"  # for a comparison that is poorer than the one in its usual place


class _Settings:
    """What is known of the running notebook's."""

    are_shipped = True  # so that its figures belong in the repository


SETTINGS = _Settings()


def root() -> Path:
    """Return the checkout that holds the working folder, or else the one that holds the library.

    If there is neither, it is the working folder.
    """
    for folder in (Path.cwd(), *Path.cwd().parents, Path(__file__).parents[2]):
        if (folder / "run_all.py").is_file() and (folder / "sapalm_lib").is_dir():
            return folder
    return Path.cwd()


def harness(name: str) -> ModuleType:
    """Import and return the module of notebooks/harness/ that has this ``name``.

    Those modules hold the benchmarks' timing and their peers. The wheel leaves them out.
    """
    notebooks = root() / "notebooks"
    if not (notebooks / "harness").is_dir():
        raise ImportError(
            f"The benchmarks' {name} module is in notebooks/harness/ of the repository. Run this "
            "notebook from inside a clone."
        )
    if str(notebooks) not in sys.path:
        sys.path.append(str(notebooks))
    return importlib.import_module(f"harness.{name}")


def harness_files(checkout: Path) -> list[Path]:
    """The sources of those modules, on which a notebook's results may depend."""
    return sorted((checkout / "notebooks" / "harness").glob("*.py"))


def located(name: str, cwd: Path = Path()) -> Path:
    """Return the path of a user's file, given its ``name``.

    A relative name is looked for in the folder ``cwd``, and then in the repository.
    """
    path = Path(name).expanduser()
    if (root() / path).exists() and not (cwd / path).exists():
        return root() / path
    return cwd / path


def new_folder(output: str | Path, name: str, settings: Mapping[str, object] | None = None) -> Path:
    """Make the folder ``name`` under ``output``, print where it is, and return its path.

    Any ``settings`` are kept there as settings.json. If that folder holds a run with other
    settings, this run gets ``name_2``, and so on.
    """
    folder = root() / output / safe_name(name)
    if settings is None:
        folder.mkdir(parents=True, exist_ok=True)
    else:
        folder = _folder_for(folder, json.dumps(settings, indent=1, sort_keys=True, default=str))
    print("The files go to", folder)  # in full, since a notebook works from its own folder
    return folder


def _folder_for(first: Path, settings: str) -> Path:
    folder = first
    for number in itertools.count(2):
        record = folder / "settings.json"
        if record.is_file() and record.read_text() == settings:
            print("This run replaces the files of an earlier one with the same settings.")
            break
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.iterdir()):
            with suppress(FileExistsError), record.open("x") as file:  # one run alone can claim it
                file.write(settings)
                break
        folder = first.with_name(f"{first.name}_{number}")
    return folder


def safe_name(name: str) -> str:
    """With a hyphen for each character that could be trouble in the name of a file."""
    return re.sub(r"[^\w.=+-]", "-", name)


def shown(path: Path) -> str:
    """From the repository, if it lies there."""
    return path.relative_to(root()).as_posix() if path.is_relative_to(root()) else str(path)


def data_file(name: str) -> Path:
    """Return the path of the file of this ``name`` that ships in data/."""
    return root() / "data" / name


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A temporary name that replaces path once it is complete."""
    is_committed = path.parent in (root() / "figures", root() / "data" / "results")
    if is_committed and path.exists() and not SETTINGS.are_shipped and path.suffix != ".pdf":
        print(
            f"Note: this replaces {shown(path)}, although the settings are not the notebook's own. "
            "Set output to another folder to leave it alone. `git restore` brings back a committed "
            "file."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_files.replacing(path) as partial:
        yield partial
    # run_all.py reads this line to learn what a notebook made.
    print("wrote", shown(path))
