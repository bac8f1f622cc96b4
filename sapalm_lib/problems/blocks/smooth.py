"""The user's f: each of their functions, called on a copy of x, and its answer checked."""

from collections.abc import Callable
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from sapalm_lib.solver.faults import not_finite
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array


class Smooth(NamedTuple):
    """Block j has the j-th name, place in x and shape."""

    names: list[str]
    places: list[slice]
    shapes: list[tuple[int, ...]]
    functions: dict[str, Callable[..., Any]]  # under the names of the arguments
    start: float  # the largest entry of the first x

    def blocks(self, x: Array) -> dict[str, Array]:
        """Views of x."""
        parts = zip(self.names, self.places, self.shapes, strict=True)
        return {name: x[place].reshape(shape) for name, place, shape in parts}


class Point:
    """It freezes x, so that the user's functions may keep it, and remembers what they give there.

    Its answers may be NaN or inf, since a trial may lie beyond f's domain.
    """

    def __init__(self, smooth: Smooth, x: Array) -> None:
        x.setflags(write=False)
        self.smooth = smooth
        self.x = x
        self._blocks = MappingProxyType(smooth.blocks(x))
        self._value: float | None = None
        self._gradients: dict[int, Array] = {}

    def value(self, j: int | None = None) -> float:
        """f, for any update of block j."""
        if self._value is None:
            self._value = float(self._call("value", j, (), self._blocks))
        return self._value

    def gradient(self, j: int) -> Array:
        """Of block j, and flat."""
        if j not in self._gradients:  # a copy, since the user may reuse their array
            self._gradients[j] = self.of_block("gradient", j).flatten()
        return self._gradients[j]

    def of_block(self, role: str, j: int, *more: object) -> Array:
        """What the function in this role gives for block j."""
        shape = () if role == "lipschitz" else self.smooth.shapes[j]
        return self._call(role, j, shape, self.smooth.names[j], self._blocks, *more)

    def not_finite(self, role: str, j: int | None) -> ValueError:
        """What to raise if that answer cannot be used."""
        what = f"the {self.who(role, j)} returned NaN or inf"
        return not_finite(what, self.x, self.smooth.start)

    def who(self, role: str, j: int | None) -> str:
        """The function and the block, for a message."""
        who = f"{role} function {checks.name_of(self.smooth.functions[role])}"
        return who if j is None else f"{who}, for block {self.smooth.names[j]!r},"

    def _call(self, role: str, j: int | None, shape: tuple[int, ...], *given: object) -> Array:
        try:
            answer = self.smooth.functions[role](*given)
        except Exception as error:
            error.add_note(f"The {self.who(role, j)} raised this.")
            raise
        if checks.is_usual(answer, shape):
            return np.asarray(answer)
        return checks.returned(f"The {self.who(role, j)}", answer, shape)
