"""The rows of a text or a worksheet: the first ones as records, and all of them in blocks."""

import io
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from sapalm_lib.files import blocks, formats, preambles, records, workbook
from sapalm_lib.files.blocks import Block
from sapalm_lib.files.formats import Kind
from sapalm_lib.files.records import SEP, Line, Record
from sapalm_lib.files.source import Source, Unreadable

BLOCK_CHARACTERS = 2**19  # so that a block's working arrays stay in the processor's cache


class Sheet:
    """What the two kinds of sheet share. ``blocks`` can be called more than once."""

    sep: str
    first: list[Record]
    most_rows: int

    def __init__(self, source: Source, lines: Iterator[Line]) -> None:
        self.source = source
        self.preamble = None if source.skip else preambles.find(source, lines)
        self._skip = self.preamble.last_line if self.preamble else source.skip or 0
        self._omitted = self.preamble.omitted if self.preamble else range(0)

    def blocks(self, start: int, width: int) -> Iterator[Block]:
        """The rows from this line on. One of another width is refused."""
        raise NotImplementedError

    def starts_with_quote(self, line: int) -> bool:
        """Whether this line's first cell is marked as text."""
        return False

    def _first_records(self, found: Iterable[Record]) -> list[Record]:
        """Take 200 rows, or as few as 8 if they are very wide. Comments do not count."""
        taken = []
        rows = 0
        cells = 0
        for record in found:
            line, text, marked = record
            if line in self._omitted:
                continue
            taken.append(record)
            if not marked:
                rows += 1
                cells += records.count_cells(text)
            self.source.require(160 * cells, "looking at its first rows")
            if rows >= 200 or (rows >= 20 and cells > 100_000) or (rows >= 8 and cells > 400_000):
                break
        return taken

    def _checked(self, found: Iterable[Record], width: int) -> Iterator[Block]:
        """The slow way, which looks at each record. It gives one block, or none."""
        lines = []
        rows = []
        for record in found:
            line, text, _ = record
            is_comment = records.is_comment(record, width) and not text.startswith("#N/A")
            if not is_comment and line not in self._omitted:
                lines.append(line)
                rows.append(self._evened(line, text, width))
        if rows:
            yield blocks.from_rows(lines, rows)

    def _evened(self, line: int, text: str, width: int) -> str:
        """Without any empty cells beyond the width."""
        if records.count_cells(text) == width:
            return text
        cells = text.split(SEP)
        if len(cells) >= width and not "".join(cells[width:]).strip():
            return SEP.join(cells[:width])
        if self.sep and "\n" in text:
            raise self.source.error(
                f"line {line} has a quote that takes in the next line, which leaves {len(cells)} "
                f"cells where the table has {width}. Close the quote, or double it if it is text."
            )
        raise self.source.error(
            f"line {line} has {len(cells)} cells, and the table has {width}, split at "
            f"{self.sep!r}. Correct or remove the line. If the split is wrong, pass sep; if "
            "the table starts below it, pass skip."
        )


class TextSheet(Sheet):
    """Text, of which only a block at a time is in memory."""

    def __init__(self, source: Source, text: IO[str], line_count: int) -> None:
        super().__init__(source, enumerate(text, 1))
        self._text = text
        self.most_rows = line_count
        self._go_to(self._skip + 1)
        found, self.sep = records.from_lines(source, enumerate(text, self._skip + 1))
        self.first = self._first_records(found)

    def starts_with_quote(self, line: int) -> bool:
        self._go_to(line)
        return self._text.read(1) == '"'

    def _go_to(self, line: int) -> None:
        self._text.seek(0)
        for _ in itertools.islice(self._text, line - 1):
            pass

    def blocks(self, start: int, width: int) -> Iterator[Block]:
        self._go_to(start)
        line = start
        while text := self._text.read(BLOCK_CHARACTERS) + self._text.readline():
            text = text if text.endswith("\n") else text + "\n"
            block = blocks.from_clean_text(line, text, self.sep, width)
            if block is not None and not self._has_omitted_lines(block):
                yield block
                line += len(block.lines)
                continue
            numbers = itertools.count(line)
            own = ((next(numbers), each) for each in io.StringIO(text))
            later = ((next(numbers), each) for each in self._text)
            yield from self._checked(records.split(self.source, own, self.sep, later), width)
            line = next(numbers)

    def _has_omitted_lines(self, block: Block) -> bool:
        return bool(block.lines[0] < self._omitted.stop and block.lines[-1] >= self._omitted.start)


class Worksheet(Sheet):
    """A sheet of a workbook."""

    def __init__(self, source: Source) -> None:
        self._records = workbook.read(source)
        super().__init__(source, ((line, text) for line, text, _ in self._records))
        self.sep = ""
        self.most_rows = len(self._records)
        self.first = self._first_records(self._from_line(self._skip + 1))

    def _from_line(self, start: int) -> Iterator[Record]:
        return (record for record in self._records if record[0] >= start)

    def blocks(self, start: int, width: int) -> Iterator[Block]:
        found = self._from_line(start)
        while some := list(itertools.islice(found, 1 + 50_000 // width)):
            yield from self._checked(some, width)


@contextmanager
def opened(source: Source, kind: Kind) -> Iterator[Sheet]:
    """The sheet of a workbook or of a text file."""
    if kind == "xlsx":
        yield Worksheet(source)
        return
    try:
        with source.measured_text() as (text, extent):
            yield TextSheet(source, text, extent.lines)
    except Unreadable as error:
        if refusal := formats.refusal_of_name(source.path.name):
            raise source.error(f"it is no table, and by its name it is {refusal}.") from error
        raise
