"""A table as a DataFrame: which column has the labels, and which others are no data."""

import re

import pandas as pd

from sapalm_lib.files import cell_text, doubts
from sapalm_lib.files.labels import as_labels, names_ids, names_spectral_axis, names_things
from sapalm_lib.files.text_table import Table

# The columns that a program puts before its data, and the one that names the rows if not the first.
_ANNOTATIONS = {
    ("chr", "start", "end", "strand", "length"): None,  # featureCounts
    ("fid", "pat", "mat", "sex", "phenotype"): "iid",  # PLINK's .raw
    ("chr", "(c)m", "pos", "counted", "alt"): "snp",  # and its .traw
}
# The rows in which HTSeq and STAR count the reads of no gene.
_SUMMARY = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|no_feature|"
    r"too_low_aQual|not_aligned|alignment_not_unique|N_(unmapped|multimapping|noFeature|ambiguous)"
)


def read(table: Table, labels: bool | str | None, text_names: list[object]) -> pd.DataFrame:
    """With the arguments ``labels`` and ``text`` of ``read_matrix``."""
    text = {table.position("text", name) for name in text_names}
    used = [j for j in range(table.width) if any(table.head.columns[j]) or table.name(j)] or [0]
    annotation, usual_labels = _annotation(table)
    if usual_labels is not None and labels in (None, True):
        labels = usual_labels
    label_column = table.position("labels", labels) if isinstance(labels, str) else used[0]
    inner = _inner_labels(table, label_column, text) if labels is not False else []
    left_out = annotation - text - {label_column}
    columns = [j for j in range(table.width) if j not in left_out]
    other_columns = [j for j in columns if j != label_column and j not in inner]
    if preamble := table.sheet.preamble:
        labels = True if labels is None else labels
        text |= set(range(table.width)[: 1 + preamble.annotations])
    may_guess = labels is None and len(used) > 1 and label_column not in text

    index: pd.Index | None = None
    if inner:
        levels = [label_column, *inner]
        table.read(raw=levels, typed=other_columns, text=text)
        index = pd.MultiIndex.from_arrays(
            [cells[codes] for codes, cells in map(table.labels, levels)]
        )
    elif labels:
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
        doubts.report_first_column(table, label_column, frame)
    if labels is None:
        doubts.report_annotation(table, frame, has_labels=index is not None)
    if table.head.names and table.source.header is None:
        doubts.report_codes(table, frame)
    return frame if index is None else _without_summaries(frame)


def _annotation(table: Table) -> tuple[set[int], str | None]:
    """Those columns of a known program, and the name of that of its labels."""
    written = table.head.names or []
    names = [name.lower().lstrip("#") for name in written]
    for known, label in _ANNOTATIONS.items():
        if {*known, label or known[0]} <= set(names) and len(known) < len(names) - 1:
            return set(map(names.index, known)), label and written[names.index(label)]
    return set(), None


def _inner_labels(table: Table, first: int, text: set[int]) -> list[int]:
    """The further columns without a name before the named ones, as pandas writes a MultiIndex."""
    names = table.head.names
    if not names or any(names[: first + 1]) or first in text:
        return []
    named = next((j for j, name in enumerate(names) if name), 0)
    return [j for j in range(first + 1, named) if j not in text and all(table.head.columns[j])]


def _without_summaries(frame: pd.DataFrame) -> pd.DataFrame:
    """They come first or last. Old versions of HTSeq have a plain ``ambiguous`` among them."""
    ends = {*frame.index[:5], *frame.index[-5:]}
    found = [label for label in ends if isinstance(label, str) and _SUMMARY.fullmatch(label)]
    return frame.drop(index=[*found, "ambiguous"], errors="ignore") if found else frame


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
        return all(map(str.isdecimal, filter(None, cells))) or cell_text.is_axis(cells)
    return names_spectral_axis(names[j]) and cell_text.is_axis(cells)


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
