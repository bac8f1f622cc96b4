"""The labels of rows and columns, and what a column's name says about its cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")

# What the rows of a table, or the two sides of a rating, commonly are.
_THING = (
    "(gene|probe(set)?|transcript|protein|peptide|entrez(gene)?|feature|otu|asv|taxon|metabolite|"
    "compound|barcode|cell|sample|specimen|spectrum|subject|patient|participant|respondent|"
    "user|customer|item|product|movie|film|book|song|track|artist|station|site|country|"
    "row|record|name|symbol)s?"
)
_ID = re.compile(
    r"(?i:#?((.*[ _.-])?(ids?|identifier|accession)[#_]?|id[ _.].+|([efipu]|tax)id|index|idx|seqn|"
    r"unnamed: \d+|row[ _.]?names|isbn|(entrez|ncbi)[ _.]?gene(id)?|"
    rf"{_THING}[ _.]?(id|no\.?|nr\.?|code|name|symbol)))|.*[a-z]I[dD]"
)
_NOUN = re.compile(rf"#?{_THING}", re.IGNORECASE)
_UNIT = r"([ _]?[(\[/].*|[ _](nm|um|µm|cm.?-?1|ppm|k?ev|k?hz|[hsd]|hr|min|sec|ms))?"
_SPECTRAL_AXIS = re.compile(
    rf"(wave[ _]?(number|length)s?|(raman|chemical)[ _]?shift|m/?z|cm\^?-1|1/cm|nm){_UNIT}",
    re.IGNORECASE,
)
_OTHER_AXIS = re.compile(
    rf"(time([ _]?(point|stamp))?|year|month|week|day|hour|minute|date|ppm|freq(uency)?){_UNIT}s?",
    re.IGNORECASE,
)


def names_ids(name: str) -> bool:
    """Whether it is such as id, user_id, userId, Geneid, ID_REF or pandas' Unnamed: 0."""
    return bool(_ID.fullmatch(name))


def names_things(name: str) -> bool:
    """Whether it is such as gene, sample or user. Such a word can be a label too."""
    return bool(_NOUN.fullmatch(name))


def names_spectral_axis(name: str) -> bool:
    """Whether it is such as wavelength (nm) or m/z, which is never a measurement."""
    return bool(_SPECTRAL_AXIS.fullmatch(name))


def names_axis(name: str) -> bool:
    """Whether it is that, or such as time or year."""
    return names_spectral_axis(name) or bool(_OTHER_AXIS.fullmatch(name))


def as_labels(cells: Iterable[str]) -> pd.Index:
    """Text as it stands, unless all of it is plain integers. So 007 and 7 stay apart."""
    cells = list(cells)
    if all(_INTEGER.fullmatch(cell.removesuffix(".0")) for cell in cells):
        whole = [cell.removesuffix(".0") for cell in cells]
        if len(set(whole)) == len(set(cells)):
            return pd.Index(np.array(whole, np.int64))
    return pd.Index(cells)


def in_one_form(cells: list[str]) -> list[str]:
    """With the composed form (NFC) for any text that occurs in two Unicode forms."""
    composed = {cell: unicodedata.normalize("NFC", cell) for cell in cells if not cell.isascii()}
    if not composed:
        return cells
    forms = Counter(composed.values())
    return [composed[cell] if forms[composed.get(cell, "")] > 1 else cell for cell in cells]
