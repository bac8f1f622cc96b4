"""Which blocks an accelerated regression updates: those that are not zero, and some that are."""

import numpy as np

from sapalm_lib.solver.state import VIOLATION
from sapalm_lib.tuned.regression.points import Objective
from sapalm_lib.tuned.regression.survey import Survey
from sapalm_lib.utils.arrays import Array

_FEWEST_CELLS = 2**16  # that it has room for; an epoch on fewer is no quicker
# It is chosen again once the members' violation is below these shares of what was seen
_OF_OUTSIDERS = 0.03  # among the blocks that it did not have,
_OF_ALL = 1e-6  # or among all.


class WorkingSet:
    """Some blocks, in rising order, and their variables. An intercept is never among them."""

    def __init__(self, of: Objective, blocks: Array) -> None:
        self._of = of
        self.blocks = blocks
        self.is_member = np.zeros(_candidates(of), bool)
        self.is_member[blocks] = True
        starts = of.regs.offsets[blocks]
        self.sizes = of.regs.sizes[blocks]
        firsts = np.cumsum(self.sizes) - self.sizes  # of each block among the variables
        skipped = (starts - firsts).repeat(self.sizes)
        self.variables = np.arange(len(skipped)) + skipped
        self.work = np.add.reduceat(of.design.costs[self.variables], firsts)  # of each block

    @property
    def has_choice(self) -> bool:
        """Whether the problem is large enough for any block to be left out."""
        return _candidates(self._of) > _least_room(self._of)

    def chosen_again(self, survey: Survey) -> tuple["WorkingSet", float]:
        """The most urgent blocks, and the violation at which to choose once more."""
        wanted = np.flatnonzero(survey.urgency[: len(self.is_member)] != 0)
        urgency = survey.urgency[wanted]
        violations = survey.measures[VIOLATION, wanted]
        outside = float(violations @ ~self.is_member[wanted])
        goal = _OF_OUTSIDERS * outside + _OF_ALL * float(violations.sum())

        room = max(2 * int(np.count_nonzero(urgency == np.inf)), _least_room(self._of))
        if len(wanted) > room:
            wanted = wanted[urgency >= np.partition(urgency, -room)[-room]]
        if outside or len(wanted) < 0.7 * len(self.blocks):
            return WorkingSet(self._of, wanted), goal
        return self, goal  # a change would end any extrapolation


def first_working_set(of: Objective) -> WorkingSet:
    """Empty until the first survey, unless it is to have every block."""
    empty = WorkingSet(of, np.arange(0))
    return empty if empty.has_choice else WorkingSet(of, np.arange(_candidates(of)))


def _candidates(of: Objective) -> int:
    return len(of.regs.sizes) - of.design.intercepts


def _least_room(of: Objective) -> int:
    """A few epochs on so many cost less than a survey, and a lasso needs no more than n."""
    design = of.design
    m = _candidates(of)
    cells_per_block = design.work / design.cell_cost / m
    return max(min(m // 8, design.size), int(_FEWEST_CELLS / cells_per_block), 16)
