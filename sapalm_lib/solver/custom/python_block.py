"""The block as a rule in plain NumPy sees it."""

import math

import numpy as np

from sapalm_lib.solver.custom.block import Hand, gradient_at, prox_of, step_of, value_at
from sapalm_lib.utils import checks, jit
from sapalm_lib.utils.arrays import Array


class Calls:
    """The kernels behind one worker's blocks."""

    def __init__(self, hand: Hand) -> None:
        self.hand = hand
        self.gradient = jit.direct(gradient_at, hand, hand.w)
        self.value = jit.direct(value_at, hand, hand.w)
        self.prox = jit.direct(prox_of, hand, hand.w, hand.w)
        self.step = jit.direct(step_of, hand)


class PythonBlock:
    """It serves one update. The docstring of ``rule`` explains its members."""

    __slots__ = "_calls", "_shape", "_step", "delay", "index", "memory", "rng", "visits", "x"

    def __init__(
        self, calls: Calls, shape: tuple[int, ...], index: int, visits: int, delay: int
    ) -> None:
        hand = calls.hand
        size, count = math.prod(shape), len(hand.kept)
        self.x = hand.w[:size].reshape(shape).copy()
        self.memory = hand.memory[: count * size].reshape(count, *shape)
        self.index = index
        self.visits = visits
        self.delay = delay
        self.rng = hand.rng
        self._calls: Calls | None = calls
        self._shape = shape
        self._step: tuple[float, float] | None = None

    @property
    def L(self) -> float:
        return self._found_step()[0]

    @property
    def gamma(self) -> float:
        return self._found_step()[1]

    def gradient(self, y: Array) -> Array:
        calls = self._open()
        gradient = self._copy("gradient", y)
        calls.gradient(calls.hand, gradient.reshape(-1))
        return gradient

    def value(self, y: Array) -> float:
        calls = self._open()
        return float(calls.value(calls.hand, self._copy("value", y).reshape(-1)))

    def prox(self, v: Array, gamma: float | Array) -> Array:
        calls = self._open()
        w = self._copy("prox", v)
        gammas = np.array(checks.real_array("gamma", gamma), np.float64)
        if gammas.size != 1:
            gammas = np.broadcast_to(gammas, self._shape).copy()
        calls.prox(calls.hand, w.reshape(-1), gammas.reshape(-1))
        return w

    def close(self) -> None:
        """The worker's buffers go on to another block."""
        self._calls = None

    def _open(self) -> Calls:
        if self._calls is None:
            raise RuntimeError("A block serves one update. Do not keep it for later.")
        return self._calls

    def _found_step(self) -> tuple[float, float]:
        if self._step is None:
            calls = self._open()
            self._step = calls.step(calls.hand)
        return self._step

    def _copy(self, method: str, y: object) -> Array:
        array = checks.real_array("A point", y)
        if array.shape != self._shape:
            raise ValueError(
                f"block.{method} takes an array of the shape of block.x, which is {self._shape}, "
                f"not {array.shape}."
            )
        return np.array(array, np.float64, order="C")
