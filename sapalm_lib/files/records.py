"""Text and worksheets as records: the cells of each row, joined by one separator."""

import csv
import datetime
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING

from sapalm_lib.files import cell_text
from sapalm_lib.files.source import Kind, Source, Unreadable

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# The ends of cells and of records. Both count as white space.
SEP = "\x1f"
END = "\x1e"

_CANDIDATES = "\t", "::", ";", "|", ",", " "
_SPELLED_OUT = {"\\t": "\t", "\\s+": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n')
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_DOS_END_OF_FILE = "\x1a"

# A file can have many millions of these, and plain tuples are the quickest to make.
Line = tuple[int, str]  # its number and its text
Record = tuple[int, str, bool]  # the line, the cells, and whether it is marked as a comment


@contextmanager
def opened(source: Source, kind: Kind) -> Iterator[tuple[Iterator[Record], str]]:
    """The records that are not empty, and the separator that the file had."""
    if kind == "xlsx":
        with source.opened() as file:
            yield iter(_from_workbook(source, file)), ""
    else:
        with source.text() as text:
            yield from_text(source, text)


def from_text(source: Source, text: Iterable[str]) -> tuple[Iterator[Record], str]:
    """The same, from lines."""
    lines = itertools.islice(enumerate(text, 1), source.skip, None)
    head = _first_lines(lines)
    hinted = _take_hint(head)
    if source.sep:
        sep = _SPELLED_OUT.get(source.sep, source.sep)
    elif hinted:
        sep = hinted
    else:
        sep = max(_CANDIDATES, key=lambda candidate: _score(source, head, candidate))
    return _split(source, itertools.chain(head, lines), sep), sep


def usual_width(rows: Iterable[list[str]]) -> int:
    """The commonest number of cells. Lines with one are more likely to be titles."""
    counts = Counter(map(len, rows))

    def votes(width: int) -> float:
        return counts[width] if width > 1 else 0.2 * counts[width]

    return max(counts, key=lambda width: (votes(width), width), default=0)


def _first_lines(lines: Iterator[Line]) -> list[Line]:
    """Take lines until 60 of them are neither empty nor comments."""
    head = []
    rows = 0
    for number, text in lines:
        head.append((number, text))
        if not (text.isspace() or text.startswith("# ")):
            rows += 1
        if rows == 60:
            break
    return head


def _take_hint(head: list[Line]) -> str | None:
    """Remove a first line such as Excel's ``sep=;``, and return its separator."""
    if not head:
        return None
    _, text = head[0]
    hint = _EXCEL_HINT.fullmatch(text)
    if hint is None:
        return None
    del head[0]
    return hint[1]


def _score(source: Source, head: list[Line], sep: str) -> float:
    """How well this separator explains the lines: by even rows, and by cells that are numbers."""
    rows = []
    with suppress(Unreadable):  # the rows before the fault still count
        for _, text, marked in _split(source, iter(head), sep):
            if not marked:
                rows.append(text.split(SEP))
    if not rows:
        return 0.0
    width = usual_width(rows)
    even = [row for row in rows if len(row) == width]
    cells = [cell.strip() for row in even for cell in row[:30]]
    share_of_numbers = sum(not cell_text.is_word(cell) for cell in cells) / len(cells)
    if width == 1:  # a single column must not be cut at its spaces
        return 0.75 * share_of_numbers
    score = (0.5 + 0.5 * len(even) / len(rows)) * (0.5 + share_of_numbers)
    return 0.8 * score if sep == " " else score


def _split(source: Source, lines: Iterator[Line], sep: str) -> Iterator[Record]:
    for number, line in lines:
        marked = line[0] == "#" and line.lstrip("#").startswith(" ")
        if marked:
            line = line.lstrip("# ")
        if SEP in line or END in line:
            line = _without_separators(line)
        if '"' in line and not marked:
            text = SEP.join(_quoted_cells(source, number, line, lines, sep))
        elif sep == " ":
            text = SEP.join(line.split())
        else:
            text = line.rstrip("\n").replace(sep, SEP)
        if text and not text.isspace() and text != _DOS_END_OF_FILE:
            yield number, text, marked


def _quoted_cells(
    source: Source, number: int, line: str, later: Iterator[Line], sep: str
) -> list[str]:
    """The cells of a line with quotes. One that is left open takes in later lines."""
    if sep == " ":
        return [quoted.replace('""', '"') or bare for quoted, bare in _QUOTED_OR_BARE.findall(line)]
    delimiter = sep
    if len(sep) > 1:  # the csv module takes a single character
        delimiter = SEP
        line = line.replace(sep, SEP)

    def continued() -> Iterator[str]:
        yield line
        for _, text in later:
            yield text
        raise source.error(f"line {number} opens a quote that is never closed. Correct it.")

    try:
        cells = next(csv.reader(continued(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise source.error(f"line {number} has a stray quote. Correct it.") from None
    return [cell.replace(SEP, sep) for cell in cells]


def _without_separators(text: str) -> str:
    return text.replace(SEP, " ").replace(END, " ")


def _from_workbook(source: Source, file: IO[bytes]) -> list[Record]:
    """The rows of the chosen sheet that are not empty, all with the width of the widest."""
    with warnings.catch_warnings(action="ignore"):  # about styles and other things openpyxl drops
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
    return _without_separators(str(value))
