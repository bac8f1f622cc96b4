"""Calls by address, which numba lacks. Each is checked against the signature of its callee."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sapalm_lib.utils.emitter import I64, Emitter, Value, instructions

_MISMATCH = (
    "A kernel calls a function by address that was compiled for other types, or has been edited "
    "since. After an edit of the library, make the problem again."
)


def signature_digest(
    returns: types.Type, arguments: Iterable[types.Type], is_bound: bool = False
) -> int:
    """The same in every process. An array counts by its dtype and its number of dimensions."""
    text = repr([is_bound, _plain(returns), *map(_plain, arguments)])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def _plain(kind: types.Type) -> object:
    if isinstance(kind, types.Array):
        return str(kind.dtype), kind.ndim
    if isinstance(kind, types.BaseTuple):
        return list(map(_plain, kind))
    if isinstance(kind, types.TypeRef):  # it has no value, so callers pass 0
        return "int64"
    return str(types.unliteral(kind))


def caller(
    returns: types.Type, is_bound: bool = False, catches: bool = False
) -> Callable[..., Any]:
    """Make call(address, arguments), for an address from ``jit.address`` or from ``jit.bound``.

    A kernel that calls through an address is compiled once for all the user's functions, so
    it stays in the disk cache. Exceptions pass through as in any compiled call. One that catches
    stops those that compiled code raises, and returns whether there was one.
    """

    def call(e: Emitter, address: Value, arguments: Value) -> Value:
        builder = e.builder
        convention = e.context.call_conv
        kinds = list(e.kinds[1])
        values = cgutils.unpack_tuple(builder, arguments)
        entry = builder.inttoptr(address, I64.as_pointer())
        start, digest = (builder.load(builder.gep(entry, [I64(word)])) for word in (0, 1))
        expected = I64(signature_digest(returns, kinds, is_bound))
        differs = builder.icmp_signed("!=", digest, expected)
        with cgutils.if_unlikely(builder, differs):
            convention.return_user_exc(builder, TypeError, (_MISMATCH,))
        if is_bound:
            own = builder.load(builder.gep(entry, [I64(2)]))
            kinds.insert(0, types.voidptr)
            values.insert(0, builder.inttoptr(own, cgutils.voidptr_t))
        pointer = ir.PointerType(convention.get_function_type(returns, kinds))
        function = builder.inttoptr(start, pointer)
        status, result = convention.call_function(builder, function, returns, kinds, values)
        with cgutils.if_unlikely(builder, status.is_python_exc if catches else status.is_error):
            convention.return_status_propagate(builder, status)
        return status.is_error if catches else result

    return instructions(types.boolean if catches else returns)(call)


call = caller(types.void)
call_for_number = caller(types.float64)
call_bound = caller(types.void, is_bound=True)
call_bound_for_number = caller(types.float64, is_bound=True)
PAIR = types.UniTuple(types.float64, 2)
call_for_pair = caller(PAIR)
