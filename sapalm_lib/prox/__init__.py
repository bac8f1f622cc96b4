"""Regularizers r, each with its value and its proximal operator

    prox(v, step) = argmin_w  r(w) + |w - v|^2 / (2 step).

The formulas of a separable one are for one entry w, and a vector's value is their sum.
Those of a coupled one are for a vector x.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sapalm_lib.prox.base import MIXTURE, VANISHING_STEP, VERTEX, Regularizer
from sapalm_lib.prox.coupled import Coupled, CoupledFormulas
from sapalm_lib.prox.separable import Separable, SeparableFormulas
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import formula

__all__ = [
    "L0",
    "L1",
    "SCAD",
    "Box",
    "Coupled",
    "ElasticNet",
    "Firm",
    "GroupLasso",
    "KSparse",
    "L2Ball",
    "NonNegative",
    "OneHot",
    "Ridge",
    "Separable",
    "Simplex",
]

_SLACK = 1e-6  # by which a norm or a sum may miss its bound: rounding, in float32 too


@formula
def _convex_value(w: float, lam: float, mu: float, lower: float, upper: float) -> float:
    return math.inf if w < lower or w > upper else lam * abs(w) + 0.5 * mu * w * w


@formula
def _convex_prox(v: float, step: float, lam: float, mu: float, lower: float, upper: float) -> float:
    soft = v - min(max(v, -step * lam), step * lam)
    return min(max(soft * (1 / (1 + step * mu)), lower), upper)


class _Convex(SeparableFormulas):
    """lam |w| + (mu/2) w^2 on lower <= w <= upper."""

    _formulas = _convex_value, _convex_prox

    def __init__(self, bounds: tuple[float, float] = (-math.inf, math.inf), **shown: float) -> None:
        weights = [checks.nonnegative(name, shown.get(name, 0)) for name in ("lam", "mu")]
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
        lower, upper = checks.real("lower", lower), checks.real("upper", upper)
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise ValueError(f"No number lies in Box({lower}, {upper}). Pass lower <= upper.")
        super().__init__((lower, upper), lower=lower, upper=upper)


@formula
def _l0_value(w: float, lam: float) -> float:
    return lam if w != 0 else 0.0


@formula
def _l0_prox(v: float, step: float, lam: float) -> float:
    return v if abs(v) > math.sqrt(2 * step * lam) else 0.0


class L0(SeparableFormulas):
    """lam for each nonzero entry. Nonconvex; its prox is hard thresholding."""

    _formulas = _l0_value, _l0_prox

    def __init__(self, lam: float) -> None:
        super().__init__([checks.nonnegative("lam", lam)], lam=lam)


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


class Firm(SeparableFormulas):
    """lam (|w| - w^2 / (2 knee)) up to |w| = knee and lam knee / 2 beyond, plus (mu/2) w^2.

    Nonconvex: MCP with gamma = knee / lam. Its prox zeroes small values and keeps large ones.
    """

    _formulas = _firm_value, _firm_prox

    def __init__(self, lam: float, knee: float, mu: float = 0.0) -> None:
        lam, mu = checks.nonnegative("lam", lam), checks.nonnegative("mu", mu)
        super().__init__([lam, checks.above("knee", knee), mu], lam=lam, knee=knee, mu=mu)


@formula
def _scad_value(w: float, lam: float, a: float) -> float:
    size = min(abs(w), a * lam)
    return lam * size - max(size - lam, 0.0) ** 2 / (2 * (a - 1))


@formula
def _scad_prox(v: float, step: float, lam: float, a: float) -> float:
    size = abs(v)
    best = min(max(size - step * lam, 0.0), lam)
    if step >= a - 1:  # concave in the middle, so a minimum lies on one side of it
        far = max(size, a * lam)
        saving = _scad_value(far, lam, a) - _scad_value(best, lam, a)
        if 2 * step * saving < (best - size) ** 2 - (far - size) ** 2:
            best = far
    elif best == lam:
        best = min(max(((a - 1) * size - step * a * lam) / (a - 1 - step), lam), size)
    return math.copysign(best, v) if best > 0 else 0.0


class SCAD(SeparableFormulas):
    """lam |w| up to |w| = lam, then a parabola that levels off at |w| = a lam (Fan and Li, 2001).

    Nonconvex. Its prox shrinks small values as L1 does, and keeps large ones.
    """

    _formulas = _scad_value, _scad_prox

    def __init__(self, lam: float, a: float = 3.7) -> None:
        lam, a = checks.nonnegative("lam", lam), checks.above("a", a, 1)
        super().__init__([lam, a], lam=lam, a=a)


@formula
def _norm(x: Array) -> float:
    total = 0.0
    for w in x:
        total += w * w
    if 1e-280 < total < math.inf:
        return math.sqrt(total)
    unit, total = 1e160 if total > 1 else 1e-160, 0.0  # the squares left the range of floats
    for w in x:
        total += (w / unit) ** 2
    return unit * math.sqrt(total)


@formula
def _scale(v: Array, factor: float) -> None:
    for i in range(len(v)):
        v[i] *= factor


@formula
def _ball_value(x: Array, radius: float) -> float:
    return 0.0 if _norm(x) <= radius * (1 + _SLACK) else math.inf


@formula
def _ball_prox(v: Array, step: float, radius: float) -> None:
    norm, inner = _norm(v), radius * (1 - 2e-15)  # inside, however the norm is rounded
    if norm > inner:
        _scale(v, inner / norm)


class L2Ball(CoupledFormulas):
    """The constraint |x|_2 <= radius."""

    _formulas = _ball_value, _ball_prox

    def __init__(self, radius: float = 1.0, per: str = "vector") -> None:
        super().__init__([checks.above("radius", radius)], per, radius=radius)


@formula
def _group_value(x: Array, lam: float) -> float:
    return lam * _norm(x)


@formula
def _group_prox(v: Array, step: float, lam: float) -> None:
    norm = _norm(v)
    _scale(v, 0.0 if norm <= step * lam else 1 - step * lam / norm)


class GroupLasso(CoupledFormulas):
    """lam |x|_2, which zeroes whole vectors: rows or columns of A, or else components."""

    _formulas = _group_value, _group_prox

    def __init__(self, lam: float, per: str = "vector") -> None:
        super().__init__([checks.nonnegative("lam", lam)], per, lam=lam)


@formula
def _sparse_value(x: Array, k: float) -> float:
    return 0.0 if np.count_nonzero(x) <= k else math.inf


@formula
def _kth_largest(v: Array, k: float) -> float:
    """By bisection on the sizes. np.partition would allocate, and take seconds to compile."""
    low = high = 0.0
    for w in v:
        high = max(high, abs(w))
    while low < high:
        middle = 0.5 * low + 0.5 * high
        middle, count, above, below = middle if middle > low else high, 0, high, low
        for w in v:
            count += abs(w) >= middle
            above = min(above, abs(w) if abs(w) >= middle else above)
            below = max(below, abs(w) if abs(w) < middle else below)
        low, high = above if count >= k else low, below if count < k else high
        if count == k:
            break
    return low


@formula
def _sparse_prox(v: Array, step: float, k: float) -> None:
    cut, ties = _kth_largest(v, k), k
    for w in v:
        ties -= abs(w) > cut
    for i in range(len(v)):
        ties -= abs(v[i]) == cut
        if abs(v[i]) < cut or (abs(v[i]) == cut and ties < 0):
            v[i] = 0


class KSparse(CoupledFormulas):
    """The constraint of at most k nonzeros. Nonconvex; its prox keeps the k largest.

    With ``per="component"``, k may be a sequence with a count for each component.
    """

    _formulas, _selects = (_sparse_value, _sparse_prox), True

    def __init__(self, k: int | Sequence[int], per: str = "vector") -> None:
        counts: Any = np.asarray(k, object).tolist()
        if isinstance(counts, list) and counts and per == "component":
            super().__init__([[checks.integer("k", count, 1)] for count in counts], per, k=counts)
        else:
            super().__init__([checks.integer("k", k, 1)], per, k=k)


@formula
def _simplex_value(x: Array) -> float:
    return 0.0 if x.min() >= 0 and abs(x.sum() - 1) <= _SLACK else math.inf


@formula
def _simplex_prox(v: Array, step: float) -> None:
    # Spreading a rounding error over all entries would lift the zeros.
    if step > VANISHING_STEP or _simplex_value(v) != 0:
        _cut_to_unit_sum(v)
    _scale(v, 1 / v.sum())


@formula
def _cut_to_unit_sum(v: Array) -> None:
    # Michelot's method: raise the cut until the entries above it stay the same. Measured
    # from the largest entry, the cut lies between -1 and 0 however large v is.
    top, cut, kept = v.max(), -1.0, len(v) + 1
    while True:
        total, count = 0.0, 0
        for w in v:
            total += w - top if w - top > cut else 0.0
            count += w - top > cut
        if count == 0 or count >= kept:
            break
        cut, kept = (total - 1) / count, count
    for i in range(len(v)):
        v[i] = max(v[i] - top - cut, 0.0)


class Simplex(CoupledFormulas):
    """The constraint that x is nonnegative and adds up to one."""

    _formulas, _per_vector, _selects = (_simplex_value, _simplex_prox), MIXTURE, True

    def __init__(self, per: str = "vector") -> None:
        super().__init__([], per)


@formula
def _one_hot_value(x: Array) -> float:
    return 0.0 if np.count_nonzero(x) == 1 and x.sum() == 1 else math.inf


@formula
def _one_hot_prox(v: Array, step: float) -> None:
    best = v.argmax()
    v[:] = 0
    v[best] = 1


class OneHot(CoupledFormulas):
    """The constraint that one entry is 1 and the rest are 0. As ``reg_x``, it gives k-means."""

    _formulas, _per_vector, _selects = (_one_hot_value, _one_hot_prox), VERTEX, True

    def __init__(self, per: str = "vector") -> None:
        super().__init__([], per)


_NONE = Box(-math.inf, math.inf)


def _checked(name: str, reg: Any) -> Regularizer:
    if reg is not None and not isinstance(reg, Regularizer):
        raise TypeError(f"{name} must be None or a regularizer such as prox.L1(1.0), not {reg!r}.")
    return _NONE if reg is None else reg
