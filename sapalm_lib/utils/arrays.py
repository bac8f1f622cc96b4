"""The types of arrays, and small things that NumPy lacks."""

import ctypes
from typing import IO, Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = scipy.sparse.sparray


def read_only(array: Array) -> Array:
    """A view that cannot be written. numba compiles for one kind or the other, so all are this."""
    view = array.view()
    view.flags.writeable = False
    return view


def first_true(flags: Array) -> int | None:
    """Where a vector is first true, if anywhere."""
    return int(flags.argmax()) if flags.any() else None


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type that a .npy file claims."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def address_of(array: Array) -> int:
    """Of its first entry, as NumPy's C interface finds it. ``array.ctypes`` takes far longer."""
    return ctypes.c_ssize_t.from_address(id(array) + object.__basicsize__).value
