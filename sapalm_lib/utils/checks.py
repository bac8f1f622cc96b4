"""Checks of arguments, with messages that name the cause and the remedy."""

import math
import numbers
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def integer(name: str, value: Any, least: int) -> int:
    """Return value as an int, if it is a whole number no smaller than least."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def real(name: str, value: Any) -> float:
    """Return value as a float, which may be infinite but not NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if math.isnan(value):
        raise ValueError(f"{name} must be a real number, not NaN.")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    """Return value as a float, if it is finite and not negative."""
    if not 0 <= real(name, value) < math.inf:
        raise ValueError(f"{name} must be finite and nonnegative, not {value}.")
    return float(value)


def above(name: str, value: Any, bound: float = 0) -> float:
    """Return value as a float, if it is finite and greater than bound."""
    if not bound < real(name, value) < math.inf:
        raise ValueError(f"{name} must be finite and greater than {bound}, not {value}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return value as a bool. The string "False" must not pass for true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return value, if it is one of the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def path(name: str, value: Any) -> Path:
    """Return value as a path, with any ~ expanded."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not {value!r:.60}.")
    return Path(os.path.expanduser(value))


def real_array(name: str, values: Any) -> Array:
    """Return values as float32, if they are that already, or float64. Copies only to convert."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Pass a full array.") from None
    if array.dtype == object:
        for where, cell in np.ndenumerate(array):
            if not isinstance(cell, numbers.Real | np.bool_):
                raise TypeError(
                    f"{name} must hold real numbers, but has {cell!r:.60} at {where}. "
                    "Convert or drop what is not a number."
                )
    elif array.dtype.kind not in "biuf":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind, array.dtype)
        raise TypeError(f"{name} must hold real numbers, not {kind}. Convert it to floats first.")
    return array.astype(np.float32 if array.dtype.char == "f" else np.float64, copy=False)


def finite_array(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Return values as finite floats, of the given shape if there is one."""
    array = real_array(name, values)
    if shape is not None and array.shape != shape:
        hint = " Pass its transpose." if array.shape == shape[::-1] else ""
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.{hint}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf. Replace them with finite numbers.")
    return array


def first(faulty: Array) -> int | None:
    """Where a vector is first true, if anywhere."""
    return int(faulty.argmax()) if faulty.any() else None
