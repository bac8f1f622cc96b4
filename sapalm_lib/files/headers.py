"""Where a table starts among its first rows, and whether it has a header."""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from sapalm_lib.files.cell_text import holds_numbers, is_missing, is_number, is_word, number
from sapalm_lib.files.records import SEP, Record, usual_width
from sapalm_lib.files.source import Source

Row = list[str]


class Layout(NamedTuple):
    """What the first records tell."""

    start: int  # the first line of data
    names: Row | None
    columns: list[Row]  # their first cells


def is_comment(record: Record, width: int) -> bool:
    """Whether a line starts with "# ", or with "#" and is no row. "#1" can be a label."""
    _, text, marked = record
    return marked or (text[0] == "#" and (text.count(SEP) + 1 < width or SEP not in text.strip()))


def find(source: Source, head: list[Record], triples: bool) -> Layout:
    """Skip any title, and take the header if there is one."""
    cells = {line: [cell.strip() for cell in text.split(SEP)] for line, text, _ in head}
    width = usual_width(cells[line] for line, _, marked in head if not marked)
    lines = [record[0] for record in head if not is_comment(record, max(width, 2))]
    rows = [_trimmed(cells[line], width) for line in lines]
    if not rows:
        raise source.error("it has no rows. Check that it is the right file, and any skip.")
    span = sum(map(any, _columns(rows[len(rows) // 2 :], width)))
    top = 0
    while top < len(rows) - 1 and _is_note(rows[top], width, span):
        top += 1
    names = None
    if source.header is not False:
        below = _columns(rows[top:], width)
        # Ids can be anything, so a third cell that is a number makes a rating.
        rating = triples and any(map(is_number, rows[top][2:3])) and not _count_up(rows[top])
        rest = _columns(rows[top + 1 :], width)
        header = not rating and _is_header(source, lines[top], rows[top], rest)
        if top and not header and (names := _lacking_a_cell(rows[top - 1], below)):
            width = len(names)
        elif header or source.header:
            names, top = rows[top], top + 1
    if names is None:  # then only lone titles go, since the other notes may be rows with holes
        labelled = not holds_numbers(Counter(_columns(rows[top:], width)[0]))
        lone = [sum(map(bool, r)) == 1 and (len(r) < width or not labelled) for r in rows[:top]]
        top = [*lone, False].index(False)
        above = _trimmed(cells.get(lines[top] - 1, []), width)  # as np.savetxt writes a header
        if source.header is None and len(above) == width > 1 and all(map(is_word, above)):
            names = above
    if top == len(rows):
        raise source.error("it has a header and no rows. Pass header=False if that line is data.")
    return Layout(lines[top], names, _columns([_trimmed(r, width) for r in rows[top:]], width))


def _trimmed(row: Row, width: int) -> Row:
    return row if any(row[width:]) else row[:width]


def _columns(rows: list[Row], width: int) -> list[Row]:
    even = [row for row in rows if len(row) == width]
    return [list(column) for column in zip(*even, strict=True)] or [[]] * width


def _is_note(row: Row, width: int, span: int) -> bool:
    filled = [cell for cell in row if cell]
    return any(map(is_word, filled[:1])) and (len(row) != width or 2 * len(filled) <= span)


def _lacking_a_cell(row: Row, columns: list[Row]) -> Row | None:
    """The names, if this row is a header that has none for the labels, or for a last separator."""
    if len(row) == len(columns) and not row[0] and row[-1]:
        return row
    if len(row) != len(columns) - 1 or not all(map(is_word, row)):
        return None
    if not any(columns[-1]):
        return row
    first = columns[0]
    counted = not holds_numbers(Counter(first)) or _count_up(first)
    return ["", *row] if counted and len(set(first)) == len(first) and len(row) > 1 else None


def _is_header(source: Source, line: int, row: Row, columns: list[Row]) -> bool:
    pairs = [(cell, column) for cell, column in zip(row, columns, strict=False) if any(column)]
    if not pairs or len(row) != len(columns):
        return not any(map(is_number, row))
    numeric = [holds_numbers(Counter(column[:50])) for _, column in pairs]
    over = [pair for pair, yes in zip(pairs, numeric, strict=True) if yes]
    recurs = any(c and c in column for (c, column), n in zip(pairs, numeric, strict=True) if not n)
    if not over:
        return not recurs and all(cell for cell, _ in pairs[1:])
    words = [cell for cell, _ in over if is_word(cell)]
    figures = [cell for cell, _ in over if is_number(cell)]
    below = [column for cell, column in over if is_number(cell)]
    corner, first = pairs[0]
    if not corner and all(cell for cell, _ in pairs[1:]) and all(first) and not recurs:
        counted = len(first) > 1 and _count_up(first)
        if len(pairs) > 1 and (not numeric[0] or counted or _count_up(figures, ("0",))):
            return True
    rising = _rise(figures) and not all(map(_rise, zip(*below, strict=True)))
    if _are_names(figures, below) or (words == [corner] and rising):
        return True
    holes = sum(is_missing(cell) and cell != "" for cell, _ in over)
    if words and not recurs and len(words) > len(figures) + holes:
        return True
    if source.header is None and words:
        column = row.index(words[0]) + 1
        raise source.error(
            f"line {line} could be a header, or a row with a stray {words[0]!r} in column "
            f"{column}. Pass header=True or header=False, or skip={line} to leave it out."
        )
    if source.header is None and rising and len(figures) >= 8:
        source.warn(
            f"the numbers in line {line} rise like names, but were read as data. Pass header=True "
            "or header=False."
        )
    return False


def _count_up(cells: Row, starts: tuple[str, ...] = ("0", "1")) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    if not cells or cells[0] not in starts:
        return False
    return all(cell == str(n) for n, cell in enumerate(cells, int(cells[0])))


def _rise(cells: Row | tuple[str, ...]) -> bool:
    values = [number(cell.replace(",", ".")) for cell in cells]
    return len(values) > 2 and all(a < b for a, b in itertools.pairwise(values))


def _are_names(figures: Row, below: list[Row]) -> bool:
    """Whether numbers are positions or years, and so unlike the cells beneath them."""
    if not figures or not all(cell.isdecimal() for cell in figures):
        return False
    cells = [cell for column in below for cell in column[:20] if is_number(cell)]
    if len(figures) > 1 and _count_up(figures):
        return 2 * sum(not cell.lstrip("-").isdecimal() for cell in cells) > len(cells)
    years, values = np.array(figures, float), np.array([number(cell) for cell in cells])
    steps = set(np.diff(years))
    if len(steps) != 1 or not 0 < abs(steps.pop()) <= 10 or (abs(years - 2000) > 200).any():
        return False
    return bool(2 * (abs(values - 2000) <= 200).sum() < len(values))
