"""Lines of text as records: the cells of each row, joined by one separator."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress

from sapalm_lib.files import cell_text
from sapalm_lib.files.source import Source, Unreadable

# The ends of cells and of records. Both count as white space.
SEP = "\x1f"
END = "\x1e"

_CANDIDATES = "\t", "::", ";", "|", ",", " "
_SPELLED_OUT = {"\\t": "\t", "\\s+": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n')
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
DOS_END_OF_FILE = "\x1a"

# A file can have many millions of these, and plain tuples are the quickest to make.
Line = tuple[int, str]  # its number and its text
Record = tuple[int, str, bool]  # the line, the cells, and whether it is marked as a comment


def from_lines(source: Source, lines: Iterator[Line]) -> tuple[Iterator[Record], str]:
    """The records that are not empty, and the separator that the lines have."""
    head = _first_lines(lines)
    hinted = _take_hint(head)
    if source.sep:
        sep = _SPELLED_OUT.get(source.sep, source.sep)
    elif hinted:
        sep = hinted
    else:
        sep = max(_CANDIDATES, key=lambda candidate: _score(source, head, candidate))
    return split(source, itertools.chain(head, lines), sep), sep


def count_cells(text: str) -> int:
    """Of a record's text."""
    return text.count(SEP) + 1


def is_comment(record: Record, width: int) -> bool:
    """Whether a line starts with "# ", or with "#" and is no row. "#1" can be a label."""
    _, text, marked = record
    if marked:
        return True
    if not text.startswith("#"):
        return False
    return count_cells(text) < width or SEP not in text.strip()


def usual_width(widths: Iterable[int]) -> int:
    """The commonest number of cells. Lines with one are more likely to be titles."""
    counts = Counter(widths)

    def votes(width: int) -> float:
        return counts[width] if width > 1 else 0.2 * counts[width]

    return max(counts, key=lambda width: (votes(width), width), default=0)


def _first_lines(lines: Iterator[Line]) -> list[Line]:
    """Take lines until 60 of them are neither empty nor comments, or 8 if they are very long."""
    head = []
    rows = 0
    characters = 0
    for number, text in lines:
        head.append((number, text))
        if not (text.isspace() or text.startswith("# ")):
            rows += 1
            characters += len(text)
        if rows == 60 or (rows >= 8 and characters > 2_000_000):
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
        for _, text, marked in split(source, iter(head), sep):
            if not marked:
                rows.append(text)
    if not rows:
        return 0.0
    width = usual_width(map(count_cells, rows))
    even = [row for row in rows if count_cells(row) == width]
    cells = [cell.strip() for row in even for cell in row.split(SEP, 30)[:30]]
    marks = source.marks()
    numbers = sum(cell in marks or not cell_text.is_word(cell) for cell in cells)
    share_of_numbers = numbers / len(cells)
    if width == 1:  # a single column must not be cut at its spaces
        return 0.75 * share_of_numbers
    score = (0.5 + 0.5 * len(even) / len(rows)) * (0.5 + share_of_numbers)
    return 0.8 * score if sep == " " else score


def split(
    source: Source, lines: Iterator[Line], sep: str, later: Iterable[Line] = ()
) -> Iterator[Record]:
    """The records of these lines. A quote that is open at their end takes in later ones."""
    following = itertools.chain(lines, later)
    for number, line in lines:
        marked = line[0] == "#" and line.lstrip("#").startswith(" ")
        if marked:
            line = line.lstrip("# ")
        if SEP in line or END in line:
            line = without_separators(line)
        if '"' in line and not marked:
            text = SEP.join(_quoted_cells(source, number, line, following, sep))
        elif sep == " ":
            text = SEP.join(line.split())
        else:
            text = line.rstrip("\n").replace(sep, SEP)
        if text and not text.isspace() and text != DOS_END_OF_FILE:
            yield number, text, marked


def _quoted_cells(
    source: Source, number: int, line: str, later: Iterator[Line], sep: str
) -> list[str]:
    """The cells of a line with quotes. One that is left open takes in later lines."""
    delimiter = sep if len(sep) == 1 else SEP  # the csv module takes a single character
    line = line.replace(sep, delimiter)
    if '\\"' in line:
        line = _with_doubled_quotes(line, delimiter)
    if sep == " ":
        return [quoted.replace('""', '"') or bare for quoted, bare in _QUOTED_OR_BARE.findall(line)]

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


def _with_doubled_quotes(line: str, delimiter: str) -> str:
    """With "" for each backslash and quote, if the line makes sense only in that way."""
    for candidate in line, line.replace('\\"', '""'):
        with suppress(csv.Error):
            next(csv.reader([candidate], delimiter=delimiter, strict=True))
            return candidate
    return line


def without_separators(text: str) -> str:
    """With a space for any character that would end a cell or a record."""
    return text.replace(SEP, " ").replace(END, " ")
