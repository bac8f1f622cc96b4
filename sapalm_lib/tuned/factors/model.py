"""What a factorization minimizes, apart from its data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sapalm_lib.losses import Squared
from sapalm_lib.losses.base import Loss
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.utils.arrays import Array

Regularizers = tuple[Regularizer, Regularizer]  # on X, and on Y

SQUARED = Squared()


class Model(NamedTuple):
    """The checked arguments of ``Factorization``."""

    rank: int
    regs: Regularizers
    losses: Sequence[Loss] = (SQUARED,)  # one, or one for each column
    offsets: bool = False
    offset_ridge: tuple[float, float] | None = None  # inf leaves that side without
    scale_by_count: bool = False

    @property
    def treats_cells_alike(self) -> bool:
        """Whether every cell has the squared loss, and every vector the same penalty."""
        return set(self.losses) == {SQUARED} and not self.scale_by_count

    @property
    def is_least_squares(self) -> bool:
        """Whether the objective is the squared error of X.T @ Y and the two penalties, no more."""
        return self.treats_cells_alike and not self.offsets


def dead_components(X: Array, Y: Array) -> Array:
    """The components that are zero in either factor."""
    return np.flatnonzero(~(X.any(axis=1) & Y.any(axis=1)))


def free_scale_warning(
    regs: Regularizers,
    factors: str = "XY",
    arguments: tuple[str, str] = ("reg_x", "reg_y"),
    example: str = "prox.Ridge(1.0)",
) -> str | None:
    """What to tell the user, if rescaling alone could defeat one of the penalties."""
    for axis, other_axis in (0, 1), (1, 0):
        penalized, other = regs[axis].traits, regs[other_axis].traits
        if penalized.depends_on_scale and other.allows_huge and not other.depends_on_scale:
            return (
                f"{arguments[axis]} penalizes {factors[axis]} while the scale of "
                f"{factors[other_axis]} is free, so the fit can shrink one and grow the other "
                "until the penalty does nothing. Penalize or bound both, as with "
                f"{arguments[other_axis]}={example}."
            )
    return None
