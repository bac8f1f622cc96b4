"""Step sizes and noise levels. Every step is gamma_j = 1 / (damping (L_j + allowance))."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sapalm_lib.noise import Gaussian, Minibatch
from sapalm_lib.utils import checks
from sapalm_lib.utils.jit import formula

# Where L_j = 0 the loss does not depend on the block, and a long step minimizes r_j alone.
LONGEST_STEP = 1e120

Noise = Gaussian | Minibatch | None


class Rule(NamedTuple):
    """What a kernel needs, as of epoch 0. The defaults give gamma_j = 1 / L_j and no noise."""

    damping: float = 1.0  # a c_k
    allowance: float = 0.0  # 2 L tau / sqrt(m)
    sigma: float = 0.0
    batch: float = 0.0  # 0 for exact gradients
    alpha: float = 0.0
    growth: float = 0.0  # c_k = (epoch + 1)^growth


@formula
def rule_at(rule: Rule, epoch: int) -> Rule:
    """The rule's values in this epoch.

    Time is counted in epochs, which is still Theta(k). Counted in single updates, the step
    would die within the first epoch.
    """
    if rule.alpha == 0 and rule.growth == 0:
        return rule
    gain = math.exp(min(rule.alpha * math.log(epoch + 1), 80.0))
    batch = float(math.ceil(min(rule.batch * gain * (1 - 1e-12), 1e18)))
    damping = rule.damping * (epoch + 1.0) ** rule.growth
    return Rule(damping, rule.allowance, rule.sigma / math.sqrt(gain), batch, 0.0, 0.0)


@formula
def step_size(rule: Rule, lipschitz: float) -> float:
    """gamma_j, from the block's Lipschitz constant L_j."""
    inverse = rule.damping * (lipschitz + rule.allowance)
    return 1 / inverse if inverse != 0 else LONGEST_STEP


@formula
def violation(distance: float, gamma: float, lipschitz: float) -> float:
    """A block's term of S_k over L_j, from the squared distance that its update moves."""
    return distance / gamma / (gamma * lipschitz) if lipschitz != 0 else 0 * distance


@dataclass(frozen=True, kw_only=True)
class PaperStep:
    """The step of the paper's Assumption 3: 1 / (a c_k (L_j + 2 L tau / sqrt(m))).

    The noise sets c_k, which is 1 without it. For a factorization, m counts the entries.

    Parameters
    ----------
    a : float
        The safety factor, greater than 1.
    tau : float, optional
        The largest delay to allow for, in the unit of ``result.delays``. The default is the
        tau of ``simulate``; in ``solve``, the delay of workers that keep pace with one another.
    lipschitz : float, optional
        L, the Lipschitz constant of the full gradient. The default is the problem's.
    fixed_horizon : bool
        Hold c_k at its value in the last of ``max_epochs``, as in section 6. That removes
        the logarithm from the rates.
    """

    a: float = 1.1
    tau: float | None = None
    lipschitz: float | None = None
    fixed_horizon: bool = False

    def __post_init__(self) -> None:
        checks.above("a", self.a, 1)
        checks.flag("fixed_horizon", self.fixed_horizon)
        if self.tau is not None:
            checks.nonnegative("tau", self.tau)
        if self.lipschitz is not None:
            checks.above("lipschitz", self.lipschitz)


def checked_step(step: object, noise: object) -> float | PaperStep:
    """The step argument: a multiple of 1 / L_j, or the paper's rule."""
    if not isinstance(noise, Noise):
        raise TypeError(f"noise must be None, noise.Gaussian or noise.Minibatch, not {noise!r}.")
    if step is None:
        return 1.0 if noise is None else PaperStep(tau=0)
    if isinstance(step, str):
        if step != "paper":
            raise ValueError(f"step must be a number, 'paper' or a PaperStep, not {step!r}.")
        return PaperStep()
    return step if isinstance(step, PaperStep) else checks.above("step", step)


def is_exact(noise: Noise) -> bool:
    """Whether the gradients have no noise at all."""
    return noise is None or (isinstance(noise, Gaussian) and noise.sigma == 0)


def warn_beyond_theory(step: float | PaperStep, noise: Noise, regularized: bool) -> None:
    """Warn the caller of the calling function, if the noise defeats the step."""
    if noise is None or is_exact(noise) or noise.alpha > 1:
        return
    if noise.alpha == 0 and regularized:
        gap = "noise that does not vanish (alpha=0) together with a regularizer. Use alpha > 0"
    elif noise.alpha == 1:
        gap = "alpha=1, which is neither summable nor below 1. Use an alpha on either side"
    elif not isinstance(step, PaperStep):
        gap = "a constant step with noise that is not summable. Leave step unset, or use alpha > 1"
    else:
        return
    warnings.warn(f"The paper's theorems do not cover {gap}.", stacklevel=3)


def make_rule(
    step: float | PaperStep,
    noise: Noise,
    epochs: int,
    m: int,
    tau: float,
    lipschitz: Callable[[], float],
) -> Rule:
    """The rule for m blocks. tau and lipschitz stand in for what the user left open."""
    rule = Rule(
        sigma=float(noise.sigma) if isinstance(noise, Gaussian) else 0.0,
        batch=float(noise.batch) if isinstance(noise, Minibatch) else 0.0,
        alpha=0.0 if noise is None else float(noise.alpha),
    )
    if not isinstance(step, PaperStep):
        return rule._replace(damping=1 / step)
    if step.tau is not None:
        tau = step.tau
    allowance = 2 * (step.lipschitz or lipschitz()) * tau / math.sqrt(m) if tau else 0
    rule = rule._replace(damping=float(step.a), allowance=float(allowance), growth=_growth(noise))
    if step.fixed_horizon:
        last = rule_at(rule, max(epochs - 1, 0))
        return rule._replace(damping=last.damping, growth=0.0)
    return rule


def _growth(noise: Noise) -> float:
    """The power of the epoch in c_k: Theorem 2's for bounded noise, and otherwise Theorem 1's."""
    if noise is None:
        return 0.0
    return 0.5 if noise.alpha == 0 else max(1 - float(noise.alpha), 0.0)
