"""A file and what its user said about it: its bytes, its kind and its lines of text."""

import codecs
import importlib
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sapalm_lib.utils import checks, memory

_UNPACKERS = {  # by name, since some builds of Python lack one
    rb"\x1f\x8b": "gzip",
    rb"BZh\d(1AY|\x17rE)": "bz2",
    rb"\xfd7zXZ": "lzma",
}
_KINDS = {rb"\x93NUMPY": "npy", rb"PK(\x03\x04|\x05\x06)": "zip", rb"PAR1": "parquet"}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, and loading one can run any code. Save the data with np.save",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain .xlsx",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5. Save it with save(..., '-v7')",
    rb"\x89HDF": "an HDF5 file. Load it with h5py or anndata, and pass the matrix itself",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BYTES_IN_MEMORY = 5  # for each byte of text, while it is parsed


class Unreadable(ValueError):
    """A file that is wrong or ambiguous. The message says what to do."""


class Labelled(NamedTuple):
    """A matrix, with the labels of its rows and columns."""

    matrix: Any
    rows: "pd.Index[Any]"
    columns: "pd.Index[Any]"


def listed(value: Any) -> list[Any]:
    """None, one value or several, as a list."""
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


@dataclass(frozen=True)
class Source:
    """A path, and the arguments of ``read_matrix``. None means: find out."""

    path: Path
    header: bool | None = None
    missing: Any = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    key: str | None = None

    def __post_init__(self) -> None:
        if not self.path.exists():
            raise FileNotFoundError(f"There is no {self.path.absolute()}. Check the path.")
        if self.header is not None:
            checks.flag("header", self.header)
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.skip is not None:
            checks.integer("skip", self.skip, 0)
        if self.sep is not None and not (isinstance(self.sep, str) and self.sep.strip('"\r\n')):
            raise ValueError(f"sep must be text such as ',', or ' ' for spaces, not {self.sep!r}.")
        if not all(isinstance(mark, str | numbers.Real) for mark in listed(self.missing)):
            raise TypeError(f"missing must be a number, text or a list of them: {self.missing!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(
                f"encoding must be a name such as 'cp1252', not {self.encoding!r}."
            ) from None

    def error(self, message: str) -> Unreadable:
        """An error that names the file."""
        return Unreadable(f"{self.path.name}: {message}")

    def warn(self, message: str) -> None:
        """Say what was assumed."""
        warnings.warn(f"{self.path.name}: {message}", stacklevel=2)

    def require(self, size: float, what: str, remedy: str = "Use a smaller part of it.") -> None:
        """Refuse what cannot fit in memory."""
        memory.require(size, f"{self.path.name}: {what}", remedy)

    def chosen(self, what: str, names: list[str], likely: list[str]) -> str:
        """The sheet or the array to read: ``key``, or the only likely one."""
        if self.key is None and len(likely) == 1:
            return likely[0]
        if self.key is not None and str(self.key) in names:
            return str(self.key)
        if not names:
            raise self.error(f"it has no {what}. Check that it is the right file.")
        cause = f"it is unclear which {what} to read" if self.key is None else f"no {self.key!r}"
        example = (likely or names)[0]
        raise self.error(f"{cause} among {names}. Name one, as with key={example!r}.")

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The bytes, unpacked. Whatever a library raises on them becomes one kind of error."""
        if not self.path.is_file():
            raise self.error("it is not a regular file. Pass the path of one.")
        with self.path.open("rb") as file:
            start = file.peek(16)
            unpack = next((f for mark, f in _UNPACKERS.items() if re.match(mark, start)), None)
            try:
                yield importlib.import_module(unpack).open(file) if unpack else file
            except (Unreadable, MemoryError, ImportError, Warning):
                raise
            except Exception as error:
                raise self.error(
                    f"it is damaged or cut short ({error!s:.200}). Save or download it again."
                ) from error

    def kind(self) -> str:
        """One of npy, npz, mat, parquet, xlsx and text, by content rather than by name."""
        with self.opened() as file:
            start = file.read(128)
            for mark, why in _REFUSED.items():
                if re.match(mark, start):
                    raise self.error(f"it is {why}.")
            kind = next((k for mark, k in _KINDS.items() if re.match(mark, start)), "text")
            if kind == "zip":
                names = zipfile.ZipFile(file).namelist()
                if all(name.endswith(".npy") for name in names):
                    return "npz"
                if "xl/workbook.xml" in names:
                    return "xlsx"
                raise self.error(f"it is an archive of {names[:3]}. Unpack it, or save it as CSV.")
        is_mat = start[124:] in (b"\0\1IM", b"\1\0MI") or ".mat" in self.path.suffixes
        return "mat" if is_mat and b"\0" in start else kind

    @contextmanager
    def text(self) -> Iterator[io.TextIOWrapper]:
        """The decoded lines, whatever their ends."""
        with self.opened() as file:
            encoding = self._checked_encoding(file)
            file.seek(0)
            is_utf8 = codecs.lookup(encoding).name == "utf-8"
            yield io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding)

    def _checked_encoding(self, file: Any) -> str:
        start = file.read(256)
        stated = self.encoding or next((e for m, e in _MARKS.items() if start.startswith(m)), None)
        for zeros, name in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
            stated = stated or (name if 2 * zeros.count(0) > len(zeros) else None)
        if (fault := self._first_fault(file, stated or "utf-8")) is None:
            return stated or "utf-8"
        shown = fault.decode("cp1252", "replace")
        file.seek(0)
        foreign = re.findall(r"[^\0-\x7f]", file.read(2**22).decode("utf-8", "replace"))
        if not stated and foreign and 2 * foreign.count("\ufffd") <= len(foreign):
            raise self.error(f"it is UTF-8 but for a stray byte in {shown!r}. Retype that.")
        # Western text has single accents among plain letters. Other scripts come out as runs.
        if stated or re.search(r"[^\0-\x7f]{4}", shown) or self._first_fault(file, "cp1252"):
            raise self.error(
                f"it is not {stated or 'UTF-8'} text, near {shown!r}. Pass its code page, such as "
                "encoding='cp1251', or save it as UTF-8."
            )
        self.warn(
            f"it is not UTF-8, so it was read as Western European, as in {shown!r}. Pass "
            "encoding='cp1252' to confirm that, or another code page."
        )
        return "cp1252"

    def _first_fault(self, file: Any, encoding: str) -> bytes | None:
        """The bytes around the first that cannot be decoded."""
        file.seek(0)
        decoder, size = codecs.getincrementaldecoder(encoding)(), 0
        try:
            while chunk := file.read(2**22):
                size += len(chunk)
                least = max(size, self.path.stat().st_size)
                self.require(_BYTES_IN_MEMORY * least, "reading this much text")
                if b"\0" in chunk and not re.search("16|32", encoding):
                    raise self.error("it is neither text nor a known format. Save it as CSV.")
                decoder.decode(chunk)
            decoder.decode(b"", True)
        except UnicodeDecodeError as error:
            return bytes(error.object[max(error.start - 12, 0) : error.start + 12])
        return None
