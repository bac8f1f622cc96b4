"""Compilation: the library's kernels, cached on disk, and the user's functions, never cached."""

import ctypes
import functools
import os
import re
import weakref
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.types import Type
from numba.core.types.misc import unliteral
from numba.core.typing import Signature
from numba.extending import is_jitted, register_jitable

from sapalm_lib.utils import disk_cache, edits, generators
from sapalm_lib.utils.calls import signature_digest
from sapalm_lib.utils.lazy import cached_property
from sapalm_lib.utils.pipeline import ForInlining, ForKernels, ForSubroutines
from sapalm_lib.utils.records import Address, Record, kind_of

Function = Callable[..., Any]  # plain, or compiled by numba
F = TypeVar("F", bound=Function)

# Division by zero gives inf or NaN, which the driver reports, and lets loops vectorize.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}
# Left unset, fastmath would be that of whichever caller happened to be compiled first.
_OWN = {"fastmath": False, "no_cfunc_wrapper": True}
# Kernels allocate nothing. Without reference counts, slicing a shared array is not an
# atomic write to a cache line that every worker wants. So none may return an array.
_KERNEL = {"_nrt": False, "pipeline_class": ForKernels}
_SUBROUTINE = {**_KERNEL, "no_cpython_wrapper": True, "pipeline_class": ForSubroutines}
_INLINED = {**_SUBROUTINE, "pipeline_class": ForInlining}
_REORDERED = {"reassoc", "contract"}

SOME_GENERATOR = np.random.default_rng(0)  # for its type, and for calls that draw nothing
generators.replace_unboxing()
edits.watch_autoreload()
if hasattr(os, "register_at_fork"):  # a child would wait for ever on a compilation of its parent's
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )

_COMPILED: "weakref.WeakSet[Compiled]" = weakref.WeakSet()  # those that have a dispatcher
_FORMULAS: list[Function] = []
_ENTRIES: dict[int, ctypes.Array[ctypes.c_int64]] = {}  # what addresses point at, for ever
_DIGESTS: dict[Hashable, int] = {}  # of the signatures of bound addresses


class Compiled:
    """A function of the library. numba gets it when it is first used, and again after an edit."""

    __wrapped__: Any
    __qualname__: str

    def __init__(self, function: Function, **options: object) -> None:
        functools.update_wrapper(self, function)
        self.options = _OWN | options

    def __call__(self, *arguments: object) -> object:
        return _dispatcher(self)(*arguments)

    def __reduce__(self) -> str:
        return self.__qualname__

    @property
    def _numba_type_(self) -> Type:
        return cast(Type, numba.typeof(_dispatcher(self)))

    @cached_property
    def dispatcher(self) -> Any:
        """numba's own object, for the source as it is now."""
        if numba.config.DISABLE_JIT:
            _refuse_to_interpret()
        self.digest = edits.digest(self)
        # The digest in its name keeps its machine code apart from that of another version.
        self.__wrapped__.__qualname__ = f"{self.__qualname__}_{self.digest}"
        dispatcher: Any = uncached(self.__wrapped__, **self.options)
        if not self.options.get("no_cpython_wrapper"):
            dispatcher._cache = disk_cache.cache_for(self.__wrapped__)
        # Given a constant, numba would compile the function once more for that very number.
        typed = dispatcher.get_call_template
        dispatcher.get_call_template = lambda kinds, named: typed([*map(unliteral, kinds)], named)
        _COMPILED.add(self)
        return dispatcher


def _dispatcher(function: Any) -> Any:
    """Of any compiled function. Every use comes through here, so no stale code is ever reached."""
    if edits.pending:
        _drop_stale_code()
    if isinstance(function, Compiled):
        return function.dispatcher
    return function if is_jitted(function) else _refuse_to_interpret()


def _known(dispatcher: Any) -> dict[Hashable, Any]:
    """Its addresses and entry points so far, which go when it does."""
    known: dict[Hashable, Any] = vars(dispatcher).setdefault("known_to_sapalm_lib", {})
    return known


def _drop_stale_code() -> None:
    """After %autoreload, or any other reload of a module."""
    edits.adopt()
    stale = [function for function in _COMPILED if edits.digest(function) != function.digest]
    for function in stale:
        _COMPILED.remove(function)
        for compiled in vars(function).pop("dispatcher").overloads.values():
            _entry_of(compiled)[1] = 0  # so that a call by its old address is refused
    cpu_target.typing_context.refresh()
    for formula in _FORMULAS:  # whose code numba keeps by itself
        for template in cpu_target.typing_context.resolve_value_type(formula).templates:
            template._impl_cache.clear()


def cached(function: F, **options: object) -> F:
    """Compile on first call, and keep the code wherever numba finds a writable folder."""
    return cast(F, Compiled(function, **options))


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


def _defined(function: F, **options: object) -> F:
    edits.note_definition(function)
    return cached(function, **options)


def kernel(function: F) -> F:
    """Compiled code that Python calls, or that kernels call by its address."""
    return _defined(function, **_KERNEL)


def subroutine(function: F) -> F:
    """Compiled code that only kernels call. It is cached as part of them, and stays a call."""
    return _defined(function, **_SUBROUTINE)


def inlined(function: F) -> F:
    """A subroutine that is always inlined, since a call would take about as long as it does."""
    return _defined(function, **_INLINED)


def reduction(function: F) -> F:
    """A subroutine whose sums may be reordered, so that they vectorize. NaN still spreads."""
    return _defined(function, fastmath=_REORDERED, **_SUBROUTINE)


def inlined_reduction(function: F) -> F:
    """Both of those."""
    return _defined(function, fastmath=_REORDERED, **_INLINED)


def allocating(function: F) -> F:
    """Compiled code that may make and return arrays, as numba's usually does."""
    return _defined(function)


def formula(function: F) -> F:
    """A scalar function that both Python and compiled code call."""
    edits.note_definition(function)
    _FORMULAS.append(function)
    return cast(F, register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function))


def library_function(function: F) -> F:
    """A loss or gradient that ships with the library, for a ``Composite``. It is cached."""
    return _defined(function, fastmath=_REORDERED)


def plain_function(function: object, role: str) -> FunctionType:
    """A user's function without any decorator of numba's."""
    plain = getattr(function, "py_func", function)
    if not isinstance(plain, FunctionType):
        raise TypeError(f"{role} must be a Python function, not {type(plain).__name__}.")
    return plain


def frozen(function: Any, role: str) -> Any:
    """A user's function with the values that its globals have now, which a pickle of it keeps.

    One that the user has given to numba is frozen once, and so compiled once, as they would expect.
    """
    if numba.config.DISABLE_JIT:
        _refuse_to_interpret()
    if isinstance(function, Compiled):
        return function
    known = _known(function) if is_jitted(function) else {}
    if "frozen" not in known:
        plain = plain_function(function, role)
        fastmath = getattr(function, "targetoptions", {}).get("fastmath", False)
        made = known["frozen"] = numba.njit(fastmath=fastmath)(edits.snapshot(plain))
        _known(made)["frozen"] = made
    return known["frozen"]


def compile_user(function: Any, role: str, signature: Signature, checked: bool = False) -> Function:
    """Compile a user's function, with bounds checks or without, or say briefly why not."""
    function = frozen(function, role)
    if isinstance(function, Compiled):
        return function
    builds = _known(function)
    if (signature, checked) not in builds:
        options = {"fastmath": function.targetoptions["fastmath"], "boundscheck": checked}
        builds[signature, checked] = _compile(function.py_func, role, signature, **options)
    return cast(Function, builds[signature, checked])


def _compile(plain: Function, role: str, signature: Signature, **options: object) -> Function:
    try:
        return cast(Function, numba.njit(signature, **_OPTIONS | options)(plain))
    except Exception as error:  # numba raises many unrelated types
        lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split('File "')[0].splitlines()
        causes = [line.strip() for line in lines if line.strip() and "Failed in " not in line]
        where = re.search(r'File "[^"]*", line (\d+)', str(error))
        answers = {numba.void: "nothing", numba.float64: "a number"}
        returns = answers.get(signature.return_type, "an array of float64 in the block's shape")
        raise TypeError(
            f"numba cannot compile {role} `{plain.__name__}`"
            f"{f' (line {where[1]})' if where else ''}: {' '.join(causes[:2])[:300]}\n"
            f"It must take {len(signature.args)} arguments, return {returns}, and use only "
            "numbers, math, NumPy and functions decorated with @numba.njit."
        ) from None


def address(function: object, signature: Signature) -> int:
    """What kernels ``call`` a compiled function by, without being compiled again for it.

    It points at two words: where the code starts, and the digest of its signature.
    """
    dispatcher = _dispatcher(function)
    known = _known(dispatcher)
    key = tuple([kind.name for kind in signature.args])
    if key not in known:
        if signature.args not in dispatcher.overloads:
            dispatcher.compile(signature)
        compiled = dispatcher.overloads[signature.args]
        entry = _entry_of(compiled)
        entry[1] = signature_digest(compiled.signature.return_type, signature.args)
        known[key] = ctypes.addressof(entry)
    return int(known[key])


def _entry_of(compiled: Any) -> ctypes.Array[ctypes.c_int64]:
    with global_compiler_lock:
        start = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return _ENTRIES.setdefault(start, (ctypes.c_int64 * 2)(start, 0))


def address_for(function: Function, returns: Type, *example: object) -> int:
    """The address of a kernel for arguments like these."""
    known = _known(_dispatcher(function))
    key = "address", kind_of(example)
    if key not in known:
        known[key] = address(function, returns(*map(numba.typeof, example)))
    return int(known[key])


def bound(function: Function, returns: Type, own: Record, *example: object) -> int:
    """The same with its first argument given, so that the caller need not know that one's type.

    A third word points at that argument. Whoever holds the address keeps both alive.
    """
    return bind(address_for(function, returns, own, *example), returns, own, example)


def bind(address: int, returns: Type, own: Record, example: tuple[object, ...]) -> Address:
    """From the plain address of code that takes own, and then arguments like these."""
    plain = (ctypes.c_int64 * 2).from_address(address)
    entry = (ctypes.c_int64 * 3)(plain[0], _digest_for(returns, example), own.address)
    held = Address(ctypes.addressof(entry))
    held.kept = entry, own
    return held


def _digest_for(returns: Type, example: tuple[object, ...]) -> int:
    key = returns.name, kind_of(example)
    if key not in _DIGESTS:
        _DIGESTS[key] = signature_digest(returns, map(numba.typeof, example), is_bound=True)
    return _DIGESTS[key]


def direct(function: Function, *example: object) -> Function:
    """A kernel for one set-up of a back end, whose calls all have the types of the first.

    Typing the arguments takes numba longer than a small problem's epoch, and holds the GIL.
    Given arguments like those, it compiles at once.
    """
    dispatcher = _dispatcher(function)
    known = _known(dispatcher)

    def entry_for(arguments: tuple[object, ...]) -> Function:
        key = kind_of(arguments)
        if key not in known:
            known[key] = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return cast(Function, known[key])

    entry = None

    def call(*arguments: object) -> object:
        nonlocal entry
        entry = entry or entry_for(arguments)
        return entry(*arguments)

    return entry_for(example) if example else call
