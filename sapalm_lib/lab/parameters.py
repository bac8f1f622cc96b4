"""Makes papermill's parameters strict. By itself it only warns of an unknown name."""

import ast
import difflib
import re
from collections.abc import Collection
from typing import Any

_DEFAULTS = "# Defaults"  # how each notebook opens its parameters cell
_INJECTED = "# Parameters\n"  # how papermill opens the cell that it adds


def check_parameters(namespace: dict[str, Any]) -> None:
    """Refuse injected names that the notebook lacks, and give each value its default's type.

    Call it with ``globals()`` right after the parameters cell. It reads both cells from
    IPython's input history, and does nothing where papermill injected none.
    """
    cells = namespace["In"]
    if len(cells) < 3 or not cells[-2].startswith(_INJECTED):
        return
    declared = next((cell for cell in reversed(cells) if cell.startswith(_DEFAULTS)), cells[-3])
    defaults = {name: ast.literal_eval(node) for name, node in assignments(declared).items()}
    for name in assignments(cells[-2]):
        if name not in defaults:
            raise ValueError(unknown("parameter", name, defaults))
        namespace[name] = _like(defaults[name], name, namespace[name])


def unknown(what: str, name: str, known: Collection[str]) -> str:
    """The message for a name that is none of these."""
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"Unknown {what} {name!r}. {hint}There are: {', '.join(known)}."


def assignments(source: str) -> dict[str, Any]:
    """The names that a cell sets, with their expressions."""
    nodes = [n for n in ast.parse(source).body if isinstance(n, ast.Assign | ast.AnnAssign)]
    return {
        ast.unparse(n.targets[0] if isinstance(n, ast.Assign) else n.target): n.value for n in nodes
    }


def _like(default: Any, name: str, value: Any) -> Any:
    if isinstance(default, list):
        if isinstance(value, str):
            value = re.findall(r"""[^\s,\[\]()'"]+""", value)
        items = value if isinstance(value, list) else [value]
        if not items:
            raise ValueError(f"Parameter {name!r} is empty. Give a list such as {default}.")
        return [_like(default[0], name, item) for item in items]
    if isinstance(default, str):
        return str(value)
    if isinstance(default, bool):
        if str(value).lower() in ("true", "false"):
            return str(value).lower() == "true"
    elif default is None:
        return value
    else:
        try:
            number = float(value)
            if isinstance(default, float):
                return number
            if number.is_integer():
                return value if isinstance(value, int) else int(number)
        except (TypeError, ValueError):
            pass
    raise ValueError(f"Parameter {name!r} needs a value like {default!r}, not {value!r}.")
