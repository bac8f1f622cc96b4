"""Files that appear whole or not at all, and the container of a saved result."""

import contextlib
import glob
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sapalm_lib.utils import memory
from sapalm_lib.utils.checks import Array

_FORMAT, VERSION = "sapalm-result", 1
_ABOUT = "about.json"


def check_writable(path: Path) -> None:
    """Refuse a place where no file could be written."""
    folder = path.resolve().parent
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"{path} is a folder or a device. Give the name of a file.")
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Create it first.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"The folder {folder} cannot be written. Choose another.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name, which replaces path once the file is complete and on the disk."""
    check_writable(path)
    path = path.resolve()  # a link stays a link
    partial = path.with_name(f"{_stem(path)}{secrets.token_hex(4)}{path.suffix[:16]}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(path: Path) -> None:
    """Delete what writers of this file left behind when they were killed."""
    path = path.resolve()
    for partial in path.parent.glob(glob.escape(_stem(path)) + "*"):
        partial.unlink(missing_ok=True)


def _stem(path: Path) -> str:
    return f".{path.name[:200]}.partial-"


def npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type that a .npy file claims."""
    formats: Any = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    return shape, dtype


def write(path: Path, about: dict[str, Any], arrays: dict[str, Array]) -> None:
    """A zip archive of one JSON file and some .npy files, which np.load can open too."""
    text = json.dumps(
        {"format": _FORMAT, "version": VERSION, "arrays": list(arrays), **about}, allow_nan=False
    )
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr(_ABOUT, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """The contents. Whatever goes wrong in making sense of them is blamed on the file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path.absolute()}. Check the path.")
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            about = json.loads(archive.read(_ABOUT))
            if about["format"] != _FORMAT or about["version"] < 1:
                raise ValueError("it has another format")
            if about["version"] <= VERSION:
                yield about, {n: _array(archive, f"{n}.npy", path) for n in about["arrays"]}
                return
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, cut short, or not a saved result ({type(error).__name__}: "
                f"{error!s:.100}). It was left as it is. Restore it, or use another path."
            ) from error
    raise ValueError(
        f"{path} has format version {about['version']}, which is newer than this library's "
        f"{VERSION}. It was left as it is. Upgrade sapalm_lib."
    )


def _array(archive: zipfile.ZipFile, name: str, path: Path) -> Array:
    shape, dtype = npy_header(archive.open(name))
    memory.require(math.prod(shape) * dtype.itemsize, f"{name} in {path}", "Free some memory.")
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end also verifies the checksum
            raise ValueError(f"{name} is longer than its header says")
    return array
