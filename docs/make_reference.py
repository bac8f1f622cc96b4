"""Write docs/reference.md from the library's docstrings. `make reference` runs this.

Signatures are shown without their annotations, whose text depends on the installed versions.
"""

import functools
import inspect
import re
import textwrap
from pathlib import Path
from types import ModuleType
from typing import Any

import sapalm_lib as sp
from sapalm_lib import lab
from sapalm_lib.losses.base import Loss
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.solver.problem import Problem

PAGE = Path(__file__).with_name("reference.md")
MODULES = [sp, sp.prox, sp.losses, sp.noise, sp.rules, sp.problems, sp.selection, sp.cluster, lab]

# The members that are for users. These classes have others, which serve the library's own layers.
FOR_USERS: dict[type, list[str]] = {
    Problem: ["A", "check_gradient", "data", "objective", "rank", "stationarity"],
    Regularizer: ["prox", "value"],
    Loss: ["decode", "gradient", "value"],
}
# The methods that all classes of a module share are described once, at its head.
SHARED = {sp.prox: Regularizer, sp.losses: Loss}
NOT_CALLED_BY_USERS = [sp.Result, sp.ConvergenceWarning]
# A constant cannot have a docstring.
CONSTANTS = {"lab.COLOURS": "The colour-blind safe palette of the figures, as a list of colours."}

OPENING = """\
# Reference

This page lists every public name of `sapalm_lib`, with its arguments and their defaults. Use it to
look up a detail, and begin with [Solving](solving.md) if you are new to the library. A typical
program states a problem, solves it and reads the result:

```python
import numpy as np
import sapalm_lib as sp
from sapalm_lib import prox

A = np.random.default_rng(0).standard_normal((60, 40))
problem = sp.Factorization(A, 3, reg_x=prox.L1(0.5), reg_y=prox.L1(0.5))
result = sp.solve(problem, tol=1e-3, seed=0)
print(result.status, result.objective, result.X.shape)
```

A name without a prefix belongs to `sapalm_lib` itself, and any other to the module that its prefix
names. The module `lab` needs the `notebooks` extra, and is imported with
`from sapalm_lib import lab`. The estimators `GLRM`, `NMF` and `SparsePCA` also have scikit-learn's
usual methods, such as `fit_transform`, `get_params` and `set_output`, which are not repeated here.

The page is generated from the docstrings, so `help(sp.solve)` shows the same text. To change it,
edit the docstring and run `make reference`. A test fails if the two differ."""


def page() -> str:
    """The whole text."""
    parts = [OPENING, "## Index", index()]
    for module in MODULES:
        parts += module_section(module)
    return "\n\n".join(parts) + "\n"


# What the page lists.


def public_names(module: ModuleType) -> dict[str, Any]:
    """A module's functions, classes and constants, under the names that the page gives them."""
    prefix = "" if module is sp else f"{short_name(module)}."
    things = {
        prefix + name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)
    }
    return {name: thing for name, thing in things.items() if not inspect.ismodule(thing)}


def public_members(kind: type) -> dict[str, Any]:
    """The methods and properties that this project gives a class, for its users."""
    names = [name for name in dir(kind) if not name.startswith("_")]
    for base, allowed in FOR_USERS.items():
        if issubclass(kind, base):
            names = [name for name in names if name in allowed]
    members = {}
    for name in names:
        member = inspect.getattr_static(kind, name)
        is_property = isinstance(member, property | functools.cached_property)
        is_own_method = inspect.isfunction(member) and member.__module__.startswith("sapalm_lib")
        if is_property or is_own_method:
            members[name] = member
    return members


def short_name(module: ModuleType) -> str:
    """Its name without the package's."""
    return module.__name__.rpartition(".")[2]


# The parts of the page, each as a list of paragraphs.


def index() -> str:
    """A table with a link to each module and each name."""
    rows = ["| Module | Names |", "|---|---|"]
    for module in MODULES:
        links = ", ".join(link(name) for name in public_names(module))
        rows.append(f"| {link(short_name(module))} | {links} |")
    return "\n".join(rows)


def link(heading: str) -> str:
    """A link to a heading of this page, by GitHub's rule for anchors."""
    anchor = heading.lower().replace(".", "")
    return f"[`{heading.rpartition('.')[2]}`](#{anchor})"


def module_section(module: ModuleType) -> list[str]:
    """Its docstring, the methods that its classes share, and an entry for each name."""
    parts = [f"## `{short_name(module)}`", docstring(module)]
    shared = {}
    if module in SHARED:
        noun = SHARED[module].__name__.lower()
        shared = public_members(SHARED[module])
        parts.append(f"Every {noun} has the following methods.")
        for name, method in shared.items():
            parts += member_entry(noun, name, method)
    for name, thing in public_names(module).items():
        parts += entry(name, thing)
        members = public_members(thing) if inspect.isclass(thing) else {}
        for member_name, member in members.items():
            if member is not shared.get(member_name):
                parts += member_entry(name, member_name, member)
    return parts


def entry(name: str, thing: Any) -> list[str]:
    """The heading, signature and text of a function, a class or a constant."""
    heading = f"### `{name}`"
    if not callable(thing):
        return [heading, CONSTANTS[name]]
    if thing in NOT_CALLED_BY_USERS:
        return [heading, docstring(thing)]
    call = textwrap.fill(name + signature(thing), 96, subsequent_indent="    ")
    return [heading, fenced(call), docstring(thing)]


def member_entry(owner: str, name: str, member: Any) -> list[str]:
    """The heading and text of a method or a property."""
    arguments = signature(member) if inspect.isfunction(member) else ""
    return [f"#### `{owner}.{name}{arguments}`", docstring(member)]


def signature(function: Any) -> str:
    """The parameters and their defaults, in parentheses."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    text = str(inspect.Signature(plain))
    text = re.sub(r"<class 'sapalm_lib\.(\w+)[\w.]*\.(\w+)'>", r"\1.\2", text)  # as in prox.Ridge
    return re.sub(r"(Posix|Windows)Path", "Path", text)


# From a docstring in NumPy's style to Markdown.


def docstring(thing: Any) -> str:
    """Its opening text, and then each underlined section as a list."""
    text = inspect.getdoc(thing) or ""
    opening, *sections = re.split(r"^(\w+)\n-{3,}\n", text, flags=re.MULTILINE)
    parts = [paragraph(block) for block in opening.rstrip().split("\n\n")]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        parts += [f"**{title}**", definition_list(body)]
    return "\n\n".join(parts)


def paragraph(block: str) -> str:
    """An indented block is a formula or a table, which keeps its layout."""
    if block.startswith("    "):
        return fenced(textwrap.dedent(block))
    return inline(block)


def definition_list(body: str) -> str:
    """An item for each line of the form "name : type", with the indented lines under it."""
    lines = []
    for line in body.splitlines():
        if line.startswith("    "):
            lines.append("  " + inline(line[4:]))
        elif line:
            names, _, kind = line.partition(" : ")
            term = f"`{names}` ({inline(kind)})" if kind else f"`{names}`"
            lines.append(f"- {term}:")
    return "\n".join(lines)


def inline(text: str) -> str:
    """Text in double backticks becomes code. Elsewhere, what Markdown would act on is escaped."""
    pieces = text.split("``")
    for n, piece in enumerate(pieces):
        is_code = n % 2 == 1
        if not is_code:
            # An underscore between two letters or digits, as in L_j, is harmless.
            pieces[n] = re.sub(r"[\\*<>|\[$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", piece)
    return "`".join(pieces)


def fenced(text: str) -> str:
    """A block of plain text. The tests would run one that was marked as Python."""
    return f"```text\n{text}\n```"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
