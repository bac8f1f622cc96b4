"""Executing a notebook with papermill, and telling whether that has been done already."""

import hashlib
import json
import logging
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nbformat
import papermill

_KERNEL = "sapalm-run-all"
_LIBRARY = Path(__file__).parents[1]


class Failure(Exception):
    """A notebook did not reach its end. The message names the cell and the cause."""


def fingerprint(notebook: Any, files: Iterable[Path], *more: Any) -> str:
    """Changes with the notebook's code, the library, these files or these values."""
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    total = hashlib.sha256(repr([code, more]).encode())
    for path in [*sorted(_LIBRARY.rglob("*.py")), *files]:
        if path.is_file():
            with path.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def execute(
    notebook: Any, executed: Path, parameters: dict[str, Any], cwd: Path, **options: Any
) -> Any:
    """Run it with this interpreter and this library, whatever kernels are registered."""
    logging.getLogger("papermill").setLevel(logging.ERROR)
    executed.parent.mkdir(parents=True, exist_ok=True)
    executed.unlink(missing_ok=True)
    before = os.environ.get("JUPYTER_PATH")
    with tempfile.TemporaryDirectory() as folder:
        _offer_kernel(Path(folder))
        os.environ["JUPYTER_PATH"] = folder
        try:
            return papermill.execute_notebook(
                nbformat.from_dict(notebook),  # a copy
                str(executed).replace("{", "{{").replace("}", "}}"),  # papermill fills in braces
                parameters,
                kernel_name=_KERNEL,
                language="python",
                cwd=cwd,
                progress_bar={"leave": False} if sys.stderr.isatty() else False,
                **options,
            )
        except Exception as error:
            raise Failure(_cause(executed, error)) from error
        finally:
            del os.environ["JUPYTER_PATH"]
            os.environ.update({} if before is None else {"JUPYTER_PATH": before})


def _offer_kernel(folder: Path) -> None:
    paths = os.pathsep.join(filter(None, [str(_LIBRARY.parent), os.environ.get("PYTHONPATH")]))
    launch = [sys.executable, "-m", "ipykernel_launcher", "--log-level=CRITICAL"]
    spec = {
        "argv": [*launch, "-f", "{connection_file}"],
        "display_name": "Python 3",
        "language": "python",
        "env": {"PYTHONPATH": paths},
    }
    (folder / "kernels" / _KERNEL).mkdir(parents=True)
    (folder / "kernels" / _KERNEL / "kernel.json").write_text(json.dumps(spec))


def _cause(executed: Path, error: Exception) -> str:
    where, cause = "before its first cell", f"{type(error).__name__}: {error}"
    if hasattr(error, "ename") and hasattr(error, "evalue"):
        cause = f"{error.ename}: {error.evalue}"
    if executed.exists():
        cells = [c for c in json.loads(executed.read_bytes())["cells"] if "outputs" in c]
        for count, cell in enumerate(cells, 1):
            if cell["metadata"].get("papermill", {}).get("start_time"):  # the last to start
                where = f"cell [{count}] `{''.join(cell['source']).partition(chr(10))[0]}`"
    return f"{where}\n{cause}"
