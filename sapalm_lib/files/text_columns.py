"""Columns of text, held as integers so that millions of ids can be told apart at array speed.

A cell's UTF-8 is cut into pieces of 8 bytes, and each piece is one integer. Only the distinct cells
become Python strings. A long cell is kept in a dictionary, and its first piece is its key there.
"""

import itertools
from collections import defaultdict

import numpy as np
import pandas as pd

from sapalm_lib.files.blocks import Block
from sapalm_lib.files.source import Source
from sapalm_lib.utils.arrays import Array

_PIECE = np.dtype("<i8")
_MOST_BYTES = 48
_FIRST_BYTES = np.array([2 ** (8 * size) - 1 for size in range(9)], "<u8").view(_PIECE)  # masks
_KEYS_FROM = -(2**56)  # Keys run from here to -1. They end in the byte 255, which UTF-8 never has.
_FEW = 1024  # pandas would start with a hash table for all the rows, which misses the cache
_BYTES_OF_A_STRING = 200  # in Python, with its places in the lists and dictionaries that hold it


class TextColumns:
    """Some columns of a table. ``store`` fills them, block by block."""

    def __init__(self, source: Source, columns: Array, most_rows: int) -> None:
        self._source = source
        self._columns = columns
        self._shape = len(columns), most_rows
        self._pieces: list[Array] = []  # each of that shape
        self._piece_counts = np.ones(len(columns), int)
        self._key_of: dict[str, int] = defaultdict(itertools.count(_KEYS_FROM).__next__)
        self._long_cells: list[str] = []
        self._rows = 0

    def store(self, block: Block) -> None:
        """Add the next rows."""
        rows = slice(self._rows, self._rows + len(block.lines))
        self._rows = rows.stop
        starts, ends = (places.T[self._columns] for places in (block.starts, block.ends))
        sizes = ends - starts
        is_long = sizes > _MOST_BYTES
        long_cells = block.cells(starts[is_long], ends[is_long]) if is_long.any() else []
        sizes[is_long] = 0
        piece_counts = (sizes.max(axis=1, initial=1) + 7) // 8
        self._piece_counts = np.maximum(self._piece_counts, piece_counts)

        padded = np.concatenate([block.utf8, np.zeros(_MOST_BYTES + 8, np.uint8)])
        piece_at = np.lib.stride_tricks.sliding_window_view(padded, 8).view(_PIECE)[:, 0].copy()
        for number in range(piece_counts.max(initial=0)):
            reaching = np.flatnonzero(piece_counts > number) if number else slice(None)
            pieces = piece_at.take(starts[reaching])
            pieces &= _FIRST_BYTES.take(sizes[reaching], mode="clip")
            self._piece(number)[reaching, rows] = pieces
            starts += 8
            sizes -= 8
        if long_cells:
            self._pieces[0][:, rows][is_long] = [self._key_of[cell] for cell in long_cells]
            self._require(2 * _BYTES_OF_A_STRING * len(self._key_of))

    def _piece(self, number: int) -> Array:
        if number == len(self._pieces):
            self._require(8 * self._shape[0] * self._shape[1])
            self._pieces.append(np.zeros(self._shape, _PIECE))
        return self._pieces[number]

    def _require(self, size: int) -> None:
        self._source.require(size, "reading this much text")

    def distinct(self, j: int) -> tuple[Array, Array]:
        """Each row's place among a column's distinct cells, and those as an array of bytes."""
        k = np.searchsorted(self._columns, j)
        self._require(48 * self._rows)
        pieces = [piece[k, : self._rows] for piece in self._pieces[: self._piece_counts[k]]]
        codes, cells = _factorize(pieces)
        return codes, np.ascontiguousarray(cells, _PIECE).view(f"S{8 * len(pieces)}")[:, 0]

    def decoded(self, cells: Array) -> list[str]:
        """The text of what ``distinct`` gave."""
        self._require(_BYTES_OF_A_STRING * len(cells))
        if len(self._long_cells) < len(self._key_of):
            self._long_cells = list(self._key_of)
        return [
            self._long_cells[int.from_bytes(cell[:7], "little")] if 255 in cell else cell.decode()
            for cell in cells.tolist()
        ]


def _factorize(pieces: list[Array]) -> tuple[Array, Array]:
    """Each row's place among the distinct rows of these pieces side by side, and those."""
    codes, first = pd.factorize(pieces[0], size_hint=_FEW)
    distinct = first[:, np.newaxis]
    for piece in pieces[1:]:
        piece_codes, values = pd.factorize(piece, size_hint=_FEW)
        codes, pairs = pd.factorize(codes * len(values) + piece_codes, size_hint=_FEW)
        earlier, latest = np.divmod(pairs, len(values))
        distinct = np.column_stack([distinct[earlier], values[latest]])
    return codes, distinct


def plain_integers(cells: Array) -> Array | None:
    """The values of these bytes, if all are digits with no zero as padding."""
    is_padded = np.strings.startswith(cells, b"0") & (cells != b"0")
    is_plain = np.strings.isdigit(cells) & ~is_padded & (np.strings.str_len(cells) <= 18)
    return cells.astype(np.int64) if is_plain.all() else None
