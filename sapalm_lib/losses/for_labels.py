"""Losses for cells that are labels: two of them, ordered levels, or categories."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sapalm_lib.losses.base import Loss, Pair
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import formula

_GAP = 4.0  # between the cuts of Ordinal. In the middle of a level, it has probability 0.76.


class Binary(Loss):
    """The formulas take a as 1, or as 0 or -1 alike."""

    domain = "labels 0 and 1, or -1 and 1"
    _lower_label = 0

    def outside(self, observed: Array) -> Array:
        return np.asarray((observed != 0) & (abs(observed) != 1))

    def with_lower_label(self, label: int) -> Self:
        """An equal loss, for which a prediction that is not positive decodes to this label."""
        loss = copy.copy(self)
        vars(loss)["_lower_label"] = label
        return loss

    def decode(self, prediction: ArrayLike) -> Array:
        """Return 1 for each positive ``prediction``, and the lower label for any other."""
        return np.where(super().decode(prediction), 1.0, self._lower_label)


@formula
def _is_positive(u: float) -> float:
    return 1.0 if u > 0 else 0.0


@formula
def logistic(u: float, a: float) -> float:
    """The value of ``Logistic``."""
    return max(-u if a > 0 else u, 0.0) + math.log1p(math.exp(-abs(u)))


@formula
def logistic_derivatives(u: float, a: float) -> Pair:
    """Its slope, and the curvature of a parabola above it."""
    small = math.exp(-abs(u))
    small /= 1 + small  # the probability of the less likely label
    miss = small if (a > 0) == (u > 0) else 1 - small
    curvature = (0.5 - small) / abs(u) if abs(u) > 1e-4 else 0.25  # Jaakkola and Jordan's bound
    slope = -miss if a > 0 else miss
    return slope, curvature


@dataclass(frozen=True)
class Logistic(Binary):
    """The logistic loss log(1 + exp(-s u)), for two labels.

    The sign s is 1 for the label 1, and -1 for the label 0 or -1. So u is the log odds of the
    label 1. A positive prediction decodes to 1, and any other to 0.
    """

    _formulas = logistic, logistic_derivatives, _is_positive
    lipschitz = 0.25


@formula
def _hinge(u: float, a: float) -> float:
    return max(1 - (u if a > 0 else -u), 0.0) ** 2


@formula
def _hinge_derivatives(u: float, a: float) -> Pair:
    slope = -2 * max(1 - u, 0.0) if a > 0 else 2 * max(1 + u, 0.0)
    return slope, 2.0


@dataclass(frozen=True)
class SquaredHinge(Binary):
    """The squared hinge loss max(1 - s u, 0)^2, for two labels.

    The sign s is 1 for the label 1, and -1 for the label 0 or -1. A positive prediction decodes to
    1, and any other to 0.
    """

    _formulas = _hinge, _hinge_derivatives, _is_positive
    lipschitz = 2.0


@dataclass(frozen=True, init=False)
class Levels(Loss):
    """The formulas take a as the place of its level: 0, 1, ..."""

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
    def domain(self) -> str:  # type: ignore[override]
        return "the levels " + np.array2string(np.array(self.levels), threshold=12, separator=", ")

    def outside(self, observed: Array) -> Array:
        return np.isin(observed, np.array(self.levels, observed.dtype), invert=True)

    def encode(self, observed: Array) -> Array:
        return np.asarray(np.searchsorted(np.array(self.levels, observed.dtype), observed))


@formula
def _middle(level: float, levels: float) -> float:
    return _GAP * (level - 0.5 * (levels - 1))


@formula
def _ordinal(u: float, a: float, levels: float) -> float:
    u -= _middle(a, levels)
    below = logistic(u + 0.5 * _GAP, 1.0) if a > 0 else 0.0
    above = logistic(u - 0.5 * _GAP, 0.0) if a < levels - 1 else 0.0
    return below + above


@formula
def _ordinal_derivatives(u: float, a: float, levels: float) -> Pair:
    u -= _middle(a, levels)
    below = logistic_derivatives(u + 0.5 * _GAP, 1.0) if a > 0 else (0.0, 0.0)
    above = logistic_derivatives(u - 0.5 * _GAP, 0.0) if a < levels - 1 else (0.0, 0.0)
    return below[0] + above[0], below[1] + above[1]


@formula
def _nearest_level(u: float, levels: float) -> float:
    return min(max(np.rint((u - _middle(0.0, levels)) / _GAP), 0.0), levels - 1)


class Ordinal(Levels):
    """A loss for ordered levels, such as the stars of a rating.

    Cuts that lie 4 apart, around zero, divide the real line into an interval for each level. The
    loss of a cell is a logistic loss for each cut next to its level. Up to a constant for each
    level, that is the cumulative logit model.

    Parameters
    ----------
    levels : int or rising sequence
        The values that a cell may have. A count K means 0, 1, ..., K - 1.
    """

    _formulas = _ordinal, _ordinal_derivatives, _nearest_level
    lipschitz = 0.5

    @property
    def parameters(self) -> Array:
        return np.array([len(self.levels)], np.float64)

    def decode(self, prediction: ArrayLike) -> Array:
        """Return the level between whose cuts each ``prediction`` lies."""
        return np.asarray(np.take(self.levels, super().decode(prediction).astype(np.intp)))


class Categorical(Levels):
    """A loss for levels without an order: a logistic loss for each level against the rest.

    A cell has a prediction for each level, along a last axis. So its column of A takes that many
    columns of Y.

    Parameters
    ----------
    levels : int or rising sequence
        The values that a cell may have. A count K means 0, 1, ..., K - 1.
    """

    _formulas = logistic, logistic_derivatives, _is_positive
    lipschitz = Logistic.lipschitz
    parameters = np.empty(0)

    @property
    def width(self) -> int:  # type: ignore[override]
        return len(self.levels)

    def decode(self, prediction: ArrayLike) -> Array:
        """Return the level with the largest ``prediction``, along the last axis."""
        u = checks.finite_array("prediction", prediction)
        if u.shape[-1:] != (self.width,):
            raise ValueError(f"{self} needs a last axis of {self.width}, not shape {u.shape}.")
        return np.asarray(np.take(self.levels, u.argmax(axis=-1)))

    def encode(self, observed: Array) -> Array:
        return np.asarray(super().encode(observed)[..., None] == np.arange(self.width))
