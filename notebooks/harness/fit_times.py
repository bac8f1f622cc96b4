"""Races between fits, by the solver's own clock, which leaves out compiling and recording."""

from collections.abc import Callable, Mapping

import pandas as pd

import sapalm_lib as sp
from harness import timing


def in_turns(fits: Mapping[str, Callable[[], sp.Result]], repeats: int) -> pd.DataFrame:
    """A row for each repeat of each fit, with its name, status, seconds, epochs and objective.

    The fits take turns, so a drift in the machine's speed cancels in a ratio within a repeat.
    The column ``stolen`` is the share of CPU time that a virtual machine's host took from it.
    """
    rows = []
    for repeat, (stolen, results) in enumerate(timing.take_turns(fits, repeats, patience=1)):
        for name, result in results.items():
            rows.append(
                {
                    "repeat": repeat,
                    "name": name,
                    "stolen": stolen,
                    "status": result.status,
                    "seconds": result.seconds,
                    "epochs": result.epoch,
                    "objective": result.objective,
                }
            )
    return pd.DataFrame(rows)
