"""What one worker's kernel calls, in the terms of ``oracle.Functions``."""

import math

import numpy as np

from sapalm_lib.problems.blocks.backtracking import backtrack
from sapalm_lib.problems.blocks.smooth import Point, Smooth
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array, read_only


class Evaluations:
    """What is known of the same x is kept, so a successful trial serves the next update."""

    def __init__(self, smooth: Smooth, regs: list[Regularizer], first_value: float) -> None:
        self.constants = np.zeros(len(regs))  # about L_j, from each block's last visit
        self._smooth = smooth
        self._regs = regs
        self._first_value = first_value
        self._backtracks = "lipschitz" not in smooth.functions
        self._points: list[Point] = []  # the latest, and where backtracking has led from it
        vector = np.empty(0)
        self._is_same = jit.direct(_is_same, read_only(vector), vector)
        self._fill = jit.direct(_fill, vector, read_only(vector))

    def value(self, x: Array) -> float:
        """Of f."""
        return self._at(x).value()

    def gradient(self, j: int, x: Array, out: Array) -> None:
        """Of block j."""
        point = self._at(x)
        answer = point.gradient(j) if self._backtracks else point.of_block("gradient", j)
        if not self._fill(out, answer.ravel()):
            raise point.not_finite("gradient", j)

    def stochastic_gradient(
        self, j: int, x: Array, batch: int, rng: np.random.Generator, out: Array
    ) -> None:
        """Likewise."""
        point = self._at(x)
        if not self._fill(out, point.of_block("stochastic_gradient", j, batch, rng).ravel()):
            raise point.not_finite("stochastic_gradient", j)

    def block_lipschitz(self, j: int, x: Array) -> float:
        """L_j"""
        point = self._at(x)
        if self._backtracks:
            guess = float(self.constants[j])
            with np.errstate(all="ignore"):  # a trial may overflow
                found = backtrack(point, j, self._regs[j].apply, guess, self._first_value)
            lipschitz, self.constants[j], trial = found
            self._points = [trial, point]
            return lipschitz
        lipschitz = self.constants[j] = float(point.of_block("lipschitz", j))
        if not math.isfinite(lipschitz):
            raise point.not_finite("lipschitz", j)
        if lipschitz < 0:
            who = point.who("lipschitz", j)
            raise ValueError(f"The {who} returned {lipschitz}. It must not be negative.")
        return lipschitz

    def _at(self, x: Array) -> Point:
        for point in self._points:
            if self._is_same(point.x, x):
                return point
        self._points = [Point(self._smooth, x.copy())]
        return self._points[0]


@jit.kernel
def _is_same(u: Array, v: Array) -> bool:
    for start in range(0, len(u), 256):
        u_part, v_part = u[start : start + 256], v[start:]
        differs = False
        for i in range(len(u_part)):
            differs |= u_part[i] != v_part[i]
        if differs:
            return False
    return True


@jit.kernel
def _fill(out: Array, answer: Array) -> bool:
    """Copy it, and say whether it is finite."""
    finite = True
    for i in range(len(out)):
        out[i] = answer[i]
        finite &= math.isfinite(answer[i])
    return finite
