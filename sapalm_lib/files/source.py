"""A file and what its user said about it: its bytes, its kind and its lines of text."""

import codecs
import importlib
import io
import numbers
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import IO, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from sapalm_lib.files import cell_text, formats
from sapalm_lib.files.formats import Kind
from sapalm_lib.utils import checks, memory

Marks = float | str | Iterable[float | str] | None  # of a missing cell

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CHUNK_BYTES = 2**20


class Unreadable(ValueError):
    """A file that is wrong or ambiguous. The message says what to do."""


class Labelled(NamedTuple):
    """A matrix, with the labels of its rows and columns."""

    matrix: Any  # a DataFrame, an array or a sparse array, as the file has it
    rows: pd.Index
    columns: pd.Index


class Extent(NamedTuple):
    """How much text a file has."""

    characters: int
    lines: int


def optional_module(name: str, purpose: str) -> ModuleType:
    """A library that only some formats need."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f"Reading {purpose} needs {package}, which the extras `files` and `notebooks` have. "
            f"Run `pip install {package}`."
        ) from None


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

    def marks(self) -> set[str]:
        """The user's marks of a missing cell, as text."""
        return {str(mark) for mark in listed(self.missing)}

    def sentinels(self) -> list[float]:
        """The numbers among those marks."""
        values = []
        for mark in listed(self.missing):
            value = cell_text.number(mark, self.decimal or ".") if isinstance(mark, str) else mark
            if value == value:  # not NaN
                values.append(cast(float, value))
        return values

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
            unpacker = formats.look_up(file.peek(16), formats.UNPACKERS)
            try:
                yield importlib.import_module(unpacker).open(file) if unpacker else file
            except (Unreadable, MemoryError, ImportError, Warning):
                raise
            except Exception as error:
                raise self.error(
                    f"it is damaged or cut short ({error!s:.200}). Save or download it again."
                ) from error

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """The file, or an unpacked copy of it, for a library that jumps about in it."""
        with self.opened() as file:
            if isinstance(file, io.BufferedReader):
                yield self.path
                return
            with tempfile.TemporaryDirectory() as folder:
                plain = Path(folder) / "plain"
                with plain.open("wb") as copy:
                    shutil.copyfileobj(file, copy)
                yield plain

    def kind(self) -> Kind:
        """The format, by content rather than by name. One that has no reader is refused."""
        if self.path.is_dir():
            return self._kind_of_folder()
        with self.opened() as file:
            start = file.read(_CHUNK_BYTES)
            if refusal := formats.look_up(start, formats.REFUSED_BINARY):
                raise self.error(f"it is {refusal}.")
            if re.match(formats.ZIP, start):
                return self._kind_of_archive(file)
        has_mat_header = start[124:128] in (b"\0\1IM", b"\1\0MI")
        if (has_mat_header or ".mat" in self.path.suffixes) and b"\0" in start[:128]:
            return "mat"
        return formats.look_up(start, formats.BINARY) or self._kind_of_text(start)

    def _kind_of_folder(self) -> Kind:
        if any((self.path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
            raise self.error("it is a Zarr store. Load it with anndata or zarr, and pass that.")
        return "10x"

    def _kind_of_archive(self, file: IO[bytes]) -> Kind:
        names = zipfile.ZipFile(file).namelist()
        if all(name.endswith(".npy") for name in names):
            return "npz"
        if "xl/workbook.xml" in names:
            return "xlsx"
        for name in names:
            if refusal := formats.look_up(name, formats.REFUSED_ARCHIVES):
                raise self.error(f"it is {refusal}.")
        raise self.error(f"it is a zip archive of {names[:3]}. Unpack it, or save it as CSV.")

    def _kind_of_text(self, start: bytes) -> Kind:
        encoding = self.encoding or _evident_encoding(start[:256]) or "utf-8"
        text = re.sub("\r\n?", "\n", start.decode(encoding, "replace").lstrip("\ufeff"))
        kind = formats.kind_of_text(text)
        if kind == "mtx" or (kind == "arff" and not self.skip):
            return kind
        if self.sep or self.skip:  # the user knows of a table in it
            return "text"
        if refusal := formats.refusal_of_text(text):
            raise self.error(f"it is {refusal}.")
        return kind

    @contextmanager
    def text(self) -> Iterator[io.TextIOWrapper]:
        """The decoded lines, whatever their ends, for a reader that holds all of them."""
        with self.measured_text() as (text, extent):
            self.require(5 * extent.characters, "reading this much text")
            yield text

    @contextmanager
    def measured_text(self) -> Iterator[tuple[io.TextIOWrapper, Extent]]:
        """The same and their extent, for a reader that takes a few at a time."""
        # Until glibc has seen a large array freed, it returns the memory of each chunk to the
        # system and asks for it again, which takes a third of the time of reading.
        np.empty(30_000_000, np.uint8)
        with self.opened() as file:
            encoding, extent = self._checked_encoding(file)
            file.seek(0)
            is_utf8 = codecs.lookup(encoding).name == "utf-8"
            yield io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding), extent

    def _checked_encoding(self, file: IO[bytes]) -> tuple[str, Extent]:
        """An encoding that decodes the whole file: the stated one, UTF-8 or Western European."""
        stated = self.encoding or _evident_encoding(file.read(256))
        encoding = stated or "utf-8"
        try:
            return encoding, self._measure(file, encoding)
        except UnicodeDecodeError as error:
            fault = bytes(error.object[max(error.start - 12, 0) : error.start + 12])
        shown = fault.decode("cp1252", "replace")
        if not stated and _is_mostly_utf8(file):
            raise self.error(f"it is UTF-8 but for a stray byte in {shown!r}. Retype that.")
        # Western text has single accents among plain letters. Other scripts come out as runs.
        other_script = re.search(r"[^\0-\x7f]{4}", shown)
        if not stated and not other_script:
            with suppress(UnicodeDecodeError):
                extent = self._measure(file, "cp1252")
                self.warn(
                    f"it is not UTF-8, so it was read as Western European, as in {shown!r}. Pass "
                    "encoding='cp1252' to confirm that, or another code page."
                )
                return "cp1252", extent
        raise self.error(
            f"it is not {stated or 'UTF-8'} text, near {shown!r}. Pass its code page, such as "
            "encoding='cp1251', or save it as UTF-8."
        )

    def _measure(self, file: IO[bytes], encoding: str) -> Extent:
        """Decode the whole file, and stop early at what no reader could hold."""
        file.seek(0)
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
        characters = 0
        lines = 1
        unbroken = 0  # the characters since the last chunk in which a line ended
        while chunk := file.read(_CHUNK_BYTES):
            has_zeros = b"\0" in chunk and not re.search("16|32", encoding)
            if has_zeros or "\0" in (text := decoder.decode(chunk)):
                raise self.error(
                    "it has zero bytes, so it is neither text nor a known format. Save it as CSV."
                )
            ends = int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))
            characters += len(text)
            lines += ends
            unbroken = 0 if ends else unbroken + len(text)
            self.require(8 * lines + 40 * unbroken, "reading this much text")
        decoder.decode(b"", True)
        return Extent(characters, lines)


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
    text = file.read(4 * _CHUNK_BYTES).decode("utf-8", "replace")
    foreign = re.findall(r"[^\0-\x7f]", text)
    return bool(foreign) and 2 * foreign.count("\ufffd") <= len(foreign)
