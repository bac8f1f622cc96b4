"""Step sizes and noise levels. Every step is gamma_j = 1 / (damping (L_j + allowance))."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple

from sapalm_lib.noise import Gaussian, Minibatch, VarianceReduced
from sapalm_lib.utils import checks
from sapalm_lib.utils.jit import formula

# Where L_j = 0 the loss does not depend on the block, and a long step minimizes r_j alone.
LONGEST_STEP = 1e120

ADAPTIVE: Final = "adaptive"

Noise = Gaussian | Minibatch | VarianceReduced | None


class StepRule(NamedTuple):
    """What a kernel needs, as of epoch 0. The defaults give gamma_j = 1 / L_j and no noise."""

    damping: float = 1.0  # a c_k
    allowance: float = 0.0  # 2 L tau / sqrt(m)
    sigma: float = 0.0
    batch: float = 0.0  # 0 for exact gradients
    alpha: float = 0.0
    growth: float = 0.0  # c_k = (epoch + 1)^growth
    coupling: float = 0.0  # kappa, by which the adaptive step allows for delay


@formula
def rule_at(rule: StepRule, epoch: int) -> StepRule:
    """The rule's values in this epoch.

    Time is counted in epochs, which is still Theta(k). Counted in single updates, the step
    would die within the first epoch.
    """
    if rule.alpha == 0 and rule.growth == 0:
        return rule
    gain = math.exp(min(rule.alpha * math.log(epoch + 1), 80.0))
    batch = float(math.ceil(min(rule.batch * gain * (1 - 1e-12), 1e18)))
    damping = rule.damping * (epoch + 1.0) ** rule.growth
    sigma = rule.sigma / math.sqrt(gain)
    return StepRule(damping, rule.allowance, sigma, batch, 0.0, 0.0, rule.coupling)


@formula
def step_size(rule: StepRule, lipschitz: float) -> float:
    """gamma_j, from the block's Lipschitz constant L_j."""
    inverse = rule.damping * (lipschitz + rule.allowance)
    return 1 / inverse if inverse != 0 else LONGEST_STEP


@formula
def with_delay(rule: StepRule, delay: int) -> StepRule:
    """An epoch's rule, for an update whose read has missed so many others."""
    damping = rule.damping * (1 + rule.coupling * delay)
    return StepRule(damping, rule.allowance, rule.sigma, rule.batch, 0.0, 0.0, 0.0)


def workers_at_once(rule: StepRule, threads: int) -> int:
    """As many as the shortened steps can use: together they move as far as all would."""
    return math.ceil(threads / (1 + rule.coupling * (threads - 1)) - 1e-9)


@formula
def violation(distance: float, gamma: float, lipschitz: float) -> float:
    """A block's term of S_k over L_j, from the squared distance that its update moves."""
    return distance / gamma / (gamma * lipschitz) if lipschitz != 0 else 0 * distance


@dataclass(frozen=True, kw_only=True)
class PaperStep:
    """The step size of the paper's Assumption 3, for the ``step`` of ``solve`` or ``simulate``.

        gamma_j = 1 / (a c_k (L_j + 2 L tau / sqrt(m)))

    Here L_j is the Lipschitz constant of block j, and m is the number of blocks, which for a
    factorization is the number of entries. The noise sets the weight c_k, which is 1 without noise.

    Parameters
    ----------
    a : float
        The safety factor, which must be greater than 1.
    tau : float, optional
        The largest delay to allow for. In ``simulate``, the default is the simulation's own tau. In
        ``solve`` it is one less than the workers, as the paper has it for workers that keep pace.
        A real run can exceed that. So does a factorization, if a tile counts as its entries.
    lipschitz : float, optional
        L, the Lipschitz constant of the full gradient. The default is the problem's.
    fixed_horizon : bool
        Whether to hold c_k at its value in the last of ``max_epochs``, as in the paper's section 6.
        That removes the logarithm from the rates.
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


Step = float | PaperStep | Literal["adaptive"]


def undelayed_step(noise: Noise) -> float | PaperStep:
    """The default where there is no delay, and where the adaptive step begins."""
    return PaperStep(tau=0) if isinstance(noise, Gaussian | Minibatch) else 1.0


def checked_step(step: object, noise: Noise, may_diverge: bool) -> Step:
    """The step argument. Unset, it is adaptive if the undelayed step may diverge."""
    if step is None:
        return ADAPTIVE if may_diverge else undelayed_step(noise)
    if isinstance(step, PaperStep):
        return step
    if not isinstance(step, str):
        return checks.above("step", step)
    if step not in ("paper", ADAPTIVE):
        raise ValueError(
            f"step must be a number, 'paper' or a PaperStep, or 'adaptive', not {step!r}."
        )
    return PaperStep() if step == "paper" else ADAPTIVE


def is_exact(noise: Noise) -> bool:
    """Whether the gradients have no noise at all."""
    return noise is None or (isinstance(noise, Gaussian) and noise.sigma == 0)


def warn_beyond_theory(step: Step, noise: Noise, regularized: bool) -> None:
    """Warn the caller of the calling function, if the noise defeats the step."""
    if not isinstance(noise, Gaussian | Minibatch) or is_exact(noise) or noise.alpha > 1:
        return
    if noise.alpha == 0 and regularized:
        gap = "noise that does not vanish (alpha=0) together with a regularizer. Use alpha > 0"
    elif noise.alpha == 1:
        gap = "alpha=1, which is neither summable nor below 1. Use an alpha on either side"
    elif isinstance(step, float):
        gap = "a constant step with noise that is not summable. Leave step unset, or use alpha > 1"
    else:
        return
    warnings.warn(f"The paper's theorems do not cover {gap}.", stacklevel=3)


def make_rule(
    step: Step,
    noise: Noise,
    epochs: int,
    m: int,
    tau: float,
    lipschitz: Callable[[], float],
) -> StepRule:
    """The rule for m blocks. tau and lipschitz stand in for what the user left open."""
    rule = StepRule(
        sigma=float(noise.sigma) if isinstance(noise, Gaussian) else 0.0,
        batch=float(noise.batch) if isinstance(noise, Minibatch | VarianceReduced) else 0.0,
        alpha=float(noise.alpha) if isinstance(noise, Gaussian | Minibatch) else 0.0,
    )
    if step == ADAPTIVE:
        step = undelayed_step(noise)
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
    if not isinstance(noise, Gaussian | Minibatch):
        return 0.0
    return 0.5 if noise.alpha == 0 else max(1 - float(noise.alpha), 0.0)
