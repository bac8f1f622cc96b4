"""Step sizes. Every rule has the form gamma_j = 1 / (damping (L_j + allowance))."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from . import _checks
from ._jit import formula

# Where L_j = 0 the loss does not depend on the block, and a long step minimizes r_j alone.
LONGEST_STEP = 1e120


class Rule(NamedTuple):
    """The two numbers that a kernel needs. The defaults give gamma_j = 1 / L_j."""

    damping: float = 1.0  # a c_k
    allowance: float = 0.0  # 2 L tau / sqrt(m)


@formula
def step_size(rule: Rule, lipschitz: float) -> float:
    """gamma_j, from the block's Lipschitz constant L_j."""
    inverse = rule.damping * (lipschitz + rule.allowance)
    return 1 / inverse if inverse != 0 else LONGEST_STEP


@dataclass(frozen=True, kw_only=True)
class PaperStep:
    """The step of the paper's Assumption 3: 1 / (a c_k (L_j + 2 L tau / sqrt(m))).

    Without noise, c_k = 1. For a factorization, m counts the entries of X and Y.

    Parameters
    ----------
    a : float
        The safety factor, greater than 1.
    tau : float, optional
        The largest delay to allow for, in the unit of ``result.delays``. The default is
        the delay of workers that keep pace with one another, which is 0 for one thread.
    lipschitz : float, optional
        L, the Lipschitz constant of the full gradient. The default is an estimate.
    """

    a: float = 1.1
    tau: float | None = None
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        _checks.above("a", self.a, 1)
        if self.tau is not None:
            _checks.nonnegative("tau", self.tau)
        if self.lipschitz is not None:
            _checks.above("lipschitz", self.lipschitz)


def checked(step: Any) -> float | PaperStep:
    """The ``step`` argument as a multiple of 1 / L_j, or as the paper's rule."""
    if isinstance(step, str):
        if step != "paper":
            raise ValueError(f"step must be a number, 'paper' or a PaperStep, not {step!r}.")
        return PaperStep()
    return step if isinstance(step, PaperStep) else _checks.above("step", step)


def make_rule(step: float | PaperStep, m: int, tau: float, lipschitz: Callable[[], float]) -> Rule:
    """The rule for m blocks. tau and lipschitz stand in for what the user left open."""
    if not isinstance(step, PaperStep):
        return Rule(1 / step)
    tau = tau if step.tau is None else step.tau
    allowance = 2 * (step.lipschitz or lipschitz()) * tau / math.sqrt(m) if tau else 0
    return Rule(float(step.a), float(allowance))
