"""Compilation: the library's kernels, cached on disk, and the user's functions, never cached."""

import ctypes
import functools
import hashlib
import inspect
import re
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import is_jitted, register_jitable

from sapalm_lib.utils import generators
from sapalm_lib.utils.calls import signature_digest
from sapalm_lib.utils.disk_cache import DiskCache, NoCache
from sapalm_lib.utils.link_only import LinkOnly

Function = Callable[..., Any]  # plain, or compiled by numba
F = TypeVar("F", bound=Function)

# The library's source, as it was when imported.
_SOURCES = {path: path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))}

# Division by zero gives inf or NaN, which the driver reports, and lets loops vectorize.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}
# Kernels allocate nothing. Without reference counts, slicing a shared array is not an
# atomic write to a cache line that every worker wants. So none may return an array.
_KERNEL = {**_OPTIONS, "_nrt": False, "no_cfunc_wrapper": True}
_SUBROUTINE = {**_KERNEL, "no_cpython_wrapper": True, "pipeline_class": LinkOnly}

SOME_GENERATOR = np.random.default_rng(0)  # for its type, and for calls that draw nothing
generators.replace_unboxing()

ZERO = cast(int, np.int64(0))  # given a plain 0, numba compiles the callee once more

_ADDRESSES: dict[tuple[Function, Hashable], int] = {}
_ENTRIES: dict[int, ctypes.Array[ctypes.c_int64]] = {}  # what addresses point at
_COMPILED: dict[tuple[Function, Hashable], Function] = {}
_TYPED_FLAGS = 0x503  # an array's: contiguous in C or Fortran order, aligned, and writable
_TRUSTED: set[Function] = set()
_BUILDS: weakref.WeakKeyDictionary[Function, dict[Hashable, Function]] = weakref.WeakKeyDictionary()


def cached(function: F, **options: object) -> F:
    """Compile on first call, and keep the code wherever numba finds a writable folder."""
    # numba notices edits to a function's own file but not to its callees in other files.
    # It names cache files after the function, so a digest in the name covers them all.
    digest = hashlib.sha256(b"".join(_SOURCES.values())).hexdigest()[:12]
    function.__qualname__ += "_" + digest
    compiled: Any = uncached(function, **options)
    if is_jitted(compiled):
        try:
            compiled._cache = DiskCache(function, digest)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
            compiled._cache = NoCache()
    return cast(F, compiled)


def uncached(function: F, **options: object) -> F:
    """Compile on first call, for this process only."""
    if numba.config.DISABLE_JIT:  # the library still imports, and reads files
        return cast(F, functools.wraps(function)(lambda *_: _refuse_to_interpret()))
    return cast(F, numba.njit(**_OPTIONS | options)(function))


def _refuse_to_interpret() -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but sapalm_lib's kernels run only when compiled. "
        "Unset it, and start Python again."
    )


def kernel(function: F) -> F:
    """Compiled code that Python calls."""
    return cached(function, **_KERNEL)


def subroutine(function: F) -> F:
    """Compiled code that only kernels call. It is cached as part of them."""
    return uncached(function, **_SUBROUTINE)


def inlined(function: F) -> F:
    """A subroutine that is always inlined, since passing its large tuples would take longer."""
    return uncached(function, forceinline=True, **_SUBROUTINE)


def reduction(function: F) -> F:
    """A subroutine whose sums may be reordered, so that they vectorize. NaN still spreads."""
    return uncached(function, fastmath={"reassoc", "contract"}, **_SUBROUTINE)


def inlined_reduction(function: F) -> F:
    """Both of those."""
    return uncached(function, forceinline=True, fastmath={"reassoc", "contract"}, **_SUBROUTINE)


def formula(function: F) -> F:
    """A scalar function that both Python and compiled code call."""
    path = Path(function.__code__.co_filename)
    if path in _SOURCES:  # %autoreload may be importing an edit
        _SOURCES[path] = path.read_bytes()
    return cast(F, register_jitable(error_model="numpy")(function))


def library_function(function: F) -> F:
    """A loss or gradient that ships with the library, for a ``Composite``. It is cached."""
    compiled = cached(function, fastmath={"reassoc", "contract"})
    _TRUSTED.add(compiled)
    return compiled


def compile_user(function: Any, role: str, signature: Signature, checked: bool = False) -> Function:
    """Compile a user's function, with bounds checks or without, or say briefly why not.

    A plain function is compiled afresh, with the globals it sees now. One that the user has
    given to numba is compiled once, as they would expect.
    """
    if numba.config.DISABLE_JIT:
        _refuse_to_interpret()
    if not is_jitted(function):
        return _compile(function, role, signature, boundscheck=checked)
    if function in _TRUSTED:
        return cast(Function, function)
    builds = _BUILDS.setdefault(function, {})
    if (signature, checked) not in builds:
        options = {
            "fastmath": function.targetoptions.get("fastmath", False),
            "boundscheck": checked,
        }
        builds[signature, checked] = _compile(function.py_func, role, signature, **options)
    return builds[signature, checked]


def _compile(plain: object, role: str, signature: Signature, **options: object) -> Function:
    if not inspect.isfunction(plain):
        raise TypeError(f"{role} must be a Python function, not {type(plain).__name__}.")
    try:
        return cast(Function, numba.njit(signature, **_OPTIONS | options)(plain))
    except Exception as error:  # numba raises many unrelated types
        lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split('File "')[0].splitlines()
        causes = [line.strip() for line in lines if line.strip() and "Failed in " not in line]
        where = re.search(r'File "[^"]*", line (\d+)', str(error))
        returns = "nothing" if signature.return_type == numba.void else "a number"
        raise TypeError(
            f"numba cannot compile {role} `{plain.__name__}`"
            f"{f' (line {where[1]})' if where else ''}: {' '.join(causes[:2])[:300]}\n"
            f"It must take {len(signature.args)} arguments, return {returns}, and use only "
            "numbers, math, NumPy and functions decorated with @numba.njit."
        ) from None


def address(function: Any, signature: Signature) -> int:
    """What kernels ``call`` a compiled function by, without being compiled again for it.

    It points at two words: where the code starts, and the digest of its signature.
    """
    if not is_jitted(function):
        _refuse_to_interpret()
    if signature.args not in function.overloads:
        function.compile(signature)
    compiled = function.overloads[signature.args]
    start = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    if start not in _ENTRIES:
        digest = signature_digest(compiled.signature.return_type, signature.args)
        _ENTRIES.setdefault(start, (ctypes.c_int64 * 2)(start, digest))
    return ctypes.addressof(_ENTRIES[start])


def address_for(
    function: Function, returns: Type, example: tuple[object, ...], kind: Hashable
) -> int:
    """The address of a kernel for arguments like these, whose types follow from kind."""
    if (function, kind) not in _ADDRESSES:
        _ADDRESSES[function, kind] = address(function, returns(*map(numba.typeof, example)))
    return _ADDRESSES[function, kind]


def direct(function: Any) -> Function:
    """A kernel for one set-up of a back end, whose calls all have the types of the first.

    Typing nested tuples takes numba longer than a small problem's epoch, and holds the GIL.
    """
    if not is_jitted(function):
        _refuse_to_interpret()
    entry = None

    def call(*arguments: object) -> object:
        nonlocal entry
        if entry is None:
            key = function, _kind(arguments)
            if key not in _COMPILED:
                _COMPILED[key] = function.compile(tuple(map(numba.typeof, arguments)))
            entry = _COMPILED[key]
        return entry(*arguments)

    return call


def _kind(value: object) -> object:
    """All that numba's type of a value depends on. It is far quicker to find."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num & _TYPED_FLAGS
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return type(value)
