"""What numba lacks for lock-free work: atomic counters."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.utils.emitter import (
    Intrinsic,
    Value,
)


def _cell(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
) -> Value:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


@intrinsic
def fetch_add(
    typing: Context, counters: types.Array, index: types.Integer, amount: types.Integer
) -> Intrinsic:
    """Add to counters[index] in one indivisible step, and return what it held."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> Value:
        cell = _cell(context, builder, signature, args)
        return builder.atomic_rmw("add", cell, args[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def load(typing: Context, counters: types.Array, index: types.Integer) -> Intrinsic:
    """Read counters[index] afresh. Writes made before it was raised are then visible."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> Value:
        cell = _cell(context, builder, signature, args)
        return builder.load_atomic(cell, "acquire", 8)

    return types.int64(counters, types.intp), emit


@intrinsic
def store(
    typing: Context, counters: types.Array, index: types.Integer, value: types.Integer
) -> Intrinsic:
    """Set counters[index], after all the writes that came before."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        builder.store_atomic(args[2], _cell(context, builder, signature, args), "release", 8)

    return types.void(counters, types.intp, types.int64), emit


@intrinsic
def fence(typing: Context) -> Intrinsic:
    """Finish all earlier reads before any later one."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        builder.fence("acquire")

    return types.void(), emit
