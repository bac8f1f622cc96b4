"""A file and what its user said about it: its bytes, its kind and its lines of text."""

import codecs
import importlib
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple, TypeVar

import pandas as pd

from sapalm_lib.utils import checks, memory

T = TypeVar("T")
Kind = Literal["npy", "npz", "mat", "parquet", "xlsx", "text"]
Marks = float | str | Iterable[float | str] | None  # of a missing cell

# The keys of these tables are patterns for the first bytes of a file.
_UNPACKERS = {  # by name, since some builds of Python lack one
    rb"\x1f\x8b": "gzip",
    rb"BZh\d(1AY|\x17rE)": "bz2",
    rb"\xfd7zXZ": "lzma",
}
_KINDS: dict[bytes, Kind] = {rb"\x93NUMPY": "npy", rb"PAR1": "parquet"}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, and loading one can run any code. Save the data with np.save",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain .xlsx",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5. Save it with save(..., '-v7')",
    rb"\x89HDF": "an HDF5 file. Load it with h5py or anndata, and pass the matrix itself",
}
_ZIP = rb"PK(\x03\x04|\x05\x06)"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BYTES_IN_MEMORY = 5  # for each byte of text, while it is parsed
_CHUNK_BYTES = 2**22


class Unreadable(ValueError):
    """A file that is wrong or ambiguous. The message says what to do."""


class Labelled(NamedTuple):
    """A matrix, with the labels of its rows and columns."""

    matrix: Any  # a DataFrame, an array or a sparse array, as the file has it
    rows: pd.Index
    columns: pd.Index


def listed(value: object) -> list[object]:
    """None, one value or several, as a list."""
    if value is None:
        return []
    if isinstance(value, Iterable) and pd.api.types.is_list_like(value):
        return list(value)
    return [value]


@dataclass(frozen=True)
class Source:
    """A path, and the arguments of ``read_matrix``. None means: find out."""

    path: Path
    header: bool | None = None
    missing: Marks = None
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
    def opened(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked. Whatever a library raises on them becomes one kind of error."""
        if not self.path.is_file():
            raise self.error("it is not a regular file. Pass the path of one.")
        with self.path.open("rb") as file:
            unpacker = _look_up(file.peek(16), _UNPACKERS)
            try:
                yield importlib.import_module(unpacker).open(file) if unpacker else file
            except (Unreadable, MemoryError, ImportError, Warning):
                raise
            except Exception as error:
                raise self.error(
                    f"it is damaged or cut short ({error!s:.200}). Save or download it again."
                ) from error

    def kind(self) -> Kind:
        """The format, by content rather than by name."""
        with self.opened() as file:
            start = file.read(128)
            if refusal := _look_up(start, _REFUSED):
                raise self.error(f"it is {refusal}.")
            if re.match(_ZIP, start):
                return self._kind_of_archive(file)
        has_mat_header = start[124:] in (b"\0\1IM", b"\1\0MI")
        if (has_mat_header or ".mat" in self.path.suffixes) and b"\0" in start:
            return "mat"
        return _look_up(start, _KINDS) or "text"

    def _kind_of_archive(self, file: IO[bytes]) -> Kind:
        names = zipfile.ZipFile(file).namelist()
        if all(name.endswith(".npy") for name in names):
            return "npz"
        if "xl/workbook.xml" in names:
            return "xlsx"
        raise self.error(f"it is an archive of {names[:3]}. Unpack it, or save it as CSV.")

    @contextmanager
    def text(self) -> Iterator[io.TextIOWrapper]:
        """The decoded lines, whatever their ends."""
        with self.opened() as file:
            encoding = self._checked_encoding(file)
            file.seek(0)
            is_utf8 = codecs.lookup(encoding).name == "utf-8"
            yield io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding)

    def _checked_encoding(self, file: IO[bytes]) -> str:
        """An encoding that decodes the whole file: the stated one, UTF-8 or Western European."""
        stated = self.encoding or _evident_encoding(file.read(256))
        encoding = stated or "utf-8"
        fault = self._first_fault(file, encoding)
        if fault is None:
            return encoding
        shown = fault.decode("cp1252", "replace")
        if not stated and _is_mostly_utf8(file):
            raise self.error(f"it is UTF-8 but for a stray byte in {shown!r}. Retype that.")
        # Western text has single accents among plain letters. Other scripts come out as runs.
        other_script = re.search(r"[^\0-\x7f]{4}", shown)
        if stated or other_script or self._first_fault(file, "cp1252"):
            raise self.error(
                f"it is not {stated or 'UTF-8'} text, near {shown!r}. Pass its code page, such as "
                "encoding='cp1251', or save it as UTF-8."
            )
        self.warn(
            f"it is not UTF-8, so it was read as Western European, as in {shown!r}. Pass "
            "encoding='cp1252' to confirm that, or another code page."
        )
        return "cp1252"

    def _first_fault(self, file: IO[bytes], encoding: str) -> bytes | None:
        """The bytes around the first that cannot be decoded."""
        file.seek(0)
        decoder = codecs.getincrementaldecoder(encoding)()
        size = 0
        try:
            while chunk := file.read(_CHUNK_BYTES):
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


def _look_up(start: bytes, table: Mapping[bytes, T]) -> T | None:
    """The entry of the first pattern that these first bytes match."""
    for pattern, entry in table.items():
        if re.match(pattern, start):
            return entry
    return None


def _evident_encoding(start: bytes) -> str | None:
    """From a byte order mark, or from the zero that UTF-16 puts beside each plain letter."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for high_bytes, encoding in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return None


def _is_mostly_utf8(file: IO[bytes]) -> bool:
    """Whether it starts with characters beyond ASCII, of which at least half are valid UTF-8."""
    file.seek(0)
    text = file.read(_CHUNK_BYTES).decode("utf-8", "replace")
    foreign = re.findall(r"[^\0-\x7f]", text)
    return bool(foreign) and 2 * foreign.count("\ufffd") <= len(foreign)
