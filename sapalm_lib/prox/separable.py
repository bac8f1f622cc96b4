"""Regularizers that act on each entry alone: two scalar formulas, compiled into loops."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple

from sapalm_lib.prox.base import BuiltIn, Loops, Regularizer
from sapalm_lib.utils import jit
from sapalm_lib.utils.checks import Array


class Separable(Regularizer):
    """A regularizer that acts on each entry alone. Call this to define your own.

    Parameters
    ----------
    value : function (w, *parameters) -> float
        The penalty on one entry; ``inf`` outside a constraint.
    prox : function (v, step, *parameters) -> float
        A global minimizer of ``value(w) + (w - v)**2 / (2 * step)``, for any positive step.
    *parameters : float
        Passed on to both functions, which numba compiles here.
    """

    __module__ = "sapalm_lib.prox"

    def __init__(
        self, value: Callable[..., float], prox: Callable[..., float], *parameters: float
    ) -> None:
        number, count = types.float64, len(parameters)
        self._user_loops = _loops(
            jit.compile_user(value, "the value function", number(*[number] * (count + 1))),
            jit.compile_user(prox, "the prox function", number(*[number] * (count + 2))),
            count,
            jit.uncached,
        )
        self._adopt(value, prox, parameters)

    def _value(self, x: Array) -> float:
        flat = np.array(x, np.float64, order="C", copy=None if x.flags.behaved else True).ravel()
        return self._loops.value(flat, self._parameters)

    def _prox(self, x: Array, step: float) -> Array:
        v = np.array(x, np.float64, order="C")
        self._loops.prox(v.ravel(), step, self._parameters, x.dtype == np.float32)
        return v.astype(x.dtype, copy=False)


class SeparableFormulas(BuiltIn, Separable):
    """A separable regularizer that ships with the library."""

    @property
    def _loops(self) -> Loops:
        return _cached_loops(*self._formulas, len(self._parameters), jit.cached)


def _loops(value: Any, prox: Any, count: int, compiler: Callable[..., Any]) -> Loops:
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
        crossed = False  # whether rounding breaks a constraint. That is rare, and slow to mend.
        for i in range(len(v) if to_float32 else 0):
            crossed |= value(np.float64(np.float32(v[i])), *p) == np.inf
        for i in range(len(v) if crossed else 0):
            w = np.float32(v[i])
            if value(np.float64(w), *p) == np.inf:
                v[i] = np.nextafter(w, np.float32(np.inf if v[i] > w else -np.inf))

    for loop in total, apply:
        loop.__qualname__ = f"{loop.__name__}_{prox.__name__}"
    return Loops(compiler(total, fastmath={"reassoc"}), compiler(apply))


_cached_loops = functools.cache(_loops)
