"""The records of a table as typed columns. pandas parses; what it leaves as text is examined."""

import array
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib.files import cell_text, headers
from sapalm_lib.files.records import END, SEP, Record
from sapalm_lib.files.source import Source, listed
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_TRUTH = {"true": True, "false": False}


def sentinels(source: Source) -> list[float]:
    """The numbers among the marks of a missing cell."""
    marks = listed(source.missing)
    values = [
        cell_text.number(m, source.decimal or ".") if isinstance(m, str) else m for m in marks
    ]
    return [value for value in values if value == value]


def as_labels(cells: Any) -> "pd.Index[Any]":
    """Text as it stands, unless all of it is plain integers. So 007 and 7 stay apart."""
    cells = list(cells)
    whole = [cell.removesuffix(".0") for cell in cells]
    plain = all(map(_INTEGER.fullmatch, whole)) and len(set(whole)) == len(set(cells))
    labels: pd.Index[Any] = pd.Index(np.array(whole, np.int64) if plain else cells)
    return labels


class Table:
    """Rows of equal width, with the line that each came from."""

    def __init__(
        self, source: Source, records: Iterator[Record], sep: str, triples: bool = False
    ) -> None:
        head, rows, cells = [], 0, 0
        while (rows < 20 or (rows < 200 and cells < 100_000)) and (record := next(records, None)):
            head.append(record)
            rows, cells = rows + (not record[2]), cells + record[1].count(SEP)
        self.source, self.sep, self.layout = source, sep, headers.find(source, head, triples)
        self.width = width = len(self.layout.columns)
        names = self.layout.names
        self.names = pd.RangeIndex(width) if names is None else pd.Index(names)
        self.lines = array.array("q")
        self._text = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
        for record in itertools.chain(head, records):
            line, text, marked = record
            if line < self.layout.start or ((marked or text[0] == "#") and self._ignores(record)):
                continue
            if text.count(SEP) != width - 1:
                text = self._evened(line, text.split(SEP))
            self.lines.append(line)
            self._text.write(text + END)
            last = text
        if _TOTAL.fullmatch(label := last.strip().partition(SEP)[0].strip()):
            source.warn(f"its last row is {label!r}. Remove it if it is a sum.")

    def _ignores(self, record: Record) -> bool:
        return headers.is_comment(record, self.width) and not record[1].startswith("#N/A")

    def _evened(self, line: int, cells: list[str]) -> str:
        if len(cells) < self.width or "".join(cells[self.width :]).strip():
            raise self.source.error(
                f"line {line} has {len(cells)} cells, and the table has {self.width}, split at "
                f"{self.sep!r}. Correct or remove the line. If the split is wrong, pass sep; if "
                "the table starts below it, pass skip."
            )
        return SEP.join(cells[: self.width])

    def position(self, argument: str, name: Any) -> int:
        """The column of this name, or at this position."""
        if str(name) in (names := self.layout.names or []):
            return names.index(str(name))
        if isinstance(name, int) and 0 <= name < self.width:
            return name
        raise self.source.error(f"{argument} names {name!r}, which is not in {list(self.names)}.")

    def read(self, raw: Collection[int], typed: list[int], text: Collection[int] = ()) -> None:
        """Parse the columns: some for ``raw``, and others for ``frame``, of which some are text."""
        source, marks = self.source, {str(mark) for mark in listed(self.source.missing)}
        self._marks, self._typed = marks | cell_text.MISSING, typed
        samples = (self.layout.columns[j] for j in typed if j not in text)
        cells = (c for s in samples if cell_text.holds_numbers(Counter(s[:50])) for c in s)
        cells = (cell for cell in itertools.islice(cells, 20_000) if cell not in marks)
        shown, doubtful = cell_text.decimal_mark(cells)
        known = source.decimal or shown
        self._decimal = known or ("," if self.sep == ";" else ".")
        self._parse(raw, text)
        if not known:
            later = (c for j in self._numeric for c in self._cells[j][1] if c not in marks)
            shown, more = cell_text.decimal_mark(later)
            if shown is None:
                self._settle([*doubtful, *more])
            elif shown != self._decimal:
                self._decimal = shown
                self._parse(raw, text)
        self._text.close()

    def _parse(self, raw: Collection[int], text: Collection[int]) -> None:
        self._text.seek(0)
        missing: Any = dict.fromkeys(set(self._typed) - set(raw), sorted(cell_text.MISSING))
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
        kinds = self._parsed.dtypes.to_dict()
        self._cells = {j: self.raw(j) for j in self._typed if kinds[j].kind not in "iuf"}
        self._numeric = {j for j in self._cells if j not in text and self.holds_numbers(j)}

    def _settle(self, doubtful: list[str]) -> None:
        """With no cell to tell, 1.234 is a fraction unless semicolons suggest otherwise."""
        if cell := next((cell for cell in doubtful if "," in cell or self.sep == ";"), None):
            either = " or ".join(f"{cell_text.number(cell, mark):g}" for mark in ".,")
            message = f"{cell!r} could be {either}. Pass decimal='.' or decimal=','."
            if self.sep != ",":
                raise self.source.error(message)
            self.source.warn(f"{message} It was read as the first.")

    def raw(self, j: int) -> tuple[Array, list[str]]:
        """A column's distinct cells without their padding, and each row's place among them."""
        codes, cells = pd.factorize(self._parsed[j].to_numpy(object))
        stripped = [str(cell).strip() for cell in cells] + [""] * bool((codes < 0).any())
        places, distinct = pd.factorize(np.array(stripped, object))
        return places[codes], list(distinct)

    def holds_numbers(self, j: int) -> bool:
        """Whether a column is meant as numbers."""
        codes, cells = self._cells.get(j) or self.raw(j)
        every = len(cells) // 2000 + 1
        counts = zip(cells[::every], np.bincount(codes)[::every].tolist(), strict=True)
        return cell_text.holds_numbers({c: n for c, n in counts if c not in self._marks})

    def frame(self, columns: list[int], labels: Any = None, numeric: bool = False) -> pd.DataFrame:
        """These columns: floats, or else truth values, times or text. Stray words are refused."""
        values = np.full((len(self.lines), len(columns)), np.nan, order="F")
        parsed = [k for k, j in enumerate(columns) if j not in self._cells]
        values[:, parsed] = self._parsed[[columns[k] for k in parsed]].to_numpy(float)
        others = {}
        for k, j in enumerate(columns):
            if j in self._numeric or (numeric and j in self._cells):
                values[:, k] = self._numbers(j, labels, numeric)
            elif j in self._cells:
                others[k] = self._words(j)
        values[np.isin(values, sentinels(self.source))] = np.nan
        frame = pd.DataFrame(values, copy=False)
        for k, column in others.items():
            frame.isetitem(k, column)
        return frame

    def _numbers(self, j: int, labels: Any, required: bool) -> Array:
        codes, cells = self._cells[j]
        values = np.array([cell_text.number(cell, self._decimal) for cell in cells])
        absent = np.array([cell in self._marks or cell_text.is_missing(cell) for cell in cells])
        if (row := checks.first((np.isnan(values) & ~absent)[codes])) is not None:
            cell, line, name = cells[codes[row]], self.lines[row], self.names.tolist()[j]
            where = f"line {line}" + ("" if labels is None else f" (row {labels.tolist()[row]!r})")
            where += f", column {name!r}" if self.layout.names else f", column {j + 1}"
            remedies = ["Correct the cell", f"pass missing={cell!r} if it marks a missing one"]
            if cell_text.is_number(cell):
                remedies[1] = f"pass decimal if {self._decimal!r} is not the decimal mark"
            remedies += [f"pass text=[{name!r}] if the column holds words"] * (not required)
            remedies += ["labels=True if it names the rows"] * (j == 0 and not required)
            remedies += [f"skip={line - 1} if the header is there"] * bool(row < 2 <= line)
            raise self.source.error(
                f"{where} has {cell!r:.80} where a number belongs. {', or '.join(remedies)}."
            )
        return np.asarray(np.where(absent, np.nan, values)[codes])

    def _words(self, j: int) -> Any:
        codes, cells = self._cells[j]
        words = [None if cell in self._marks else cell for cell in cells]
        present = [word for word in words if word is not None]
        if all(word.lower() in _TRUTH for word in present):
            truths = pd.array([_TRUTH[w.lower()] if w else None for w in words], "boolean")[codes]
            return truths if truths.isna().any() else truths.to_numpy(bool)
        if all(map(_ISO_DATE.fullmatch, present)):
            times = pd.to_datetime(pd.Series(words), format="ISO8601", errors="coerce")
            if times.count() == len(present):
                return times.array[codes]
        return pd.Series(words).array[codes]
