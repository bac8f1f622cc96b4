"""The container of a saved result: a zip archive of one JSON file and some .npy files."""

import contextlib
import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sapalm_lib.utils import atomic_files, interrupts, memory
from sapalm_lib.utils.arrays import Array, npy_header

Json = dict[str, Any]

VERSION = 1
_FORMAT = "sapalm-result"
_ABOUT = "about.json"


def write(path: Path, about: Json, arrays: dict[str, Array]) -> None:
    """Replace any file at path, once the new one is complete. np.load can open it too."""
    text = json.dumps(
        {"format": _FORMAT, "version": VERSION, "arrays": list(arrays), **about}, allow_nan=False
    )
    with (
        interrupts.postponed(),  # or zipfile would raise an error of its own in its place
        atomic_files.replacing(path) as partial,
        zipfile.ZipFile(partial, "w") as archive,
    ):
        archive.writestr(_ABOUT, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[tuple[Json, dict[str, Array]]]:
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
