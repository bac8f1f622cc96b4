"""What every regularizer offers: ``value`` and ``prox`` to its users, the rest to the library."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from sapalm_lib.utils import checks, jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.lazy import cached_property

# A regularizer's scope is what it ties together in a factor.
ENTRY = 0  # nothing
COMPONENT = 1  # a row
VECTOR = 2  # a column
MIXTURE = 3  # a column that adds up to one
VERTEX = 4  # such a column with a single nonzero

VANISHING_STEP = 1e-200  # at which a prox is a projection
NOT_A_RIDGE = -1.0

FLAT = types.float64[::1]
_VALUE_SIGNATURE = types.float64(FLAT, FLAT)
_PROX_SIGNATURE = types.void(FLAT, types.float64, FLAT, types.boolean)


class Loops(NamedTuple):
    """value(x, parameters), and prox(v, step, parameters, to_float32), which works in place.

    Pickles of users' regularizers hold such loops, so their arguments must not change.
    """

    value: Callable[[Array, Array], float]
    prox: Callable[[Array, float, Array, bool], None]


class Handle(NamedTuple):
    """A regularizer on a factor, as a kernel sees it."""

    value: int  # the addresses of its Loops
    prox: int
    parameters: Array  # a row for each component
    scope: int


class Traits(NamedTuple):
    """What a regularizer's values on single entries show."""

    is_zero: bool
    allows_negative: bool
    allows_huge: bool
    depends_on_scale: bool


class Regularizer(ABC):
    """A penalty or a constraint, with its proximal operator."""

    selects = False  # whether it makes each vector choose among the components
    is_convex = False  # whether it is known to be
    sees_only_norms = False  # of the vectors or the components that it acts on

    # Pickles hold these names.
    _parameters: Array
    _label: str
    _scope = ENTRY

    def value(self, x: ArrayLike) -> float:
        """Return the penalty on the array ``x``, or ``inf`` if it breaks a constraint."""
        return self.evaluate(checks.finite_array("x", x))

    def prox(self, x: ArrayLike, step: float) -> Array:
        """Return the proximal point of the array ``x``, for a positive ``step``.

        The answer is a new array of the same shape, and float32 stays float32.
        """
        return self.apply(checks.finite_array("x", x), checks.above("step", step))

    def __repr__(self) -> str:
        return self._label

    @abstractmethod
    def evaluate(self, x: Array) -> float:
        """``value``, without checking x."""

    @abstractmethod
    def apply(self, x: Array, step: float) -> Array:
        """``prox``, without checking its arguments."""

    def project(self, x: Array) -> Array:
        """The nearest point that meets the constraints: the prox as its step vanishes."""
        if self.scope == ENTRY and self.evaluate(x) < math.inf:
            return x
        return self.apply(x, VANISHING_STEP)

    @property
    def scope(self) -> int:
        """What it ties together in a factor."""
        return self._scope

    @property
    def ridge(self) -> float:
        """mu, if this is a ridge and nothing else; otherwise NOT_A_RIDGE."""
        return NOT_A_RIDGE

    @cached_property
    def traits(self) -> Traits:
        """Found by trying entries of either sign, from 1e-12 up to 1e12 in size."""
        values = self._probe
        finite = np.isfinite(values)
        return Traits(
            is_zero=self.scope == ENTRY and not values.any(),
            allows_negative=not np.isinf(values[0]).any(),
            allows_huge=bool(finite[-1].any()),
            depends_on_scale=len(set(values[finite])) > 1,
        )

    @property
    def description(self) -> str:
        """Tells regularizers apart, except by a user's functions. Checkpoints hold this text."""
        per = {ENTRY: "", COMPONENT: " component"}.get(self.scope, " vector")
        return f"{type(self).__name__} {self._parameters.ravel().tolist()}{per}"

    def eased(self, share: float) -> "Regularizer":
        """With this share of its weight, if it is known to kill a start that a weaker one keeps."""
        return self

    def parameter_table(self, count: int) -> Array:
        """The parameters for each of count vectors."""
        return self._parameters.reshape(1, -1).repeat(count, axis=0)

    def handle(self, rank: int) -> Handle:
        """For a kernel that works on a factor of this rank."""
        loops = self._loops
        value = jit.address(loops.value, _VALUE_SIGNATURE)
        prox = jit.address(loops.prox, _PROX_SIGNATURE)
        return Handle(value, prox, self.parameter_table(rank), self.scope)

    @property
    @abstractmethod
    def _loops(self) -> Loops: ...

    @cached_property
    def _probe(self) -> Array:
        """The penalty on -w and on w, with a row for each size of w."""
        parameters = np.atleast_2d(self._parameters)[0]
        penalty = self._loops.value
        sizes = 10.0 ** np.arange(-12, 13, 3)
        try:
            return np.array([[penalty(np.array([w]), parameters) for w in (-s, s)] for s in sizes])
        except Exception:
            if self.scope == ENTRY:
                raise
            return np.column_stack([sizes, sizes])  # it takes only its own length, so assume a norm

    def _set_own_functions(
        self, functions: list[Callable[..., object]], parameters: tuple[float, ...], *more: str
    ) -> None:
        self._parameters = np.array([checks.real("A parameter", p) for p in parameters])
        words = [*(function.__name__ for function in functions), *map(str, parameters), *more]
        self._label = f"{type(self).__name__}({', '.join(words)})"


class BuiltIn(Regularizer):
    """One of the library's regularizers, whose loops come from the disk cache."""

    _formulas: tuple[jit.Function, jit.Function]  # value, prox

    def __init__(self, parameters: ArrayLike, **shown: object) -> None:
        self._parameters = np.array(parameters, np.float64)
        words = [f"{k}={v!r}" if isinstance(v, str) else f"{k}={v}" for k, v in shown.items()]
        self._label = f"{type(self).__name__}({', '.join(words)})"
