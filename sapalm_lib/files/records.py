"""Text and worksheets as records: the cells of each row, joined by one separator."""

import csv
import datetime
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sapalm_lib.files import cell_text
from sapalm_lib.files.source import Source, Unreadable

SEP, END = "\x1f", "\x1e"  # of cells and of records. Both count as white space.
_CANDIDATES = "\t", "::", ";", "|", ",", " "
_SPACED = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')

Record = tuple[int, str, bool]  # the line, the cells, and whether it is marked as a comment


@contextmanager
def opened(source: Source, kind: str) -> Iterator[tuple[Iterator[Record], str]]:
    """The records that are not empty, and the separator that the file had."""
    if kind == "xlsx":
        with source.opened() as file:
            yield iter(_sheet(source, file)), ""
    else:
        with source.text() as text:
            yield from_text(source, text)


def from_text(source: Source, text: Iterable[str]) -> tuple[Iterator[Record], str]:
    """The same, from lines."""
    lines = itertools.islice(enumerate(text, 1), source.skip, None)
    head, rows = [], 0
    while rows < 60 and (line := next(lines, None)):
        head.append(line)
        rows += not (line[1].isspace() or line[1].startswith("# "))
    stated = re.fullmatch(r'"?sep=(.)"?\n', head[0][1]) if head else None  # Excel's hint
    head = head[bool(stated) :]
    given = {"\\t": "\t", "\\s+": " "}.get(source.sep or "", source.sep)
    sep = given or (stated[1] if stated else max(_CANDIDATES, key=lambda s: _fit(source, head, s)))
    return _split(source, itertools.chain(head, lines), sep), sep


def usual_width(rows: Iterable[list[str]]) -> int:
    """The commonest number of cells. Lines with one are more likely to be titles."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda n: (counts[n] * (1 if n > 1 else 0.2), n), default=0)


def _fit(source: Source, head: list[tuple[int, str]], sep: str) -> float:
    """How well this separator explains the lines: by even rows, and by cells that are numbers."""
    rows = []
    try:
        for _, record, comment in _split(source, iter(head), sep):
            rows += [] if comment else [record.split(SEP)]
    except Unreadable:
        pass
    if not rows:
        return 0.0
    width = usual_width(rows)
    even = [row for row in rows if len(row) == width]
    cells = [cell.strip() for row in even for cell in row[:30]]
    share = sum(not cell_text.is_word(cell) for cell in cells) / len(cells)
    if width == 1:  # a single column must not be cut at its spaces
        return 0.75 * share
    return (0.5 + 0.5 * len(even) / len(rows)) * (0.5 + share) * (0.8 if sep == " " else 1)


def _split(source: Source, lines: Iterator[tuple[int, str]], sep: str) -> Iterator[Record]:
    def continued(first: str, number: int) -> Iterator[str]:
        yield first
        yield from (line for _, line in lines)
        raise source.error(f"line {number} opens a quote that is never closed. Correct it.")

    for number, line in lines:
        comment = line[0] == "#" and line.lstrip("#").startswith(" ")
        line = line.lstrip("# ") if comment else line
        if SEP in line or END in line:
            line = line.replace(SEP, " ").replace(END, " ")
        if '"' not in line or comment:
            record = SEP.join(line.split()) if sep == " " else line.rstrip("\n").replace(sep, SEP)
        elif sep == " ":
            record = SEP.join(a.replace('""', '"') or b for a, b in _SPACED.findall(line))
        else:
            mark, line = (sep, line) if len(sep) == 1 else (SEP, line.replace(sep, SEP))
            try:
                reader = csv.reader(continued(line, number), delimiter=mark, skipinitialspace=True)
                record = SEP.join(cell.replace(SEP, sep) for cell in next(reader))
            except csv.Error:
                raise source.error(f"line {number} has a stray quote. Correct it.") from None
        if record and not record.isspace() and record != "\x1a":  # DOS's end of file
            yield number, record, comment


def _sheet(source: Source, file: Any) -> list[Record]:
    import openpyxl

    def rows_of(sheet: Any, **options: Any) -> Any:
        sheet.reset_dimensions()  # which many programs state wrongly
        return sheet.iter_rows(**options)

    def has_number(sheet: Any) -> bool:
        rows = itertools.islice(rows_of(sheet, values_only=True), 200)
        return any(isinstance(value, int | float) for row in rows for value in row)

    with warnings.catch_warnings(action="ignore"):  # about styles and other things it drops
        book = openpyxl.load_workbook(file, read_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        likely = [sheet.title for sheet in list(filter(has_number, visible)) or visible[:1]]
        name = source.chosen("sheet", [sheet.title for sheet in book.worksheets], likely)
        rows = [list(map(_text, row)) for row in rows_of(book[name], values_only=True)]
        if any(cell.startswith("=") for row in rows for cell in row):
            values = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
            for row, cells in zip(rows, rows_of(values), strict=True):
                for j, cell in enumerate(cells):  # a formula that was never computed stays text
                    if cell.value is not None or cell.data_type != "n":
                        row[j] = _text(cell.value)
    records = [(n, SEP.join(row).rstrip()) for n, row in enumerate(rows, 1)][source.skip :]
    width = max((record.count(SEP) for _, record in records), default=0)
    source.require(32 * width * sum(bool(record) for _, record in records), "its sheet")
    return [(n, text + SEP * (width - text.count(SEP)), False) for n, text in records if text]


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace(SEP, " ").replace(END, " ")
