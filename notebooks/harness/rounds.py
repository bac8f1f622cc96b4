"""Rounds of measurements that each give several numbers, with compilation off the clock."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import pandas as pd
from numba.core import event

from harness import timing

T = TypeVar("T")
Name = TypeVar("Name", bound=Hashable)
Numbers = Mapping[str, float]

_FEWEST_ROUNDS = 3  # for a median to ignore one accident
_NEGLIGIBLE_SHARE = 0.01  # of a measurement's time


def once_compiled(measurement: Callable[[], T]) -> T:
    """The outcome of a measurement, which is made again if numba compiled or loaded code in it.

    Unlike a call to warm up, this costs nothing where the kernels are ready.
    """
    compiling: list[float] = []
    with event.install_timer("numba:compiler_lock", compiling.append):
        seconds, outcome = timing.timed(measurement)
    if sum(compiling) > _NEGLIGIBLE_SHARE * seconds:
        _, outcome = timing.timed(measurement)
    return outcome


def measure(
    measurements: Mapping[Name, Callable[[], Numbers]],
    rounds: int,
    label: str,
    patience: float = 1.0,
) -> pd.DataFrame:
    """A row for each measurement in each round, with its name in the column ``label``.

    They take turns, as in ``timing.take_turns``. ``repeat`` numbers the rounds, and ``stolen`` is
    the share of a round that a virtual machine's host took.
    """
    calls = {name: functools.partial(once_compiled, call) for name, call in measurements.items()}
    rows = []
    for repeat, (stolen, outcomes) in enumerate(timing.take_turns(calls, rounds, patience)):
        for name, numbers in outcomes.items():
            rows.append({"repeat": repeat, "stolen": stolen, label: name, **numbers})
    return pd.DataFrame(rows)


def fewer(rounds: int) -> int:
    """The rounds for a dear measurement: a third as many, but three if there were that many."""
    return max(rounds // 3, min(rounds, _FEWEST_ROUNDS))
