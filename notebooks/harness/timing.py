"""The clock of the benchmarks. Each of its times is marked if the machine was busy."""

import functools
import time
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import pandas as pd

from sapalm_lib import lab
from sapalm_lib.lab import contention

T = TypeVar("T")
Name = TypeVar("Name", bound=Hashable)


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """The seconds that one call takes, and its outcome."""
    with contention.WATCH.timing():
        began = time.perf_counter()
        outcome = call()
        ended = time.perf_counter()
    return ended - began, outcome


def seconds(call: Callable[[], object]) -> float:
    """The seconds that one call takes."""
    return timed(call)[0]


def in_turns(
    calls: Mapping[str, Callable[[], object]], rounds: int, patience: float = 1.0
) -> pd.DataFrame:
    """The seconds of each call, with a row for each round."""
    timings = {name: functools.partial(seconds, call) for name, call in calls.items()}
    return pd.DataFrame([times for _, times in take_turns(timings, rounds, patience)])


def take_turns(
    calls: Mapping[Name, Callable[[], T]], rounds: int, patience: float
) -> list[tuple[float, dict[Name, T]]]:
    """For each round: the share of it that a virtual machine's host took, and the outcomes.

    The calls take turns, so a drift in the machine's speed cancels in a ratio within a round.
    Disturbed rounds are replaced, for up to patience more seconds.
    """

    def one_round() -> dict[Name, T]:
        return {name: call() for name, call in calls.items()}

    return lab.least_disturbed(one_round, rounds, patience)
