"""Which compiled code an edit of the source has made stale.

numba notices an edit to a function's own file, whatever it changed, and no edit elsewhere. Here a
function is known by a digest of what the compiler will see: its bytecode, and the functions and
constants that it names, all the way down. Comments, docstrings and line numbers are not in it.
"""

import ast
import dis
import functools
import hashlib
import inspect
import re
import sys
from collections.abc import Hashable, Iterator
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from sapalm_lib.utils import hashes

# These shape all compiled code, although no kernel names them.
_COMPILER = "generators", "jit", "pipeline", "records"
_COMPILER_SOURCE = b"".join(Path(__file__).with_stem(name).read_bytes() for name in _COMPILER)
_VERSIONED = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}

_Description = tuple[str, list[object]]  # a function or class by itself, and those that it names
_described: dict[object, _Description] = {}
_defined: set[tuple[str, str]] = set()
pending = False  # whether there may have been a reload since ``adopt``


def digest(function: object) -> str:
    """The same in every process, until an edit changes what this function compiles to."""
    reached = {function}
    waiting = [function]
    while waiting:
        thing = waiting.pop()
        if thing not in _described:
            _described[thing] = _describe(thing)
        named = set(_described[thing][1]) - reached
        reached |= named
        waiting += named
    texts = sorted(_described[thing][0] for thing in reached)
    return hashlib.sha256("".join(texts).encode() + _COMPILER_SOURCE).hexdigest()[:12]


def snapshot(function: FunctionType) -> FunctionType:
    """A copy that later changes to its globals, and to its enclosing variables, do not reach."""

    def kept(value: object) -> object:
        return value.copy() if isinstance(value, np.ndarray) else value

    names = {"__name__", *(name for code in _codes(function.__code__) for name in code.co_names)}
    values = {name: kept(value) for name, value in function.__globals__.items() if name in names}
    cells = tuple(CellType(kept(cell.cell_contents)) for cell in function.__closure__ or ())
    return FunctionType(function.__code__, values, function.__name__, function.__defaults__, cells)


def version(function: FunctionType) -> Hashable:
    """Of a user's function: its code, and the values that it would capture if compiled now."""

    def key(value: object) -> Hashable:
        if isinstance(value, np.ndarray):
            return hashes.digest(value)
        if isinstance(value, tuple):
            return tuple(map(key, value))
        return (type(value), value) if isinstance(value, Hashable) else id(value)

    steps = [step for code in _codes(function.__code__) for step in dis.get_instructions(code)]
    names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    named = tuple(map(function.__globals__.get, names))
    return function.__code__, key((named, *cells, function.__defaults__))


def note_definition(function: Any) -> None:
    """Its decorator calls this. A second call for one name means that a reload brings an edit."""
    global pending
    name = function.__module__, function.__qualname__
    pending |= name in _defined
    _defined.add(name)


def watch_autoreload() -> None:
    """IPython's %autoreload can change a constant before any cell, and tells nobody."""

    def before_cell(_: object) -> None:
        global pending
        pending |= "IPython.extensions.autoreload" in sys.modules

    if shell := getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)():
        shell.events.register("pre_run_cell", before_cell)


def adopt() -> None:
    """After a reload, give new functions and constants to the modules that import them by name."""
    global pending
    pending = False
    _described.clear()
    users = {name for name in list(sys.modules) if name.startswith("sapalm_lib.")}
    for user in filter(None, map(sys.modules.get, users | {module for module, _ in _defined})):
        for home, name, alias in _imports(vars(user).get("__file__")):
            new = vars(sys.modules[home]).get(name, user) if home in sys.modules else user
            if not isinstance(new, type | ModuleType):  # a class keeps its subclasses
                vars(user)[alias] = new


@functools.cache
def _imports(file: str | None) -> list[tuple[str, str, str]]:
    """The module, the name and its alias, of each ``from module import name``."""
    statements = ast.parse(Path(file).read_bytes()).body if file else []
    return [
        (statement.module, name.name, name.asname or name.name)
        for statement in statements
        if isinstance(statement, ast.ImportFrom) and statement.module
        for name in statement.names
    ]


def _describe(thing: Any) -> _Description:
    parts: list[object]
    names: list[str] = []
    if isinstance(thing, type):
        parts = [getattr(thing, "_fields", ()), *filter(inspect.isroutine, vars(thing).values())]
    elif isinstance(thing, FunctionType):
        codes = list(_codes(thing.__code__))
        names = [name for code in codes for name in code.co_names]
        parts = [thing.__defaults__, *(cell.cell_contents for cell in thing.__closure__ or ())]
        parts += [(name, thing.__globals__[name]) for name in names if name in thing.__globals__]
        for code in codes:
            constants = [c for c in code.co_consts if c is None or c is not thing.__doc__]
            parts.append((code.co_code, code.co_names, code.co_argcount, constants))
    else:  # what a decorator has made of a function
        parts = [getattr(thing, "options", None), thing.__wrapped__]
    named: list[object] = []
    return thing.__name__ + _spelled(parts, names, named), named


def _codes(code: CodeType) -> Iterator[CodeType]:
    """With those of its inner functions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _spelled(value: Any, attributes: list[str], named: list[object]) -> str:
    """A value as text. A function or a class is only named, and is added to those."""
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _VERSIONED:
        members = vars(value).items()
        value = {k: v for k, v in members if k in attributes and not isinstance(v, ModuleType)}
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, tuple | list):
        return f"({','.join(_spelled(item, attributes, named) for item in value)})"
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.tolist()))
    if isinstance(value, CodeType | ModuleType):
        return getattr(value, "__name__", "code")
    if not (callable(value) and hasattr(value, "__name__")):
        return re.sub(r" at 0x\w+", "", repr(value))
    home = getattr(value, "__module__", None) or "builtins"
    is_followed = isinstance(value, type | FunctionType) or hasattr(value, "__wrapped__")
    if is_followed and home.partition(".")[0] not in _VERSIONED:
        named.append(value)
    return f"{home}.{value.__name__}"
