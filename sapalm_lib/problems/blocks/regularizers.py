"""The regularizer of a named block, where a kernel cannot apply it to the flat block as it is."""

import math
from abc import abstractmethod
from typing import Any

import numba
import numpy as np

from sapalm_lib.prox.base import ENTRY, VANISHING_STEP, VECTOR, Loops, Regularizer, Traits
from sapalm_lib.prox.on_entries import checked_regularizer
from sapalm_lib.solver.faults import not_finite
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call_bound, call_bound_for_number
from sapalm_lib.utils.jit import kernel
from sapalm_lib.utils.python_calls import python_address

_SLACK = 1e-3  # by which a projection may miss its own constraint, as one by bisection does


def for_block(name: str, reg: object, start: Array) -> Regularizer:
    """One that takes the flat block, whose first value is start."""
    if not isinstance(reg, Regularizer | type) and callable(reg) and hasattr(reg, "prox"):
        return _Operator(reg, name, start)
    ours = checked_regularizer(f"regs[{name!r}]", reg)
    if ours.scope == ENTRY:
        return ours
    if start.ndim > 2:
        raise ValueError(
            f"{ours} couples the entries of a vector or a matrix, but block {name!r} has shape "
            f"{start.shape}. Reshape the block, or use a regularizer on entries."
        )
    return _Shaped(ours, start.shape)


class _InPython(Regularizer):
    """Its parameters are the addresses of its two methods, which a float holds exactly."""

    _scope = VECTOR
    traits = Traits(is_zero=False, allows_negative=True, allows_huge=True, depends_on_scale=True)

    def __init__(self, label: str) -> None:
        self._label = label
        vector = np.empty(0)
        self._addresses = (
            python_address(self.evaluate, numba.float64, vector),
            python_address(self._overwrite, numba.void, vector, 1.0),
        )
        self._parameters = np.array(self._addresses, np.float64)

    @property
    @abstractmethod
    def description(self) -> str: ...

    @property
    def _loops(self) -> Loops:
        return Loops(_value, _prox)

    def _overwrite(self, v: Array, step: float) -> None:
        v[:] = self.apply(v, step)


@kernel
def _value(x: Array, parameters: Array) -> float:
    return float(call_bound_for_number(int(parameters[0]), (x,)))


@kernel
def _prox(v: Array, step: float, parameters: Array, to_float32: bool) -> None:
    call_bound(int(parameters[1]), (v, step))


class _Shaped(_InPython):
    """One of ours that couples entries. It takes a matrix as a factor."""

    def __init__(self, reg: Regularizer, shape: tuple[int, ...]) -> None:
        super().__init__(str(reg))
        self._reg = reg
        self._shape = shape

    @property
    def description(self) -> str:
        return self._reg.description

    def evaluate(self, x: Array) -> float:
        return self._reg.evaluate(x.reshape(self._shape))

    def apply(self, x: Array, step: float) -> Array:
        return self._reg.apply(x.reshape(self._shape), step).reshape(-1)


class _Operator(_InPython):
    """pyproximal's kind. It takes flat vectors, and a constraint's value is True or False."""

    def __init__(self, operator: Any, name: str, start: Array) -> None:
        super().__init__(type(operator).__name__)
        self._operator = operator
        self._who = f"regularizer {self}, for block {name!r},"
        self._shape = start.shape
        self._start = float(abs(start).max())

    @property
    def description(self) -> str:
        return self._label

    def evaluate(self, x: Array) -> float:
        answer = self._call(self._operator, x)
        if isinstance(answer, bool | np.bool_):
            return 0.0 if answer or self._is_nearly_feasible(x) else math.inf
        value = float(checks.returned(f"The {self._who}", answer, ()))
        if math.isnan(value):
            raise not_finite(f"the {self._who} has the value NaN", x, self._start)
        return value

    def apply(self, x: Array, step: float) -> Array:
        if step == VANISHING_STEP and self.evaluate(x) < math.inf:  # only a projection is wanted
            return x
        answer = self._call(self._operator.prox, x, step)
        shape = self._shape if np.shape(answer) == self._shape else x.shape
        w = checks.returned(f"The prox of the {self._who}", answer, shape)
        if not np.isfinite(w).all():
            raise not_finite(f"the prox of the {self._who} returned NaN or inf", x, self._start)
        return w.reshape(-1)

    def _is_nearly_feasible(self, x: Array) -> bool:
        return bool(np.linalg.norm(self.apply(x, 1.0) - x) <= _SLACK * np.linalg.norm(x))

    def _call(self, function: Any, x: Array, *more: float) -> Any:
        try:
            return function(x.copy(), *more)
        except Exception as error:
            error.add_note(f"The {self._who} raised this.")
            raise
