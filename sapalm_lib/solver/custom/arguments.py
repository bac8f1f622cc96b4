"""The arguments ``update`` and ``schedule``, as ``solve`` and ``simulate`` both take them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from sapalm_lib.rules import Rule
from sapalm_lib.solver.custom.schedule import OwnSchedule, Schedule
from sapalm_lib.solver.custom.updates import Updates
from sapalm_lib.solver.driver import Pause
from sapalm_lib.solver.problem import Problem
from sapalm_lib.solver.state import BY_FUNCTION, SharedState
from sapalm_lib.solver.workers import Plan
from sapalm_lib.steps import ADAPTIVE
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array


def checked_update(update: object, problem: Problem, step: object) -> Rule | None:
    """The rule, with its jit settled, if it suits this problem and this step."""
    if update is None:
        return None
    if not isinstance(update, Rule):
        raise TypeError(
            f"update must be a rule, not {update!r:.60}. Decorate your function with "
            "@sapalm_lib.rule, or pass one such as rules.palm or rules.ipalm(0.4, 0.4)."
        )
    problem.check_custom("An update rule", update.per)
    if isinstance(step, str) and step == ADAPTIVE:
        raise ValueError(
            "step='adaptive' judges the paper's update, and cannot judge a rule. Pass a number, "
            "and let the rule shorten its own step by block.delay."
        )
    if update.jit and problem.is_in_python:
        raise ValueError(
            f"The rule {update.name} has jit=True, but the functions of a BlockProblem run in "
            "Python, so it would gain nothing. Pass jit=False."
        )
    return dataclasses.replace(update, jit=update.jit is not False and not problem.is_in_python)


def checked_schedule(schedule: object, problem: Problem, names: Sequence[str]) -> str | Schedule:
    """One of these names, or a function if it suits this problem."""
    if isinstance(schedule, Rule):
        raise TypeError(f"{schedule.name} is an update rule. Pass it as update, not as schedule.")
    if not callable(schedule):
        return checks.choice("schedule", schedule, names)
    problem.check_custom("A schedule that is a function", "tile")
    return schedule


def planned(plan: Plan, x: Array, update: Rule | None, schedule: str | Schedule) -> Plan:
    """The plan with both, for a fit that starts at x and overwrites it."""
    updates = Updates(update, x, measures_plain_step=callable(schedule)) if update else None
    return plan._replace(schedule=BY_FUNCTION if callable(schedule) else schedule, updates=updates)


def custom_pauses(plan: Plan, schedule: str | Schedule, shared: SharedState) -> list[Pause]:
    """What holds their state, for the workers that share this."""
    pauses: list[Pause] = [_Memory(plan.updates)] if plan.updates else []
    if callable(schedule):
        pauses.append(OwnSchedule(schedule, shared))
    return pauses


class _Memory(Pause):
    saved_as = "rule"

    def __init__(self, updates: Updates) -> None:
        self._updates = updates

    def take(self) -> None:
        """It changes nothing."""

    def state(self) -> dict[str, Any]:
        return {"memory": self._updates.kept, "visits": self._updates.visits}

    def resume(self, state: dict[str, Any]) -> None:
        rule = self._updates.rule
        if len(state["memory"]) != rule.memory:
            raise ValueError(
                f"The checkpoint is of a rule {rule.name} with memory={len(state['memory'])}, "
                f"not {rule.memory}. It was left as it is. Use another path."
            )
        self._updates.kept[:] = state["memory"]
        self._updates.visits[:] = state["visits"]
