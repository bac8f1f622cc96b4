"""Matrix Market files, and the folders of 10x Genomics.

SciPy's reader takes 1,5 for 1 and can crash on a file that is cut short, so pandas reads the cells.
"""

import dataclasses
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files import cell_text
from sapalm_lib.files.binary import checked_sparse
from sapalm_lib.files.single_cell import chosen_features
from sapalm_lib.files.source import Labelled, Source
from sapalm_lib.utils.arrays import Array, Sparse, first_true

_KNOWN_BANNER = re.compile(
    r"matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)\s+(\S+)"
)
# What an entry is multiplied by on the other side of the diagonal. With 0, it has no twin there.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Header(NamedTuple):
    """What the banner and the size line say."""

    rows: int
    columns: int
    entries: int
    has_places: bool  # whether each entry starts with its row and its column
    is_pattern: bool  # whether such entries have no value, and stand for ones
    mirror: int


def read(source: Source) -> Sparse:
    """The matrix as a CSR array of floats."""
    return checked_sparse(source, read_entries(source))


def read_entries(source: Source) -> Sparse:
    """The same as a COO array, in which a cell may repeat."""
    with source.text() as text:
        return _entries(source, text)


def _entries(source: Source, text: io.TextIOWrapper) -> Sparse:
    header = _read_header(source, text)
    source.require(
        64 * header.entries + 8 * (header.rows + header.columns),
        f"its header claims {header.rows:,} x {header.columns:,} with {header.entries:,} entries, "
        "which",
        "Check the header, or use a smaller part.",
    )
    if header.has_places:
        i, j, values = _read_coordinates(source, text, header)
    else:
        i, j, values = _read_array(source, text, header)
    if header.mirror:
        twins = i != j
        i, j = np.concatenate([i, j[twins]]), np.concatenate([j, i[twins]])
        values = np.concatenate([values, header.mirror * values[twins]])
    return scipy.sparse.coo_array((values, (i, j)), (header.rows, header.columns))


def _read_header(source: Source, text: io.TextIOWrapper) -> _Header:
    lines = iter(text.readline, "")  # a loop over the file itself would disable its tell()
    banner = next(line for line in lines if line.strip()).lower()
    storage, field, symmetry = _parse_banner(source, banner)
    has_places = storage == "coordinate"
    mirror = _MIRRORS[symmetry]

    sizes = next(_words_by_line(lines), [])
    needed = 3 if has_places else 2
    if len(sizes) != needed or not all(map(str.isdecimal, sizes)):
        raise source.error(f"its size line has {sizes!s:.80}, and needs {needed} counts.")
    rows = int(sizes[0])
    columns = int(sizes[1])
    if mirror and rows != columns:
        raise source.error(f"it is {symmetry} but {rows} x {columns}. Correct its header.")

    if has_places:
        entries = int(sizes[2])
    elif mirror:
        entries = rows * (rows + mirror) // 2  # a triangle, without the diagonal if it is skew
    else:
        entries = rows * columns
    return _Header(rows, columns, entries, has_places, field == "pattern", mirror)


def _parse_banner(source: Source, banner: str) -> tuple[str, str, str]:
    """Its three words, such as coordinate, real and general."""
    if "complex" in banner:
        raise source.error("it holds complex numbers. Save their real parts or their magnitudes.")
    if found := _KNOWN_BANNER.search(banner):
        storage, field, symmetry = found.groups()
        if symmetry in _MIRRORS:
            return storage, field, symmetry
    raise source.error(
        f"{banner.strip()!r:.80} must be a banner such as "
        "'%%MatrixMarket matrix coordinate real general'."
    )


def _words_by_line(lines: Iterable[str]) -> Iterator[list[str]]:
    """Without comments and empty lines."""
    for line in lines:
        if words := line.partition("%")[0].split():
            yield words


def _read_coordinates(
    source: Source, text: io.TextIOWrapper, header: _Header
) -> tuple[Array, Array, Array]:
    """The rows, columns and values of entries that state their places."""
    cells = _read_cells(source, text, header.entries, width=2 if header.is_pattern else 3)
    values = np.ones(header.entries) if header.is_pattern else cells[:, 2]
    places = cells[:, :2]
    inside = (places >= 1) & (places <= (header.rows, header.columns)) & (places == np.rint(places))
    entry = first_true(~inside.all(axis=1))
    if entry is not None:
        raise source.error(
            f"entry {entry + 1} is at {places[entry].tolist()}, outside rows 1 to {header.rows} "
            f"and columns 1 to {header.columns}. Correct it or the header."
        )
    i, j = places.T.astype(np.int64) - 1
    return i, j, values


def _read_array(
    source: Source, text: io.TextIOWrapper, header: _Header
) -> tuple[Array, Array, Array]:
    """The same, of entries that run down each column of the matrix or of its lower triangle."""
    values = _read_cells(source, text, header.entries, width=1)[:, 0]
    if header.mirror:
        first_diagonal = 1 if header.mirror < 0 else 0
        j, i = np.triu_indices(header.rows, first_diagonal)
    else:
        j, i = np.divmod(np.arange(header.entries), header.rows)
    return i, j, values


def _read_cells(source: Source, text: io.TextIOWrapper, count: int, width: int) -> Array:
    start = text.tell()
    try:
        cells = pd.read_csv(
            text,
            sep=r"\s+",
            comment="%",
            header=None,
            dtype=float,
            na_filter=False,
            **cell_text.EXACT,
        ).to_numpy()
    except ValueError:
        cells = np.empty((0, 0))
    if cells.shape[1] != width:  # the slow way finds the fault, and also reads nan and 1D+3
        text.seek(start)
        entries = enumerate(_words_by_line(text), 1)
        rows = [_parse_entry(source, entry, words, width) for entry, words in entries]
        cells = np.array(rows).reshape(-1, width)
    if len(cells) != count:
        raise source.error(
            f"its header promises {count:,} entries, and it has {len(cells):,}. If it was cut "
            "short, save or download it again."
        )
    return np.asarray(cells)


def _parse_entry(source: Source, entry: int, words: list[str], width: int) -> list[float]:
    if len(words) != width or any("," in word or cell_text.is_word(word) for word in words):
        raise source.error(
            f"entry {entry} is {' '.join(words)!r:.80}, and must be {width} numbers, with a point "
            "for any decimals. Correct it."
        )
    return [cell_text.number(word) for word in words]


def read_10x(source: Source) -> Labelled:
    """Features x barcodes, as stored, labelled by the features' names and the barcodes."""
    matrix = _part_of_10x(source, "matrix.mtx")
    features = _part_of_10x(source, "features.tsv", "genes.tsv")
    A = read(matrix)
    rows = _read_lines(features, A.shape[0])
    columns = _read_lines(_part_of_10x(source, "barcodes.tsv"), A.shape[1])
    counts = Labelled(A, _names(rows), _names(columns))
    if any(len(row) < 3 for row in rows):  # as before version 3
        return counts
    return chosen_features(source, counts, pd.Index([row[2] for row in rows]), pd.Index([]))


def _part_of_10x(folder: Source, *endings: str) -> Source:
    """The one file with such an ending. If it is there both plain and packed, the plain one."""
    files: dict[str, Path] = {}
    for file in sorted(folder.path.iterdir()):
        if not file.name.startswith("."):
            files.setdefault(file.name.removesuffix(".gz"), file)
    paths = [file for name, file in files.items() if name.endswith(endings)]
    if len(paths) != 1:
        raise folder.error(
            f"a 10x folder has one {' or '.join(endings)}, and this has {len(paths)}. Pass "
            "such a folder, or a file."
        )
    return dataclasses.replace(folder, path=paths[0])


def _read_lines(source: Source, count: int) -> list[list[str]]:
    with source.text() as text:
        rows = [line.rstrip("\n").split("\t") for line in text if line.strip()]
    if len(rows) != count:
        raise source.error(f"it has {len(rows)} lines for the matrix's {count}. Check the folder.")
    return rows


def _names(rows: list[list[str]]) -> pd.Index:
    """A feature's name follows its id. A barcode stands alone."""
    return pd.Index([row[1] if len(row) > 1 else row[0] for row in rows])
