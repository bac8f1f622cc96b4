"""Formats that are a table below a preamble: GCT, and GEO's series matrices and data sets."""

import itertools
import re
import sys
from collections.abc import Iterator
from typing import NamedTuple

from sapalm_lib.files.records import Line
from sapalm_lib.files.source import Source

_PADDING = ' \t\n\x1f,;"'  # which a spreadsheet may have put around a line's only cell
_GEO_START = re.compile(r"[!^](series|sample|platform|dataset|database)", re.IGNORECASE)
_GEO_MARKER = re.compile(r'"?!\w+_table_(begin|end)', re.IGNORECASE)


class Preamble(NamedTuple):
    """What a format says about its table, which has a header and row labels."""

    last_line: int
    omitted: range  # lines below the header that are no rows
    annotations: int = 0  # columns after the labels that are no data
    shape: tuple[int, int] | None = None  # of the data


def find(source: Source, lines: Iterator[Line]) -> Preamble | None:
    """The preamble that these lines start with, if any."""
    filled = (line for line in lines if line[1].strip(_PADDING))
    number, text = next(filled, (0, ""))
    first = text.strip(_PADDING)
    if first in ("#1.2", "#1.3"):
        return _of_gct(filled, first)
    if _GEO_START.match(first):
        return _of_geo(source, itertools.chain([(number, text)], filled))
    return None


def _of_gct(lines: Iterator[Line], version: str) -> Preamble | None:
    """Version 1.2 has one column of descriptions. Version 1.3 counts its annotations."""
    number, text = next(lines, (0, ""))
    words = re.split(f"[{_PADDING}]+", text.strip(_PADDING))
    if len(words) not in (2, 4) or not all(map(str.isdecimal, words)):
        return None
    unstated = [1 if version == "#1.2" else 0, 0]
    rows, columns, annotating_columns, annotating_rows = [*map(int, words), *unstated][:4]
    top = [line for line, _ in itertools.islice(lines, min(annotating_rows, 10**6) + 1)] or [0]
    return Preamble(number, range(top[0] + 1, top[-1] + 1), annotating_columns, (rows, columns))


def _of_geo(source: Source, lines: Iterator[Line]) -> Preamble | None:
    """The table is between two markers, such as !series_matrix_table_begin."""
    markers = [
        (place, number, found[1].lower())
        for place, (number, text) in enumerate(lines)
        if (found := _GEO_MARKER.match(text))
    ]
    if not markers:
        return None
    places, numbers, words = zip(*markers, strict=True)
    if len(markers) > 2:
        raise source.error("it is a GEO SOFT file with several tables. Get the series matrix.")
    if words != ("begin", "end"):
        raise source.error("its GEO table lacks a marker, so it was cut short. Download it again.")
    if places[1] - places[0] <= 2:
        raise source.error(
            "its GEO table has no rows, as is usual for sequencing. Get the series' supplementary "
            "file of counts."
        )
    return Preamble(numbers[0], range(numbers[1], sys.maxsize))
