"""A sweep's YAML file: a notebook, and the parameters of each of its points."""

import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import yaml

from sapalm_lib.files.source import Source
from sapalm_lib.lab.parameters import assignments, unknown
from sapalm_lib.lab.records import root
from sapalm_lib.utils import checks

_KEYS = "notebook", "grid", "parameters", "collect", "timeout"
_MOST_POINTS = 100_000


class Grid(NamedTuple):
    """A checked sweep."""

    notebook: Path
    points: list[dict[str, Any]]  # the values that vary
    fixed: dict[str, Any]
    collect: str | None  # an expression, to evaluate after the last cell
    timeout: int | None  # seconds for a cell
    takes_output: bool


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """Reads 1e-3 as a number; no, 007 and 2024-01-01 as text; and refuses a repeated key."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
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
    """Raises ValueError for whatever would fail at every point."""
    source = Source(path)
    with source.text() as text:
        content = text.read()
    try:
        spec = yaml.load(content, _Loader)
    except yaml.YAMLError as error:
        raise source.error(f"it is not valid YAML. Correct it: {error}") from None
    if not isinstance(spec, dict) or "notebook" not in spec:
        raise source.error("it needs a notebook and a grid, as in notebooks/sweep.yaml.")
    if strange := [key for key in spec if key not in _KEYS]:
        raise source.error(unknown("key", str(strange[0]), _KEYS))
    grid, fixed = spec.get("grid"), spec.get("parameters") or {}
    if not (grid and isinstance(grid, dict) and isinstance(fixed, dict)):
        raise source.error("grid and parameters take a name on each line, such as `seed: [0, 1]`.")
    notebook = _notebook(source, str(spec["notebook"]))
    declared = _declared(source, notebook)
    for name in [*grid, *fixed]:
        if name not in declared:
            raise source.error(unknown("parameter", str(name), declared))
        if name == "output":
            raise source.error("each point gets an output folder of its own. Leave output out.")
        if name in grid and (name in fixed or grid[name] == []):
            raise source.error(f"give {name!r} once, with at least one value.")
    axes = [values if isinstance(values, list) else [values] for values in grid.values()]
    if (count := math.prod(map(len, axes))) > _MOST_POINTS:
        raise source.error(f"it has {count:,} points. Keep it to {_MOST_POINTS:,}.")
    points = {repr(p): dict(zip(grid, p, strict=True)) for p in itertools.product(*axes)}
    collect, timeout = spec.get("collect"), spec.get("timeout")
    try:
        compile("0" if collect is None else collect, "collect", "eval")
        timeout = timeout and math.ceil(checks.above("timeout", timeout))
    except (SyntaxError, TypeError) as error:
        raise source.error(f"collect is Python in quotes, and timeout a number: {error}") from None
    return Grid(notebook, list(points.values()), fixed, collect, timeout, "output" in declared)


def _notebook(source: Source, name: str) -> Path:
    """By its path, from the grid's folder or the repository; or by its name in notebooks/."""
    shipped = {p: (p.name, p.stem, p.stem[3:]) for p in sorted(root().glob("notebooks/*.ipynb"))}
    places = [source.path.parent / name, Path(name), root() / name]
    for path in places + [path for path, names in shipped.items() if name in names]:
        if path.is_file():
            return path.absolute()
    raise source.error(unknown("notebook", name, [names[2] for names in shipped.values()]))


def _declared(source: Source, notebook: Path) -> list[str]:
    try:
        cells = nbformat.read(notebook, 4).cells
        tagged = [cell.source for cell in cells if "parameters" in cell.metadata.get("tags", [])]
        names = list(assignments("\n".join(tagged)))
    except (ValueError, SyntaxError):
        raise source.error(f"{notebook.name} is no Python notebook. Name one that is.") from None
    if not names:
        raise source.error(f"{notebook.name} has no parameters. Tag their cell `parameters`.")
    return names
