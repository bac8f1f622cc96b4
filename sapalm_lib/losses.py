"""Losses that compare a matrix with its low-rank prediction."""

from dataclasses import dataclass

from ._jit import formula

__all__ = ["Squared"]


@dataclass(frozen=True)
class Squared:
    """Half the squared error, summed over the cells."""


@formula
def _squared(prediction: float, observed: float) -> float:
    return 0.5 * (prediction - observed) ** 2
