"""A notebook's answer as a file, and back. It stands apart, since papermill is slow to import."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from sapalm_lib.files.cell_text import EXACT
from sapalm_lib.utils import escaping

_TEXT = re.compile(r'(?<![^,\r\n])(?:"((?:[^"]|"")*+)"|(0\d+))(?![^,\r\n])')
_MARK = "\ue000"  # a character of no script, which keeps pandas from making a number of a cell


def collect(value: Any, path: str) -> None:
    """Write a notebook's answer as a table. The sweep adds a last cell that calls this."""
    if isinstance(value, pd.DataFrame):
        table = value
    elif isinstance(value, dict | pd.Series):
        table = pd.DataFrame([dict(value)])
    else:
        table = pd.DataFrame({"value": pd.Series(value)})
    index_only_counts = table.index.names == [None] and table.index.dtype.kind == "i"
    escaping.write_csv(table.reset_index(drop=index_only_counts), Path(path), index=False)


def read_table(path: Path) -> pd.DataFrame:
    """A CSV file that a notebook wrote. A cell in quotes, or one such as 007, stays text."""
    marked = _TEXT.sub(
        lambda cell: f'"{_MARK}{cell[1] or cell[2] or ""}"', path.read_bytes().decode()
    )
    options: dict[str, Any] = {"keep_default_na": False, "na_values": ["", _MARK], **EXACT}
    table: pd.DataFrame = pd.read_csv(io.StringIO(marked, newline=""), **options)
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(j, table.iloc[:, j].map(_as_written).array)
    return table.rename(columns=_as_written)


def _as_written(cell: Any) -> Any:
    return escaping.unguarded(cell.removeprefix(_MARK)) if isinstance(cell, str) else cell
