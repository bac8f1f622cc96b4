"""Cheap access to vectors, for loops whose every turn takes only nanoseconds."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from sapalm_lib.utils.emitter import Emitter, Intrinsic, Value


@intrinsic
def prefetch(typing: Context, vector: types.Array, index: types.Integer) -> Intrinsic:
    """Start to bring vector[index] into the cache. Any index is safe."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        emitter = Emitter(context, builder, types.float64)
        address, _ = emitter.entries(signature.args[0], args[0])
        emitter.fetch(address(args[1]), level=1)

    return types.void(vector, types.intp), emit


@intrinsic
def window(
    typing: Context, vector: types.Array, start: types.Integer, count: types.Integer
) -> Intrinsic:
    """vector[start:start + count], which must lie within it. A slice would clip both ends."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> Value:
        array_type = context.make_array(signature.args[0])
        whole = array_type(context, builder, args[0])
        part = array_type(context, builder)
        data = builder.gep(whole.data, [args[1]])
        populate_array(part, data, [args[2]], whole.strides, whole.itemsize, meminfo=None)
        return part._getvalue()

    return vector(vector, types.intp, types.intp), emit
