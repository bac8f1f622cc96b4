"""What every regularizer offers: to its users, to the problems and to the kernels."""

import functools
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from sapalm_lib.utils import checks, jit
from sapalm_lib.utils.checks import Array

FLAT = types.float64[::1]
_VALUE_SIGNATURE = types.float64(FLAT, FLAT)
_PROX_SIGNATURE = types.void(FLAT, types.float64, FLAT, types.boolean)
_ADDRESSES: weakref.WeakKeyDictionary[Any, tuple[int, int]] = weakref.WeakKeyDictionary()

# What a regularizer ties together in a factor: nothing, a row, or a column. The last two are
# columns that add up to one, and those among them that have a single nonzero.
ENTRY, COMPONENT, VECTOR, MIXTURE, VERTEX = range(5)

VANISHING_STEP = 1e-200  # at which a prox is a projection


class Loops(NamedTuple):
    """value(x, parameters), and prox(v, step, parameters, to_float32), which works in place."""

    value: Callable[[Array, Array], float]
    prox: Callable[[Array, float, Array, bool], None]


class Handle(NamedTuple):
    """A regularizer on a factor, as a kernel sees it."""

    value: int  # the addresses of its Loops
    prox: int
    parameters: Array  # a row for each component
    scope: int


class Regularizer(ABC):
    """A penalty or a constraint, with its proximal operator."""

    _parameters: Array
    _label: str
    _user_loops: Loops
    _scope = ENTRY
    _selects = False  # whether it makes each vector choose among the components

    def value(self, x: ArrayLike) -> float:
        """The penalty on x; ``inf`` if x breaks a constraint."""
        return self._value(checks.finite_array("x", x))

    def prox(self, x: ArrayLike, step: float) -> Array:
        """The proximal point of x, as a new array of the same shape. float32 stays float32."""
        return self._prox(checks.finite_array("x", x), checks.above("step", step))

    def __repr__(self) -> str:
        return self._label

    @abstractmethod
    def _value(self, x: Array) -> float: ...

    @abstractmethod
    def _prox(self, x: Array, step: float) -> Array: ...

    @property
    def _loops(self) -> Loops:
        return self._user_loops

    @property
    def _description(self) -> str:
        """Tells regularizers apart, except by a user's functions. Checkpoints hold this text."""
        per = {ENTRY: "", COMPONENT: " component"}.get(self._scope, " vector")
        return f"{type(self).__name__} {self._parameters.ravel().tolist()}{per}"

    def _adopt(self, value: Any, prox: Any, parameters: tuple[float, ...], *more: str) -> None:
        self._parameters = np.array([checks.real("A parameter", p) for p in parameters])
        words = [value.__name__, prox.__name__, *map(str, parameters), *more]
        self._label = f"{type(self).__name__}({', '.join(words)})"

    def _addresses(self) -> tuple[int, int]:
        loops = self._loops
        if loops.prox not in _ADDRESSES:
            _ADDRESSES[loops.prox] = (
                jit.address(loops.value, _VALUE_SIGNATURE),
                jit.address(loops.prox, _PROX_SIGNATURE),
            )
        return _ADDRESSES[loops.prox]

    def _table(self, count: int) -> Array:
        """The parameters for each of count vectors."""
        return self._parameters.reshape(1, -1).repeat(count, axis=0)

    def _handle(self, rank: int) -> Handle:
        return Handle(*self._addresses(), self._table(rank), self._scope)

    @functools.cached_property
    def _probe(self) -> Array:
        """The penalty on single entries of either sign, from 1e-12 up to 1e12 in the last row."""
        value, parameters = self._loops.value, np.atleast_2d(self._parameters)[0]
        sizes = 10.0 ** np.arange(-12, 13, 3)[:, None, None] * [[-1], [1]]
        return np.array([[value(w, parameters) for w in pair] for pair in sizes])

    def _is_zero(self) -> bool:
        return self._scope == ENTRY and not self._probe.any()

    def _project(self, x: Array) -> Array:
        """The nearest point that meets the constraints: the prox as its step vanishes."""
        inside = self._scope == ENTRY and self._value(x) < math.inf
        return x if inside else self._prox(x, VANISHING_STEP)


class BuiltIn(Regularizer):
    """One of the library's regularizers, whose loops come from the disk cache."""

    _formulas: tuple[Any, Any]  # value, prox

    def __init__(self, parameters: Any, **shown: Any) -> None:
        self._parameters = np.array(parameters, np.float64)
        words = [f"{k}={v!r}" if isinstance(v, str) else f"{k}={v}" for k, v in shown.items()]
        self._label = f"{type(self).__name__}({', '.join(words)})"
