"""Where a table starts among its first rows, and whether it has a header."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sapalm_lib.files.cell_text import holds_numbers, is_missing, is_number, is_word, number
from sapalm_lib.files.records import SEP, Record, usual_width
from sapalm_lib.files.source import Source

Row = list[str]


class Head(NamedTuple):
    """What the first records tell."""

    start: int  # the first line of data
    names: Row | None
    columns: list[Row]  # their first cells


class _Column(NamedTuple):
    """A cell that may be a name, and the cells beneath it."""

    top: str
    below: Row
    numeric: bool  # whether those beneath are meant as numbers


def is_comment(record: Record, width: int) -> bool:
    """Whether a line starts with "# ", or with "#" and is no row. "#1" can be a label."""
    _, text, marked = record
    if marked:
        return True
    if not text.startswith("#"):
        return False
    return text.count(SEP) + 1 < width or SEP not in text.strip()


def find(source: Source, records: list[Record], triples: bool) -> Head:
    """Skip any title, and take the header if there is one."""
    cells = {line: [cell.strip() for cell in text.split(SEP)] for line, text, _ in records}
    width = usual_width(cells[line] for line, _, marked in records if not marked)
    lines = [
        line
        for line, text, marked in records
        if not is_comment((line, text, marked), max(width, 2))
    ]
    rows = [_trimmed(cells[line], width) for line in lines]
    if not rows:
        raise source.error("it has no rows. Check that it is the right file, and any skip.")

    top = _count_notes(rows, width)  # the first row of data, as far as is known
    names = None
    if source.header is not False:
        is_header = _starts_with_header(source, lines[top], rows[top:], width, triples)
        if top > 0 and not is_header:
            names = _header_lacking_a_cell(rows[top - 1], _columns(rows[top:], width))
        if names is not None:
            width = len(names)
        elif is_header or source.header:
            names = rows[top]
            top += 1
    if names is None:  # then only lone titles go, since the other notes may be rows with holes
        top = _count_lone_titles(rows[:top], _columns(rows[top:], width))
        above = _trimmed(cells.get(lines[top] - 1, []), width)  # as np.savetxt writes a header
        if source.header is None and len(above) == width > 1 and all(map(is_word, above)):
            names = above
    if top == len(rows):
        raise source.error("it has a header and no rows. Pass header=False if that line is data.")
    data = [_trimmed(row, width) for row in rows[top:]]
    return Head(lines[top], names, _columns(data, width))


def _trimmed(row: Row, width: int) -> Row:
    """Without the cells beyond the width, if all of those are empty."""
    return row if any(row[width:]) else row[:width]


def _columns(rows: list[Row], width: int) -> list[Row]:
    """The columns of those rows that have this width."""
    even = [row for row in rows if len(row) == width]
    if not even:
        return [[] for _ in range(width)]
    return [list(column) for column in zip(*even, strict=True)]


def _count_notes(rows: list[Row], width: int) -> int:
    """How many rows at the top are titles or remarks. The last row never is."""
    lower_half = rows[len(rows) // 2 :]
    used_columns = sum(any(column) for column in _columns(lower_half, width))
    count = 0
    while count < len(rows) - 1 and _is_note(rows[count], width, used_columns):
        count += 1
    return count


def _is_note(row: Row, width: int, used_columns: int) -> bool:
    """Whether a row starts with a word, and has the wrong width or is at least half empty."""
    filled = [cell for cell in row if cell]
    if not filled or not is_word(filled[0]):
        return False
    return len(row) != width or 2 * len(filled) <= used_columns


def _count_lone_titles(notes: list[Row], columns: list[Row]) -> int:
    """How many of the first notes have a single cell, which cannot be the label of an empty row."""
    labelled = not holds_numbers(Counter(columns[0]))
    for count, note in enumerate(notes):
        filled = [cell for cell in note if cell]
        could_be_a_row = labelled and len(note) >= len(columns)
        if len(filled) != 1 or could_be_a_row:
            return count
    return len(notes)


def _header_lacking_a_cell(row: Row, columns: list[Row]) -> Row | None:
    """The names, if this row is a header that has none for the labels, or for a last separator."""
    if len(row) == len(columns) and not row[0] and row[-1]:
        return row
    if len(row) != len(columns) - 1 or not all(map(is_word, row)):
        return None
    if not any(columns[-1]):
        return row
    first = columns[0]
    like_labels = not holds_numbers(Counter(first)) or _count_up(first)
    distinct = len(set(first)) == len(first)
    if like_labels and distinct and len(row) > 1:
        return ["", *row]
    return None


def _starts_with_header(
    source: Source, line: int, rows: list[Row], width: int, triples: bool
) -> bool:
    """Whether the first of these rows, which is on this line, names the columns."""
    row = rows[0]
    # Ids can be anything, so a third cell that is a number makes a rating.
    if triples and len(row) > 2 and is_number(row[2]) and not _count_up(row):
        return False
    columns = [
        _Column(top, below, holds_numbers(Counter(below[:50])))
        for top, below in zip(row, _columns(rows[1:], width), strict=False)
        if any(below)
    ]
    if not columns or len(row) != width:
        return not any(map(is_number, row))
    if _tops_are_names(columns):
        return True
    if source.header is None:
        _report_doubt(source, line, row, columns)
    return False


def _tops_are_names(columns: list[_Column]) -> bool:
    # A word that comes again beneath itself is a category.
    recurs = any(
        column.top and column.top in column.below for column in columns if not column.numeric
    )
    all_named = all(column.top for column in columns[1:])
    if not any(column.numeric for column in columns):
        return all_named and not recurs
    if all_named and not recurs and _has_empty_corner(columns):
        return True

    words = _words_over_numbers(columns)
    figures = _figures(columns)
    if _are_positions_or_years(figures):
        return True
    if words == [columns[0].top] and _only_tops_rise(figures):
        return True
    holes = sum(column.top != "" and is_missing(column.top) for column in columns if column.numeric)
    return not recurs and len(words) > len(figures) + holes


def _report_doubt(source: Source, line: int, row: Row, columns: list[_Column]) -> None:
    """Refuse, or warn of, a row that is taken for data and has something of a header."""
    if words := _words_over_numbers(columns):
        column = row.index(words[0]) + 1
        raise source.error(
            f"line {line} could be a header, or a row with a stray {words[0]!r} in column "
            f"{column}. Pass header=True or header=False, or skip={line} to leave it out."
        )
    figures = _figures(columns)
    if len(figures) >= 8 and _only_tops_rise(figures):
        source.warn(
            f"the numbers in line {line} rise like names, but were read as data. Pass header=True "
            "or header=False."
        )


def _words_over_numbers(columns: list[_Column]) -> Row:
    return [column.top for column in columns if column.numeric and is_word(column.top)]


def _figures(columns: list[_Column]) -> list[_Column]:
    """The columns of numbers whose top cell is a number too."""
    return [column for column in columns if column.numeric and is_number(column.top)]


def _has_empty_corner(columns: list[_Column]) -> bool:
    """Whether the first column has labels and no name, as when pandas writes its index."""
    first = columns[0]
    if len(columns) == 1 or first.top or not all(first.below):
        return False
    rows_counted = len(first.below) > 1 and _count_up(first.below)
    columns_counted = _count_up([column.top for column in _figures(columns)], starts=("0",))
    return not first.numeric or rows_counted or columns_counted


def _count_up(cells: Row, starts: tuple[str, ...] = ("0", "1")) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    if not cells or cells[0] not in starts:
        return False
    return all(cell == str(n) for n, cell in enumerate(cells, int(cells[0])))


def _only_tops_rise(figures: list[_Column]) -> bool:
    """Whether the top cells rise from left to right, as wavelengths do, and some row does not."""
    tops = [column.top for column in figures]
    rows = zip(*(column.below for column in figures), strict=True)
    return _rise(tops) and not all(map(_rise, rows))


def _rise(cells: Sequence[str]) -> bool:
    values = [number(cell.replace(",", ".")) for cell in cells]
    return len(values) > 2 and all(a < b for a, b in itertools.pairwise(values))


def _are_positions_or_years(figures: list[_Column]) -> bool:
    """Whether the top cells are such numbers, and unlike most of the cells beneath them."""
    tops = [column.top for column in figures]
    if not tops or not all(top.isdecimal() for top in tops):
        return False
    below = [cell for column in figures for cell in column.below[:20] if is_number(cell)]
    if len(tops) > 1 and _count_up(tops):
        fractions = sum(not cell.lstrip("-").isdecimal() for cell in below)
        return 2 * fractions > len(below)

    years = np.array(tops, float)
    steps = set(np.diff(years))
    evenly_spaced = len(steps) == 1 and 0 < abs(steps.pop()) <= 10
    if not evenly_spaced or not all(map(_could_be_a_year, years)):
        return False
    years_below = sum(_could_be_a_year(number(cell)) for cell in below)
    return 2 * years_below < len(below)


def _could_be_a_year(value: float) -> bool:
    return 1800 <= value <= 2200
