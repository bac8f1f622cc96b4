"""Where a table starts among its first rows, and whether it has a header."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from sapalm_lib.files import number_headers
from sapalm_lib.files.cell_text import as_meant, holds_numbers, is_missing, is_number, is_word
from sapalm_lib.files.number_headers import Column, count_up, figures, has_letters
from sapalm_lib.files.records import SEP, is_comment, usual_width
from sapalm_lib.files.sheets import Sheet
from sapalm_lib.files.source import Source

Row = list[str]

_PLACEHOLDER = re.compile(r"[-?.*_]+")  # which people write for a missing cell, and not for a name
_MOST_HEADERS = 8


class Head(NamedTuple):
    """What the first records tell."""

    start: int  # the first line of data
    names: Row | None
    columns: list[Row]  # their first cells, with NA for any word that marks a missing one


def find(sheet: Sheet, triples: bool) -> Head:
    """Skip any title, and take the header if there is one."""
    source = sheet.source
    cells = {line: [cell.strip() for cell in text.split(SEP)] for line, text, _ in sheet.first}
    width = usual_width(len(cells[line]) for line, _, marked in sheet.first if not marked)
    lines = [record[0] for record in sheet.first if not is_comment(record, max(width, 2))]
    written = [_trimmed(cells[line], width) for line in lines]
    if not written:
        raise source.error("it has no rows. Check that it is the right file, and any skip.")
    marks = set(filter(is_word, source.marks()))
    rows = [["NA" if cell in marks else cell for cell in row] for row in written]
    header = True if sheet.preamble and source.header is None else source.header

    top = _count_notes(rows, width)  # the first row of data, as far as is known
    is_quoted = sheet.starts_with_quote(lines[-1])  # as are the row names that R writes
    if header is not False and _is_short_row_of_numbers(rows[top:], width, is_quoted):
        top += 1  # as R writes a header
    names = None
    if header is not False:
        is_header = _starts_with_header(source, header, lines[top], rows[top:], width, triples)
        if top > 0 and not is_header:
            columns = _columns(rows[top:], width)
            has_labels = header or is_quoted or _starts_with_labels(columns, sheet.sep)
            names = _header_lacking_a_cell(rows[top - 1], columns, has_labels, is_quoted)
        if names is not None:
            width = len(names)
        elif is_header or header:
            names = _checked_names(source, lines[top], written[top], width)
            top += 1
    if names is None:  # then only lone titles go, since the other notes may be rows with holes
        top = _count_lone_titles(rows[:top], _columns(rows[top:], width))
        above = _trimmed(cells.get(lines[top] - 1, []), width)  # as np.savetxt writes a header
        if header is None and len(above) == width > 1 and all(map(is_word, above)):
            names = above
    if top == len(rows):
        raise source.error("it has a header and no rows. Pass header=False if that line is data.")
    data = [_trimmed(row, width) for row in rows[top:]]
    if header is None and not triples:
        if names is None:
            _refuse_short_header(source, lines[top], rows[top], width)
        else:
            notes = rows[: max(top - 1, 0)]
            _report_second_header(source, names, lines[top], notes, data)
    return Head(lines[top], names and list(map(as_meant, names)), _columns(data, width))


def _checked_names(source: Source, line: int, row: Row, width: int) -> Row:
    if len(row) != width:
        raise source.error(
            f"line {line} has {len(row)} names, and the table has {width} columns. Correct the "
            "header, or pass sep if the split is wrong, or skip if the table starts below it."
        )
    return row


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


def _is_short_row_of_numbers(rows: list[Row], width: int, is_quoted: bool) -> bool:
    """Whether the first row is all numbers, and the others have text before theirs."""
    first = _columns(rows[1:], width)[0]
    is_short = len(rows[0]) == width - 1 and all(map(is_number, rows[0]))
    return is_short and (is_quoted or not holds_numbers(Counter(first)))


def _starts_with_labels(columns: list[Row], sep: str) -> bool:
    """Between spaces, a row of words above whole numbers could just as well be a title."""
    first = columns[0]
    if not holds_numbers(Counter(first)) or count_up(first):
        return True
    has_fractions = any("." in cell for column in columns[1:] for cell in column)
    return all(map(str.isdecimal, first)) and (sep != " " or (has_fractions and len(first) > 4))


def _header_lacking_a_cell(
    row: Row, columns: list[Row], has_labels: bool, is_quoted: bool
) -> Row | None:
    """The names, if this row is a header that has none for the labels, or for a last separator."""
    if len(row) == len(columns) and not row[0] and row[-1]:
        return row
    if len(row) != len(columns) - 1 or not (all(map(is_word, row)) or all(map(is_number, row))):
        return None
    if not any(columns[-1]):
        return row
    distinct = len(set(columns[0])) == len(columns[0])
    return ["", *row] if has_labels and distinct and (len(row) > 1 or is_quoted) else None


def _refuse_short_header(source: Source, line: int, row: Row, width: int) -> None:
    if len(row) == width - 1 > 1 and all(map(is_word, row)):
        raise source.error(
            f"line {line} has {len(row)} cells, and the table has {width}. Pass header=True if it "
            f"names all but a first column of distinct labels, or skip={line} if it is a title."
        )


def _starts_with_header(
    source: Source, header: bool | None, line: int, rows: list[Row], width: int, triples: bool
) -> bool:
    """Whether the first of these rows, which is on this line, names the columns."""
    row = rows[0]
    # Ids can be anything, so a third cell that is a number makes a rating.
    if triples and len(row) > 2 and is_number(row[2]) and not count_up(row):
        return False
    columns = _under_first_row(rows, width)
    if not columns or len(row) != width:
        return not any(map(is_number, row))
    repeated = [column.top for column in columns if _is_repeated(column)]
    is_tied = len(repeated) == sum(map(_is_a_stranger, columns)) > 0
    if _tops_are_names(columns) and not (is_tied and triples):  # whose ids are bound to repeat
        if header is None and is_tied:
            source.warn(
                f"line {line} was read as the header, although {repeated[0]!r} comes again beneath "
                "it. Pass header=True or header=False."
            )
        return True
    points = (
        0 if triples or _recurs(columns) else number_headers.points(columns, source.sentinels())
    )
    if points >= number_headers.CERTAIN:
        return True
    if header is None:
        _report_doubt(source, line, row, columns, points)
    return False


def _under_first_row(rows: list[Row], width: int) -> list[Column]:
    return [
        Column(top, below, holds_numbers(Counter(below[:50])))
        for top, below in zip(rows[0], _columns(rows[1:], width), strict=False)
        if any(below)
    ]


def _recurs(columns: list[Column]) -> bool:
    """Whether a word comes again beneath itself, which makes it a category.

    A column can be named like one of its values, so the other columns may outvote it.
    """
    again = sum(_is_repeated(column) for column in columns)
    if not again or figures(columns):
        return again > 0
    return again > sum(_is_a_stranger(column) for column in columns)


def _is_repeated(column: Column) -> bool:
    return bool(column.top) and not column.numeric and column.top in column.below


def _is_a_stranger(column: Column) -> bool:
    """Whether the top is a word that never comes among the numbers or the categories beneath it."""
    has_few = 4 * len(set(column.below)) <= len(column.below)
    is_new = has_letters(column.top) and column.top not in column.below
    return is_new and (column.numeric or has_few)


def _tops_are_names(columns: list[Column]) -> bool:
    recurs = _recurs(columns)
    all_named = all(column.top for column in columns[1:])
    if not any(column.numeric for column in columns):
        return all_named and not recurs
    if all_named and not recurs and _has_empty_corner(columns):
        return True
    if number_headers.are_positions_or_years(columns) or _are_groups_of_replicates(columns):
        return True

    words = _words_over_numbers(columns)
    names = [word for word in words if not _PLACEHOLDER.fullmatch(word)]
    if names == words == [columns[0].top] and number_headers.only_tops_are_ordered(columns):
        return True
    holes = sum(column.top != "" and is_missing(column.top) for column in columns if column.numeric)
    return not recurs and len(names) > len(figures(columns)) + holes


def _are_groups_of_replicates(columns: list[Column]) -> bool:
    """Whether they are such as 2019, 2019, 2020, 2020 over 1, 2, 1, 2, and never come again."""
    numbered = figures(columns)
    tops = [column.top for column in numbered]
    if not _numbers_replicates([column.below[0] for column in numbered], tops):
        return False
    beneath = {cell for column in numbered for cell in column.below}
    return len(numbered[0].below) > 2 and beneath.isdisjoint(tops)


def _report_doubt(source: Source, line: int, row: Row, columns: list[Column], points: int) -> None:
    """Refuse, or warn of, a row that is taken for data and has something of a header."""
    if words := _words_over_numbers(columns):
        column = row.index(words[0]) + 1
        raise source.error(
            f"line {line} could be a header, or a row with a stray {words[0]!r} in column "
            f"{column}. Pass header=True or header=False, or skip={line} to leave it out, or "
            f"missing={words[0]!r} if that marks a missing cell."
        )
    if points >= number_headers.DOUBTFUL:
        source.warn(
            f"line {line} may be a header of numbers, but was read as data. Pass header=True or "
            "header=False."
        )


def _report_second_header(
    source: Source, names: Row, line: int, notes: list[Row], data: list[Row]
) -> None:
    """Warn of further names, in the notes above these or in the data, which start on this line."""
    if _is_another_row_of_names(source, names, data):
        source.warn(
            f"it may have two header rows, but line {line} was read as data. Pass skip={line - 1} "
            "to take the names from that line, or header=True if it is data."
        )
    elif _has_groups(names, notes):
        source.warn(
            "it may have two header rows, of which only the lower was read, so names repeat. Join "
            "them into one row, or pass header=True."
        )


def _is_another_row_of_names(source: Source, names: Row, rows: list[Row]) -> bool:
    """Whether the first of these rows has numbers that look like names. Words are refused later."""
    columns = _under_first_row(rows, len(names))
    if not columns or _recurs(columns) or _words_over_numbers(columns[1:]):
        return False
    if number_headers.points(columns, source.sentinels()) >= number_headers.CERTAIN:
        return True
    lacks_label = not rows[0][0] and all(columns[0].below)
    return _numbers_replicates(rows[0], names, alike=not lacks_label)


def _numbers_replicates(row: Row, names: Row, alike: bool = True) -> bool:
    """Whether the row tells repeated names apart, as 1, 2, 1, 2 does under wt, wt, ko, ko.

    With ``alike``, there must be several names, and the same numbers under each.
    """
    groups = defaultdict(list)
    for name, cell in zip(names, row, strict=False):
        if name and is_number(cell):
            groups[name].append(cell)
    kinds = {tuple(cells) for cells in groups.values()}
    if not kinds or (alike and not len(kinds) == 1 < len(groups)):
        return False
    return all(len(set(cells)) == len(cells) > 1 for cells in kinds)


def _has_groups(names: Row, notes: list[Row]) -> bool:
    """Whether the names repeat below several titles side by side, as under merged cells."""
    if not notes or len(notes[-1]) != len(names):
        return False
    named = [name for name in names if name]
    return len(set(named)) < len(named) and sum(map(bool, notes[-1])) > 1


def rows_above_data(head: Head, row: int) -> int:
    """If this row is a further header, how many of the first rows end with the last such; or 0."""
    rows = [list(cells) for cells in zip(*head.columns, strict=True)]

    def is_header(row: int) -> bool:
        """Whether it has words above most of the columns of numbers."""
        columns = _under_first_row(rows[row:], len(head.columns))
        names = [word for word in _words_over_numbers(columns) if not _PLACEHOLDER.fullmatch(word)]
        return len(names) > max(1, len(figures(columns)))

    if row > 2 or row + 1 >= len(rows) or not is_header(row):
        return 0
    last = max(filter(is_header, range(row, min(_MOST_HEADERS, len(rows) - 1))))
    return max(last + 1, 1 if head.names else 2)


def _words_over_numbers(columns: list[Column]) -> Row:
    return [column.top for column in columns if column.numeric and is_word(column.top)]


def _has_empty_corner(columns: list[Column]) -> bool:
    """Whether the first column has labels and no name, as when pandas writes its index."""
    first = columns[0]
    if len(columns) == 1 or first.top or not all(first.below[1:] or first.below):
        return False
    rows_counted = len(first.below) > 1 and count_up(first.below)
    columns_counted = count_up([column.top for column in figures(columns)], starts=("0",))
    return not first.numeric or rows_counted or columns_counted
