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
        joined: Array = self.utf8[places]
        joined[stops - 1] = ord(SEP)
        return bytes(joined)


def from_rows(lines: Sequence[int], rows: Sequence[str]) -> Block:
    """From the texts of records, which have been checked to have the same width."""
    utf8 = np.frombuffer((SEP.join(rows) + SEP).encode(), np.uint8)
    starts, ends = _places(utf8 == ord(SEP))
    return Block(np.array(lines), utf8, starts.reshape(len(rows), -1), ends.reshape(len(rows), -1))


def from_clean_text(first_line: int, text: str, sep: str, width: int) -> Block | None:
    """The quick way, if each line is a row of this width, and any quotes are around whole cells."""
    if any(special in text for special in (SEP, END, DOS_END_OF_FILE)):
        return None
    if len(sep.encode()) > 1:
        text = text.replace(sep, SEP)
        sep = SEP
    utf8 = np.frombuffer(text.encode(), np.uint8)
    if sep == " " and '"' not in text:
        utf8 = _single_spaced(utf8)
    ends_cell = (utf8 == ord("\n")) | (utf8 == ord(sep))
    if '"' in text:
        unquoted = _unquoted(utf8, ends_cell)
        if unquoted is None:
            return None
        utf8, ends_cell = unquoted
    block = _in_even_rows(first_line, utf8, ends_cell, width)
    if block is None or (sep == " " and not _has_single_spaces(block, width)):
        return None
    has_more_cells = (block.ends[:, width:] > block.starts[:, width:]).any()
    if has_more_cells or ("#" in text and _may_have_comments(block)) or _may_have_blanks(block):
        return None
    return block._replace(starts=block.starts[:, :width], ends=block.ends[:, :width])


def _single_spaced(utf8: Array) -> Array:
    """Without the spaces that only line up the columns."""
    is_space = utf8 == ord(" ")
    # A space goes if it follows a space or starts a line, and then if it ends one.
    utf8 = utf8[~(is_space & np.roll(is_space | (utf8 == ord("\n")), 1))]
    return np.asarray(utf8[~((utf8 == ord(" ")) & np.roll(utf8 == ord("\n"), -1))])


def _unquoted(utf8: Array, ends_cell: Array) -> tuple[Array, Array] | None:
    """Both without the quotes, or None unless each pair is around a whole cell of one line."""
    is_quote = utf8 == ord('"')
    is_inside = np.logical_xor.accumulate(is_quote)  # an opening quote is, and a closing one is not
    if (is_inside & ((utf8 == ord("\n")) | (utf8 == ord(SEP)))).any():
        return None
    quotes = np.flatnonzero(is_quote)
    opening = quotes[0::2]
    closing = quotes[1::2]
    is_edge = ends_cell | is_quote
    if not (is_edge[opening - 1].all() and is_edge[closing + 1].all()):
        return None
    kept = ~is_quote
    kept[opening] = is_quote[opening - 1]  # "" within a cell stands for one quote
    return utf8[kept], (ends_cell & ~is_inside)[kept]


def _in_even_rows(first_line: int, utf8: Array, ends_cell: Array, width: int) -> Block | None:
    """The lines as rows, if all have as many cells, and at least this many."""
    ends_line = utf8 == ord("\n")
    rows = int(np.count_nonzero(ends_line))
    starts, ends = _places(ends_cell)
    if len(ends) % rows or len(ends) < rows * width:
        return None
    ends = ends.reshape(rows, -1)
    if not ends_line[ends[:, -1]].all():
        return None
    return Block(first_line + np.arange(rows), utf8, starts.reshape(rows, -1), ends)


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
