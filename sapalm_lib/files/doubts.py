"""Warnings of rows and columns that were read as data, but may only describe the data."""

import re

import numpy as np
import pandas as pd

from sapalm_lib.files import cell_text
from sapalm_lib.files.labels import names_axis, names_ids
from sapalm_lib.files.text_table import Table
from sapalm_lib.utils.arrays import Array

_POSITION = re.compile(r"((chrom|gene|tx)[ _.]?)?(start|end|stop|length)([ _.]?pos\w*)?", re.I)
_GENOMIC = re.compile(r"#?(chr|chrom|chromosome|seqnames?|strand|gene([ _.]?(id|name))?)", re.I)


def report_first_column(table: Table, j: int, frame: pd.DataFrame) -> None:
    """Times or serial numbers can be labels or data."""
    name = table.name(j) or ""
    is_axis = names_axis(name) and cell_text.is_axis(table.head.columns[j])
    is_serial = _is_serial(frame.iloc[:, 0], bool(name))
    # Without a name, it is data if the last column is like it: a ranking, or sorted counts.
    is_like_the_last = not name and _is_serial(frame.iloc[:, -1], is_named=True)
    if is_axis or (is_serial and not is_like_the_last):
        table.source.warn(
            f"its first column{f', {name!r},' if name else ''} may name the rows, but was read as "
            "data. Pass labels=True or labels=False."
        )


def _is_serial(column: "pd.Series[float]", is_named: bool) -> bool:
    """Whether it has distinct whole numbers with few gaps, or under a name rising ones."""
    if column.dtype.kind != "f" or len(column) < (6 if is_named else 10):
        return False
    values = column.to_numpy()
    if not (_are_whole(values).all() and column.is_unique):
        return False
    rises = is_named and len(values) >= 10 and column.is_monotonic_increasing
    return rises or bool(np.ptp(values) < 1.1 * len(values))


def _are_whole(values: Array) -> Array:
    return np.asarray(np.isfinite(values) & (values == np.rint(values)))


def report_annotation(table: Table, frame: pd.DataFrame, has_labels: bool) -> None:
    """Numbers that are named like ids, or like places in a genome."""
    is_genomic = any(map(_GENOMIC.fullmatch, table.head.names or []))
    suspects = [
        name
        for name, dtype in zip(frame.columns, frame.dtypes, strict=True)
        if isinstance(name, str) and dtype.kind == "f"
        if names_ids(name) or (is_genomic and _POSITION.fullmatch(name))
    ]
    if 0 < len(suspects) <= 5 and len(suspects) < frame.shape[1]:  # more are the samples' names
        table.source.warn(
            f"the columns {suspects} look like annotation, but were read as data. Pass "
            f"text={suspects} to keep them out of a fit, or labels={has_labels} if they are data."
        )


def report_codes(table: Table, frame: pd.DataFrame) -> None:
    """First rows of whole numbers, where no later row is like that or has such a label."""
    values = frame.iloc[:50, :2000].select_dtypes("float").to_numpy()
    values = np.where(np.isinf(values), np.nan, values)
    if len(values) < 8 or values.shape[1] < 3:
        return
    is_whole = (_are_whole(values) | np.isnan(values)).all(axis=1)
    is_dated = np.array([bool(re.search(r"\d", str(label))) for label in frame.index[:50]])
    has_fractions = not is_whole[3:].any() and bool(np.mean(values[3:] % 1 > 0) > 0.6)
    count = 0
    while count < 3 and is_whole[count]:
        is_varied = len(set(values[count][~np.isnan(values[count])])) > 1  # unlike a baseline
        is_odd = not is_dated[count] and bool(is_dated[3:].all())
        is_heading = str(frame.index[count]).endswith(":")
        if is_heading + is_odd + (has_fractions * (1 + is_varied)) < 2:
            break
        count += 1
    if count:
        table.source.warn(
            f"its first rows, {frame.index[:count].tolist()} from line {table.lines[0]} on, may be "
            f"codes that belong to the header, but were read as data. Leave them out with "
            f".iloc[{count}:], or pass header=True if they are data."
        )
