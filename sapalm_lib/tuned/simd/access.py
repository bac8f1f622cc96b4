"""Cheap access to vectors, for loops whose every turn takes only nanoseconds."""

from numba.np.arrayobj import populate_array

from sapalm_lib.utils.emitter import Emitter, Operand, Value, instructions


@instructions()
def prefetch(e: Emitter, vector: Operand, index: Value) -> None:
    """Start to bring vector[index] into the cache. Any index is safe."""
    e.fetch(vector.at(index), level=1)


@instructions(returns=None)
def window(e: Emitter, vector: Operand, start: Value, count: Value) -> Value:
    """vector[start:start + count], which must lie within it. A slice would clip both ends."""
    whole = vector.whole
    part = e.context.make_array(e.kinds[0])(e.context, e.builder)
    populate_array(part, vector.at(start), [count], whole.strides, whole.itemsize, meminfo=None)
    return part._getvalue()
