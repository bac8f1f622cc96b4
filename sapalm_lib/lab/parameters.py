"""Makes papermill's parameters strict. By itself it only warns of an unknown name."""

import ast
import contextlib
import difflib
import json
import os
import re
import subprocess
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from sapalm_lib.lab import paths

_DEFAULTS = "# Defaults"  # how each notebook opens its parameters cell
_INJECTED = "# Parameters\n"  # how papermill opens the cell that it adds
REGENERATING = "SAPALM_REGENERATING"  # which run_all.py sets for its own plan
_TRUTH = {"true": True, "false": False}


def check_parameters(namespace: dict[str, Any]) -> None:
    """Refuse injected names that the notebook lacks, and give each value its default's type.

    Call it right after the parameters cell, with ``globals()`` as the ``namespace``. It reads both
    cells from IPython's input history. Where papermill injected none, as in JupyterLab or in a
    script, it changes nothing.
    """
    cells = namespace.get("In", [])
    injected = cells[-2] if len(cells) > 2 and cells[-2].startswith(_INJECTED) else ""
    declared = next((cell for cell in reversed(cells) if cell.startswith(_DEFAULTS)), "")
    defaults = _values(declared or (cells[-3] if injected else ""), dict(namespace))
    for name in assignments(injected):
        if name not in defaults:
            raise ValueError(unknown("parameter", name, defaults))
        namespace[name] = typed_like(defaults[name], name, namespace[name])
    paths.SETTINGS.are_shipped = _are_shipped({name: namespace.get(name) for name in defaults})


def _are_shipped(settings: dict[str, object]) -> bool:
    """Whether they are the defaults of a notebook as git has it, before any edit in JupyterLab."""
    if os.environ.get(REGENERATING) or settings.get("output") != ".":
        return bool(os.environ.get(REGENERATING))
    for path in paths.root().glob("notebooks/[0-9]*.ipynb"):
        with contextlib.suppress(OSError, ValueError, KeyError, SyntaxError):
            if defaults_of(json.loads(text := path.read_bytes())).keys() == settings.keys():
                with contextlib.suppress(OSError, subprocess.CalledProcessError):
                    show = ["git", "show", f"HEAD:./{path.name}"]
                    text = subprocess.check_output(show, cwd=path.parent, stderr=subprocess.DEVNULL)
                if defaults_of(json.loads(text)) == settings:
                    return True
    return False


def _values(source: str, names: dict[str, Any]) -> dict[str, object]:
    """Of a cell's defaults, which may be computed from these names and from one another."""
    values: dict[str, object] = {}
    for name, node in assignments(source).items():
        try:
            values[name] = names[name] = eval(ast.unparse(node), names) if node else None
        except Exception:  # then it has no type to keep to
            values[name] = None
    return values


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
        "".join(cell["source"])
        for cell in notebook["cells"]
        if "parameters" in cell["metadata"].get("tags", [])
    ]
    defaults: dict[str, object] = {}
    for name, node in assignments("\n".join(tagged)).items():
        try:
            defaults[name] = ast.literal_eval(node)  # type: ignore[arg-type]
        except (ValueError, TypeError):
            defaults[name] = None
    return defaults


def typed_like(default: object, name: str, value: object) -> object:
    """The value in the type of the default, if that is a plain one."""
    if isinstance(default, str | Path):
        return type(default)(str(value))
    if isinstance(default, list | tuple):
        items = as_list(value)
        if default and not items:
            raise ValueError(f"Parameter {name!r} is empty. Give a list such as {default}.")
        is_mixed = len(default) == len(items) and isinstance(default, tuple)
        examples = default if is_mixed else [default[0] if default else None] * len(items)
        typed = [typed_like(one, name, item) for one, item in zip(examples, items, strict=True)]
        return tuple(typed) if isinstance(default, tuple) else typed
    if isinstance(default, dict):
        if not isinstance(mapping := _literal(value), dict):
            raise ValueError(f"Parameter {name!r} needs a dict such as {default}, not {value!r}.")
        return mapping
    if not isinstance(default, int | float):
        return value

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
    value = _literal(value)
    if isinstance(value, str):
        return re.findall(r"""[^\s,\[\]()'"]+""", value)
    return list(value) if isinstance(value, list | tuple) else [value]


def _literal(value: object) -> object:
    """Text that spells a list, a tuple or a dict in Python's brackets, or in YAML's, as that."""
    if not (isinstance(value, str) and value.lstrip().startswith(("[", "(", "{"))):
        return value
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        return ast.literal_eval(value.strip())
    with contextlib.suppress(yaml.YAMLError):
        return yaml.safe_load(value) if value.lstrip().startswith("{") else value
    return value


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
