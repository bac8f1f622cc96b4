"""Files that appear whole or not at all."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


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
