"""A table as a DataFrame: which column has the labels, and which others are no data."""

import re

import numpy as np
import pandas as pd

from sapalm_lib.files import cell_text
from sapalm_lib.files.labels import (
    as_labels,
    names_axis,
    names_ids,
    names_spectral_axis,
    names_things,
)
from sapalm_lib.files.number_headers import count_up
from sapalm_lib.files.text_table import Table

_FEATURE_COUNTS = ["chr", "start", "end", "strand", "length"]
_POSITION = re.compile(r"((chrom|gene|tx)[ _.]?)?(start|end|stop|length)([ _.]?pos\w*)?", re.I)
_GENOMIC = re.compile(r"#?(chr|chrom|chromosome|seqnames?|strand|gene([ _.]?(id|name))?)", re.I)


def read(table: Table, labels: bool | str | None, text_names: list[object]) -> pd.DataFrame:
    """With the arguments ``labels`` and ``text`` of ``read_matrix``."""
    text = {table.position("text", name) for name in text_names}
    used = [j for j in range(table.width) if any(table.head.columns[j]) or table.name(j)] or [0]
    label_column = table.position("labels", labels) if isinstance(labels, str) else used[0]
    left_out = _feature_counts_annotation(table) - text - {label_column}
    columns = [j for j in range(table.width) if j not in left_out]
    other_columns = [j for j in columns if j != label_column]
    if preamble := table.sheet.preamble:
        labels = True if labels is None else labels
        text |= set(range(table.width)[: 1 + preamble.annotations])
    may_guess = labels is None and len(used) > 1 and label_column not in text

    index = None
    if labels:
        table.read(raw=[label_column], typed=other_columns, text=text)
        index = _row_labels(table, label_column, required=True)
    elif may_guess and _starts_like_labels(table, label_column):
        # Only the whole column can tell, so it is read both ways.
        table.read(raw=[label_column], typed=columns, text=text)
        index = _row_labels(table, label_column, required=False)
    else:
        table.read(raw=[], typed=columns, text=text)
    _check_declared_shape(table)

    frame = _named_frame(table, columns if index is None else other_columns, used, index)
    if index is None and may_guess:
        _report_axis(table, label_column)
    if labels is None:
        _report_annotation(table, frame, has_labels=index is not None)
    return frame


def _feature_counts_annotation(table: Table) -> set[int]:
    """The five columns in which featureCounts says where each gene is."""
    names = [name.lower() for name in table.head.names or []]
    found = {names.index(name) for name in _FEATURE_COUNTS if name in names}
    return found if len(found) == len(_FEATURE_COUNTS) < len(names) - 1 else set()


def _check_declared_shape(table: Table) -> None:
    preamble = table.sheet.preamble
    if preamble is None or preamble.shape is None:
        return
    named = max(j for j in range(table.width) if j == 0 or table.name(j) != "")
    found = len(table.lines), named - preamble.annotations
    if found != preamble.shape:
        raise table.source.error(
            f"line {preamble.last_line} of this GCT file promises {preamble.shape} rows and "
            f"samples, and it has {found}. If it was cut short, download it again. Otherwise "
            f"correct that line, or pass skip={preamble.last_line}."
        )


def _starts_like_labels(table: Table, j: int) -> bool:
    """Whether a column starts with words or with numbers such as 007, or is named like labels."""
    cells = table.head.columns[j]
    are_digits = all(map(str.isdecimal, cells))
    is_padded = are_digits and any(re.match(r"0\d", cell) for cell in cells)
    return is_padded or not table.starts_with_numbers[j] or _is_named_like_labels(table, j)


def _is_named_like_labels(table: Table, j: int) -> bool:
    """Whether its name and its numbers agree that they are ids, or the axis of spectra."""
    names = table.head.names
    if names is None:
        return False
    if not names[j] or names_ids(names[j]):
        return True
    cells = table.head.columns[j]
    is_only_word = len(names) > j + 2 and not any(map(cell_text.is_word, names[j + 1 :]))
    if names_things(names[j]) or (is_only_word and cell_text.is_word(names[j])):
        return all(map(str.isdecimal, filter(None, cells))) or _is_axis(cells)
    return names_spectral_axis(names[j]) and _is_axis(cells)


def _is_axis(cells: list[str]) -> bool:
    """Whether they are numbers that rise or fall throughout."""
    steps = np.diff([cell_text.number(cell.replace(",", ".")) for cell in cells])
    return len(cells) > 2 and bool((steps > 0).all() or (steps < 0).all())


def _row_labels(table: Table, j: int, required: bool) -> pd.Index | None:
    """A column as labels. Unless they are required, None if its cells turn out to be data."""
    codes, distinct = table.labels(j)
    name = table.name(j)
    all_distinct = len(distinct) == len(codes) and "" not in distinct
    # Names and ids can repeat, as those of genes do. Categories repeat far more.
    may_repeat = not table.starts_with_numbers[j] or names_ids(name or "")
    mostly_distinct = may_repeat and len(distinct) > 0.75 * len(codes)
    if required or all_distinct or mostly_distinct or name == "":
        return distinct[codes].rename(name or None)
    return None


def _named_frame(
    table: Table, columns: list[int], used: list[int], row_labels: pd.Index | None
) -> pd.DataFrame:
    """These columns under their names, less any empty ones on either side of the used ones."""
    frame = table.frame(columns, row_labels)
    # Separators before and after the cells make columns with no name and no cell.
    kept = [j for j in columns if used[0] <= j <= used[-1] or frame[j].notna().any()]
    if not kept:
        raise table.source.error("it has labels and no other column. Pass labels=False, or sep.")
    if len(kept) < len(columns):
        frame = frame[kept]
    if table.head.names:
        frame.columns = as_labels(table.head.names[j] for j in kept)
    else:
        frame.columns = pd.RangeIndex(len(kept))
    if row_labels is not None:
        frame.index = row_labels
    return frame


def _report_axis(table: Table, j: int) -> None:
    """Warn of a first column of times or of serial numbers, which can be labels or data."""
    name = table.name(j) or ""
    cells = table.head.columns[j]
    is_serial = bool(name) and len(cells) >= 10 and count_up(cells)
    if is_serial or (names_axis(name) and _is_axis(cells)):
        table.source.warn(
            f"its first column, {name!r}, may name the rows, but was read as data. Pass "
            "labels=True or labels=False."
        )


def _report_annotation(table: Table, frame: pd.DataFrame, has_labels: bool) -> None:
    """Warn of numbers that are named like ids, or like places in a genome."""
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
