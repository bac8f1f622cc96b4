"""Nothing in the loss holds a prediction for a missing cell, so it can be far too large."""

import math

import numpy as np

from sapalm_lib.problems.factorization.model import squared_lengths
from sapalm_lib.utils.arrays import Array

_WILD = 3.0  # times the largest observed cell
_SUSPECTS = 16  # the longest rows of the predictions, and as many columns


def wild_prediction_warning(X: Array, Y: Array, largest_cell: float, remedy: str) -> str | None:
    """What to tell the user, if X.T @ Y goes far beyond the data."""
    if not 0 < largest_cell < math.inf:
        return None
    largest = max(_largest_in_longest_rows(X, Y), _largest_in_longest_rows(Y, X))
    if not largest > _WILD * largest_cell:
        return None
    return (
        f"Some missing cells are predicted at {largest / largest_cell:,.0f} times the size of "
        f"the largest observed one, so they cannot be trusted. {remedy}"
    )


def _largest_in_longest_rows(X: Array, Y: Array) -> float:
    longest = np.argsort(squared_lengths(X, Y))[-_SUSPECTS:]
    return float(abs(X[:, longest].T @ Y).max())
