"""Hands NumPy's random generators to compiled code, so that Ctrl-C cannot crash the call.

numba finds a generator's functions by calling Python's ``ctypes.cast``, and does not check the
answer. Ctrl-C at that moment is a segmentation fault. NumPy's C interface has the same addresses,
and reading them runs no Python.
"""

import ctypes

import numpy as np
from llvmlite import ir
from numba.core import boxing, cgutils, pythonapi, types
from numba.core.base import BaseContext

_ADDRESSES = "state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"  # of bitgen_t
_POINTER_OF = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def replace_unboxing() -> None:
    """For all that numba compiles from now on in this process. The draws stay the same."""
    unboxers = pythonapi._unboxers.functions
    if unboxers[types.NumPyRandomBitGeneratorType] is boxing.unbox_numpy_random_bitgenerator:
        unboxers[types.NumPyRandomBitGeneratorType] = _unbox


def _unbox(
    kind: types.Type, bit_generator: ir.Value, call: pythonapi._UnboxContext
) -> pythonapi.NativeValue:
    """Emit the code that fills numba's structure from the bit generator's capsule."""
    builder = call.builder
    python = call.pyapi
    signature = ir.FunctionType(cgutils.intp_t.as_pointer(), [python.pyobj, python.cstring])
    get_pointer = cgutils.get_or_insert_function(builder.module, signature, "PyCapsule_GetPointer")
    name = call.context.insert_const_string(builder.module, "BitGenerator")
    capsule = python.object_getattr_string(bit_generator, "capsule")
    addresses = builder.call(get_pointer, [capsule, name])
    python.decref(capsule)
    return pythonapi.NativeValue(_bit_generator(call.context, builder, bit_generator, addresses))


def words_of(rng: np.random.Generator) -> tuple[int, int, int]:
    """What a record holds of a generator: the addresses of two objects, and of its bitgen_t."""
    return id(rng), id(rng.bit_generator), _POINTER_OF(rng.bit_generator.capsule, b"BitGenerator")


def from_words(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, *words: ir.Value
) -> ir.Value:
    """Emit the code that makes numba's structure of a generator from those."""
    rng, bit_generator, addresses = (builder.inttoptr(word, cgutils.voidptr_t) for word in words)
    addresses = builder.bitcast(addresses, cgutils.intp_t.as_pointer())
    native = cgutils.create_struct_proxy(kind)(context, builder)
    native.parent = rng
    native.bit_generator = _bit_generator(context, builder, bit_generator, addresses)
    return native._getvalue()


def _bit_generator(
    context: BaseContext, builder: ir.IRBuilder, parent: ir.Value, addresses: ir.Value
) -> ir.Value:
    kind = types.NumPyRandomBitGeneratorType("bit_generator")
    native = cgutils.create_struct_proxy(kind)(context, builder)
    native.parent = parent
    for index, field in enumerate(_ADDRESSES):
        setattr(native, field, builder.load(cgutils.gep(builder, addresses, index)))
    native.state_address = native.state
    return native._getvalue()
