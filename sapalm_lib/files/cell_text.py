"""What a cell of text means: a number in either convention, a missing value, or a word."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.escaping import unguarded


class _Precision(TypedDict, total=False):
    float_precision: Literal["round_trip"]


# Options for pd.read_csv. Before version 3.1, it rounds the last digit of a float wrongly unless
# it is told not to.
_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
EXACT: _Precision = {"float_precision": "round_trip"} if _OLD_PANDAS else {}

# In a column of numbers these count in any case, and so does "none".
MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"])
MISSING_NUMBER = frozenset(mark.lower() for mark in [*MISSING, "none", "-nan"])

_GAPS = " '\u2019\u00a0\u2009\u202f"  # which separate thousands in either convention


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    sign = "[-+\u2212]?"
    group = rf"(,\d\d)*[{thousands}]\d{{3}}|[{_GAPS}]\d{{3}}"  # with India's, as in 12,34,567
    whole = rf"\d+|[1-9]\d{{0,2}}({group})+"
    digits = rf"({whole})([{decimal}]\d*)?|[{decimal}]\d+"
    exponent = r"e[-+]?\d+|d[-+]\d+"  # Fortran writes 1D+3
    return re.compile(rf"{sign}(({digits})({exponent})?|inf(inity)?)", re.ASCII | re.IGNORECASE)


def _to_python(decimal: str, thousands: str) -> dict[int, int | None]:
    """The translation of such a number into what ``float`` reads."""
    return str.maketrans(f"{decimal}\u2212dD", ".-ee", thousands + _GAPS)


# Both by decimal mark.
_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": _to_python(".", ","), ",": _to_python(",", ".")}

_PLAIN = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)  # what most numbers are, and quicker to match
_UNIT = "[$%\u20ac\u00a3\u00a5]"
_DECORATED = re.compile(rf"[-+(<>]?{_UNIT}? ?-?\d[\d.,{_GAPS}]*({_UNIT}|(?<= )[a-zµ°/]{{1,3}})?\)?")
_SINGLE_QUOTED = re.compile(r"'((?:\\'|''|[^'])+)'")
_DATE = re.compile(r"\d+\.\d\d?\.\d+")


def as_meant(cell: str) -> str:
    """Text without padding, single quotes around it, or a guard against formulas before it."""
    cell = cell.strip()
    if not cell.startswith("'"):
        return cell
    quoted = _SINGLE_QUOTED.fullmatch(cell)
    return (re.sub(r"['\\]'", "'", quoted[1]) if quoted else unguarded(cell)).strip()


def is_missing(cell: str) -> bool:
    """Whether the cell, in a column of numbers, is missing."""
    return cell.lower() in MISSING_NUMBER


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return bool(
        _PLAIN.fullmatch(cell) or _PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell)
    )


def is_word(cell: str) -> bool:
    """Whether the cell is neither missing nor a number."""
    return not (is_missing(cell) or is_number(cell))


def number(cell: str, decimal: str = ".") -> float:
    """The cell's value, or NaN if it has none under this decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if not _PATTERNS[decimal].fullmatch(cell):
        return math.nan
    return float(cell.translate(_TO_PYTHON[decimal]))


def numbers(cells: Sequence[str], decimal: str, marks: Collection[str]) -> tuple[Array, Array]:
    """The values of these cells, and which of them are strays: neither numbers nor missing."""
    values = np.array([number(cell, decimal) for cell in cells], float)
    absent = np.array([cell in marks or is_missing(cell) for cell in cells], bool)
    return np.where(absent, np.nan, values), np.isnan(values) & ~absent


def is_axis(cells: list[str]) -> bool:
    """Whether they are numbers that rise or fall throughout."""
    steps = np.diff([number(cell.replace(",", ".")) for cell in cells])
    return len(cells) > 2 and bool((steps > 0).all() or (steps < 0).all())


def holds_numbers(counts: Mapping[str, int]) -> bool:
    """Whether a column with these cells is meant as numbers, so that its words are mistakes.

    It is if half of its cells, or of its distinct ones, are numbers or such as 5%, $5 and 5 kg.
    """
    lead_in_cells = 0  # of numbers over words
    lead_in_distinct = 0
    for cell, count in counts.items():
        if is_missing(cell):
            continue
        vote = 1 if is_number(cell) or _is_decorated_number(cell) else -1
        lead_in_cells += vote * count
        lead_in_distinct += vote
    return lead_in_cells >= 0 or lead_in_distinct >= 0


def _is_decorated_number(cell: str) -> bool:
    return bool(_DECORATED.fullmatch(cell)) and not _DATE.fullmatch(cell)


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, list[str]]:
    """The mark that most of the cells demand, if any does, and those that could have either."""
    points = 0
    commas = 0
    doubtful = []
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        fits_point = _PATTERNS["."].fullmatch(cell)
        fits_comma = _PATTERNS[","].fullmatch(cell)
        if fits_point and fits_comma:
            doubtful.append(cell)
        elif fits_point:
            points += 1
        elif fits_comma:
            commas += 1
    if points == commas == 0:
        return None, doubtful
    mark = "." if points >= commas else ","
    return mark, doubtful
