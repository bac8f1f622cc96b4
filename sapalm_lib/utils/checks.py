"""Checks of arguments, with messages that name the cause and the remedy."""

import math
import numbers
import os
from collections.abc import Collection
from pathlib import Path

import numpy as np

from sapalm_lib.utils.arrays import Array

_FLOAT = np.dtype(np.float64)


def integer(name: str, value: object, least: int) -> int:
    """Return value as an int, if it is a whole number no smaller than least."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def real(name: str, value: object) -> float:
    """Return value as a float, which may be infinite but not NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if math.isnan(value):
        raise ValueError(f"{name} must be a real number, not NaN.")
    return float(value)


def nonnegative(name: str, value: object) -> float:
    """Return value as a float, if it is finite and not negative."""
    number = real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and nonnegative, not {value}.")
    return number


def above(name: str, value: object, bound: float = 0) -> float:
    """Return value as a float, if it is finite and greater than bound."""
    number = real(name, value)
    if not bound < number < math.inf:
        raise ValueError(f"{name} must be finite and greater than {bound}, not {value}.")
    return number


def flag(name: str, value: object) -> bool:
    """Return value as a bool. The string "False" must not pass for true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return value, if it is one of the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def seed(name: str, value: object) -> int:
    """Return value as a seed. None gets a fresh one, which a result can report."""
    if value is None:
        return int(np.random.default_rng().integers(2**63))
    return integer(name, value, 0)


def path(name: str, value: object) -> Path:
    """Return value as a path, with any ~ expanded."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not {value!r:.60}.")
    return Path(os.path.expanduser(value))


def name_of(function: object) -> str:
    """What messages, results and checkpoints call a user's function."""
    function = getattr(function, "func", function)  # of a partial
    return str(getattr(function, "__name__", type(function).__name__))


def is_usual(answer: object, shape: tuple[int, ...]) -> bool:
    """Whether it is float64 of this shape, and so needs no closer look."""
    if type(answer) is np.ndarray:
        return bool(answer.shape == shape and answer.dtype == _FLOAT)
    return isinstance(answer, float) and not shape


def returned(who: str, answer: object, shape: tuple[int, ...]) -> Array:
    """Return what a user's function gave as floats, if it has this shape. They may be NaN."""
    wanted = f"an array of shape {shape}" if shape else "a number"
    if answer is None:
        raise TypeError(f"{who} returned None. It must return {wanted}.")
    array = real_array(f"What {who} returned", answer)
    if array.shape != shape:
        raise ValueError(f"{who} returned shape {array.shape}. It must return {wanted}.")
    return array.astype(np.float64, copy=False)


def real_array(name: str, values: object) -> Array:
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


def finite_array(name: str, values: object, shape: tuple[int, ...] | None = None) -> Array:
    """Return values as finite floats, of the given shape if there is one."""
    array = real_array(name, values)
    if shape is not None and array.shape != shape:
        hint = " Pass its transpose." if array.shape == shape[::-1] else ""
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.{hint}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf. Replace them with finite numbers.")
    return array


def positions(name: str, values: object, size: int) -> Array:
    """Return values as indices into an axis of this size."""
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integer positions, not {array.dtype}.")
    if array.size and not -size <= array.min() <= array.max() < size:
        raise IndexError(
            f"{name} must be positions below {size}, not {array.min()}..{array.max()}."
        )
    return array.astype(np.intp)
