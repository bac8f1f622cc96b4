"""What every loss offers: three methods to its users, and the rest to the library."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy.typing import ArrayLike

from sapalm_lib.utils import checks, jit, parallel
from sapalm_lib.utils.arrays import Array

# The rows of the table in which a loss works: two inputs, then what it is asked for.
# Pickles of users' losses hold these numbers and the arguments of Loop, so they must not change.
PREDICTION, OBSERVED, VALUE, SLOPE, CURVATURE = range(5)
VALUES, DERIVATIVES, DECODED = range(3)  # the last goes into the row VALUE

_SIGNATURE = types.void(
    types.float64[:, ::1], types.int64, types.int64, types.float64[::1], types.int64
)

# loop(table, start, stop, parameters, task)
Loop = Callable[[Array, int, int, Array, int], None]
Pair = tuple[float, float]  # a slope and a curvature


@jit.formula
def undecoded(u: float, *parameters: float) -> float:
    """For a prediction that stands for itself."""
    return u


class Loss:
    """The misfit between a prediction u, which is any real number, and an observed value a."""

    # value(u, a), derivatives(u, a) and decode(u), each followed by the parameters. The
    # derivatives are the slope and a curvature. If there is a Lipschitz bound, the parabola
    # of that curvature lies above the loss. If not, it is a guess, and steps are checked.
    _formulas: tuple[jit.Function, jit.Function, jit.Function]
    domain = "finite numbers"
    width = 1  # predictions for each cell
    is_residual = False  # whether it depends on u - a alone, so that u stands for itself

    def value(self, prediction: ArrayLike, observed: ArrayLike) -> Array:
        """Return the loss of each ``prediction`` of an ``observed`` value. They broadcast."""
        values = self.evaluate(VALUES, prediction, self._checked(observed))[VALUE]
        return np.asarray(values.sum(axis=-1) if self.width > 1 else values)

    def gradient(self, prediction: ArrayLike, observed: ArrayLike) -> Array:
        """Return the derivative of the loss in each ``prediction`` of an ``observed`` value."""
        return np.asarray(self.evaluate(DERIVATIVES, prediction, self._checked(observed))[SLOPE])

    def decode(self, prediction: ArrayLike) -> Array:
        """Return the value that each ``prediction`` stands for, such as a label or a mean count."""
        return np.asarray(self.evaluate(DECODED, prediction, 0.0)[VALUE])

    @property
    def lipschitz(self) -> float:
        """A bound on the second derivative, or inf."""
        return 1.0

    @property
    def parameters(self) -> Array:
        """The numbers that its formulas take."""
        return np.array(dataclasses.astuple(self), np.float64)  # type: ignore[call-overload]

    @property
    def description(self) -> dict[str, Any]:
        """Its name and arguments, as a file holds them."""
        given = dataclasses.asdict(self)  # type: ignore[call-overload]
        arguments = {name: np.array(value, float).tolist() for name, value in given.items()}
        return {"name": type(self).__name__, **arguments}

    @property
    def _loop(self) -> Loop:
        return _cached_loop(*self._formulas, len(self.parameters), jit.cached)

    def address(self) -> int:
        """Where its compiled Loop starts, for a kernel to call."""
        return jit.address(self._loop, _SIGNATURE)

    def outside(self, observed: Array) -> Array | None:
        """Which of these finite values the loss refuses. None if it takes all."""
        return None

    def encode(self, observed: Array) -> Array:
        """Values from the domain as the formulas take them; in a last axis if there are several."""
        return observed

    def verify(self, observed: Array) -> None:
        """Refuse formulas that disagree on these cells. The library's own need no such check."""

    def _checked(self, observed: ArrayLike) -> Array:
        values = checks.finite_array("observed", observed)
        outside = self.outside(values)
        if outside is not None and outside.any():
            raise ValueError(f"{self} takes {self.domain}, not {values[outside][0]}.")
        return self.encode(values)

    def evaluate(self, task: int, prediction: ArrayLike, encoded: ArrayLike) -> Array:
        """The table, after this task."""
        u = checks.finite_array("prediction", prediction)
        table = np.empty((5, *np.broadcast_shapes(u.shape, np.shape(encoded))))
        table[PREDICTION] = u
        table[OBSERVED] = encoded
        self._loop(table.reshape(5, -1), 0, table[0].size, self.parameters, task)
        return table

    def evaluate_vectors(self, task: int, u: Array, encoded: Array, threads: int) -> Array:
        """The same for two vectors, which are not checked."""
        table = np.empty((5, len(u)))
        table[PREDICTION] = u
        table[OBSERVED] = encoded

        def job(start: int, stop: int) -> None:
            self._loop(table, start, stop, self.parameters, task)

        parallel.over_ranges(job, len(u), len(u) // threads + 1, threads)
        return table

    def best_constant(self, encoded: Array, weights: Array, added_to: Array | float = 0.0) -> float:
        """The one prediction that suits these values best. A loss that never turns is cut off."""
        from scipy.optimize import brentq

        def slope(u: float) -> float:
            slopes = self.evaluate(DERIVATIVES, u + added_to, encoded)[SLOPE]
            return float(np.vdot(slopes.ravel(), weights))

        first = slope(0.0)
        near = 0.0
        far = -math.copysign(1.0, first)
        while first and abs(far) < 1e100:
            ratio = slope(far) / first
            if not math.isfinite(ratio):
                break
            if ratio <= 0:
                return float(brentq(slope, near, far, xtol=1e-300, rtol=1e-9, disp=False))
            if ratio < 1e-3 and not slope(2 * far) / first <= 0:
                return far
            near, far = far, 2 * far
        return near


def compile_loop(
    value: jit.Function,
    derivatives: jit.Function,
    decode: jit.Function,
    count: int,
    compiler: jit.Function,
) -> Loop:
    """One loop over three scalar formulas with count parameters."""

    def loop(table: Array, start: int, stop: int, parameters: Array, task: int) -> None:
        p = to_fixed_tuple(parameters, count)
        u = table[PREDICTION, start:stop]
        a = table[OBSERVED, start:stop]
        out = table[VALUE, start:stop]
        if task == DERIVATIVES:
            slopes = table[SLOPE, start:stop]
            curvatures = table[CURVATURE, start:stop]
            for i in range(len(u)):
                slopes[i], curvatures[i] = derivatives(u[i], a[i], *p)
        elif task == VALUES:
            for i in range(len(u)):
                out[i] = value(u[i], a[i], *p)
        else:
            for i in range(len(u)):
                out[i] = decode(u[i], *p)

    loop.__qualname__ = f"loop_{value.__name__}_{count}"
    compiled: Loop = compiler(loop)
    return compiled


_cached_loop = functools.cache(compile_loop)
