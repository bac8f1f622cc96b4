"""A sheet as typed columns. The first rows suggest the types, and all of them decide."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from sapalm_lib.files import cell_text, headers
from sapalm_lib.files.labels import as_labels, in_one_form
from sapalm_lib.files.sheets import Sheet
from sapalm_lib.files.table_body import Body
from sapalm_lib.files.text_columns import plain_integers
from sapalm_lib.utils.arrays import Array, first_true

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_TRUTH = {"true": True, "false": False}


class Table:
    """Rows of equal width, with the line that each came from.

    Call ``read`` once, while the sheet is open, to say which columns are wanted. Then ``labels``
    and ``frame`` give them. A column's ``levels``, if a format declares any, are never missing.
    """

    def __init__(
        self, sheet: Sheet, triples: bool = False, levels: Sequence[set[str]] = ()
    ) -> None:
        self.sheet = sheet
        self.source = sheet.source
        self.head = headers.find(sheet, triples)
        self.width = len(self.head.columns)
        self.starts_with_numbers = [
            cell_text.holds_numbers(Counter(cells)) for cells in self.head.columns
        ]
        self._marks = self.source.marks() | cell_text.MISSING
        self._levels = dict(enumerate(levels))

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
        """Read some columns for ``labels``, and others for ``frame``, of which some are text."""
        self._typed = typed
        self._text = text
        given_marks = self.source.marks()
        sample = itertools.islice(self._first_numbers(), 20_000)
        shown, doubtful = cell_text.decimal_mark(c for c in sample if c not in given_marks)
        known = self.source.decimal or shown
        likely = "," if self.sheet.sep == ";" else "."
        self._decimal = known or likely

        as_text = {*raw, *text, *(j for j in typed if not self.starts_with_numbers[j])}
        self._parse(as_text)
        in_doubt = self._mostly_strays() | (set() if known else self._body.other_mark)
        if in_doubt:
            as_text |= in_doubt
            self._parse(as_text)

        if not known:  # then the cells that were not plain numbers may tell
            unparsed = self._unparsed_numbers()
            shown, more = cell_text.decimal_mark(c for c in unparsed if c not in given_marks)
            if shown is None:
                self._report_doubt([*doubtful, *more])
            elif shown != self._decimal:
                self._decimal = shown
                self._parse(as_text)
        self.lines = self._body.lines
        self._report_total()

    def _first_numbers(self) -> Iterator[str]:
        """The first cells of each column that starts with numbers."""
        for j in self._typed:
            if j not in self._text and self.starts_with_numbers[j]:
                yield from self.head.columns[j]

    def _unparsed_numbers(self) -> Iterator[str]:
        for j in self._numeric:
            _, cells = self._unparsed[j]
            yield from cells

    def _parse(self, as_text: set[int]) -> None:
        self._body = Body(self.sheet, set(self._typed) - as_text, as_text)
        self._body.read(self.sheet.blocks(self.head.start, self.width), self._decimal)
        # The columns that were read as text, and those of them that are meant as numbers.
        self._unparsed = {j: self._cells(j) for j in self._typed if j in as_text}
        self._numeric = {
            j for j in self._unparsed if j not in self._text and self._holds_numbers(j)
        }

    def _mostly_strays(self) -> set[int]:
        """The columns that start with numbers or holes, and then have more words than numbers."""
        body = self._body
        mostly = set()
        for j, strays in body.stray_counts.items():
            values = body.values[:, np.searchsorted(body.numeric, j)]
            if strays > np.count_nonzero(~np.isnan(values)):
                mostly.add(j)
        return mostly

    def _report_doubt(self, doubtful: list[str]) -> None:
        """With no cell to tell, 1.234 is a fraction unless semicolons suggest otherwise."""
        cell = next((cell for cell in doubtful if "," in cell or self.sheet.sep == ";"), None)
        if cell is None:
            if doubtful and self.sheet.sep == "\t":
                self._report_points_among_counts(set(doubtful))
            return
        either = " or ".join(f"{cell_text.number(cell, mark):g}" for mark in ".,")
        message = f"{cell!r} could be {either}. Pass decimal='.' or decimal=','."
        if self.sheet.sep != ",":
            raise self.source.error(message)
        self.source.warn(f"{message} It was read as the first.")

    def _report_points_among_counts(self, doubtful: set[str]) -> None:
        """Warn of a few cells such as 1.234 in a column of whole numbers below 1000."""
        for j in self._typed:
            cells = self.head.columns[j]
            pointed = [cell for cell in cells if cell in doubtful]
            whole = [cell for cell in cells if cell.isdecimal()]
            if 0 < len(pointed) < len(whole) and max(map(len, whole)) <= 3:
                self.source.warn(
                    f"{pointed[0]!r} is among whole numbers, but was read as a fraction. Pass "
                    "decimal='.', or decimal=',' if the point separates thousands."
                )
                return

    def _report_total(self) -> None:
        label = next(filter(None, map(str.strip, self._body.last_row)), "")
        if _TOTAL.fullmatch(label):
            self.source.warn(f"its last row is {label!r}. Remove it if it is a sum.")

    def labels(self, j: int) -> tuple[Array, pd.Index]:
        """Each row's place among the distinct labels in a column, and those."""
        if j in self._unparsed:
            codes, cells = self._unparsed[j]
            return codes, as_labels(cells)
        codes, utf8 = self._body.text.distinct(j)
        integers = plain_integers(utf8)
        if integers is not None:
            return codes, pd.Index(integers)
        codes, cells = self._merged(codes, utf8)
        return codes, as_labels(cells)

    def _cells(self, j: int) -> tuple[Array, list[str]]:
        """Each row's place among a column's distinct cells, and those."""
        return self._merged(*self._body.text.distinct(j))

    def _merged(self, codes: Array, utf8: Array) -> tuple[Array, list[str]]:
        """The same from bytes, with cells made one that differ only in padding or Unicode form."""
        written = self._body.text.decoded(utf8)
        cells = in_one_form(list(map(cell_text.as_meant, written)))
        if cells == written:
            return codes, cells
        places, distinct = pd.factorize(np.array(cells, object))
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
        """These columns, named by position: floats, or else truth values, times or text.

        Stray words are refused, and the labels of the rows are for that message. With ``numeric``,
        every column must be numbers.
        """
        others: dict[int, Array | ExtensionArray] = {}
        strays = {j: self._body.first_strays[j] for j in columns if j in self._body.first_strays}
        for j in filter(self._unparsed.__contains__, columns):
            if not (numeric or j in self._numeric):
                others[j] = self._words(j)
                continue
            codes, cells = self._unparsed[j]
            values, is_stray = cell_text.numbers(cells, self._decimal, self._marks)
            if (row := first_true(is_stray[codes])) is not None:
                strays[j] = row, cells[codes[row]]
            values[np.isin(values, self.source.sentinels())] = np.nan
            others[j] = values[codes]
        if strays:
            raise self._refusal(dict(sorted(strays.items())), labels, numeric)
        frame = pd.DataFrame(self._body.values, columns=self._body.numeric, copy=False)
        if others:
            frame = pd.concat([frame, pd.DataFrame(others, copy=False)], axis=1)
        return frame if np.array_equal(frame.columns, columns) else frame[columns]

    def _refusal(
        self, strays: dict[int, tuple[int, str]], labels: pd.Index | None, required: bool
    ) -> ValueError:
        """The one error for columns of numbers, each with the row and the text of a stray cell."""
        j, (row, cell) = next(iter(strays.items()))
        fault = f"{self._place(row, j, labels)} has {cell!r:.80} where a number belongs"
        if below := headers.rows_above_data(self.head, row):
            line = self.lines[below - 1]
            count = below + bool(self.head.names)
            return self.source.error(
                f"it seems to have {count if count > 2 else 'two'} header rows: {fault}. Remove "
                f"all but one, or pass skip={line - 1} to take the names from line {line}, or "
                f"missing={cell!r:.80} if that marks a missing cell."
            )
        if len(strays) > 1:
            fault += f", and {len(strays)} columns have such cells"
        return self.source.error(f"{fault}. {self._remedies(strays, required)}.")

    def _place(self, row: int, j: int, labels: pd.Index | None) -> str:
        """Where a cell is, for a message."""
        line = f"line {self.lines[row]}"
        if labels is not None:
            line += f" (row {labels.tolist()[row]!r})"
        column = repr(self.name(j)) if self.head.names else j + 1
        return f"{line}, column {column}"

    def _remedies(self, strays: dict[int, tuple[int, str]], required: bool) -> str:
        """What a user can do about those."""
        row, cell = next(iter(strays.values()))
        remedies = ["Correct the cell"]
        marks = list(dict.fromkeys(cell for _, cell in strays.values()))[:10]
        if cell_text.is_number(cell):
            remedies.append(f"pass decimal if {self._decimal!r} is not the decimal mark")
        else:
            given = marks if len(marks) > 1 else cell
            remedies.append(f"pass missing={given!r} if it marks a missing one")
        if not required:
            names = [self.name(j) or j for j in sorted({*self._text, *strays})]
            remedies.append(f"pass text={names!s:.2000} if the column holds words")
            if 0 in strays:
                remedies.append("labels=True if it names the rows")
        line = self.lines[row]
        if row < 2 and line > 1:
            remedies.append(f"skip={line - 1} if the header is there")
        return ", or ".join(remedies)

    def _words(self, j: int) -> Array | ExtensionArray:
        """A column that is not numbers: as truth values, as times or else as text."""
        codes, cells = self._unparsed[j]
        marks = self._marks - self._levels.get(j, set())
        words = [None if cell in marks else cell for cell in cells]
        present = [word for word in words if word is not None]
        if present and all(word.lower() in _TRUTH for word in present):
            meanings = [_TRUTH[word.lower()] if word else None for word in words]
            truths = pd.array(meanings, "boolean")[codes]
            return truths if truths.isna().any() else truths.to_numpy(bool)
        if present and all(map(_ISO_DATE.fullmatch, present)):
            times = pd.to_datetime(pd.Series(words), format="ISO8601", errors="coerce")
            if times.count() == len(present):
                return times.array[codes]
        text: ExtensionArray = pd.Series(words).array[codes]
        return text
