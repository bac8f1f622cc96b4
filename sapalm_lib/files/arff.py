"""Weka's ARFF: a table below a declaration of each column.

SciPy's reader overlooks surplus cells. It fails on strings, on letters beyond ASCII, and on a
quoted cell unless the first row has one. So the declarations become the header of a plain table.
"""

import dataclasses
import io
import re

import pandas as pd

from sapalm_lib.files import cell_text, labelled_table
from sapalm_lib.files.sheets import TextSheet
from sapalm_lib.files.source import Source, listed
from sapalm_lib.files.text_table import Table

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_QUOTED_OR_COMMENT = re.compile(rf"(?<![^\s,])({_QUOTED})|%.*|(?<![^\s,])(\?)(?![^\s,%])")
_LEVEL = re.compile(rf"{_QUOTED}|[^\s,{{}}]+")
_HOLE = "<NA>"  # in place of a bare ?, since a quoted one can be a level


def read(source: Source, labels: bool | str | None, text: list[object]) -> pd.DataFrame:
    """Numeric attributes as floats, and the others as a table's columns of text are."""
    with source.text() as file:
        lines = [line.strip() for line in file]
    data = next((n for n, line in enumerate(lines) if line.lower().startswith("@data")), None)
    if data is None:
        raise source.error("it is ARFF with no @data line. If it was cut short, download it again.")
    names, worded, levels = _declarations(source, lines[:data])
    rows = [_QUOTED_OR_COMMENT.sub(_as_csv, line) for line in lines[data + 1 :]]
    if any(row.startswith("{") for row in rows):
        raise source.error("it is sparse ARFF. Save it from Weka as plain ARFF, or as libsvm.")
    if not any(rows):
        raise source.error("it is ARFF with no rows. If it was cut short, download it again.")

    sep = "," if len(names) == 1 or any("," in row for row in rows) else " "
    header = sep.join(map(_quoted, names))
    as_csv = "\n" * data + "\n".join([header, *rows])  # so that each row keeps its line
    levels = [known - source.marks() for known in levels]
    marks = [*listed(source.missing), "?"]
    source = dataclasses.replace(source, header=True, missing=marks, sep=sep, decimal=".", skip=0)  # type: ignore[arg-type]
    table = Table(TextSheet(source, io.StringIO(as_csv), len(lines)), levels=levels)
    if table.head.names != list(map(cell_text.as_meant, names)):
        raise source.error(f"its ARFF rows do not have the {len(names)} cells that it declares.")
    return labelled_table.read(table, labels, [*text, *worded])


def _declarations(source: Source, lines: list[str]) -> tuple[list[str], list[int], list[set[str]]]:
    """The names of the attributes, the places of those that are not numbers, and their levels."""
    attributes = [found for line in lines if (found := _ATTRIBUTE.match(line))]
    names = [_unquoted(attribute[1]).strip() for attribute in attributes]
    kinds = [attribute[2].lower() for attribute in attributes]
    if not names or any(kind.startswith("relational") for kind in kinds):
        raise source.error("it is ARFF with relational attributes, or with none. Save it as CSV.")
    worded = [
        j for j, kind in enumerate(kinds) if not kind.startswith(("numeric", "real", "integer"))
    ]
    return names, worded, [_levels(attribute[2]) for attribute in attributes]


def _levels(kind: str) -> set[str]:
    """Of a string, they are all the words that would otherwise mark a missing cell."""
    if kind.lower().startswith("string"):
        return {"?", *cell_text.MISSING} - {"", _HOLE}
    return set(map(_unquoted, _LEVEL.findall(kind))) if kind.startswith("{") else set()


def _as_csv(found: re.Match[str]) -> str:
    """A quoted cell in the quotes of CSV, a mark for a hole, or nothing in place of a comment."""
    if found[1]:
        return _quoted(_unquoted(found[1]))
    return _HOLE if found[2] else ""


def _unquoted(cell: str) -> str:
    return re.sub(r"\\(['\"\\%])", r"\1", cell[1:-1]) if cell[0] in "'\"" else cell


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'
