"""The paper's problem (1), from the user's own functions."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numpy.typing import ArrayLike

from sapalm_lib import prox
from sapalm_lib.kernels.general import algorithm1 as composite
from sapalm_lib.kernels.scheduling.state import MEASURE, PLAIN, SIZE, Blocks
from sapalm_lib.problems.base import Fault, Kernel, Problem
from sapalm_lib.prox.base import ENTRY, Regularizer
from sapalm_lib.steps import Rule
from sapalm_lib.utils import checks, jit, parallel
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.hashes import digest

Function = Callable[..., Any]

_MOST_CHECKED = 200  # blocks that check_gradient looks at


class Composite(Problem):
    """Minimize f(x) + sum_j r_j(x_j), for a flat vector x cut into consecutive blocks.

    The functions may be plain or decorated with ``numba.njit``. They are compiled here,
    and tried once on every block at x0 with bounds checks. They must not write to x or
    data, and x may change under them while other workers write.

    Parameters
    ----------
    x0 : vector
        The default start.
    block_sizes : sequence of int
        They add up to the length of x0.
    value : function (x, data) -> float
    gradient : function (j, x, data, out)
        Writes the gradient of f in block j into ``out``.
    block_lipschitz : number, vector or function (j, x, data) -> float
        L_j, the Lipschitz constant of that gradient in block j.
    lipschitz : float, optional
        L, the constant of the full gradient. Only steps that allow for delay need it.
    regs : regularizer, or a sequence with one or None for each block, optional
        One that couples entries acts on each block as a vector.
    data : tuple of arrays and numbers
    stochastic_gradient : function (j, x, data, batch, rng, out), optional
        For ``noise.Minibatch``: an unbiased estimate of the gradient from ``batch`` samples,
        drawn with the worker's NumPy Generator ``rng``.
    """

    _work_is_known = False  # a user's function may take any time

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
        self._x0 = np.array(checks.finite_array("x0", x0), np.float64)
        self._offsets = _offsets(block_sizes, self._x0)
        self._m = len(self._offsets) - 1
        self._known_lipschitz = None if lipschitz is None else checks.above("lipschitz", lipschitz)
        self._regs = _regularizers(regs, self._m)
        self._data = data
        self._work = float(self._m * (1 + _entries(data)) + len(self._x0))
        self._can_sample = stochastic_gradient is not None
        self._functions = {"value": value, "gradient": gradient}
        if stochastic_gradient is not None:
            self._functions["stochastic_gradient"] = stochastic_gradient
        self._constants = np.zeros(self._m)
        if callable(block_lipschitz):
            self._functions["block_lipschitz"] = block_lipschitz
        else:
            given = checks.finite_array("block_lipschitz", block_lipschitz)
            shape = given.shape and (self._m,)
            self._constants[:] = checks.finite_array("block_lipschitz", given, shape)
        self._compile(checked=True)
        self._try_functions()
        self._compile(checked=False)

    @property
    def data(self) -> Any:
        """What the functions receive as ``data``."""
        return self._data

    def objective(self, x: ArrayLike) -> float:
        """f(x) plus the penalties; ``inf`` if x breaks a constraint."""
        return self._objective(self._checked("x", x), 1)

    def stationarity(self, x: ArrayLike) -> float:
        """The length of a proximal gradient step from x, relative to the length of x.

        Both weigh block j by L_j, which frees the measure of the scales of f and x.
        """
        return self._stationarity(self._checked("x", x), Rule(), 1)

    def check_gradient(self, x: ArrayLike | None = None, *, tol: float = 1e-5) -> float:
        """Compare ``gradient`` with central differences of ``value``, in up to 200 blocks.

        Returns the largest relative error, or raises ValueError if that is above tol. The
        default point is near x0 but off it, since many wrong gradients are right at zero.
        """
        rng, tol = np.random.default_rng(0), checks.above("tol", tol)
        value, gradient = self._compiled["value"], self._compiled["gradient"]
        if x is None:
            x = self._project(self._x0)
            x += 0.1 * rng.random(len(x)) * np.where(x, x, abs(x).max() or 1)
        point = self._checked("x", x)
        errors = {}
        for j in np.unique(np.linspace(0, self._m - 1, _MOST_CHECKED).round().astype(np.int64)):
            block, direction = slice(*self._offsets[j : j + 2]), np.zeros_like(point)
            g = np.full_like(point[block], np.nan)
            gradient(j, point, self._data, g)
            direction[block] = rng.standard_normal(len(g))
            direction *= (abs(point[block]).max() or 1) / np.linalg.norm(direction)
            errors[int(j)] = _slope_error(
                lambda x: value(x, self._data), point, direction, float(g @ direction[block])
            )
        worst = max(errors, key=errors.__getitem__)
        if errors[worst] > tol:
            raise ValueError(
                f"gradient disagrees with finite differences of value in block {worst}: the "
                f"relative error is {errors[worst]:.1e}. Correct one of the two functions."
            )
        return errors[worst]

    def __repr__(self) -> str:
        return f"Composite({len(self._x0)} variables in {self._m} blocks)"

    def _summary(self) -> dict[str, Any]:
        regs = [str(reg) for reg in dict.fromkeys(self._regs) if not reg._is_zero()]
        return {
            "variables": len(self._x0),
            "blocks": self._m,
            "value": self._functions["value"].__name__,
            "regs": ", ".join(regs[:5] + ["..."] * (len(regs) > 5)) or None,
        }

    def _identity(self) -> dict[str, Any]:
        regs = np.frombuffer("\n".join(reg._description for reg in self._regs).encode(), np.uint8)
        return {
            "blocks": digest(self._offsets),
            "data": digest(self._data),
            "regs": digest(regs),
        }

    def __getstate__(self) -> dict[str, Any]:
        """Addresses mean nothing in another process."""
        return {k: v for k, v in vars(self).items() if k not in ("_model", "_compiled")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._compile(checked=False)

    def _compile(self, checked: bool) -> None:
        j, x, data = types.int64, types.float64[::1], numba.typeof(self._data)
        rng = numba.typeof(jit.SOME_GENERATOR)
        signatures = {
            "value": types.float64(x, data),
            "gradient": types.void(j, x, data, x),
            "stochastic_gradient": types.void(j, x, data, j, rng, x),
            "block_lipschitz": types.float64(j, x, data),
        }
        self._compiled, addresses = {}, dict.fromkeys(signatures, 0)
        for name, function in self._functions.items():
            signature = signatures[name]
            self._compiled[name] = jit.compile_user(function, name, signature, checked)
            addresses[name] = jit.address(self._compiled[name], signature)
        known = {reg: (reg._addresses(), reg._table(1)[0]) for reg in set(self._regs)}
        parameters = np.zeros((self._m, max(len(p) for _, p in known.values())))
        for row, reg in zip(parameters, self._regs, strict=True):
            row[: len(known[reg][1])] = known[reg][1]
        regs = np.array([known[reg][0] for reg in self._regs], np.int64)
        self._model = composite.Model(
            self._offsets, **addresses, constants=self._constants, regs=regs, parameters=parameters
        )

    def _try_functions(self) -> None:
        start = self._project(self._x0)
        x = start.copy()
        try:
            with parallel.serial_blas():
                if not math.isfinite(self._objective(x, 1)):
                    raise Fault("the objective is not finite")
                # The floor matters only where the solution is zero.
                self._scale = 1e-3 * math.sqrt(self._survey(x, Rule(), 1)[SIZE].sum())
                if self._can_sample:
                    self._survey(x, Rule(batch=2.0), 1)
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

    def _is_regularized(self) -> bool:
        return not all(reg._is_zero() for reg in set(self._regs))

    def _checked(self, name: str, x: Any) -> Array:
        return np.array(checks.finite_array(name, x, self._x0.shape), np.float64)

    def _project(self, x: Array) -> Array:
        x = x.copy()
        kinds = {reg: index for index, reg in enumerate(set(self._regs))}
        owner = np.repeat([kinds[reg] for reg in self._regs], np.diff(self._offsets))
        for reg, index in kinds.items():
            if reg._scope == ENTRY:
                x[owner == index] = reg._project(x[owner == index])
        self._repair(x)
        return x

    @functools.cached_property
    def _coupled_blocks(self) -> list[int]:
        return [j for j, reg in enumerate(self._regs) if reg._scope != ENTRY]

    def _repair(self, x: Array) -> None:
        for j in self._coupled_blocks:
            block = x[self._offsets[j] : self._offsets[j + 1]]
            block[:] = self._regs[j]._project(block)

    def _start(self, init: Any, rng: np.random.Generator, accelerate: bool, threads: int) -> Array:
        if isinstance(init, str):
            raise ValueError(f"init={init!r} is for factorizations. Pass a vector or a result.")
        x = self._project(
            self._x0 if init is None else self._checked("init", getattr(init, "x", init))
        )
        if not math.isfinite(self._objective(x, threads)):
            raise ValueError("The objective is not finite at init. Start somewhere else.")
        return x

    def _blocks(self, threads: int, barrier: bool, pace: int = PLAIN) -> Blocks:
        return Blocks(np.append(np.arange(0, self._m, threads if barrier else self._m), self._m), 1)

    def _kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        shared = self._model, self._data, np.empty_like(x)
        # The spare entries keep two workers' rooms off one cache line.
        rooms = [np.empty((2, np.diff(self._offsets).max() + 16)) for _ in range(count)]
        return [functools.partial(composite.work, *shared, room, pace != MEASURE) for room in rooms]

    def _objective(self, x: Array, threads: int) -> float:
        return composite.objective(self._model, self._data, x)

    def _lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        if self._known_lipschitz is not None:
            return self._known_lipschitz
        warnings.warn(
            "The problem has no lipschitz, so the sum of the L_j stands in for L. That is safe "
            "only for a convex loss, and often far too large. Pass lipschitz to Composite.",
            stacklevel=5,
        )
        if function := self._compiled.get("block_lipschitz"):
            return float(sum(function(j, x, self._data) for j in range(self._m)))
        return float(self._constants.sum())

    def _variables(self, x: Array) -> dict[str, Array]:
        return {"x": x}


def _slope_error(f: Callable[[Array], float], x: Array, direction: Array, slope: float) -> float:
    """The relative error of slope, beyond what central differences can resolve."""
    estimates = []
    for h in 1e-2, 1e-4, 1e-6:  # no one spacing suits every function
        up, down, far_up, far_down = (f(x + s * direction) for s in (h, -h, 2 * h, -2 * h))
        measured = (up - down) / (2 * h)
        doubt = abs((far_up - far_down) / (4 * h) - measured) + 1e-14 * abs(up) / h
        if math.isfinite(doubt + slope):
            estimates.append((doubt, measured))
    if not estimates:
        return math.inf
    doubt, measured = min(estimates)
    return float(max(abs(measured - slope) - doubt, 0) / (max(abs(measured), abs(slope)) or 1))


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


def _regularizers(regs: Any, m: int) -> list[Regularizer]:
    if not isinstance(regs, list | tuple | np.ndarray):
        return [prox._checked("regs", regs)] * m
    if len(regs) != m:
        raise ValueError(
            f"regs must be one regularizer, or {m}: one for each block, not {len(regs)}."
        )
    return [prox._checked(f"regs[{j}]", reg) for j, reg in enumerate(regs)]


def _entries(data: Any, name: str = "data") -> int:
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
