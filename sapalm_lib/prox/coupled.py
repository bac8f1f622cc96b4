"""Regularizers that tie the entries of a vector together."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy.typing import ArrayLike

from sapalm_lib.prox.base import COMPONENT, FLAT, VECTOR, BuiltIn, Loops, Regularizer
from sapalm_lib.utils import checks, jit, parallel
from sapalm_lib.utils.arrays import Array

_ENTRY_COST = 50  # multiply-adds take as long as copying an entry and passing over it


class CompiledLoops(NamedTuple):
    one: Loops  # on a vector
    rows: Loops  # on each row of a matrix, with a row of parameters for each


class Coupled(Regularizer):
    """A regularizer of your own that acts on a vector as a whole.

    numba compiles the two functions, with bounds checks, when the regularizer is made. In a
    ``Composite`` the vector is a block. A matrix that is given to the methods ``value`` and
    ``prox`` is taken as a factor.

    Parameters
    ----------
    value : function (x, *parameters) -> float
        It returns the penalty on the vector x, or ``inf`` outside a constraint. A test of a
        constraint should allow for rounding.
    prox : function (v, step, *parameters)
        It overwrites v with a global minimizer of ``value(w) + |w - v|^2 / (2 * step)``.
    *parameters : float
        Numbers that are passed on to both functions, such as the weight of the penalty.
    per : "vector" or "component"
        In a factorization, x is each column of the factor ("vector") or each row ("component").
    """

    __module__ = "sapalm_lib.prox"
    _per_vector = VECTOR

    def __init__(
        self,
        value: Callable[..., float],
        prox: Callable[..., None],
        *parameters: float,
        per: str = "vector",
    ) -> None:
        numbers = [types.float64] * len(parameters)
        self._choose_scope(per)
        self._user_code = _compile(
            jit.compile_user(value, "the value function", types.float64(FLAT, *numbers), True),
            jit.compile_user(
                prox, "the prox function", types.void(FLAT, types.float64, *numbers), True
            ),
            len(parameters),
            jit.uncached,
        )
        self._set_own_functions([value, prox], parameters, f"per={per!r}")

    def _choose_scope(self, per: str) -> None:
        by_vector = checks.choice("per", per, ("vector", "component")) == "vector"
        self._scope = self._per_vector if by_vector else COMPONENT

    @property
    def _code(self) -> CompiledLoops:
        return self._user_code

    @property
    def _loops(self) -> Loops:
        return self._code.one

    def parameter_table(self, count: int) -> Array:
        if self._parameters.ndim == 1:
            return super().parameter_table(count)
        if len(self._parameters) != count:
            raise ValueError(
                f"{self} has a count for each of {len(self._parameters)} components, but there "
                f"are {count}. Give one for each, or a single number."
            )
        return self._parameters

    def _vectors(self, x: Array) -> Array:
        """A view of x with a row for each vector."""
        if x.ndim > 2 or not x.size:
            raise ValueError(f"x must be a vector or a factor with entries, not shape {x.shape}.")
        return np.atleast_2d(x if self._scope == COMPONENT else x.T)

    def evaluate(self, x: Array) -> float:
        vectors = self._vectors(x)
        table = self.parameter_table(len(vectors))

        def job(piece: slice) -> float:
            rows = np.array(vectors[piece], np.float64, order="C")
            return self._code.rows.value(rows, table[piece])

        return sum(parallel.in_pieces(job, len(vectors), _ENTRY_COST * vectors.shape[1]))

    def apply(self, x: Array, step: float) -> Array:
        vectors = self._vectors(x)
        table = self.parameter_table(len(vectors))
        out = np.empty_like(x)

        def job(piece: slice) -> None:
            rows = np.array(vectors[piece], np.float64, order="C")
            self._code.rows.prox(rows, step, table[piece], x.dtype == np.float32)
            self._vectors(out)[piece] = rows

        parallel.in_pieces(job, len(vectors), _ENTRY_COST * vectors.shape[1])
        return out


class CoupledFormulas(BuiltIn, Coupled):
    """A coupled regularizer that ships with the library."""

    def __init__(self, parameters: ArrayLike, per: str, **shown: object) -> None:
        self._choose_scope(per)
        super().__init__(parameters, **shown, per=per)

    @property
    def _code(self) -> CompiledLoops:
        return _cached_code(*self._formulas, self._parameters.shape[-1], jit.cached)


def _compile(
    value: jit.Function, prox: jit.Function, count: int, compiler: jit.Function
) -> CompiledLoops:
    def one_value(x: Array, parameters: Array) -> float:
        return float(value(x, *to_fixed_tuple(parameters, count)))

    def one_prox(v: Array, step: float, parameters: Array, to_float32: bool) -> None:
        prox(v, step, *to_fixed_tuple(parameters, count))
        round_inwards(v, to_float32)

    def rows_value(x: Array, table: Array) -> float:
        total = 0.0
        for i in range(len(x)):
            total += value(x[i], *to_fixed_tuple(table[i], count))
        return total

    def rows_prox(v: Array, step: float, table: Array, to_float32: bool) -> None:
        for i in range(len(v)):
            prox(v[i], step, *to_fixed_tuple(table[i], count))
            round_inwards(v[i], to_float32)

    for loop in one_value, one_prox, rows_value, rows_prox:
        loop.__qualname__ = f"{loop.__name__}_{prox.__name__}_{count}"
    return CompiledLoops(
        one=Loops(compiler(one_value), compiler(one_prox)),
        rows=Loops(compiler(rows_value), compiler(rows_prox)),
    )


_cached_code = functools.cache(_compile)


@jit.formula
def round_inwards(v: Array, to_float32: bool) -> None:
    """Make v round towards zero when it is stored as float32, so that it stays in any ball."""
    if not to_float32:
        return
    for i in range(len(v)):
        v[i] *= 1 - 2.0**-24 if abs(np.float32(v[i])) > abs(v[i]) else 1.0
