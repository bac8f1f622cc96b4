"""Update rules, for the ``update`` argument of ``solve`` and ``simulate``.

They are written with public names alone, so copy one and change it. All three take a
factorization one component at a time, so that a race compares rules and not sizes of blocks.
Only ``palm`` is covered by the paper's theorems.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, overload

import numpy as np

from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array

__all__ = ["adam", "ipalm", "palm"]


class Block(Protocol):
    """What a rule is given. The docstring of ``rule`` explains it."""

    x: Array
    memory: Array
    index: int
    visits: int
    delay: int
    rng: np.random.Generator

    @property
    def L(self) -> float: ...
    @property
    def gamma(self) -> float: ...
    def gradient(self, y: Array) -> Array: ...
    def value(self, y: Array) -> float: ...
    def prox(self, v: Array, gamma: float | Array) -> Array: ...


Update = Callable[[Block], Array]


@dataclass(frozen=True, repr=False)
class Rule:
    """A function, and how to call it. ``rule`` makes one."""

    function: Update
    name: str  # by which results and checkpoints know it
    memory: int
    per: str
    jit: bool | None

    def __post_init__(self) -> None:
        vars(self)["__doc__"] = self.function.__doc__

    def __call__(self, block: Block) -> Array:
        return self.function(block)

    def __repr__(self) -> str:
        return f"rule({self.name}, memory={self.memory}, per={self.per!r}, jit={self.jit})"

    def __reduce__(self) -> tuple[Any, ...]:
        """The decorator has taken the function's name, so pickle can find only the rule by it."""
        home = self.function.__module__
        if home != "__main__" and getattr(sys.modules.get(home), self.name, None) is self:
            return _defined_in, (home, self.name)
        return Rule, (self.function, self.name, self.memory, self.per, self.jit)


def _defined_in(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


@overload
def rule(function: Update, /) -> Rule: ...
@overload
def rule(
    *, memory: int = 0, per: str = "tile", jit: bool | None = False
) -> Callable[[Update], Rule]: ...
def rule(
    function: Update | None = None,
    /,
    *,
    memory: int = 0,
    per: str = "tile",
    jit: bool | None = False,
) -> Rule | Callable[[Update], Rule]:
    """Make an update rule of a function that takes a block and returns its new value.

    Use it as a decorator, bare or with arguments, and pass the rule as ``update`` to ``solve`` or
    ``simulate``. The block has these members:

    - ``x`` is a copy of the block, in float64.
    - ``gradient(y)`` is the gradient of f in this block at y, with the other blocks as they were
      read, and with the fit's noise. All the calls of one update have the same noise.
    - ``value(y)`` is f with this block at y, up to a constant.
    - ``L`` is the Lipschitz constant of that gradient, and ``gamma`` is the step that the argument
      ``step`` gives, which is 1 / L by default. They are computed when first read.
    - ``prox(v, gamma)`` is the block's prox. Under a regularizer on entries, gamma may have the
      shape of x.
    - ``memory`` holds arrays of the shape of x, which are zero at first and last between visits.
    - ``index`` is the block's number, and ``visits`` counts the earlier updates of its entries.
    - ``delay`` counts the updates by others since its read began, and ``rng`` is the worker's NumPy
      Generator.

    Parameters
    ----------
    function : function (block) -> array
        It returns an array of the shape of ``block.x``.
    memory : int
        The number of arrays in ``block.memory``.
    per : "tile" or "component"
        What a block is when ``solve`` fits a factorization: a tile of a factor, of shape rank x
        width, or each row of a tile in turn. Any other problem has blocks of its own.
    jit : bool or None
        True has numba compile the function, so that it runs without the GIL. It must then keep to
        numba's subset of NumPy, and a ``BlockProblem`` refuses it. None compiles it for every
        problem but a ``BlockProblem``.
    """
    memory = checks.integer("memory", memory, 0)
    per = checks.choice("per", per, ("tile", "component"))
    jit = None if jit is None else checks.flag("jit", jit)
    if function is None:
        return functools.partial(rule, memory=memory, per=per, jit=jit)
    if not callable(function):
        raise TypeError(
            f"rule takes a function of a block, not {function!r:.60}. Name any other argument, "
            "as in @rule(memory=1)."
        )
    return Rule(function, checks.name_of(function), memory, per, jit)


@rule(per="component", jit=None)
def palm(block: Block) -> Array:
    """The paper's update of a ``block``, which gives the iterates of ``accelerate=False``."""
    return block.prox(block.x - block.gamma * block.gradient(block.x), block.gamma)


def ipalm(alpha: float, beta: float) -> Rule:
    """Return inertial PALM, after Pock and Sabach (2016), with the step that ``step`` gives.

    In a factorization the step 1 / L minimizes f exactly in a component, from wherever it starts.
    So there only ``alpha - beta`` matters, and equal shares give the iterates of ``palm``.

    Parameters
    ----------
    alpha : float
        The share of the block's last move that is added to the point from which it steps.
    beta : float
        The share that is added to the point at which the gradient is taken.
    """
    alpha = checks.nonnegative("alpha", alpha)
    beta = checks.nonnegative("beta", beta)

    def inertial(block: Block) -> Array:
        move = (block.x - block.memory[0]) * min(block.visits, 1)
        block.memory[0] = block.x
        gradient = block.gradient(block.x + beta * move)
        return block.prox(block.x + alpha * move - block.gamma * gradient, block.gamma)

    inertial.__name__ = f"ipalm({alpha}, {beta})"
    return rule(memory=1, per="component", jit=None)(inertial)


def adam(rate: float = 0.05, beta1: float = 0.9, beta2: float = 0.999, eps: float = 1e-8) -> Rule:
    """Return Adam, after Kingma and Ba (2015), with a prox that takes each entry's own step.

    So it needs a regularizer on entries, and it ignores ``step``.

    Parameters
    ----------
    rate : float
        About the furthest that an entry moves in one update, in the units of x.
    beta1, beta2 : float
        How much the running means of the gradient, and of its square, keep at each visit.
    eps : float
        A number that is added to the root of the second, in the units of the gradient.
    """
    rate = checks.above("rate", rate)
    beta1 = checks.nonnegative("beta1", beta1)
    beta2 = checks.nonnegative("beta2", beta2)
    eps = checks.above("eps", eps)
    if max(beta1, beta2) >= 1:
        raise ValueError(f"beta1 and beta2 must be below 1, not {beta1} and {beta2}.")

    def adaptive(block: Block) -> Array:
        gradient = block.gradient(block.x)
        block.memory[0] = beta1 * block.memory[0] + (1 - beta1) * gradient
        block.memory[1] = beta2 * block.memory[1] + (1 - beta2) * gradient**2
        mean = block.memory[0] / (1 - beta1 ** (block.visits + 1))
        square = block.memory[1] / (1 - beta2 ** (block.visits + 1))
        gamma = rate / (np.sqrt(square) + eps)
        return block.prox(block.x - gamma * mean, gamma)

    adaptive.__name__ = f"adam({rate}, {beta1}, {beta2}, {eps})"
    return rule(memory=2, per="component", jit=None)(adaptive)
