"""The records of a table as typed columns. pandas parses; what it leaves as text is examined."""

import array
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from sapalm_lib.files import cell_text, headers
from sapalm_lib.files.records import END, SEP, Record
from sapalm_lib.files.source import Source, listed
from sapalm_lib.utils.arrays import Array, first_true

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_TRUTH = {"true": True, "false": False}


def sentinels(source: Source) -> list[float]:
    """The numbers among the marks of a missing cell."""
    values = []
    for mark in listed(source.missing):
        value = cell_text.number(mark, source.decimal or ".") if isinstance(mark, str) else mark
        if value == value:  # not NaN
            values.append(cast(float, value))
    return values


def as_labels(cells: Iterable[str]) -> pd.Index:
    """Text as it stands, unless all of it is plain integers. So 007 and 7 stay apart."""
    cells = list(cells)
    whole = [cell.removesuffix(".0") for cell in cells]
    if all(map(_INTEGER.fullmatch, whole)) and len(set(whole)) == len(set(cells)):
        return pd.Index(np.array(whole, np.int64))
    return pd.Index(cells)


def _first_records(records: Iterator[Record]) -> list[Record]:
    """Take 200 rows, or as few as 20 if they are wide. Comments do not count."""
    taken = []
    rows = 0
    cells = 0
    for record in records:
        taken.append(record)
        _, text, marked = record
        cells += text.count(SEP)
        if not marked:
            rows += 1
        if rows >= 200 or (rows >= 20 and cells >= 100_000):
            break
    return taken


class Table:
    """Rows of equal width, with the line that each came from.

    Call ``read`` once, to say which columns are wanted. Then ``raw`` and ``frame`` give them.
    """

    def __init__(
        self, source: Source, records: Iterator[Record], sep: str, triples: bool = False
    ) -> None:
        first = _first_records(records)
        self.source = source
        self.sep = sep
        self.head = headers.find(source, first, triples)
        self.width = len(self.head.columns)
        self.lines = array.array("q")
        self._text = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
        self._store(itertools.chain(first, records))

    def _store(self, records: Iterable[Record]) -> None:
        """Keep the rows of data as one text, for pandas to parse."""
        last_row = ""
        for record in records:
            line, text, marked = record
            if line < self.head.start:
                continue
            if (marked or text[0] == "#") and self._is_comment(record):
                continue
            if text.count(SEP) != self.width - 1:
                text = self._evened(line, text.split(SEP))
            self.lines.append(line)
            self._text.write(text + END)
            last_row = text
        label = last_row.strip().partition(SEP)[0].strip()
        if _TOTAL.fullmatch(label):
            self.source.warn(f"its last row is {label!r}. Remove it if it is a sum.")

    def _is_comment(self, record: Record) -> bool:
        _, text, _ = record
        return headers.is_comment(record, self.width) and not text.startswith("#N/A")

    def _evened(self, line: int, cells: list[str]) -> str:
        if len(cells) < self.width or "".join(cells[self.width :]).strip():
            raise self.source.error(
                f"line {line} has {len(cells)} cells, and the table has {self.width}, split at "
                f"{self.sep!r}. Correct or remove the line. If the split is wrong, pass sep; if "
                "the table starts below it, pass skip."
            )
        return SEP.join(cells[: self.width])

    def name(self, j: int) -> str | None:
        """A column's cell in the header, or None if there is no header."""
        return self.head.names[j] if self.head.names else None

    def position(self, argument: str, name: object) -> int:
        """The column of this name, or at this position."""
        names = self.head.names
        if names and str(name) in names:
            return names.index(str(name))
        if isinstance(name, int) and 0 <= name < self.width:
            return name
        positions = list(range(self.width))
        raise self.source.error(f"{argument} names {name!r}, which is not in {names or positions}.")

    def read(self, raw: Collection[int], typed: list[int], text: Collection[int] = ()) -> None:
        """Parse the columns: some for ``raw``, and others for ``frame``, of which some are text."""
        given_marks = {str(mark) for mark in listed(self.source.missing)}
        self._marks = given_marks | cell_text.MISSING
        self._typed = typed

        sample = itertools.islice(self._first_numbers(text), 20_000)
        shown, doubtful = cell_text.decimal_mark(c for c in sample if c not in given_marks)
        known = self.source.decimal or shown
        likely = "," if self.sep == ";" else "."
        self._decimal = known or likely
        self._parse(raw, text)

        if not known:  # then the cells that pandas could not take for numbers may tell
            unparsed = self._unparsed_numbers()
            shown, more = cell_text.decimal_mark(c for c in unparsed if c not in given_marks)
            if shown is None:
                self._report_doubt([*doubtful, *more])
            elif shown != self._decimal:
                self._decimal = shown
                self._parse(raw, text)
        self._text.close()

    def _first_numbers(self, text: Collection[int]) -> Iterator[str]:
        """The first cells of each column that starts with numbers."""
        for j in self._typed:
            cells = self.head.columns[j]
            if j not in text and cell_text.holds_numbers(Counter(cells[:50])):
                yield from cells

    def _unparsed_numbers(self) -> Iterator[str]:
        for j in self._numeric:
            _, cells = self._unparsed[j]
            yield from cells

    def _parse(self, raw: Collection[int], text: Collection[int]) -> None:
        self._text.seek(0)
        only_typed = set(self._typed) - set(raw)
        missing: dict[Any, list[str]] = dict.fromkeys(only_typed, sorted(cell_text.MISSING))
        self._parsed = pd.read_csv(
            self._text.buffer,
            sep=SEP,
            lineterminator=END,
            quoting=csv.QUOTE_NONE,
            names=range(self.width),
            usecols=sorted({*raw, *self._typed}),
            dtype=dict.fromkeys([*raw, *text], object),
            na_values=missing,
            keep_default_na=False,
            skip_blank_lines=False,
            decimal=self._decimal,
            low_memory=False,
            **cell_text.EXACT,
        )
        types = self._parsed.dtypes.to_dict()
        # The columns that pandas left as text, and those of them that are meant as numbers.
        self._unparsed = {j: self.raw(j) for j in self._typed if types[j].kind not in "iuf"}
        self._numeric = {j for j in self._unparsed if j not in text and self._holds_numbers(j)}

    def _report_doubt(self, doubtful: list[str]) -> None:
        """With no cell to tell, 1.234 is a fraction unless semicolons suggest otherwise."""
        cell = next((cell for cell in doubtful if "," in cell or self.sep == ";"), None)
        if cell is None:
            return
        either = " or ".join(f"{cell_text.number(cell, mark):g}" for mark in ".,")
        message = f"{cell!r} could be {either}. Pass decimal='.' or decimal=','."
        if self.sep != ",":
            raise self.source.error(message)
        self.source.warn(f"{message} It was read as the first.")

    def raw(self, j: int) -> tuple[Array, list[str]]:
        """Each row's place among a column's distinct cells, and those without their padding."""
        codes, cells = pd.factorize(self._parsed[j].to_numpy(object))
        stripped = [str(cell).strip() for cell in cells]
        if (codes < 0).any():
            stripped.append("")  # a missing cell has the code -1, which picks this one
        places, distinct = pd.factorize(np.array(stripped, object))
        return places[codes], list(distinct)

    def _holds_numbers(self, j: int) -> bool:
        """Whether a column is meant as numbers, by up to 2000 of its distinct cells."""
        codes, cells = self._unparsed[j]
        every = len(cells) // 2000 + 1
        counts = zip(cells[::every], np.bincount(codes)[::every].tolist(), strict=True)
        present = {cell: count for cell, count in counts if cell not in self._marks}
        return cell_text.holds_numbers(present)

    def frame(
        self, columns: list[int], labels: pd.Index | None = None, numeric: bool = False
    ) -> pd.DataFrame:
        """These columns: floats, or else truth values, times or text. Stray words are refused.

        The labels of the rows are for messages. With ``numeric``, every column must be numbers.
        """
        values = np.full((len(self.lines), len(columns)), np.nan, order="F")
        parsed = [k for k, j in enumerate(columns) if j not in self._unparsed]
        values[:, parsed] = self._parsed[[columns[k] for k in parsed]].to_numpy(float)
        others = {}
        for k, j in enumerate(columns):
            if j not in self._unparsed:
                continue
            if numeric or j in self._numeric:
                values[:, k] = self._numbers(j, labels, numeric)
            else:
                others[k] = self._words(j)
        values[np.isin(values, sentinels(self.source))] = np.nan
        frame = pd.DataFrame(values, copy=False)
        for k, column in others.items():
            frame.isetitem(k, column)
        return frame

    def _numbers(self, j: int, labels: pd.Index | None, required: bool) -> Array:
        codes, cells = self._unparsed[j]
        values = np.array([cell_text.number(cell, self._decimal) for cell in cells])
        absent = np.array([cell in self._marks or cell_text.is_missing(cell) for cell in cells])
        stray = np.isnan(values) & ~absent
        row = first_true(stray[codes])
        if row is not None:
            cell = cells[codes[row]]
            raise self.source.error(
                f"{self._place(row, j, labels)} has {cell!r:.80} where a number belongs. "
                f"{self._remedies(row, j, cell, required)}."
            )
        return np.asarray(np.where(absent, np.nan, values)[codes])

    def _place(self, row: int, j: int, labels: pd.Index | None) -> str:
        """Where a cell is, for a message."""
        line = f"line {self.lines[row]}"
        if labels is not None:
            line += f" (row {labels.tolist()[row]!r})"
        column = repr(self.name(j)) if self.head.names else j + 1
        return f"{line}, column {column}"

    def _remedies(self, row: int, j: int, cell: str, required: bool) -> str:
        """What a user can do about this cell in a column of numbers."""
        remedies = ["Correct the cell"]
        if cell_text.is_number(cell):
            remedies.append(f"pass decimal if {self._decimal!r} is not the decimal mark")
        else:
            remedies.append(f"pass missing={cell!r} if it marks a missing one")
        if not required:
            column = self.name(j) if self.head.names else j
            remedies.append(f"pass text=[{column!r}] if the column holds words")
            if j == 0:
                remedies.append("labels=True if it names the rows")
        line = self.lines[row]
        if row < 2 and line > 1:
            remedies.append(f"skip={line - 1} if the header is there")
        return ", or ".join(remedies)

    def _words(self, j: int) -> Array | ExtensionArray:
        """A column that is not numbers: as truth values, as times or else as text."""
        codes, cells = self._unparsed[j]
        words = [None if cell in self._marks else cell for cell in cells]
        present = [word for word in words if word is not None]
        if all(word.lower() in _TRUTH for word in present):
            meanings = [_TRUTH[word.lower()] if word else None for word in words]
            truths = pd.array(meanings, "boolean")[codes]
            return truths if truths.isna().any() else truths.to_numpy(bool)
        if all(map(_ISO_DATE.fullmatch, present)):
            times = pd.to_datetime(pd.Series(words), format="ISO8601", errors="coerce")
            if times.count() == len(present):
                return times.array[codes]
        text: ExtensionArray = pd.Series(words).array[codes]
        return text
