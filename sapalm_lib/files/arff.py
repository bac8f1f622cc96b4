"""Weka's ARFF: a table below a declaration of each column.

SciPy's reader overlooks surplus cells. It fails on strings, on letters beyond ASCII, and on a
quoted cell unless the first row has one. So the declarations become the header of a plain table.
"""

import dataclasses
import io
import re

import pandas as pd

from sapalm_lib.files import labelled_table
from sapalm_lib.files.sheets import TextSheet
from sapalm_lib.files.source import Source, listed
from sapalm_lib.files.text_table import Table

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_QUOTED_OR_COMMENT = re.compile(rf"(?<![^\s,])({_QUOTED})|%.*")


def read(source: Source, labels: bool | str | None, text: list[object]) -> pd.DataFrame:
    """Numeric attributes as floats, and the others as a table's columns of text are."""
    with source.text() as file:
        lines = [line.strip() for line in file]
    data = next((n for n, line in enumerate(lines) if line.lower().startswith("@data")), None)
    if data is None:
        raise source.error("it is ARFF with no @data line. If it was cut short, download it again.")
    names, worded = _declarations(source, lines[:data])
    rows = [_QUOTED_OR_COMMENT.sub(_as_csv, line) for line in lines[data + 1 :]]
    if any(row.startswith("{") for row in rows):
        raise source.error("it is sparse ARFF. Save it from Weka as plain ARFF, or as libsvm.")
    if not any(rows):
        raise source.error("it is ARFF with no rows. If it was cut short, download it again.")

    sep = "," if len(names) == 1 or any("," in row for row in rows) else " "
    header = sep.join(map(_quoted, names))
    as_csv = "\n" * data + "\n".join([header, *rows])  # so that each row keeps its line
    marks = [*listed(source.missing), "?"]
    source = dataclasses.replace(source, header=True, missing=marks, sep=sep, decimal=".", skip=0)  # type: ignore[arg-type]
    table = Table(TextSheet(source, io.StringIO(as_csv), len(lines)))
    if table.head.names != names:
        raise source.error(f"its ARFF rows do not have the {len(names)} cells that it declares.")
    return labelled_table.read(table, labels, [*text, *worded])


def _declarations(source: Source, lines: list[str]) -> tuple[list[str], list[str]]:
    """The names of the attributes, and of those that are not numbers."""
    attributes = [found for line in lines if (found := _ATTRIBUTE.match(line))]
    names = [_unquoted(attribute[1]).strip() for attribute in attributes]
    kinds = [attribute[2].lower() for attribute in attributes]
    if not names or any(kind.startswith("relational") for kind in kinds):
        raise source.error("it is ARFF with relational attributes, or with none. Save it as CSV.")
    worded = [
        name
        for name, kind in zip(names, kinds, strict=True)
        if not kind.startswith(("numeric", "real", "integer"))
    ]
    return names, worded


def _as_csv(found: re.Match[str]) -> str:
    """A quoted cell in the quotes of CSV, or nothing in place of a comment."""
    return _quoted(_unquoted(found[1])) if found[1] else ""


def _unquoted(cell: str) -> str:
    return re.sub(r"\\(['\"\\%])", r"\1", cell[1:-1]) if cell[0] in "'\"" else cell


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'
