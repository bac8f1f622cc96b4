"""Losses that compare each observed cell a with its low-rank prediction u.

Each has ``value``, ``gradient``, and ``decode``, which turns a prediction back into a value.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sapalm_lib.losses.base import Loss, Pair, undecoded
from sapalm_lib.losses.custom import Custom
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import formula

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

_GAP = 4.0  # between the cuts of Ordinal. In the middle of a level, it has probability 0.76.


@formula
def _squared(u: float, a: float) -> float:
    return 0.5 * (u - a) ** 2


@formula
def _squared_derivatives(u: float, a: float) -> Pair:
    return u - a, 1.0


@dataclass(frozen=True)
class Squared(Loss):
    """(u - a)^2 / 2."""

    _formulas = _squared, _squared_derivatives, undecoded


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

    _formulas = _rounded_v, _rounded_v_derivatives, undecoded

    @property
    def _lipschitz(self) -> float:
        return float(self._parameters[1])


@dataclass(frozen=True)
class Huber(_RoundedV):
    """r^2 / 2 for a residual r up to delta in size, and delta (|r| - delta / 2) beyond."""

    delta: float = 1.0

    def __post_init__(self) -> None:
        checks.above("delta", self.delta)

    @property
    def _parameters(self) -> Array:
        return np.array([self.delta, 1, 0], np.float64)


@dataclass(frozen=True)
class Absolute(_RoundedV):
    """|r| - smooth / 2 for a residual r, rounded to r^2 / (2 smooth) within smooth of zero."""

    smooth: float = 0.1

    def __post_init__(self) -> None:
        checks.above("smooth", self.smooth)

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
        checks.above("smooth", self.smooth)
        if not 0 < checks.real("q", self.q) < 1:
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
            levels = range(checks.integer("levels", levels, 2))
        values = checks.finite_array("levels", levels)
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
        u = checks.finite_array("prediction", prediction)
        if u.shape[-1:] != (self._width,):
            raise ValueError(f"{self} needs a last axis of {self._width}, not shape {u.shape}.")
        return np.asarray(np.take(self.levels, u.argmax(axis=-1)))

    def _encode(self, observed: Array) -> Array:
        return np.asarray(super()._encode(observed)[..., None] == np.arange(self._width))
