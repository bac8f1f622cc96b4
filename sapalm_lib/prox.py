"""Regularizers r, each with its value and its proximal operator

    prox(v, step) = argmin_w  r(w) + |w - v|^2 / (2 step).

The formulas are for one entry w; a vector's value is their sum.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _jit, _separable
from ._checks import Array
from ._jit import formula

__all__ = ["L0", "L1", "Box", "ElasticNet", "Firm", "NonNegative", "Ridge", "Separable"]


class Separable:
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

    def __init__(
        self, value: Callable[..., float], prox: Callable[..., float], *parameters: float
    ) -> None:
        self._parameters = np.array([_checks.real("A parameter", p) for p in parameters])
        self._user_loops = _separable.user_defined(value, prox, len(parameters))
        self._label = (
            f"Separable({', '.join([value.__name__, prox.__name__, *map(str, parameters)])})"
        )

    def value(self, x: ArrayLike) -> float:
        """The sum of the penalty over the entries of x; ``inf`` if x breaks a constraint."""
        flat = np.require(_checks.finite_array("x", x), np.float64, ["C", "A", "W"]).ravel()
        return self._loops.value(flat, self._parameters)

    def prox(self, x: ArrayLike, step: float) -> Array:
        """The proximal point of x, as a new array of the same shape. float32 stays float32."""
        x = _checks.finite_array("x", x)
        v = np.array(x, np.float64).ravel()
        self._loops.prox(v, _checks.above("step", step), self._parameters, x.dtype == np.float32)
        return v.reshape(x.shape).astype(x.dtype, copy=False)

    def __repr__(self) -> str:
        return self._label

    @property
    def _loops(self) -> _separable.Loops:
        return self._user_loops

    def _addresses(self) -> tuple[int, int]:
        return (
            _jit.address(self._loops.value, _separable.VALUE_SIGNATURE),
            _jit.address(self._loops.prox, _separable.PROX_SIGNATURE),
        )

    def _probe(self) -> Array:
        """The penalty on single entries of either sign, from 1e-12 up to 1e12 in the last row."""
        return np.array([[self.value(s * 10.0**e) for s in (-1, 1)] for e in range(-12, 13, 3)])

    def _is_zero(self) -> bool:
        return not self._probe().any()

    def _project(self, x: Array) -> Array:
        """The nearest point that meets the constraints: the prox as its step vanishes."""
        return x if self.value(x) < math.inf else self.prox(x, 1e-200)


class _BuiltIn(Separable):
    _formulas: tuple[Any, Any]  # value, prox

    def __init__(self, parameters: list[float], **shown: float) -> None:
        self._parameters = np.array(parameters, np.float64)
        self._label = f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    @property
    def _loops(self) -> _separable.Loops:
        return _separable.built_in(*self._formulas, len(self._parameters))


@formula
def _convex_value(w: float, lam: float, mu: float, lower: float, upper: float) -> float:
    return math.inf if w < lower or w > upper else lam * abs(w) + 0.5 * mu * w * w


@formula
def _convex_prox(v: float, step: float, lam: float, mu: float, lower: float, upper: float) -> float:
    soft = v - min(max(v, -step * lam), step * lam)
    return min(max(soft / (1 + step * mu), lower), upper)


class _Convex(_BuiltIn):
    """lam |w| + (mu/2) w^2 on lower <= w <= upper."""

    _formulas = _convex_value, _convex_prox

    def __init__(self, bounds: tuple[float, float] = (-math.inf, math.inf), **shown: float) -> None:
        weights = [_checks.nonnegative(name, shown.get(name, 0)) for name in ("lam", "mu")]
        super().__init__([*weights, *bounds], **shown)


class L1(_Convex):
    """lam |w|. Its prox is soft thresholding."""

    def __init__(self, lam: float) -> None:
        super().__init__(lam=lam)


class Ridge(_Convex):
    """(mu/2) w^2."""

    def __init__(self, mu: float) -> None:
        super().__init__(mu=mu)


class ElasticNet(_Convex):
    """lam |w| + (mu/2) w^2."""

    def __init__(self, lam: float, mu: float) -> None:
        super().__init__(lam=lam, mu=mu)


class NonNegative(_Convex):
    """The constraint w >= 0, with lam w + (mu/2) w^2 where it holds."""

    def __init__(self, lam: float = 0.0, mu: float = 0.0) -> None:
        super().__init__((0.0, math.inf), lam=lam, mu=mu)


class Box(_Convex):
    """The constraint lower <= w <= upper. Either bound may be infinite."""

    def __init__(self, lower: float, upper: float) -> None:
        lower, upper = _checks.real("lower", lower), _checks.real("upper", upper)
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise ValueError(f"No number lies in Box({lower}, {upper}). Pass lower <= upper.")
        super().__init__((lower, upper), lower=lower, upper=upper)


@formula
def _l0_value(w: float, lam: float) -> float:
    return lam if w != 0 else 0.0


@formula
def _l0_prox(v: float, step: float, lam: float) -> float:
    return v if abs(v) > math.sqrt(2 * step * lam) else 0.0


class L0(_BuiltIn):
    """lam for each nonzero entry. Nonconvex; its prox is hard thresholding."""

    _formulas = _l0_value, _l0_prox

    def __init__(self, lam: float) -> None:
        super().__init__([_checks.nonnegative("lam", lam)], lam=lam)


@formula
def _firm_value(w: float, lam: float, knee: float, mu: float) -> float:
    size = min(abs(w), knee)
    return lam * size * (1 - 0.5 * size / knee) + 0.5 * mu * w * w


@formula
def _firm_prox(v: float, step: float, lam: float, knee: float, mu: float) -> float:
    v, step = v / (1 + step * mu), step / (1 + step * mu)
    cut = step * lam
    if cut >= knee:  # concave inside the knee, so only 0 and v can be minima
        return _l0_prox(v, step, 0.5 * lam * knee)
    size = min(abs(v), knee * max(abs(v) - cut, 0.0) / (knee - cut))
    return math.copysign(size, v) if size > 0 else 0.0


class Firm(_BuiltIn):
    """lam (|w| - w^2 / (2 knee)) up to |w| = knee and lam knee / 2 beyond, plus (mu/2) w^2.

    Nonconvex: MCP with gamma = knee / lam. Its prox zeroes small values and keeps large ones.
    """

    _formulas = _firm_value, _firm_prox

    def __init__(self, lam: float, knee: float, mu: float = 0.0) -> None:
        lam, mu = _checks.nonnegative("lam", lam), _checks.nonnegative("mu", mu)
        super().__init__([lam, _checks.above("knee", knee), mu], lam=lam, knee=knee, mu=mu)


_NONE = Box(-math.inf, math.inf)


def _checked(name: str, reg: Any) -> Separable:
    if reg is not None and not isinstance(reg, Separable):
        raise TypeError(f"{name} must be None or a regularizer such as prox.L1(1.0), not {reg!r}.")
    return _NONE if reg is None else reg
