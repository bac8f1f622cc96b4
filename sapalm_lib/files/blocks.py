"""A block of rows as bytes, with the place of every cell. No cell becomes a Python object unasked.

pandas has a cost for each column, which a wide table would pay in every block. So a block gives it
all the numbers as one long column.
"""

import csv
import io
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sapalm_lib.files import cell_text
from sapalm_lib.files.records import DOS_END_OF_FILE, END, SEP
from sapalm_lib.utils.arrays import Array


class Block(NamedTuple):
    """Rows of equal width. A cell is ``utf8[start:end]``, and ``utf8[end]`` is no part of any."""

    lines: Array  # on which each row starts
    utf8: Array
    starts: Array  # rows x columns
    ends: Array

    def places(self, columns: Array) -> tuple[Array, Array]:
        """The starts and the ends of these columns' cells."""
        return self.starts.take(columns, axis=1), self.ends.take(columns, axis=1)

    def cells(self, starts: Array, ends: Array) -> list[str]:
        """The text of the cells at these places."""
        return self._joined(starts, ends).decode().split(SEP)[:-1]

    def numbers(self, columns: Array, decimal: str, marks: Collection[str]) -> Array | None:
        """These columns as floats, or None if any cell is neither a plain number nor a mark."""
        parsed = pd.read_csv(
            io.BytesIO(self._joined(*self.places(columns))),
            sep=END,
            lineterminator=SEP,
            quoting=csv.QUOTE_NONE,
            names=[0],
            na_values=list(marks),
            keep_default_na=False,
            skip_blank_lines=False,
            decimal=decimal,
            low_memory=False,
            **cell_text.EXACT,
        )[0]
        if parsed.dtype.kind not in "iuf" or len(parsed) != len(self.lines) * len(columns):
            return None
        return parsed.to_numpy(float).reshape(-1, len(columns))

    def _joined(self, starts: Array, ends: Array) -> bytes:
        """The cells at these places, each with a SEP after it."""
        starts = starts.ravel()
        sizes = ends.ravel() - starts + 1
        stops = np.cumsum(sizes)
        kind = np.int32 if len(self.utf8) < 2**31 else np.int64
        places = np.repeat((starts - (stops - sizes)).astype(kind), sizes)
        places += np.arange(len(places), dtype=kind)
        joined = self.utf8[places]
        joined[stops - 1] = ord(SEP)
        return joined.tobytes()


def from_rows(lines: Sequence[int], rows: Sequence[str]) -> Block:
    """From the texts of records, which have been checked to have the same width."""
    utf8 = np.frombuffer((SEP.join(rows) + SEP).encode(), np.uint8)
    starts, ends = _places(utf8 == ord(SEP))
    return Block(np.array(lines), utf8, starts.reshape(len(rows), -1), ends.reshape(len(rows), -1))


def from_clean_text(first_line: int, text: str, sep: str, width: int) -> Block | None:
    """The quick way, if each line is a row of this width that needs no more than splitting."""
    if any(special in text for special in (SEP, END, DOS_END_OF_FILE)):
        return None
    if len(sep.encode()) > 1:
        text = text.replace(sep, SEP)
        sep = SEP
    utf8 = np.frombuffer(text.encode(), np.uint8)
    ends_line = utf8 == ord("\n")
    rows = int(np.count_nonzero(ends_line))
    starts, ends = _places(ends_line | (utf8 == ord(sep)))
    if len(ends) % rows or len(ends) < rows * width:
        return None
    block = Block(
        first_line + np.arange(rows), utf8, starts.reshape(rows, -1), ends.reshape(rows, -1)
    )
    if not ends_line[block.ends[:, -1]].all():
        return None
    if sep == " " and not _has_single_spaces(block, width):
        return None
    if '"' in text and not _take_off_quotes(block):
        return None
    has_more_cells = (block.ends[:, width:] > block.starts[:, width:]).any()
    if has_more_cells or ("#" in text and _may_have_comments(block)) or _may_have_blanks(block):
        return None
    return block._replace(starts=block.starts[:, :width], ends=block.ends[:, :width])


def _places(ends_cell: Array) -> tuple[Array, Array]:
    """Where each cell starts and where it ends."""
    ends = np.flatnonzero(ends_cell)
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    return starts, ends


def _is_visible(utf8: Array) -> Array:
    """Which bytes are ASCII, and no white space."""
    return (utf8 > ord(" ")) & (utf8 < 128)


def _has_single_spaces(block: Block, width: int) -> bool:
    """Whether no cell is empty, and the ends of the cells are all the white space that there is."""
    others = len(block.utf8) - np.count_nonzero(_is_visible(block.utf8))
    return bool(others == block.ends.size and (block.ends > block.starts)[:, :width].all())


def _take_off_quotes(block: Block) -> bool:
    """Move the places inside the quotes, and say whether every quote was around a whole cell."""
    is_quote = block.utf8 == ord('"')
    quoted = is_quote[block.starts] & is_quote[block.ends - 1] & (block.ends - block.starts > 1)
    block.starts[:] += quoted
    block.ends[:] -= quoted
    return bool(2 * np.count_nonzero(quoted) == np.count_nonzero(is_quote))


def _may_have_comments(block: Block) -> bool:
    return bool((block.utf8[block.starts[:, 0]] == ord("#")).any())


def _may_have_blanks(block: Block) -> bool:
    """Whether there is a row in which no cell starts with something visible."""
    starts, ends = block.starts, block.ends
    for part in slice(1), slice(None):  # the first column settles it for most rows
        filled = _is_visible(block.utf8[starts[:, part]]) & (ends[:, part] > starts[:, part])
        in_doubt = ~filled.any(axis=1)
        starts, ends = starts[in_doubt], ends[in_doubt]
    return len(starts) > 0
