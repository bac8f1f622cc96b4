"""All the cells below a header: numbers in one matrix of floats, and text beside it."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from sapalm_lib.files import cell_text
from sapalm_lib.files.blocks import Block
from sapalm_lib.files.sheets import Sheet
from sapalm_lib.files.text_columns import TextColumns
from sapalm_lib.utils.arrays import Array

_SPELLINGS_OF_MISSING = cell_text.MISSING | {
    spelled(mark) for mark in cell_text.MISSING_NUMBER for spelled in (str, str.upper, str.title)
}


class Body:
    """Some columns as numbers and others as text, read in one pass."""

    def __init__(self, sheet: Sheet, numeric: Iterable[int], text: Iterable[int]) -> None:
        self.source = sheet.source
        self.numeric = np.array(sorted(numeric), int)
        text_columns = np.array(sorted(text), int)
        rows = sheet.most_rows
        columns = len(self.numeric) + len(text_columns)
        self.source.require(
            8 * rows * (columns + 1), f"reading this much text, of {rows:,} x {columns:,} cells,"
        )
        self.lines: Array = np.empty(rows, np.int32 if rows < 2**31 else np.int64)
        self.values: Array = np.empty((rows, len(self.numeric)))
        self.text = TextColumns(self.source, text_columns, rows)
        self._marks = self.source.marks() | _SPELLINGS_OF_MISSING

        self.last_row: list[str] = []
        # By column: how many cells are neither numbers nor missing, and the first with its row.
        self.stray_counts: Counter[int] = Counter()
        self.first_strays: dict[int, tuple[int, str]] = {}
        self.other_mark: set[int] = set()  # the columns in which the other decimal mark occurs

    def read(self, blocks: Iterable[Block], decimal: str) -> None:
        """Take in the rows."""
        sentinels = self.source.sentinels()
        top = 0
        for block in blocks:
            rows = slice(top, top + len(block.lines))
            self.lines[rows] = block.lines
            if len(self.numeric):
                values = block.numbers(self.numeric, decimal, self._marks)
                if values is None:
                    values = self._examined_numbers(block, decimal, top)
                self.values[rows] = values
                if sentinels:
                    self.values[rows][np.isin(values, sentinels)] = np.nan
            self.text.store(block)
            self.last_row = block.cells(block.starts[-1, :8], block.ends[-1, :8])
            top = rows.stop
        self.lines = self.lines[:top]
        self.values = self.values[:top]

    def _examined_numbers(self, block: Block, decimal: str, top: int) -> Array:
        """The slow way, which reads 1'234 and notes what is no number."""
        cells = block.cells(*block.places(self.numeric))
        flat_codes, padded = pd.factorize(np.array(cells, object))
        codes = flat_codes.reshape(-1, len(self.numeric))
        distinct = [cell.strip() for cell in padded]
        values, is_stray = cell_text.numbers(distinct, decimal, self._marks)

        strays = is_stray[codes]
        for k in np.flatnonzero(strays.any(axis=0)):
            j = int(self.numeric[k])
            row = int(strays[:, k].argmax())
            self.stray_counts[j] += int(strays[:, k].sum())
            self.first_strays.setdefault(j, (top + row, distinct[codes[row, k]]))
        other_mark = "," if decimal == "." else "."
        has_other_mark = np.array([other_mark in cell for cell in distinct])
        self.other_mark.update(self.numeric[has_other_mark[codes].any(axis=0)].tolist())
        return np.asarray(values[codes])
