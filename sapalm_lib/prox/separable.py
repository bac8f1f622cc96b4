"""Regularizers that act on each entry alone: two scalar formulas, compiled into loops."""

import copy
import functools
from collections.abc import Callable

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple

from sapalm_lib.prox.base import BuiltIn, Loops, Regularizer
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array

_ENTRY_COST = 20  # multiply-adds take as long as copying an entry and passing over it


class Separable(Regularizer):
    """A regularizer of your own that acts on each entry alone.

    numba compiles the two functions when the regularizer is made.

    Parameters
    ----------
    value : function (w, *parameters) -> float
        It returns the penalty on one entry, or ``inf`` outside a constraint.
    prox : function (v, step, *parameters) -> float
        It returns a global minimizer of ``value(w) + (w - v)**2 / (2 * step)``, and must do so for
        any positive step.
    *parameters : float
        Numbers that are passed on to both functions, such as the weight of the penalty.
    """

    __module__ = "sapalm_lib.prox"

    def __init__(
        self, value: Callable[..., float], prox: Callable[..., float], *parameters: float
    ) -> None:
        count = len(parameters)
        number = types.float64
        numbers = [number] * count
        self._user_loops = _compile(
            jit.compile_user(value, "the value function", number(number, *numbers)),
            jit.compile_user(prox, "the prox function", number(number, number, *numbers)),
            count,
            jit.uncached,
        )
        self._set_own_functions([value, prox], parameters)

    def evaluate(self, x: Array) -> float:
        flat = x.ravel(order="K")

        def job(piece: slice) -> float:
            part = np.require(flat[piece], np.float64, ["C", "W", "A"])
            return self._loops.value(part, self._parameters)

        return sum(parallel.in_pieces(job, len(flat), _ENTRY_COST))

    def apply(self, x: Array, step: float) -> Array:
        out = np.array(x)
        flat = out.ravel(order="K")

        def job(piece: slice) -> None:
            v = flat[piece].astype(np.float64, copy=False)
            self._loops.prox(v, step, self._parameters, x.dtype == np.float32)
            flat[piece] = v

        parallel.in_pieces(job, len(flat), _ENTRY_COST)
        return out

    @property
    def _loops(self) -> Loops:
        return self._user_loops


class SeparableFormulas(BuiltIn, Separable):
    """A separable regularizer that ships with the library. Its first parameter is its weight."""

    def eased(self, share: float) -> Regularizer:
        if self.is_convex:
            return self
        weaker = copy.copy(self)
        vars(weaker)["_parameters"] = np.append(share * self._parameters[0], self._parameters[1:])
        return weaker

    @property
    def _loops(self) -> Loops:
        return _cached_loops(*self._formulas, len(self._parameters), jit.cached)


def _compile(value: jit.Function, prox: jit.Function, count: int, compiler: jit.Function) -> Loops:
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
        if not to_float32:
            return
        crossed = False  # whether rounding breaks a constraint. That is rare, and slow to mend.
        for i in range(len(v)):
            crossed |= value(np.float64(np.float32(v[i])), *p) == np.inf
        if not crossed:
            return
        for i in range(len(v)):
            w = np.float32(v[i])
            if value(np.float64(w), *p) == np.inf:
                v[i] = np.nextafter(w, np.float32(np.inf if v[i] > w else -np.inf))

    for loop in total, apply:
        loop.__qualname__ = f"{loop.__name__}_{prox.__name__}_{count}"
    return Loops(compiler(total, fastmath={"reassoc"}), compiler(apply))


_cached_loops = functools.cache(_compile)
