"""An address by which kernels call a Python function, as they would a compiled one.

The call takes the GIL for its length, and any exception passes through the kernel, Ctrl-C included.
A ctypes callback would swallow it.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sapalm_lib.utils import jit, subnormals
from sapalm_lib.utils.emitter import I64, Emitter, Value, instructions
from sapalm_lib.utils.records import Record

_WRITABLE = 0x200  # PyBUF_WRITE


class _Callee(Record):
    function: int  # the address of the Python object


def python_address(function: Callable[..., object], returns: types.Type, *example: object) -> int:
    """A bound address, for arguments like these. The function returns a float or nothing.

    It takes numbers, tuples, generators and vectors of float64. A vector is a view of the kernel's
    own memory, which must not outlive the call.
    """

    vectors = [i for i, argument in enumerate(example) if isinstance(argument, np.ndarray)]

    def called(*given: Any) -> object:
        arguments = list(given)
        for i in vectors:
            arguments[i] = np.frombuffer(given[i])
        answer = function(*arguments)
        return 0.0 if answer is None else answer

    callee = _Callee(id(called))
    # Machine code takes a tuple as so many arguments, so one kernel serves every signature.
    forward = jit.address_for(_forward, numba.float64, callee, example)
    address = jit.bind(forward, returns, callee, example)
    address.kept = address.kept, called
    return address


@jit.kernel
def _forward(callee: _Callee, arguments: tuple[object, ...]) -> float:
    mode = subnormals.current_mode()
    subnormals.set_mode(0)  # as NumPy expects
    answer: float = _call_python(callee.function, arguments)
    subnormals.set_mode(mode)
    return answer


@instructions(types.float64)
def _call_python(e: Emitter, function: Value, arguments: Value) -> Value:
    builder = e.builder
    python = e.context.get_python_api(builder)

    def boxed(kind: types.Type, value: Value) -> Value:
        if isinstance(kind, types.BaseTuple):
            whole = python.tuple_new(len(kind))
            for i, item in enumerate(cgutils.unpack_tuple(builder, value, len(kind))):
                python.tuple_setitem(whole, i, boxed(kind[i], item))
            return whole
        if isinstance(kind, types.Array):
            vector = e.context.make_array(kind)(e.context, builder, value)
            data = builder.bitcast(vector.data, cgutils.voidptr_t)
            size = builder.mul(vector.nitems, I64(8))
            flags = ir.IntType(32)(_WRITABLE)
            return e.call("PyMemoryView_FromMemory", python.pyobj, data, size, flags)
        if isinstance(kind, types.NumPyRandomGeneratorType):
            rng = cgutils.create_struct_proxy(kind)(e.context, builder, value).parent
            python.incref(rng)
            return rng
        return python.from_native_value(kind, value)

    gil = python.gil_ensure()
    given = boxed(e.kinds[1], arguments)
    answer = python.call(builder.inttoptr(function, python.pyobj), given)
    python.decref(given)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
        python.gil_release(gil)
        e.context.call_conv.return_exc(builder)
    number = python.float_as_double(answer)
    python.decref(answer)
    python.gil_release(gil)
    return number
