"""The paper's problem (1), from the user's own functions."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sapalm_lib.noise import VarianceReduced
from sapalm_lib.problems.gradient_check import gradient_errors
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.prox.on_entries import checked_regularizer
from sapalm_lib.solver import oracle
from sapalm_lib.solver.adapters import adapted, signatures
from sapalm_lib.solver.blocks import BlockRegularizers, numbered
from sapalm_lib.solver.faults import Fault
from sapalm_lib.solver.general import GeneralProblem
from sapalm_lib.solver.oracle import Anchor, Functions
from sapalm_lib.solver.problem import Sizes, stationarity
from sapalm_lib.solver.state import SIZE
from sapalm_lib.steps import Noise, StepRule
from sapalm_lib.utils import checks, jit, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.hashes import digest
from sapalm_lib.utils.jit import Function


class Composite(GeneralProblem):
    """The paper's general problem, stated through functions of your own.

    It minimizes f(x) + sum_j r_j(x_j), where the flat vector x is cut into consecutive blocks x_j,
    f is smooth, and each r_j is a regularizer.

    The functions may be plain or decorated with ``numba.njit``. They are compiled when the problem
    is made, and tried once on every block at ``x0`` with bounds checks. They must not write to x or
    data, and x may change under them while other workers write.

    Parameters
    ----------
    x0 : vector
        The point at which a fit starts, unless it is given another.
    block_sizes : sequence of int
        The number of entries in each block. They must add up to the length of ``x0``.
    value : function (x, data) -> float
        It returns f(x), without the regularizers.
    gradient : function (j, x, data, out)
        It writes the gradient of f in block j into ``out``, which has the size of that block.
    block_lipschitz : number, vector or function (j, x, data) -> float
        L_j, the Lipschitz constant of that gradient in block j. Give one number for all the blocks,
        one for each, or a function if it depends on x.
    lipschitz : float, optional
        L, the Lipschitz constant of the full gradient. It is needed only by a ``PaperStep`` that
        allows for delay, and by the Lyapunov function of ``simulate``. Without it they use the sum
        of the L_j.
    regs : regularizer, or a sequence with one or None for each block, optional
        The regularizers r_j, from ``prox``. One that couples entries acts on each block as a
        vector. By default there is no penalty.
    data : tuple of arrays and numbers
        Whatever else the functions need. They receive it as it is, without a copy.
    stochastic_gradient : function (j, x, data, batch, rng, out), optional
        It writes an unbiased estimate of block j's gradient into ``out``, from ``batch`` samples
        that it draws with the worker's NumPy Generator ``rng``. Only ``noise.Minibatch`` and
        ``noise.VarianceReduced`` need it.
    """

    def __init__(
        self,
        x0: ArrayLike,
        block_sizes: ArrayLike,
        *,
        value: Function,
        gradient: Function,
        block_lipschitz: ArrayLike | Function,
        lipschitz: float | None = None,
        regs: Regularizer | Sequence[Regularizer | None] | None = None,
        data: Any = (),
        stochastic_gradient: Function | None = None,
    ) -> None:
        # Pickles hold these names.
        self._x0 = np.array(checks.finite_array("x0", x0), np.float64)
        self._offsets = _offsets(block_sizes, self._x0)
        m = len(self._offsets) - 1
        self._known_lipschitz = None if lipschitz is None else checks.above("lipschitz", lipschitz)
        self._regs = _regularizers(regs, m)
        self._functions = {"value": value, "gradient": gradient}
        if stochastic_gradient is not None:
            self._functions["stochastic_gradient"] = stochastic_gradient
        self._constants = np.zeros(m)
        if callable(block_lipschitz):
            self._functions["block_lipschitz"] = block_lipschitz
        else:
            given = checks.finite_array("block_lipschitz", block_lipschitz)
            shape = (m,) if given.ndim else ()
            self._constants[:] = checks.finite_array("block_lipschitz", given, shape)
        self._functions = {name: jit.frozen(f, name) for name, f in self._functions.items()}
        self._scale = 0.0

        _entries(data)
        self._data = _copied(data)  # in case a function writes to it
        self._prepare(bounds_checks=True)
        self._try_functions()
        if digest(self._data) != digest(data):
            raise ValueError("One of the functions writes to data. Make it work on a copy.")
        self._data = data
        self._prepare(bounds_checks=False)

    @property
    def data(self) -> Any:
        """The tuple that the functions receive as ``data``."""
        return self._data

    def objective(self, x: ArrayLike) -> float:
        """Return f plus the penalties at ``x``, which is a vector or a result.

        It is ``inf`` if x breaks a constraint.
        """
        return self.value(self._checked("x", x), 1)

    def stationarity(self, x: ArrayLike) -> float:
        """Return how far ``x``, which is a vector or a result, is from a stationary point.

        That is the length of a proximal gradient step from x, relative to the length of x. Both
        weigh block j by L_j, which frees the measure of the scales of f and x.
        """
        return stationarity(self, self._checked("x", x), StepRule(), 1)

    def check_gradient(self, x: ArrayLike | None = None, *, tol: float = 1e-5) -> float:
        """Compare the gradient with central differences of the value, in up to 200 blocks.

        Parameters
        ----------
        x : vector, optional
            The point at which they are compared. The default is near the start but off it, since
            many wrong gradients are right at zero.
        tol : float
            The largest relative error to accept. A larger one raises ValueError.

        Returns
        -------
        float
            The largest relative error of any block that was tried.
        """
        tol = checks.above("tol", tol)
        rng = np.random.default_rng(0)
        if x is None:
            point = self._projected(self._x0)
            point += 0.1 * rng.random(len(point)) * np.where(point, point, abs(point).max() or 1)
        else:
            point = self._checked("x", x)
        gradient = functools.partial(self._block_gradient, x=point)
        errors = gradient_errors(self._smooth_value, gradient, self.regs.offsets, point, rng)
        worst = max(errors, key=errors.__getitem__)
        if errors[worst] > tol:
            name, _ = self.describe(worst, ())
            raise ValueError(
                f"gradient disagrees with finite differences of value in block {name}: the "
                f"relative error is {errors[worst]:.1e}. Correct one of the two functions."
            )
        return errors[worst]

    def __repr__(self) -> str:
        return f"Composite({len(self._x0)} variables in {self.m} blocks)"

    def __getstate__(self) -> dict[str, Any]:
        """Addresses mean nothing in another process."""
        derived = "_compiled", "regs"
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare(bounds_checks=False)

    # What the solver needs.

    def start(
        self, init: object, rng: np.random.Generator, accelerate: bool, threads: int
    ) -> Array:
        if isinstance(init, str):
            raise ValueError(f"init={init!r} is for factorizations. Pass a vector or a result.")
        given = self._x0 if init is None else self._checked("init", init)
        x = self._projected(given)
        if not math.isfinite(self.value(x, threads)):
            raise ValueError("The objective is not finite at init. Start somewhere else.")
        return x

    def new_functions(self, noise: Noise) -> Functions:
        kernels = adapted(self._compiled, self._data)
        return oracle.bound(self.regs.penalties, self._constants, kernels)

    def new_anchor(self, x: Array, noise: Noise) -> Anchor:
        if isinstance(noise, VarianceReduced):
            self._prepare_anchors(x)
        return super().new_anchor(x, noise)

    def value(self, x: Array, threads: int) -> float:
        return self._smooth_value(x) + self.regs.value(x)

    def linearize(self, x: Array, threads: int) -> tuple[Array, Array]:
        gradient = np.empty_like(x)
        constants = np.empty(self.m)
        functions = self.new_functions(None)

        def job(start: int, stop: int) -> None:
            oracle.linearize(functions, x, start, stop, gradient, constants)

        parallel.over_ranges(job, self.m, self.m // (16 * threads) + 1, threads)
        return gradient, constants

    def lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        if self._known_lipschitz is not None:
            return self._known_lipschitz
        warnings.warn(
            "The problem has no lipschitz, so the sum of the L_j stands in for L. That is safe "
            "only for a convex loss, and often far too large. Pass lipschitz to Composite.",
            stacklevel=6,
        )
        return float(self._block_constants(x, threads).sum())

    def sizes(self, x: Array, threads: int) -> Sizes:
        squares = self._block_constants(x, threads).repeat(self.regs.sizes) * x**2
        unit = max(math.sqrt(squares.sum()), self.scale)
        parts = squares[squares > 0]
        if not len(parts):
            return Sizes(unit, 1e-13 * unit)
        median = np.quantile(parts, 0.5, method="lower")
        return Sizes(unit, 1e-13 * unit, unit * math.sqrt(median / parts.mean()))

    def variables(self, x: Array) -> dict[str, Array]:
        return {"x": x}

    def summary(self) -> dict[str, object]:
        return {
            "variables": len(self._x0),
            "blocks": self.m,
            "value": self._functions["value"].__name__,
            "regs": self.regs.summary(),
        }

    def identity(self) -> dict[str, object]:
        return self.regs.identity() | {"data": digest(self.data)}

    def _smooth_value(self, x: Array) -> float:
        return float(self._compiled["value"](x, self._data))

    def _block_gradient(self, j: int, x: Array) -> Array:
        gradient = np.full(self.regs.sizes[j], np.nan)
        self._compiled["gradient"](j, x, self._data, gradient)
        return gradient

    def _block_constants(self, x: Array, threads: int) -> Array:
        if "block_lipschitz" in self._functions:
            return self.linearize(x, threads)[1]
        return self._constants

    def _prepare_anchors(self, x: Array) -> None:
        """Compile off the clock, and see that equal generators give equal estimates."""
        oracle.linearize(self.new_functions(None), x, 0, 0, x, x)
        estimates = np.array([self._first_estimate(x, np.random.default_rng(0)) for _ in range(4)])
        if np.isfinite(estimates).all() and np.ptp(estimates, axis=0).any():
            raise ValueError(
                "VarianceReduced takes the same samples at two points, but stochastic_gradient "
                "draws others from an equal rng. Draw them from rng, not from np.random."
            )

    def _first_estimate(self, x: Array, rng: np.random.Generator) -> Array:
        """Of the first block's gradient, from two samples."""
        estimate = np.zeros(self.regs.sizes[0])
        self._compiled["stochastic_gradient"](0, x, self._data, 2, rng, estimate)
        return estimate

    def _prepare(self, bounds_checks: bool) -> None:
        """Compile the functions, and derive all else that a pickle need not hold."""
        self.regs = BlockRegularizers(self._offsets, *numbered(self._regs))
        self.m = len(self._regs)
        self.work = float(self.m * (1 + _entries(self._data)) + len(self._x0))
        self.scale = self._scale
        self.can_sample = "stochastic_gradient" in self._functions
        self.is_regularized = not self.regs.is_zero()

        of_each = signatures(self._data)
        self._compiled = {
            name: jit.compile_user(function, name, of_each[name], bounds_checks)
            for name, function in self._functions.items()
        }

    def _try_functions(self) -> None:
        start = self._projected(self._x0)
        x = start.copy()
        try:
            with parallel.serial_blas():
                if not math.isfinite(self.value(x, 1)):
                    raise Fault("the objective is not finite")
                # The floor matters only where the solution is zero.
                self._scale = 1e-3 * math.sqrt(self.measure(x, StepRule(), 1)[SIZE].sum())
                if self.can_sample:
                    self.measure(x, StepRule(batch=2.0), 1)
        except Fault as fault:
            raise ValueError(
                f"At x0, {fault}. Check x0, data and the functions; a gradient must fill all "
                "of out in place, as with out[:] = ..."
            ) from None
        except IndexError:
            raise IndexError(
                "At x0, one of the functions indexes past the end of an array. x is the whole "
                "vector, and out holds block j alone."
            ) from None
        except Exception as error:
            error.add_note("Raised at x0, by one of the functions given to Composite.")
            raise
        if not np.array_equal(x, start):
            raise ValueError("One of the functions writes to x. Make it work on a copy.")

    def _checked(self, name: str, x: object) -> Array:
        """The flat vector of a point that the user gives, or of a result."""
        given = getattr(x, "x", x)
        return np.array(checks.finite_array(name, given, self._x0.shape), np.float64)

    def _projected(self, x: Array) -> Array:
        x = x.copy()
        self.repair(x)
        return x


def _offsets(block_sizes: ArrayLike, x0: Array) -> Array:
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a flat vector that is not empty, not of shape {x0.shape}.")
    sizes = np.asarray(block_sizes)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise ValueError("block_sizes must be a sequence of positive integers, one for each block.")
    if sum(sizes.tolist()) != len(x0):
        raise ValueError(
            f"block_sizes must add up to {len(x0)}, the length of x0, not {sizes.sum()}."
        )
    return np.append(0, np.cumsum(sizes, dtype=np.int64))


def _regularizers(regs: object, m: int) -> list[Regularizer]:
    if not isinstance(regs, list | tuple | np.ndarray):
        return [checked_regularizer("regs", regs)] * m
    if len(regs) != m:
        raise ValueError(
            f"regs must be one regularizer, or {m}: one for each block, not {len(regs)}."
        )
    return [checked_regularizer(f"regs[{j}]", reg) for j, reg in enumerate(regs)]


def _copied(data: Any) -> Any:
    if isinstance(data, tuple):
        return getattr(data, "_make", tuple)(map(_copied, data))
    return data.copy(order="K") if isinstance(data, np.ndarray) and data.flags.writeable else data


def _entries(data: object, name: str = "data") -> int:
    """How many numbers data holds. Refuses what compiled code cannot take."""
    if data is None:
        return 0
    if isinstance(data, tuple):
        return sum(_entries(item, f"{name}[{i}]") for i, item in enumerate(data))
    if isinstance(data, int | float | complex | np.generic | np.ndarray):
        array = np.asarray(data)
        usable = array.dtype.kind in "biufc" and array.dtype.isnative and array.dtype != np.float16
        if usable and not np.ma.isMaskedArray(data):
            return array.size
    raise TypeError(
        f"{name} is a {type(data).__name__}, which compiled code cannot take. data must be a "
        "tuple of numbers and plain numeric NumPy arrays; convert with np.asarray(..., float)."
    )
