"""A sweep's YAML file: a notebook, and the parameters of each of its points."""

import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import yaml

from sapalm_lib.files.source import Source
from sapalm_lib.lab.parameters import defaults_of, unknown
from sapalm_lib.lab.paths import root
from sapalm_lib.utils import checks

__all__ = ["read"]

_KEYS = "notebook", "grid", "parameters", "collect", "timeout", "at_once"
_MOST_POINTS = 100_000


class Grid(NamedTuple):
    """A checked sweep."""

    notebook: Path
    points: list[dict[str, object]]  # the values that vary
    fixed: dict[str, object]
    collect: str | None  # an expression, to evaluate after the last cell
    timeout: int | None  # seconds for a cell
    takes_output: bool
    at_once: int = 1  # how many points run side by side


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """Reads 1e-3 as a number; no, 007 and 2024-01-01 as text; and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> object:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"{repeated[0]!r} is given twice")
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {}
for _kind, _pattern in {
    "null": "~|null|None|",
    "bool": "[Tt]rue|[Ff]alse",
    "int": r"[-+]?(0|[1-9][\d_]*)",
    "float": r"[-+]?(\d+\.\d*|\.\d+|\d+(?=[eE]))([eE][-+]?\d+)?|-?\.inf",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"({_pattern})$"), None)


def read(path: Path) -> Grid:
    """The sweep that a YAML file describes, for ``sweeps.run``.

    Raises ValueError for whatever would fail at every point.
    """
    source = Source(path)
    spec = _load(source)
    varied = spec.get("grid")
    fixed = spec.get("parameters") or {}
    if not (varied and isinstance(varied, dict) and isinstance(fixed, dict)):
        raise source.error("grid and parameters take a name on each line, such as `seed: [0, 1]`.")
    notebook = _find_notebook(source, str(spec["notebook"]))
    declared = _declared(source, notebook)
    _check_names(source, varied, fixed, declared)
    points = _points(source, varied)

    collect = spec.get("collect")
    timeout = spec.get("timeout")
    try:
        if collect is not None:
            compile(collect, "collect", "eval")
        if timeout:
            timeout = math.ceil(checks.above("timeout", timeout))
    except (SyntaxError, TypeError) as error:
        raise source.error(f"collect is Python in quotes, and timeout a number: {error}") from None
    at_once = spec.get("at_once", 1)
    if type(at_once) is not int or at_once < 1:
        raise source.error(f"at_once is a number of points, such as 4, and not {at_once!r}.")
    return Grid(notebook, points, fixed, collect, timeout, "output" in declared, at_once)


def _load(source: Source) -> dict[str, Any]:
    """The file's keys, which are known ones, with values that are not yet checked."""
    with source.text() as text:
        content = text.read()
    try:
        spec = yaml.load(content, _Loader)
    except yaml.YAMLError as error:
        raise source.error(f"it is not valid YAML. Correct it: {error}") from None
    if not isinstance(spec, dict) or "notebook" not in spec:
        raise source.error("it needs a notebook and a grid, as in notebooks/sweep.yaml.")
    for key in spec:
        if key not in _KEYS:
            raise source.error(unknown("key", str(key), _KEYS))
    return spec


def _check_names(
    source: Source, varied: dict[str, object], fixed: dict[str, object], declared: list[str]
) -> None:
    for name in [*varied, *fixed]:
        if name not in declared:
            raise source.error(unknown("parameter", str(name), declared))
        if name == "output":
            raise source.error("each point gets an output folder of its own. Leave output out.")
        if name in varied and (name in fixed or varied[name] == []):
            raise source.error(f"give {name!r} once, with at least one value.")


def _points(source: Source, varied: dict[str, object]) -> list[dict[str, object]]:
    """Each distinct combination of the values."""
    axes = [values if isinstance(values, list) else [values] for values in varied.values()]
    count = math.prod(map(len, axes))
    if count > _MOST_POINTS:
        raise source.error(f"it has {count:,} points. Keep it to {_MOST_POINTS:,}.")
    distinct = {repr(values): values for values in itertools.product(*axes)}
    return [dict(zip(varied, values, strict=True)) for values in distinct.values()]


def _find_notebook(source: Source, name: str) -> Path:
    """By its path, from the grid's folder or the repository; or by its name in notebooks/."""
    shipped = sorted(root().glob("notebooks/*.ipynb"))
    places = [source.path.parent / name, Path(name), root() / name]
    places += [path for path in shipped if name in (path.name, path.stem, _unnumbered(path))]
    for path in places:
        if path.is_file():
            return path.absolute()
    raise source.error(unknown("notebook", name, [_unnumbered(path) for path in shipped]))


def _unnumbered(notebook: Path) -> str:
    """Such as recovery, for 13_recovery.ipynb."""
    return notebook.stem[3:]


def _declared(source: Source, notebook: Path) -> list[str]:
    """The names of the notebook's parameters."""
    try:
        names = list(defaults_of(nbformat.read(notebook, 4)))
    except (ValueError, SyntaxError):
        raise source.error(f"{notebook.name} is no Python notebook. Name one that is.") from None
    if not names:
        raise source.error(f"{notebook.name} has no parameters. Tag their cell `parameters`.")
    return names
