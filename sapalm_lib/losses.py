"""Losses that compare each observed cell a with its low-rank prediction u.

Each has ``value``, ``gradient``, and ``decode``, which turns a prediction back into a value.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from . import _checks, _jit
from ._checks import Array
from ._jit import formula
from ._loss import DERIVATIVES, SLOPE, VALUE, VALUES, Loop, Loss, compile_loop

__all__ = [
    "Absolute",
    "Categorical",
    "Custom",
    "Huber",
    "Logistic",
    "Ordinal",
    "Poisson",
    "Quantile",
    "Squared",
    "SquaredHinge",
]

Pair = tuple[float, float]

_GAP = 4.0  # between the cuts of Ordinal. In the middle of a level, it has probability 0.76.


@formula
def _same(u: float, *parameters: float) -> float:
    return u


@formula
def _squared(u: float, a: float) -> float:
    return 0.5 * (u - a) ** 2


@formula
def _squared_derivatives(u: float, a: float) -> Pair:
    return u - a, 1.0


@dataclass(frozen=True)
class Squared(Loss):
    """(u - a)^2 / 2."""

    _formulas = _squared, _squared_derivatives, _same


@formula
def _rounded_v(u: float, a: float, width: float, height: float, tilt: float) -> float:
    inner = min(abs(u - a), width)
    return height * inner * (abs(u - a) - 0.5 * inner) + tilt * (u - a)


@formula
def _rounded_v_derivatives(u: float, a: float, width: float, height: float, tilt: float) -> Pair:
    curvature = height * width / max(abs(u - a), width)  # as in reweighted least squares
    return curvature * (u - a) + tilt, curvature


class _RoundedV(Loss):
    """height times Huber's function of the residual, plus tilt times the residual."""

    _formulas = _rounded_v, _rounded_v_derivatives, _same

    @property
    def _lipschitz(self) -> float:
        return float(self._parameters[1])


@dataclass(frozen=True)
class Huber(_RoundedV):
    """r^2 / 2 for a residual r up to delta in size, and delta (|r| - delta / 2) beyond."""

    delta: float = 1.0

    def __post_init__(self) -> None:
        _checks.above("delta", self.delta)

    @property
    def _parameters(self) -> Array:
        return np.array([self.delta, 1, 0], np.float64)


@dataclass(frozen=True)
class Absolute(_RoundedV):
    """|r| - smooth / 2 for a residual r, rounded to r^2 / (2 smooth) within smooth of zero."""

    smooth: float = 0.1

    def __post_init__(self) -> None:
        _checks.above("smooth", self.smooth)

    @property
    def _parameters(self) -> Array:
        return np.array([self.smooth, 1 / self.smooth, 0], np.float64)


@dataclass(frozen=True)
class Quantile(_RoundedV):
    """The pinball loss, which puts a share q of the cells below their predictions.

    It is half of ``Absolute(smooth)``, plus (1/2 - q) (u - a).
    """

    q: float = 0.5
    smooth: float = 0.1

    def __post_init__(self) -> None:
        _checks.above("smooth", self.smooth)
        if not 0 < _checks.real("q", self.q) < 1:
            raise ValueError(f"q is a share and must lie between 0 and 1, not {self.q}.")

    @property
    def _parameters(self) -> Array:
        return np.array([self.smooth, 0.5 / self.smooth, 0.5 - self.q], np.float64)


class _Binary(Loss):
    """The formulas take a as 1, or as 0 or -1 alike."""

    _domain = "labels 0 and 1, or -1 and 1"

    def _outside(self, observed: Array) -> Array:
        return np.asarray((observed != 0) & (abs(observed) != 1))


@formula
def _is_positive(u: float) -> float:
    return 1.0 if u > 0 else 0.0


@formula
def _logistic(u: float, a: float) -> float:
    return max(-u if a > 0 else u, 0.0) + math.log1p(math.exp(-abs(u)))


@formula
def _logistic_derivatives(u: float, a: float) -> Pair:
    small = math.exp(-abs(u))
    small /= 1 + small  # the probability of the less likely label
    miss = small if (a > 0) == (u > 0) else 1 - small
    curvature = (0.5 - small) / abs(u) if abs(u) > 1e-4 else 0.25  # Jaakkola and Jordan's bound
    return -miss if a > 0 else miss, curvature


@dataclass(frozen=True)
class Logistic(_Binary):
    """log(1 + exp(-s u)), where s is 1 for the label 1, and -1 for 0 or -1. u is the log odds."""

    _formulas = _logistic, _logistic_derivatives, _is_positive
    _lipschitz = 0.25


@formula
def _hinge(u: float, a: float) -> float:
    return max(1 - (u if a > 0 else -u), 0.0) ** 2


@formula
def _hinge_derivatives(u: float, a: float) -> Pair:
    return -2 * max(1 - u, 0.0) if a > 0 else 2 * max(1 + u, 0.0), 2.0


@dataclass(frozen=True)
class SquaredHinge(_Binary):
    """max(1 - s u, 0)^2, where s is 1 for the label 1, and -1 for 0 or -1."""

    _formulas = _hinge, _hinge_derivatives, _is_positive
    _lipschitz = 2.0


@formula
def _poisson(u: float, a: float) -> float:
    return math.exp(u) - a + (a * (math.log(a) - u) if a > 0 else 0.0)


@formula
def _poisson_derivatives(u: float, a: float) -> Pair:
    rate = math.exp(u)
    # From far below, Newton's step is far too long. Where all counts are 0, it would never end.
    return rate - a, max(rate, 0.5 * (rate + a), 1e-8)


@formula
def _exponential(u: float) -> float:
    return math.exp(u)


@dataclass(frozen=True)
class Poisson(Loss):
    """exp(u) - a u + a log(a) - a, for counts of mean exp(u). It is 0 at a perfect fit."""

    _formulas = _poisson, _poisson_derivatives, _exponential
    _lipschitz, _domain = math.inf, "counts, which are not negative"

    def _outside(self, observed: Array) -> Array:
        return observed < 0


@dataclass(frozen=True, init=False)
class _Levels(Loss):
    levels: tuple[float, ...]

    def __init__(self, levels: int | Sequence[float]) -> None:
        if np.ndim(levels) == 0:
            levels = range(_checks.integer("levels", levels, 2))
        values = _checks.finite_array("levels", levels)
        if values.ndim != 1 or len(values) < 2 or (np.diff(values) <= 0).any():
            raise ValueError(f"levels must be a count, or two or more rising numbers: {levels}.")
        object.__setattr__(self, "levels", tuple(values.tolist()))

    def __repr__(self) -> str:
        plain = self.levels == tuple(range(len(self.levels)))
        return f"{type(self).__name__}({len(self.levels) if plain else list(self.levels)})"

    @property
    def _domain(self) -> str:  # type: ignore[override]
        return "the levels " + np.array2string(np.array(self.levels), threshold=12, separator=", ")

    def _outside(self, observed: Array) -> Array:
        return np.isin(observed, np.array(self.levels, observed.dtype), invert=True)

    def _encode(self, observed: Array) -> Array:
        return np.asarray(np.searchsorted(np.array(self.levels, observed.dtype), observed))


@formula
def _middle(level: float, levels: float) -> float:
    return _GAP * (level - 0.5 * (levels - 1))


@formula
def _ordinal(u: float, a: float, levels: float) -> float:
    u -= _middle(a, levels)
    below = _logistic(u + 0.5 * _GAP, 1.0) if a > 0 else 0.0
    return below + (_logistic(u - 0.5 * _GAP, 0.0) if a < levels - 1 else 0.0)


@formula
def _ordinal_derivatives(u: float, a: float, levels: float) -> Pair:
    u -= _middle(a, levels)
    below = _logistic_derivatives(u + 0.5 * _GAP, 1.0) if a > 0 else (0.0, 0.0)
    above = _logistic_derivatives(u - 0.5 * _GAP, 0.0) if a < levels - 1 else (0.0, 0.0)
    return below[0] + above[0], below[1] + above[1]


@formula
def _nearest_level(u: float, levels: float) -> float:
    return min(max(np.rint((u - _middle(0.0, levels)) / _GAP), 0.0), levels - 1)


class Ordinal(_Levels):
    """A logistic loss for each cut next to a's level. The cuts lie 4 apart, around zero.

    Up to a constant for each level, that is the cumulative logit model.

    Parameters
    ----------
    levels : int or rising sequence
        The values that a cell may have. A count K means 0, 1, ..., K - 1.
    """

    _formulas = _ordinal, _ordinal_derivatives, _nearest_level
    _lipschitz = 0.5

    @property
    def _parameters(self) -> Array:
        return np.array([len(self.levels)], np.float64)

    def decode(self, prediction: ArrayLike) -> Array:
        """The level between whose cuts each prediction lies."""
        return np.asarray(np.take(self.levels, super().decode(prediction).astype(np.intp)))


class Categorical(_Levels):
    """A logistic loss for each level against the rest.

    A cell has a prediction for each level, along a last axis. So its column of A takes
    that many columns of Y.

    Parameters
    ----------
    levels : int or rising sequence
        The values that a cell may have. A count K means 0, 1, ..., K - 1.
    """

    _formulas, _lipschitz, _parameters = Logistic._formulas, Logistic._lipschitz, np.empty(0)

    @property
    def _width(self) -> int:  # type: ignore[override]
        return len(self.levels)

    def decode(self, prediction: ArrayLike) -> Array:
        """The level with the largest prediction."""
        u = _checks.finite_array("prediction", prediction)
        if u.shape[-1:] != (self._width,):
            raise ValueError(f"{self} needs a last axis of {self._width}, not shape {u.shape}.")
        return np.asarray(np.take(self.levels, u.argmax(axis=-1)))

    def _encode(self, observed: Array) -> Array:
        return np.asarray(super()._encode(observed)[..., None] == np.arange(self._width))


class Custom(Loss):
    """Your own loss. numba compiles its functions here, and a problem checks its gradient.

    Parameters
    ----------
    value : function (u, a, *parameters) -> float
        Smooth and finite for every real u. NaN or ``inf`` at u = 0 marks an a that it refuses.
    gradient : function (u, a, *parameters) -> float
        The derivative of value in u.
    *parameters : float
    lipschitz : float, optional
        A bound on the second derivative. Without one, steps are found by backtracking.
    decode : function (u, *parameters) -> float, optional
        The value that a prediction stands for. The default is u itself.
    """

    _domain = "values at which it is finite"

    def __init__(
        self,
        value: Callable[..., float],
        gradient: Callable[..., float],
        *parameters: float,
        lipschitz: float | None = None,
        decode: Callable[..., float] | None = None,
    ) -> None:
        def compiled(function: Any, role: str, inputs: int) -> Any:
            signature = types.float64(*[types.float64] * (inputs + len(parameters)))
            return _jit.compile_user(function, f"the {role} function", signature)

        self._numbers = np.array([_checks.real("A parameter", p) for p in parameters])
        self._bound = math.inf if lipschitz is None else _checks.above("lipschitz", lipschitz)
        self._compiled = compile_loop(
            compiled(value, "value", 2),
            _with_curvature(compiled(gradient, "gradient", 2), self._bound),
            _same if decode is None else compiled(decode, "decode", 1),
            len(parameters),
            _jit.uncached,
        )
        self._decodes = decode is not None
        words = [value.__name__, gradient.__name__, *map(str, parameters)]
        self._label = f"Custom({', '.join(words)})"

    def __repr__(self) -> str:
        return self._label

    @property
    def _lipschitz(self) -> float:
        return self._bound

    @property
    def _parameters(self) -> Array:
        return self._numbers

    @property
    def _description(self) -> dict[str, Any]:
        return {"name": "Custom", "decodes": self._decodes}

    @property
    def _loop(self) -> Loop:
        return self._compiled

    def _outside(self, observed: Array) -> Array:
        parts = np.array_split(observed.ravel(), observed.size // 2**16 + 1)
        finite = [np.isfinite(self._evaluate(VALUES, 0.0, part)[VALUE]) for part in parts]
        return ~np.concatenate(finite).reshape(observed.shape)

    def _verify(self, observed: Array) -> None:
        """Compare the gradient with differences of the value, and with the stated bound."""
        rng, a = np.random.default_rng(0), observed.astype(np.float64)
        size = float(abs(a).mean()) or 1.0
        u = np.stack([rng.normal(0, 1, a.shape), rng.normal(a, 0.3 * size)])
        h = 1e-6 * np.maximum(abs(u), [[1.0], [min(size, 1.0)]])
        low, high = (self._evaluate(VALUES, u + s, a)[VALUE] for s in (-h, h))
        left, slope, right = (self._evaluate(DERIVATIVES, u + s, a)[SLOPE] for s in (-h, 0, h))
        with np.errstate(all="ignore"):  # what overflows far from zero is not judged
            seen, bend = (high - low) / (2 * h), abs(right - left) / (2 * h)
            slack = 1e-4 * abs(seen) + 1e-12 * (abs(high) + 1) / h + abs(right - left)
            wrong = np.isfinite(seen) & ~(abs(seen - slope) <= slack)
            steep = bend > 1.01 * self._bound + 1e-12 * abs(slope) / h
        for i, j in np.argwhere(~np.isfinite(seen[:1]))[:1]:
            raise ValueError(
                f"{self} is not finite at u={u[i, j]:.6g}, a={a[j]:.6g}. It must take any real u: "
                "put a link such as exp(u) inside it."
            )
        for i, j in np.argwhere(wrong)[:1]:
            raise ValueError(
                f"The gradient of {self} is {slope[i, j]:.6g} at u={u[i, j]:.6g}, a={a[j]:.6g}, "
                f"where its value has slope {seen[i, j]:.6g}. Correct one of them."
            )
        if steep.any():
            raise ValueError(
                f"The second derivative of {self} reaches {bend[steep].max():.6g}, above "
                f"lipschitz={self._bound:g}. Raise it, or leave it out."
            )


def _with_curvature(gradient: Any, bound: float) -> Any:
    def derivatives(u: float, a: float, *parameters: float) -> Pair:
        slope = gradient(u, a, *parameters)
        if bound < math.inf:
            return slope, bound
        h = 1e-6 * (1 + abs(u))
        floor = abs(slope) / (1 + abs(u) + abs(a))  # where the loss is flat or concave
        return slope, max(floor, (gradient(u + h, a, *parameters) - slope) / h)

    return _jit.uncached(derivatives)
