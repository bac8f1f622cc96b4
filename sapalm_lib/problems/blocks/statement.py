"""``BlockProblem``: its arguments, and what the solver needs of it."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sapalm_lib.problems.blocks.evaluations import Evaluations
from sapalm_lib.problems.blocks.regularizers import for_block
from sapalm_lib.problems.blocks.smooth import Point, Smooth
from sapalm_lib.problems.composite import Composite
from sapalm_lib.results.file_format import BLOCK
from sapalm_lib.solver import oracle
from sapalm_lib.solver.blocks import BlockRegularizers, numbered
from sapalm_lib.solver.custom.updates import Shape
from sapalm_lib.solver.faults import Fault
from sapalm_lib.solver.state import SIZE
from sapalm_lib.steps import Noise, StepRule
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array

Blocks = Mapping[str, Array]


class BlockProblem(Composite):
    """The paper's general problem, stated in named arrays and plain Python functions.

    It minimizes f(x) + sum_j r_j(x_j), where each block x_j is one of the arrays. Nothing is
    compiled, so the functions may call SciPy, an FFT or JAX. They get x as a dict of read-only
    arrays in float64, which are a private copy. Each is tried when the problem is made.

    The result of a fit has ``blocks``. The methods ``objective``, ``stationarity`` and
    ``check_gradient`` are those of a ``Composite``, and take a dict of blocks or a result.

    Parameters
    ----------
    blocks : dict from names to arrays
        The point at which a fit starts, unless it is given another. The arrays may have any shape.
    value : function (x) -> float
        It returns f(x), without the regularizers.
    gradient : function (name, x) -> array
        It returns the gradient of f in the block of that name, in the block's shape.
    regs : dict from names to regularizers, optional
        The blocks that it leaves out have no penalty. One from ``prox`` that couples entries takes
        a matrix as it takes a factor. An operator of pyproximal serves too, and so does any object
        with ``prox(v, gamma)`` and a call that gives its value. Those get the block flattened.
    lipschitz : function (name, x) -> float, optional
        It returns L_j, the Lipschitz constant of that gradient. Without it, each update finds one
        by backtracking, which takes the exact gradient and a value or two.
    stochastic_gradient : function (name, x, batch, rng) -> array, optional
        It returns an unbiased estimate of the gradient, from ``batch`` samples that it draws with
        the NumPy Generator ``rng``. Only ``noise.Minibatch`` and ``noise.VarianceReduced`` need it.
    """

    is_in_python = True
    work = 1.0  # so that one thread is the default

    def __init__(
        self,
        blocks: Mapping[str, ArrayLike],
        *,
        value: Callable[[Blocks], float],
        gradient: Callable[[str, Blocks], ArrayLike],
        regs: Mapping[str, object] | None = None,
        lipschitz: Callable[[str, Blocks], float] | None = None,
        stochastic_gradient: Callable[[str, Blocks, int, np.random.Generator], Any] | None = None,
    ) -> None:
        # Pickles hold these names.
        self._blocks = _checked_blocks(blocks)
        self._stated_regs = _checked_regs(regs, self._blocks)
        self._functions = {"value": value, "gradient": gradient}
        if lipschitz is not None:
            self._functions["lipschitz"] = lipschitz
        if stochastic_gradient is not None:
            self._functions["stochastic_gradient"] = stochastic_gradient
        for role, function in self._functions.items():
            if not callable(function):
                raise TypeError(f"{role} must be a function, not {function!r:.60}.")
        self._derive()

    def __repr__(self) -> str:
        return f"BlockProblem({self.summary()['blocks']})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_blocks", "_stated_regs", "_functions")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._derive()

    # What the solver needs.

    def new_functions(self, noise: Noise) -> oracle.Functions:
        own = Evaluations(self._smooth, self._regs, self._first_value)
        names = "value", "gradient", "stochastic_gradient", "block_lipschitz"
        functions = {name: getattr(own, name) for name in names}
        return oracle.in_python(self.regs.penalties, own.constants, functions)

    def describe(self, j: int, shape: Shape) -> tuple[str, Shape]:
        return repr(self._smooth.names[j]), self._smooth.shapes[j]

    def repaired_value(self, x: Array, threads: int) -> float:
        """It is for trials, which may lie beyond f's domain."""
        if not np.isfinite(x).all():
            return math.inf
        self.repair(x)
        with np.errstate(all="ignore"):
            return self._smooth_value(x) + self.regs.value(x)

    def value(self, x: Array, threads: int) -> float:
        point = Point(self._smooth, x.copy())
        if math.isnan(point.value()):
            error = point.not_finite("value", None)
            if not isinstance(error, Fault):
                raise error
        return point.value() + self.regs.value(x)

    def lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        return float(self._block_constants(x, threads).sum())

    def variables(self, x: Array) -> dict[str, Array]:
        return {BLOCK + name: block for name, block in self._smooth.blocks(x).items()}

    def summary(self) -> dict[str, object]:
        shapes = [f"{name} {block.shape}" for name, block in self._blocks.items()]
        return {
            "variables": len(self._x0),
            "blocks": ", ".join(shapes if len(shapes) <= 8 else [*shapes[:8], "..."]),
            "value": checks.name_of(self._functions["value"]),
            "regs": self.regs.summary(),
        }

    def identity(self) -> dict[str, object]:
        shapes = [[name, *block.shape] for name, block in self._blocks.items()]
        return self.regs.identity() | {"shapes": shapes}

    def _derive(self) -> None:
        """All that a pickle need not hold. It tries each function on the way."""
        names, arrays = list(self._blocks), list(self._blocks.values())
        self._data = ()
        self._x0 = np.concatenate([array.reshape(-1) for array in arrays])
        offsets = np.cumsum([0, *(array.size for array in arrays)])
        places = [slice(*ends) for ends in itertools.pairwise(offsets.tolist())]
        shapes = [array.shape for array in arrays]
        start = float(abs(self._x0).max())
        self._smooth = Smooth(names, places, shapes, self._functions, start)
        self._regs = [for_block(n, self._stated_regs.get(n), self._blocks[n]) for n in names]
        self.regs = BlockRegularizers(offsets, *numbered(self._regs))
        self.m = len(names)
        self.can_sample = "stochastic_gradient" in self._functions
        self.is_regularized = not self.regs.is_zero()

        x = self._projected(self._x0)
        self._first_value = self.value(x, 1)
        if not math.isfinite(self._first_value):
            raise ValueError("value or a regularizer is not finite at the start. Start elsewhere.")
        self.scale = 0.0
        # The floor matters only where the solution is zero.
        self.scale = 1e-3 * math.sqrt(self.measure(x, StepRule(), 1)[SIZE].sum())
        if self.can_sample:
            self.measure(x, StepRule(batch=2.0), 1)

    def _checked(self, name: str, x: object) -> Array:
        blocks = getattr(x, "blocks", x)
        if not isinstance(blocks, Mapping) or set(blocks) != set(self._blocks):
            raise ValueError(
                f"{name} must be a result, or a dict with exactly the blocks {list(self._blocks)}."
            )
        parts = [
            checks.finite_array(f"{name}[{key!r}]", blocks[key], start.shape).reshape(-1)
            for key, start in self._blocks.items()
        ]
        return np.concatenate(parts, dtype=np.float64)

    def _smooth_value(self, x: Array) -> float:
        return Point(self._smooth, x.copy()).value()

    def _block_gradient(self, j: int, x: Array) -> Array:
        return Point(self._smooth, x.copy()).gradient(j)

    def _block_constants(self, x: Array, threads: int) -> Array:
        own = Evaluations(self._smooth, self._regs, self._first_value)
        return np.array([own.block_lipschitz(j, x) for j in range(self.m)])

    def _first_estimate(self, x: Array, rng: np.random.Generator) -> Array:
        return Point(self._smooth, x.copy()).of_block("stochastic_gradient", 0, 2, rng)


def _checked_blocks(blocks: object) -> dict[str, Array]:
    if not isinstance(blocks, Mapping) or not blocks:
        raise TypeError("blocks must be a dict from names to arrays, such as {'U': U0, 'V': V0}.")
    checked = {}
    for name, block in blocks.items():
        if not isinstance(name, str):
            raise TypeError(f"The name of a block must be text, not {name!r}.")
        checked[name] = np.array(checks.finite_array(f"Block {name!r}", block), np.float64)
        if not checked[name].size:
            raise ValueError(f"Block {name!r} has no entries. Leave it out.")
    return checked


def _checked_regs(regs: object, blocks: Blocks) -> dict[str, object]:
    if not isinstance(regs, Mapping | None):
        raise TypeError(f"regs must be a dict from names to regularizers, not {regs!r:.60}.")
    for name in regs or ():
        if name not in blocks:
            raise ValueError(f"regs names {name!r}, but the blocks are {list(blocks)}.")
    return dict(regs or {})
