"""Turns the two scalar formulas of a regularizer into compiled loops over a vector."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple

from . import _jit
from ._checks import Array

_VECTOR = types.float64[::1]
VALUE_SIGNATURE = types.float64(_VECTOR, _VECTOR)
PROX_SIGNATURE = types.void(_VECTOR, types.float64, _VECTOR, types.boolean)


class Loops(NamedTuple):
    """value(x, parameters), and prox(v, step, parameters, to_float32), which works in place."""

    value: Callable[[Array, Array], float]
    prox: Callable[[Array, float, Array, bool], None]


def _loops(value: Any, prox: Any, count: int, compiler: Callable[[Any], Any]) -> Loops:
    def total(x: Array, parameters: Array) -> float:
        p = to_fixed_tuple(parameters, count)
        result = 0.0
        for i in range(len(x)):
            result += value(x[i], *p)
        return result

    def apply(v: Array, step: float, parameters: Array, to_float32: bool) -> None:
        p = to_fixed_tuple(parameters, count)
        for i in range(len(v)):
            v[i] = prox(v[i], step, *p)
        if to_float32:
            for i in range(len(v)):
                w = np.float32(v[i])
                if value(np.float64(w), *p) == np.inf:  # rounding crossed a constraint
                    w = np.nextafter(w, np.float32(np.inf if v[i] > w else -np.inf))
                v[i] = w

    for loop in total, apply:
        loop.__qualname__ = f"{loop.__name__}_{prox.__name__}"
    return Loops(compiler(total), compiler(apply))


@functools.cache
def built_in(value: Any, prox: Any, count: int) -> Loops:
    """The loops of one of the library's regularizers, from the disk cache if they are there."""
    return _loops(value, prox, count, _jit.cached)


def user_defined(value: Any, prox: Any, count: int) -> Loops:
    """The loops of a user's regularizer, compiled afresh so that no edit is ever missed."""
    number = types.float64
    value = _jit.compile_user(value, "the value function", number(*[number] * (count + 1)))
    prox = _jit.compile_user(prox, "the prox function", number(*[number] * (count + 2)))
    return _loops(value, prox, count, _jit.uncached)
