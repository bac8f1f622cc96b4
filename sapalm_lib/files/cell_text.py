"""What a cell of text means: a number in either convention, a missing value, or a word."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

# Before version 3.1, pandas rounds the last digit of a float wrongly unless it is told not to.
_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}

# In a column of numbers these count in any case, and so does "none".
MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"])
_MISSING_NUMBER = frozenset(mark.lower() for mark in [*MISSING, "none", "-nan"])

_GAPS = " '\u2019\u00a0\u2009\u202f"  # which separate thousands in either convention
_OTHER = {".": ",", ",": "."}
_SIGN = "[-+\u2212]?"
_PATTERNS = {
    mark: re.compile(
        rf"{_SIGN}(((\d+|[1-9]\d{{0,2}}((,\d\d)*[{other}]\d{{3}}|[{_GAPS}]\d{{3}})+)([{mark}]\d*)?"
        rf"|[{mark}]\d+)(e[-+]?\d+|d[-+]\d+)?|inf(inity)?)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}\u2212dD", ".-ee", other + _GAPS) for mark, other in _OTHER.items()
}
_UNIT = "[$%\u20ac\u00a3\u00a5]"
_DECORATED = re.compile(rf"[-+(<>]?{_UNIT}? ?-?\d[\d.,{_GAPS}]*({_UNIT}|(?<= )[a-zµ°/]{{1,3}})?\)?")
_DATE = re.compile(r"\d+\.\d\d?\.\d+")


def is_missing(cell: str) -> bool:
    """Whether the cell, in a column of numbers, is missing."""
    return cell.lower() in _MISSING_NUMBER


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether the cell is neither missing nor a number."""
    return not (is_missing(cell) or is_number(cell))


def number(cell: str, decimal: str = ".") -> float:
    """The cell's value, or NaN if it has none under this decimal mark."""
    matched = _PATTERNS[decimal].fullmatch(cell)
    return float(cell.translate(_TO_PYTHON[decimal])) if matched else math.nan


def holds_numbers(counts: Mapping[str, int]) -> bool:
    """Whether a column with these cells is meant as numbers, so that its words are mistakes.

    It is if half of its cells, or of its distinct ones, are numbers or such as 5%, $5 and 5 kg.
    """
    cells = distinct = 0
    for cell, count in counts.items():
        if not is_missing(cell):
            numeric = is_number(cell) or (_DECORATED.fullmatch(cell) and not _DATE.fullmatch(cell))
            cells += count if numeric else -count
            distinct += 1 if numeric else -1
    return cells >= 0 or distinct >= 0


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, list[str]]:
    """The mark that most of the cells demand, if any does, and those that could have either."""
    lead, settled, doubtful = 0, False, []
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = (bool(pattern.fullmatch(cell)) for pattern in _PATTERNS.values())
            lead, settled = lead + point - comma, settled or point != comma
            doubtful += [cell] * (point and comma)
    return ("." if lead >= 0 else ",") if settled else None, doubtful
