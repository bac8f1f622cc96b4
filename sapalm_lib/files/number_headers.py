"""The evidence that a row of numbers names the columns: wavenumbers, times, years or ids.

Each sign is something that a row of data seldom shows by chance, and is worth some points. A sign
that the rows beneath show too is worth none.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from sapalm_lib.files import labels
from sapalm_lib.files.cell_text import decimal_mark, is_number, is_word, number
from sapalm_lib.utils.arrays import Array

CERTAIN = 4  # points, which make it a header
DOUBTFUL = 2  # points, of which the user is told

_MOST_COLUMNS = 2000  # that are looked at


class Column(NamedTuple):
    """A cell that may be a name, and the cells beneath it."""

    top: str
    below: list[str]
    numeric: bool  # whether those beneath are meant as numbers


def figures(columns: list[Column]) -> list[Column]:
    """The columns of numbers whose top cell is a number too."""
    return [column for column in columns if column.numeric and is_number(column.top)]


def points(columns: list[Column], sentinels: Collection[float]) -> int:
    """How strongly the top cells look like a header. Sentinels mark missing cells."""
    numbered = figures(columns)[:_MOST_COLUMNS]
    # Labels, or the coordinates of a map, may lack a name. A later hole is a missing cell.
    has_holes = any(not column.top for column in columns[2:] if column.numeric)
    if not numbered or has_holes:
        return 0
    tops = _values([column.top for column in numbered], sentinels)
    beneath = [cell for column in numbered for cell in column.below[:50]]
    below = _values(beneath, sentinels).reshape(len(numbered), -1).T
    is_present = np.isfinite(tops)
    tops = tops[is_present]
    below = below[:, is_present]
    below[np.isinf(below)] = np.nan
    if not len(tops):
        return 0
    with np.errstate(all="ignore"):  # numbers near 1e308 overflow
        total = _points_for_words(columns, tops) + _points_for_numbers(tops, below)
    if _has_odd_corner(columns[0]) and len(set(tops)) == len(tops) and len(below) >= 5:
        total = max(total, DOUBTFUL)
    is_ranking = len(tops) > 2 and (np.sort(below) == np.sort(tops)).all()
    return min(total, DOUBTFUL) if is_ranking else total


def _points_for_numbers(tops: Array, below: Array) -> int:
    distinct = len(set(tops))
    seen = below[~np.isnan(below)]
    if distinct < 2 or 3 * distinct < len(tops) or not len(seen):  # replicates may share a name
        return 0
    if _leads_into(tops, below[0]):
        return 0
    total = 0
    is_ordered = _is_ordered(tops)
    if is_ordered and _share_of_rows(below, _is_ordered) < 0.5:
        total += 2 if distinct >= 6 else 1
    if _is_evenly_spaced(tops) and _share_of_rows(below, _is_evenly_spaced) < 0.5:
        total += 2 if distinct >= 20 or (distinct >= 8 and len(below) > 2) else 1
    if _are_whole(tops) and distinct >= 3 and (seen != np.rint(seen)).mean() > 0.5:
        total += 1
    could_be_ids = _are_whole(tops) and distinct == len(tops)
    if len(below) < 2 or _continues_a_trend(tops, below):
        return total
    if (is_ordered or could_be_ids) and _lie_apart(tops, seen):
        is_chance = len(seen) < 10 or distinct < 3
        total += 1 if is_chance else 2
    elif could_be_ids and _lie_together(tops, below):
        total += 2
    return total


def _are_whole(row: Array) -> bool:
    return bool((row == np.rint(row)).all())


def _leads_into(tops: Array, next_row: Array) -> bool:
    """Whether the next row is nearly the same, as in a smooth field or a table of distances."""
    return bool(abs(tops - next_row).mean() < tops.std() / 2 and len(tops) >= 6)


def _values(cells: Sequence[str], sentinels: Collection[float]) -> Array:
    """With NaN for all that is no number."""
    mark, _ = decimal_mark(cells[:2000])
    values = np.array([number(cell, mark or ".") for cell in cells])
    return np.where(np.isin(values, list(sentinels)), np.nan, values)


def _points_for_words(columns: list[Column], tops: Array) -> int:
    """For what stands above the labels, or for a word above a column of numbers."""
    corner = columns[0]
    if labels.names_ids(corner.top) and not any(map(labels.names_ids, corner.below)):
        return CERTAIN
    if _is_a_heading(corner):
        return 2 + _are_whole(tops) + _has_odd_corner(corner)
    if any(column.numeric and has_letters(column.top) for column in columns):
        return 2
    # Any word can head the labels, if the rest of its row is like times, years or ids.
    rise = len(tops) >= 4 and _are_whole(tops) and bool((np.diff(tops) > 0).all())
    return int(_has_odd_corner(corner) or (rise and not corner.numeric))


def has_letters(cell: str) -> bool:
    """Whether it is a word that could be a name, unlike ? or -."""
    return is_word(cell) and any(map(str.isalpha, cell))


def _is_a_heading(corner: Column) -> bool:
    """Whether it is such as gene or time, and no cell beneath is."""

    def is_heading(cell: str) -> bool:
        return labels.names_things(cell) or labels.names_axis(cell)

    return is_heading(corner.top) and not any(map(is_heading, corner.below))


def _has_odd_corner(corner: Column) -> bool:
    """Whether the labels are all integers, have a digit or start alike, and their top does not."""
    distinct = set(corner.below)
    if len(distinct) < 3:
        return False
    if corner.numeric:
        are_ids = len(distinct) == len(corner.below) and all(map(str.isdecimal, distinct))
        return are_ids and not corner.top

    def has_digit(cell: str) -> bool:
        return any(map(str.isdigit, cell))

    if all(map(has_digit, distinct)) and not has_digit(corner.top):
        return True
    beginnings = {label[:2] for label in distinct}
    return len(beginnings) == 1 and corner.top[:2] not in beginnings


def _share_of_rows(below: Array, shows: Callable[[Array], bool]) -> float:
    """Of those that have enough numbers to tell."""
    rows = [row[np.isfinite(row)] for row in below]
    telling = [shows(row) for row in rows if len(row) > 2]
    return sum(telling) / max(len(telling), 1)


def _is_ordered(row: Array) -> bool:
    """Whether it rises or falls. A long one may step back, as where two detectors overlap."""
    steps = np.diff(row)
    rising = np.count_nonzero(steps > 0)
    falling = np.count_nonzero(steps < 0)
    steps_back = max(0.02 * (rising + falling), 1 if rising + falling >= 12 else 0)
    return bool(rising + falling >= 2 and min(rising, falling) <= steps_back)


def _continues_a_trend(tops: Array, below: Array) -> bool:
    """Whether the rows are sorted by size, so that the first is bound to be the most extreme."""
    steps = np.diff([np.nansum(row) for row in [tops, *below[:4]]])
    is_sorted = (steps > 0).all() or (steps < 0).all()
    return bool(is_sorted and abs(steps[0]) < 10 * abs(steps[1:]).max())


def _is_evenly_spaced(row: Array) -> bool:
    """Whether nine tenths of its steps are equal, but for rounding."""
    if len(row) < 4:
        return False
    steps = np.diff(row)
    usual = np.median(steps)
    return bool((abs(steps - usual) < 0.1 * abs(usual)).mean() >= 0.9)


def _lie_together(tops: Array, below: Array) -> bool:
    """Whether they span far less than any row beneath, as years or serial numbers do."""
    spans = np.fmax.reduce(below, axis=1) - np.fmin.reduce(below, axis=1)
    return bool(len(tops) >= 3 and len(below) >= 3 and 10 * np.ptp(tops) < np.fmin.reduce(spans))


def _lie_apart(tops: Array, seen: Array) -> bool:
    """Whether most of the tops are far outside the range of the numbers beneath."""
    low, high = seen.min(), seen.max()
    above = tops > high + (high - low) / 2
    below = tops < (low / 2 if low > 0 else low - (high - low) / 2)
    return bool((above | below).mean() >= 0.5)


def only_tops_are_ordered(columns: list[Column]) -> bool:
    """Whether the top numbers rise or fall strictly, and some row beneath does not."""

    def is_strictly_ordered(cells: Sequence[str]) -> bool:
        steps = np.diff(_values(cells, ()))
        return len(cells) > 2 and bool((steps > 0).all() or (steps < 0).all())

    numbered = figures(columns)
    rows = zip(*(column.below for column in numbered), strict=True)
    tops = [column.top for column in numbered]
    return is_strictly_ordered(tops) and not all(map(is_strictly_ordered, rows))


def count_up(cells: Sequence[str], starts: tuple[str, ...] = ("0", "1")) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    if not cells or cells[0] not in starts:
        return False
    return all(cell == str(n) for n, cell in enumerate(cells, int(cells[0])))


def are_positions_or_years(columns: list[Column]) -> bool:
    """Whether the top cells are such numbers, and unlike most of the cells beneath them."""
    numbered = figures(columns)
    tops = [column.top for column in numbered]
    if not tops or not all(top.isdecimal() for top in tops):
        return False
    below = [cell for column in numbered for cell in column.below[:20] if is_number(cell)]
    if len(tops) > 1 and count_up(tops):
        fractions = sum(not cell.lstrip("-").isdecimal() for cell in below)
        return 2 * fractions > len(below)

    years = np.array(tops, float)
    steps = set(np.diff(years))
    evenly_spaced = len(steps) == 1 and 0 < abs(steps.pop()) <= 10
    if not evenly_spaced or not all(map(_could_be_a_year, years)):
        return False
    years_below = sum(_could_be_a_year(number(cell)) for cell in below)
    return 2 * years_below < len(below)


def _could_be_a_year(value: float) -> bool:
    return 1800 <= value <= 2200
