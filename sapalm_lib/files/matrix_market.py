"""Matrix Market files, and the folders of 10x Genomics.

SciPy's reader takes 1,5 for 1 and can crash on a file that is cut short, so pandas reads the cells.
"""

import dataclasses
import io
import re
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files import cell_text
from sapalm_lib.files.source import Labelled, Source
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array

BANNER = re.compile(r"\s*%+\s*MatrixMarket", re.IGNORECASE)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read(source: Source, text: io.TextIOWrapper) -> Any:
    """The matrix as a CSR array of floats."""
    banner = next(line for line in iter(text.readline, "") if line.strip()).lower()
    if "complex" in banner:
        raise source.error("it holds complex numbers. Save their real parts or their magnitudes.")
    known = r"matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)\s+(\S+)"
    if not (found := re.search(known, banner)) or found[3] not in _MIRRORS:
        raise source.error(
            f"{banner.strip()!r:.80} must be a banner such as "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    listed, mirror = found[1] == "coordinate", _MIRRORS[found[3]]
    lines = (line.partition("%")[0].split() for line in iter(text.readline, ""))
    sizes = next(filter(None, lines), [])
    if len(sizes) != 2 + listed or not all(map(str.isdecimal, sizes)):
        raise source.error(f"its size line has {sizes!s:.80}, and needs {2 + listed} counts.")
    rows, columns, count = (*map(int, sizes), 0)[:3]
    if mirror and rows != columns:
        raise source.error(f"it is {found[3]} but {rows} x {columns}. Correct its header.")
    if not listed:
        count = rows * (rows + mirror) // 2 if mirror else rows * columns
    source.require(
        64 * count + 8 * (rows + columns),
        f"its header claims {rows:,} x {columns:,} with {count:,} entries, which",
        "Check the header, or use a smaller part.",
    )
    cells = _cells(source, text, count, 1 if not listed else 2 if found[2] == "pattern" else 3)
    values = np.ones(count) if cells.shape[1] == 2 else cells[:, -1]
    if listed:
        places = cells[:, :2]
        inside = (places >= 1) & (places <= (rows, columns)) & (places == np.rint(places))
        if (entry := checks.first(~inside.all(axis=1))) is not None:
            raise source.error(
                f"entry {entry + 1} is at {places[entry].tolist()}, outside rows 1 to {rows} and "
                f"columns 1 to {columns}. Correct it or the header."
            )
        i, j = places.T.astype(np.int64) - 1
    else:
        j, i = np.triu_indices(rows, mirror < 0) if mirror else np.divmod(np.arange(count), rows)
    twins = (i != j) & bool(mirror)
    i, j, values = np.r_[i, j[twins]], np.r_[j, i[twins]], np.r_[values, mirror * values[twins]]
    A = scipy.sparse.csr_array((values, (i, j)), (rows, columns))
    if A.nnz < len(values):
        source.warn(f"{len(values) - A.nnz} entries repeat a cell, and were added up.")
    return A


def _cells(source: Source, text: io.TextIOWrapper, count: int, width: int) -> Array:
    start = text.tell()
    options: Any = {"sep": r"\s+", "comment": "%", "header": None, **cell_text.EXACT}
    try:
        cells = pd.read_csv(text, dtype=float, na_filter=False, **options).to_numpy()
    except ValueError:
        cells = np.empty((0, 0))
    if cells.shape[1] != width:  # the slow way finds the fault, and also reads nan and 1D+3
        text.seek(start)
        entries = filter(None, (line.partition("%")[0].split() for line in text))
        rows = [_entry(source, n, words, width) for n, words in enumerate(entries, 1)]
        cells = np.array(rows).reshape(-1, width)
    if len(cells) != count:
        raise source.error(
            f"its header promises {count:,} entries, and it has {len(cells):,}. If it was cut "
            "short, save or download it again."
        )
    return np.asarray(cells)


def _entry(source: Source, entry: int, words: list[str], width: int) -> list[float]:
    if len(words) != width or any("," in word or cell_text.is_word(word) for word in words):
        raise source.error(
            f"entry {entry} is {' '.join(words)!r:.80}, and must be {width} numbers, with a point "
            "for any decimals. Correct it."
        )
    return [cell_text.number(word) for word in words]


def read_10x(source: Source) -> Labelled:
    """Features x barcodes, as stored, labelled by the features' names and the barcodes."""

    def part(*endings: str) -> Source:
        files = sorted(file for file in source.path.iterdir() if not file.name.startswith("."))
        found = {f.name.removesuffix(".gz"): f for f in reversed(files)}
        if len(paths := [file for name, file in found.items() if name.endswith(endings)]) != 1:
            raise source.error(
                f"a 10x folder has one {' or '.join(endings)}, and this has {len(paths)}. Pass "
                "such a folder, or a file."
            )
        return dataclasses.replace(source, path=paths[0])

    def names(file: Source, count: int) -> "pd.Index[Any]":
        with file.text() as text:
            rows = [line.rstrip("\n").split("\t") for line in text if line.strip()]
        if len(rows) != count:
            raise file.error(
                f"it has {len(rows)} lines for the matrix's {count}. Check the folder."
            )
        labels: pd.Index[Any] = pd.Index([row[:2][-1] for row in rows])
        return labels

    matrix, features = part("matrix.mtx"), part("features.tsv", "genes.tsv")
    with matrix.text() as text:
        A = read(matrix, text)
    return Labelled(A, names(features, A.shape[0]), names(part("barcodes.tsv"), A.shape[1]))
