"""Values that no update can use: a fit's divergence, or a mistake in the user's function."""

import numpy as np

from sapalm_lib.utils.arrays import Array

_GROWTH = 1e6  # of the iterate, after which it is no surprise if a function overflows


class Fault(ValueError):
    """It ends a fit as diverged, unless a control can go back."""


def not_finite(what: str, x: Array, start: float) -> ValueError:
    """What to raise if Python gives NaN or inf. start is the largest entry of the first x."""
    if not np.abs(x).max() < _GROWTH * (start or 1):
        return Fault(what)
    return ValueError(
        f"{what[0].upper()}{what[1:]}, although the iterate has not blown up. Look for a division "
        "by zero, or a root or a logarithm of a negative number."
    )
