"""A sheet of an Excel workbook, as records."""

import datetime
import itertools
import warnings
from collections.abc import Iterable
from typing import IO, TYPE_CHECKING

from sapalm_lib.files.records import SEP, Record, without_separators
from sapalm_lib.files.source import Source

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def read(source: Source) -> list[Record]:
    """The rows of the chosen sheet that are not empty, all with the width of the widest."""
    # The warnings are about styles and other things that openpyxl drops.
    with source.opened() as file, warnings.catch_warnings(action="ignore"):
        rows = _read_sheet(source, file)
    lines = [(number, SEP.join(row).rstrip()) for number, row in enumerate(rows, 1)]
    filled = [(number, text) for number, text in lines[source.skip :] if text]
    most = max((text.count(SEP) for _, text in filled), default=0)
    source.require(32 * most * len(filled), "its sheet")
    return [(number, text + SEP * (most - text.count(SEP)), False) for number, text in filled]


def _read_sheet(source: Source, file: IO[bytes]) -> list[list[str]]:
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True)
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    likely = list(filter(_has_a_number, visible)) or visible[:1]
    name = source.chosen(
        "sheet", [sheet.title for sheet in book.worksheets], [sheet.title for sheet in likely]
    )
    rows = [list(map(_as_text, row)) for row in _values(book[name])]
    if any(cell.startswith("=") for row in rows for cell in row):
        computed = openpyxl.load_workbook(file, read_only=True, data_only=True)
        _replace_formulas(rows, computed[name])
    return rows


def _values(sheet: "Worksheet") -> Iterable[tuple[object, ...]]:
    sheet.reset_dimensions()  # which many programs state wrongly
    rows: Iterable[tuple[object, ...]] = sheet.iter_rows(values_only=True)
    return rows


def _has_a_number(sheet: "Worksheet") -> bool:
    rows = itertools.islice(_values(sheet), 200)
    return any(isinstance(value, int | float) for row in rows for value in row)


def _replace_formulas(rows: list[list[str]], computed: "Worksheet") -> None:
    """Put in the values that were saved with them. One that was never computed stays text."""
    computed.reset_dimensions()
    for row, cells in zip(rows, computed.iter_rows(), strict=True):
        for j, cell in enumerate(cells):
            if cell.value is not None or cell.data_type != "n":
                row[j] = _as_text(cell.value)


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return without_separators(str(value))
