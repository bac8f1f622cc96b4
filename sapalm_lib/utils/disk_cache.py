"""Compiled code on disk. A file that cannot be read or written costs only a compilation.

numba's own files are an index and numbered pieces of code. A full disk, or two processes that save
at once, can pair a signature with another's code, and damaged code is run unchecked. So here each
compilation is one file, with a checksum in front that also covers the digest of its source.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import CPUCodegen
from numba.core.runtime import rtsys

from sapalm_lib.utils import atomic_files

COMPILING = "sapalm_lib is compiling its kernels, which takes some seconds."
_ONCE = "This happens once on a machine for each kind of problem."
_EVERY_TIME = "Set NUMBA_CACHE_DIR to a folder that you can write, and this will happen only once."

_CHECKSUM_BYTES = hashlib.sha256().digest_size

# Those of numba's settings that change the code that it makes.
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "DEBUG_NRT",
    "DISABLE_INTEL_SVML",
    "EXTEND_VARIABLE_LIFETIMES",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
)
_settings_so_far: set[str] = set()


def cache_for(function: Callable[..., object]) -> object:
    """For a function whose name ends with the digest of its source. numba chooses the folder."""
    try:
        return _DiskCache(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return _NoCache()


class _DiskCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        name, _, digest = function.__qualname__.rpartition("_")
        module = function.__module__.rpartition(".")[2]
        stem = re.sub(r"[^\w.]", "", f"{module}.{name}")
        self._cache_file = _Files(Path(self.cache_path), stem, digest)

    def load_overload(self, signature: object, context: object) -> object:
        # numba would first import all that it can compile, which takes longer than a small fit.
        rtsys.initialize(context)
        compiled = self._load_overload(signature, context)
        if compiled is None:
            _say_compiling(_ONCE)
        return compiled

    def _index_key(self, signature: object, codegen: CPUCodegen) -> object:
        return signature, codegen.magic_tuple()

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


class _NoCache(NullCache):  # type: ignore[misc]
    """For a function whose code numba has nowhere to keep."""

    def load_overload(self, signature: object, context: object) -> None:
        _say_compiling(_EVERY_TIME)


@functools.cache
def _say_compiling(how_often: str) -> None:
    """Once in a process. Unless logging is set up otherwise, this is a line on stderr."""
    logging.getLogger("sapalm_lib").warning("%s %s", COMPILING, how_often)


class _Files:
    """One function's code, with a file for each key, which is a signature and a processor."""

    def __init__(self, folder: Path, name: str, digest: str) -> None:
        self._folder = folder
        self._name = name
        self._digest = digest

    def load(self, key: object) -> object:
        """The code, or None if it must be compiled."""
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum = stored[:_CHECKSUM_BYTES]
        contents = stored[_CHECKSUM_BYTES:]
        return pickle.loads(contents) if checksum == self._checksum(key, contents) else None

    def save(self, key: object, code: object) -> None:
        """Keep the code, in place of any that was damaged or stale."""
        contents = serialize.dumps(code)
        with atomic_files.replacing(self._path(key)) as partial:
            partial.write_bytes(self._checksum(key, contents) + contents)

    def _checksum(self, key: object, contents: bytes) -> bytes:
        """It also fails for code that was made from another source, or for another file."""
        return hashlib.sha256(f"{self._digest} {self._path(key).name}".encode() + contents).digest()

    def _path(self, key: object) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        variant = hashlib.sha256(repr([key, versions, _settings()]).encode()).hexdigest()[:12]
        return self._folder / f"{self._name}.{variant}.nbc"


def _settings() -> list[str]:
    """All that this process has had, since a kernel links subroutines that it compiled earlier."""
    config.reload_config()
    _settings_so_far.add(repr([getattr(config, name) for name in _SETTINGS]))
    return sorted(_settings_so_far)
