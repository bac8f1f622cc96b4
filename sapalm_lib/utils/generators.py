"""Hands NumPy's random generators to compiled code, so that Ctrl-C cannot crash the call.

numba finds a generator's functions by calling Python's ``ctypes.cast``, and does not check the
answer. Ctrl-C at that moment is a segmentation fault. NumPy's C interface has the same addresses,
and reading them runs no Python.
"""

from llvmlite import ir
from numba.core import boxing, cgutils, pythonapi, types

_ADDRESSES = "state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"  # of bitgen_t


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

    native = cgutils.create_struct_proxy(kind)(call.context, builder)
    native.parent = bit_generator
    for index, field in enumerate(_ADDRESSES):
        setattr(native, field, builder.load(cgutils.gep(builder, addresses, index)))
    native.state_address = native.state
    return pythonapi.NativeValue(native._getvalue())
