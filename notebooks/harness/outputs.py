"""What a notebook prints and draws: passing its notes on, and keeping its outputs."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from sapalm_lib.lab.paths import PARTIAL
from sapalm_lib.utils import atomic_files
from sapalm_lib.utils.disk_cache import COMPILING

_WIDGET = "application/vnd.jupyter.widget-view+json"
_BAR = re.compile(r"\r.*\n?")  # of progress


class Relay:
    """A file for a running notebook's text, which passes on the lines that cannot wait."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._unfinished_line = ""

    def write(self, text: str) -> None:
        """Take the next piece of text."""
        *lines, self._unfinished_line = (self._unfinished_line + text).split("\n")
        for line in lines:
            if line.startswith(("Note: ", COMPILING)):
                self._say(line)

    def flush(self) -> None:
        """papermill calls this after each piece."""


def written_files(executed: NotebookNode) -> list[str]:
    """The files that a notebook says it wrote."""
    outputs = [output for cell in executed.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    return re.findall(r"^wrote (.+)$", printed, re.MULTILINE)


def is_partial(executed: NotebookNode) -> bool:
    """Whether it wrote beside a fuller comparison, and left that in place."""
    return any(name.startswith(f"{PARTIAL}/") for name in written_files(executed))


def show_in(path: Path, executed: NotebookNode, changed: Mapping[str, object], root: Path) -> None:
    """Copy a run's outputs into the notebook at path, and name the parameters that it changed."""
    source = nbformat.read(path, as_version=4)
    ran = {cell.id: cell for cell in executed.cells}
    code_cells = [cell for cell in source.cells if cell.cell_type == "code"]
    for count, cell in enumerate(code_cells, 1):
        cell.execution_count = count
        cell.outputs = [output for output in ran[cell.id].outputs if _is_worth_keeping(output)]
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
            if "text" in output:
                output.text = _BAR.sub("", output.text).replace(f"{root}{os.sep}", "")
    if changed:
        settings = ", ".join(f"{name} = {value}" for name, value in changed.items())
        text = f"The stored outputs come from run_all.py, which set {settings}.\n"
        code_cells[0].outputs = [nbformat.v4.new_output("stream", text=text)]
    with atomic_files.replacing(path) as partial:
        nbformat.write(source, partial)


def _is_worth_keeping(output: NotebookNode) -> bool:
    """A widget needs its kernel, and a compilation is no part of the result."""
    return _WIDGET not in output.get("data", {}) and COMPILING not in output.get("text", "")
