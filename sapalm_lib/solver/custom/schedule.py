"""A schedule that is a Python function. The workers call it one at a time."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from sapalm_lib.solver.driver import Pause
from sapalm_lib.solver.state import CHOOSE, DONE, VIOLATION, SharedState
from sapalm_lib.utils import checks, jit, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.python_calls import python_address


@dataclass(frozen=True)
class Choices:
    """What a schedule is given. The docstring of ``solve`` explains it."""

    count: int
    update: int
    L: Array
    violation: Array
    age: Array
    rng: np.random.Generator


Schedule = Callable[[Choices], int]


class OwnSchedule(Pause):
    """It gives ``select`` its address, and a checkpoint what it knows of the blocks."""

    saved_as = "schedule"

    def __init__(self, function: Schedule, shared: SharedState) -> None:
        self._function = function
        self._shared = shared
        self._turns = parallel.Turns()
        self._calls = 0
        self._chosen_at = np.full(len(shared.constants), -1)  # the last call that chose each block
        self._address = python_address(self._choose, numba.float64, jit.SOME_GENERATOR)
        shared.counters[CHOOSE] = self._address

    def take(self) -> None:
        """It changes nothing."""

    def state(self) -> dict[str, Any]:
        return {"L": self._shared.constants, "chosen_at": self._chosen_at}

    def resume(self, state: dict[str, Any]) -> None:
        """On another number of threads a factorization has other tiles, which are all new."""
        self._calls = int(self._shared.counters[DONE])
        if len(state["L"]) == len(self._chosen_at):
            self._shared.constants[:] = state["L"]
            self._chosen_at[:] = np.minimum(state["chosen_at"], self._calls - 1)
        else:
            self._chosen_at[:] = self._calls - 1

    def _choose(self, rng: np.random.Generator) -> int:
        return self._turns.take(self._ask, rng)

    def _ask(self, rng: np.random.Generator) -> int:
        k, count = self._calls, len(self._chosen_at)
        constants = self._shared.constants.copy()
        violation = np.where(constants == np.inf, np.inf, self._shared.measures[VIOLATION])
        blocks = Choices(count, k, constants, violation, k - 1 - self._chosen_at, rng)
        who = f"The schedule {checks.name_of(self._function)}, at update {k},"
        try:
            j = self._function(blocks)
        except Exception as error:
            error.add_note(f"{who} raised this.")
            raise
        is_integer = isinstance(j, numbers.Integral) and not isinstance(j, bool)
        if not (is_integer and 0 <= j < count):
            raise (ValueError if is_integer else TypeError)(
                f"{who} returned {j!r:.60}. It must return the number of a block, which is an "
                f"integer from 0 to {count - 1}."
            )
        self._chosen_at[j] = k
        self._calls += 1
        return int(j)
