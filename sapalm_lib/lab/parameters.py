"""Makes papermill's parameters strict. By itself it only warns of an unknown name."""

import ast
import difflib
import re
from collections.abc import Collection
from typing import Any

_DEFAULTS = "# Defaults"  # how each notebook opens its parameters cell
_INJECTED = "# Parameters\n"  # how papermill opens the cell that it adds
_TRUTH = {"true": True, "false": False}


def check_parameters(namespace: dict[str, Any]) -> None:
    """Refuse injected names that the notebook lacks, and give each value its default's type.

    Call it right after the parameters cell, with ``globals()`` as the ``namespace``. It reads both
    cells from IPython's input history, and does nothing where papermill injected none.
    """
    cells = namespace["In"]
    if len(cells) < 3 or not cells[-2].startswith(_INJECTED):
        return
    injected = cells[-2]
    declared = next((cell for cell in reversed(cells) if cell.startswith(_DEFAULTS)), cells[-3])
    defaults = {name: ast.literal_eval(node) for name, node in assignments(declared).items()}  # type: ignore[arg-type]
    for name in assignments(injected):
        if name not in defaults:
            raise ValueError(unknown("parameter", name, defaults))
        namespace[name] = _like(defaults[name], name, namespace[name])


def unknown(what: str, name: str, known: Collection[str]) -> str:
    """The message for a name that is none of these."""
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"Unknown {what} {name!r}. {hint}There are: {', '.join(known)}."


def assignments(source: str) -> dict[str, ast.expr | None]:
    """The names that a cell sets, with their expressions. A bare annotation has none."""
    found: dict[str, ast.expr | None] = {}
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign):
            found[ast.unparse(node.targets[0])] = node.value
        elif isinstance(node, ast.AnnAssign):
            found[ast.unparse(node.target)] = node.value
    return found


def defaults_of(notebook: Any) -> dict[str, object]:
    """The names of a notebook's parameters, each with its default if that is a plain value."""
    tagged = [
        cell.source for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])
    ]
    defaults: dict[str, object] = {}
    for name, node in assignments("\n".join(tagged)).items():
        try:
            defaults[name] = ast.literal_eval(node)  # type: ignore[arg-type]
        except (ValueError, TypeError):
            defaults[name] = None
    return defaults


def _like(default: object, name: str, value: object) -> object:
    """The value in the type of the default."""
    if default is None:
        return value
    if isinstance(default, list):
        items = as_list(value)
        if not items:
            raise ValueError(f"Parameter {name!r} is empty. Give a list such as {default}.")
        return [_like(default[0], name, item) for item in items]
    if isinstance(default, str):
        return str(value)

    converted: float | None
    if isinstance(default, bool):
        converted = _TRUTH.get(str(value).lower())
    elif isinstance(default, float):
        converted = _as_float(value)
    else:
        converted = _as_integer(value)
    if converted is None:
        raise ValueError(f"Parameter {name!r} needs a value like {default!r}, not {value!r}.")
    return converted


def as_list(value: object) -> list[object]:
    """papermill's -p takes no lists, so commas or spaces separate the items of one."""
    if isinstance(value, str):
        return re.findall(r"""[^\s,\[\]()'"]+""", value)
    return value if isinstance(value, list) else [value]


def _as_float(value: object) -> float | None:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None


def _as_integer(value: object) -> int | None:
    number = _as_float(value)
    if number is None or not number.is_integer():
        return None
    return value if isinstance(value, int) else int(number)  # a float would round a long seed
