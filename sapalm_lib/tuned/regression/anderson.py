"""Anderson's extrapolation: a guess at the fixed point of a map, from its last few steps."""

import numpy as np

from sapalm_lib.utils.arrays import Array

_MEMORY = 6
_FEWEST = 3


def remembered(steps: Array, start: Array, end: Array) -> Array:
    """steps x 2 x variables, with one more: its move, and where that ended."""
    return np.concatenate([steps[1 - _MEMORY :], [[end - start, end]]])


def guess(steps: Array, weights: Array) -> Array | None:
    """The mixture of the ends whose mixture of the moves is shortest, in the weighted norm."""
    if len(steps) < _FEWEST:
        return None
    moves, ends = steps[:, 0], steps[:, 1]
    gram = (moves * weights) @ moves.T
    trace = np.trace(gram)
    if not 0 < trace < np.inf:
        return None
    mixture = np.linalg.solve(gram / trace + 1e-13 * np.eye(len(steps)), np.ones(len(steps)))
    return np.asarray(ends[-1] + mixture @ (ends - ends[-1]) / mixture.sum())
