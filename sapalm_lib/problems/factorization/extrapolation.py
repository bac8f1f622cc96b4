"""Nothing in the loss holds a prediction for a missing cell, so it can be far too large."""

import math

import numpy as np

from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.wide import squared_lengths

_WILD = 3.0  # times the largest observed cell
_SUSPECTS = 16  # the longest rows of the predictions, and as many columns


def wild_prediction_warning(X: Array, Y: Array, largest_cell: float, remedy: str) -> str | None:
    """What to tell the user, if X.T @ Y goes far beyond the data."""
    if not 0 < largest_cell < math.inf:
        return None
    if _longest(X) * _longest(Y) <= _WILD * largest_cell:  # which bounds every prediction
        return None
    largest = max(_largest_in_longest_rows(X, Y), _largest_in_longest_rows(Y, X))
    if not largest > _WILD * largest_cell:
        return None
    return (
        f"Some missing cells are predicted at {largest / largest_cell:,.0f} times the size of "
        f"the largest observed one, so they cannot be trusted. {remedy}"
    )


def _longest(F: Array) -> float:
    return math.sqrt(np.einsum("ki,ki->i", F, F).max())


def _largest_in_longest_rows(X: Array, Y: Array) -> float:
    count = min(_SUSPECTS, X.shape[1])
    suspects = X[:, np.argpartition(squared_lengths(X, Y), -count)[-count:]].T

    def largest(piece: slice) -> float:
        return float(abs(suspects @ Y[:, piece]).max())

    return max(parallel.in_pieces(largest, Y.shape[1], suspects.size + 200))
