"""Executing a notebook with papermill, and telling whether that has been done already."""

import hashlib
import json
import logging
import os
import sys
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode

from sapalm_lib.lab.contention import SIDE_BY_SIDE

__all__ = ["Failure", "execute", "fingerprint"]

_KERNEL = "sapalm-run-all"
_LIBRARY = Path(__file__).parents[1]
_THREAD_LIMITS = [f"{name}_NUM_THREADS" for name in ("NUMBA", "OMP", "OPENBLAS", "MKL")]
_EXITED = "SystemExit: the notebook exited before its end. Use `if` to skip a part of it."
# IPython's exit() would end the kernel only a moment later, while further cells run.
_EXIT_AT_ONCE = "get_ipython().ask_exit = __import__('sys').exit"
# Imports and compiling make very many objects, and little garbage.
_COLLECT_SELDOM = "__import__('gc').set_threshold(50_000)"


class Failure(Exception):
    """A notebook did not reach its end. The message names the cell and the cause."""


class Share(NamedTuple):
    """A notebook's part of the machine, while others run beside it."""

    cores: int
    cpus: list[int]  # to which it is bound, if any


class _Manager(AsyncKernelManager):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        _MANAGERS.add(self)


_MANAGERS: "weakref.WeakSet[_Manager]" = weakref.WeakSet()


def fingerprint(notebook: NotebookNode, files: Iterable[Path], *more: object) -> str:
    """Changes with the notebook's code, the library, these files or these values."""
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    total = hashlib.sha256(repr([code, more]).encode())
    library = [path for path in _LIBRARY.rglob("*.py") if ".ipynb_checkpoints" not in path.parts]
    for path in [*sorted(library), *files]:
        if path.is_file():
            with path.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def execute(
    notebook: NotebookNode,
    executed: Path,
    parameters: Mapping[str, object],
    cwd: Path,
    share: Share | None = None,
    **options: object,
) -> NotebookNode:
    """Run it with this interpreter and this library, whatever kernels are registered.

    The executed copy is returned, and written to ``executed``. The options are papermill's.
    """
    logging.getLogger("papermill").setLevel(logging.ERROR)
    executed.parent.mkdir(parents=True, exist_ok=True)
    executed.unlink(missing_ok=True)
    try:
        result: NotebookNode = papermill.execute_notebook(
            nbformat.from_dict(notebook),  # a copy
            str(executed).replace("{", "{{").replace("}", "}}"),  # papermill fills in braces
            parameters,
            kernel_name=_KERNEL,
            kernel_manager_class=type("Manager", (_Manager,), {"kernel_spec": _spec(share)}),
            language="python",
            resources={"metadata": {"path": str(cwd)}},  # papermill's cwd would move every thread
            progress_bar={"leave": False} if sys.stderr.isatty() and not share else False,
            **options,
        )
    except Exception as error:
        raise Failure(f"{_last_started(executed)}\n{_cause(error)}") from error
    # papermill takes sys.exit() and sys.exit(0) for success, and skips the rest.
    if any(cell.metadata.papermill.exception for cell in result.cells):
        raise Failure(f"{_last_started(executed)}\n{_EXITED}")
    return result


def kill_kernels() -> None:
    """Those of the notebooks that other threads are executing, which then fail."""
    for manager in list(_MANAGERS):
        if process := getattr(manager.provisioner, "process", None):
            process.kill()


def _spec(share: Share | None) -> KernelSpec:
    paths = filter(None, [str(_LIBRARY.parent), os.environ.get("PYTHONPATH")])
    environment = {
        "PYTHONPATH": os.pathsep.join(paths),
        "PYDEVD_DISABLE_FILE_VALIDATION": "1",  # or ipykernel 6 warns about its debugger
    }
    first = [_EXIT_AT_ONCE, _COLLECT_SELDOM]
    if share:
        environment |= dict.fromkeys([*_THREAD_LIMITS, SIDE_BY_SIDE], str(share.cores))
    if share and share.cpus:
        first.append(f"__import__('os').sched_setaffinity(0, {share.cpus})")
    launch = [sys.executable, "-m", "ipykernel_launcher", "--log-level=CRITICAL"]
    argv = [*launch, "-c", "; ".join(first), "-f", "{connection_file}"]
    return KernelSpec(argv=argv, display_name="Python 3", language="python", env=environment)


def _last_started(executed: Path) -> str:
    """The cell at which a notebook stopped: its number and its first line."""
    where = "before its first cell"
    try:
        cells = json.loads(executed.read_bytes())["cells"]
    except FileNotFoundError:
        return where
    except ValueError:  # as on a full disk
        return f"in saving {executed}"
    code_cells = [cell for cell in cells if "outputs" in cell]
    for count, cell in enumerate(code_cells, 1):
        if cell["metadata"].get("papermill", {}).get("start_time"):
            first_line = "".join(cell["source"]).split("\n")[0]
            where = f"cell [{count}] `{first_line}`"
    return where


def _cause(error: Exception) -> str:
    if hasattr(error, "ename") and hasattr(error, "evalue"):  # it was raised in the kernel
        return f"{error.ename}: {error.evalue}"
    return f"{type(error).__name__}: {error}"
