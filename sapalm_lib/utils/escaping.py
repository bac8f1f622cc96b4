"""Users' text on its way into a page, a plot or a spreadsheet, where it must stay text."""

import csv
import html
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

# Text that begins with apostrophes gets one more, so that the guard can always be undone.
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?$)'*(\s*[=+\-@]|[\t\r])")
_LIKE_A_NUMBER = re.compile(r"\s*(-?[\d.]+(e[-+]?\d+)?|inf(inity)?|true|false)\s*", re.IGNORECASE)


def as_html(title: str, facts: Mapping[str, object]) -> str:
    """A small table. Its classes keep MathJax away from any $."""
    rows = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(shortened(value, 200))}</td></tr>'
        for name, value in facts.items()
    )
    return (
        '<table class="tex2jax_ignore mathjax_ignore"><thead><tr><th colspan="2" '
        f'style="text-align:left">{html.escape(title)}</th></tr></thead><tbody>{rows}</tbody></table>'
    )


def shortened(value: object, most: int) -> str:
    """On one line, with at most this many characters."""
    text = " ".join(str(value).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def for_plot(label: object, most: int = 24) -> str:
    """A label that matplotlib will not take for mathematics."""
    return shortened(label, most).replace("$", r"\$")


def write_csv(frame: pd.DataFrame, path: Path, **options: Any) -> None:
    """With an apostrophe before any text that a spreadsheet would run as a formula.

    If some cell's text could be taken for a number, all text is put in quotes.
    """
    safe = frame.rename(index=_guarded, columns=_guarded)
    safe = safe.rename_axis(index=list(map(_guarded, safe.index.names)))
    for j, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            cells = safe.iloc[:, j].astype(object)
            safe.isetitem(j, cells.map(_guarded).array)
            if "float_format" not in options and any(map(_is_like_a_number, cells)):
                options.setdefault("quoting", csv.QUOTE_NONNUMERIC)
    # Under this line end, a cell with either of its characters is quoted.
    safe.to_csv(path, lineterminator="\r\n", compression=None, **options)


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    """Without the apostrophe that ``write_csv`` has put before it, if any."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def _is_like_a_number(cell: object) -> bool:
    return isinstance(cell, str) and bool(_LIKE_A_NUMBER.fullmatch(cell))
