"""A user's gradient, against central differences of their value."""

import math
from collections.abc import Callable

import numpy as np

from sapalm_lib.utils.arrays import Array

_MOST_BLOCKS = 200


def gradient_errors(
    value: Callable[[Array], float],
    block_gradient: Callable[[int], Array],
    offsets: Array,
    x: Array,
    rng: np.random.Generator,
) -> dict[int, float]:
    """For evenly spread blocks: the relative error of the slope along a random direction."""
    errors = {}
    for j in np.unique(np.linspace(0, len(offsets) - 2, _MOST_BLOCKS).round().astype(np.int64)):
        block = slice(offsets[j], offsets[j + 1])
        g = block_gradient(j)
        direction = np.zeros_like(x)
        direction[block] = rng.standard_normal(len(g))
        direction *= (abs(x[block]).max() or 1) / np.linalg.norm(direction)
        slope = float(g @ direction[block])
        errors[int(j)] = slope_error(value, x, direction, slope)
    return errors


def slope_error(f: Callable[[Array], float], x: Array, direction: Array, slope: float) -> float:
    """The relative error of slope, beyond what central differences can resolve."""
    estimates = []
    for h in 1e-2, 1e-4, 1e-6:  # no one spacing suits every function
        up, down, far_up, far_down = (f(x + s * direction) for s in (h, -h, 2 * h, -2 * h))
        measured = (up - down) / (2 * h)
        doubt = abs((far_up - far_down) / (4 * h) - measured) + 1e-14 * abs(up) / h
        if math.isfinite(doubt + slope):
            estimates.append((doubt, measured))
    if not estimates:
        return math.inf
    doubt, measured = min(estimates)
    return float(max(abs(measured - slope) - doubt, 0) / (max(abs(measured), abs(slope)) or 1))
