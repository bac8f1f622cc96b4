"""The smooth part f, through the addresses of its functions: a block's gradient and its L_j."""

from collections.abc import Mapping
from typing import NamedTuple

import numba
import numpy as np
from numba.core.types import Type

from sapalm_lib.solver.blocks import Penalties, block, is_finite
from sapalm_lib.solver.state import BAD_GRADIENT, BAD_LIPSCHITZ
from sapalm_lib.steps import StepRule
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call_bound, call_bound_for_number
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.python_calls import python_address
from sapalm_lib.utils.records import Record

# In place of a block, for ``follow``.
EVERY_BLOCK = -1
AFRESH = -2  # every block, and without the rounding errors of earlier calls


class Functions(Record):
    """A problem's blocks, and its functions' addresses, each bound to one worker's data."""

    penalties: Penalties
    constants: Array  # L_j, where there is no function for it
    value: int
    gradient: int
    stochastic_gradient: int = 0
    block_lipschitz: int = 0
    # Where the data hold something that depends on x, such as A @ x, this brings that up to date.
    follow: int = 0


_VECTOR = np.empty(0)
_CALLS: dict[str, tuple[Type, list[object]]] = {  # what each returns, and arguments like its own
    "value": (numba.float64, [_VECTOR]),
    "gradient": (numba.void, [0, _VECTOR, _VECTOR]),
    "stochastic_gradient": (numba.void, [0, _VECTOR, 0, jit.SOME_GENERATOR, _VECTOR]),
    "block_lipschitz": (numba.float64, [0, _VECTOR]),
    "follow": (numba.void, [0, _VECTOR]),
}


def bound(
    penalties: Penalties, constants: Array, kernels: Mapping[str, tuple[jit.Function, Record]]
) -> Functions:
    """From a kernel for each function that the problem has, and the data that it takes first."""
    addresses = {}
    for name, (function, data) in kernels.items():
        returns, example = _CALLS[name]
        addresses[name] = jit.bound(function, returns, data, *example)
    return Functions(penalties, constants, **addresses)


def in_python(
    penalties: Penalties, constants: Array, functions: Mapping[str, jit.Function]
) -> Functions:
    """The same from Python functions."""
    addresses = {
        name: python_address(function, _CALLS[name][0], *_CALLS[name][1])
        for name, function in functions.items()
    }
    return Functions(penalties, constants, **addresses)


class Anchor(NamedTuple):
    """An earlier iterate and its exact gradient. Both are empty, unless they correct the noise."""

    x: Array
    gradient: Array


class Sampler(NamedTuple):
    """Where a worker's noise comes from."""

    rng: np.random.Generator
    twin: np.random.Generator  # in the same state, so that it draws the same samples
    anchor: Anchor
    at_anchor: Functions  # with data of their own, which follow the anchor
    spare: Array  # for a block's gradient at the anchor


@inlined
def follow(functions: Functions, j: int, x: Array) -> None:
    """Tell the data that block j of x may have changed."""
    if functions.follow:
        call_bound(functions.follow, (j, x))


@inlined
def estimate(
    functions: Functions, j: int, read: Array, rule: StepRule, sampler: Sampler, g: Array
) -> tuple[int, float]:
    """Set g to block j's gradient at read, with its noise. Returns a fault or 0, and L_j."""
    draw_gradient(functions, j, read, int(rule.batch), sampler, g)
    if rule.sigma:
        for i in range(len(g)):
            g[i] += rule.sigma * sampler.rng.standard_normal()
    if not is_finite(g):
        return BAD_GRADIENT, 0.0
    lipschitz = block_lipschitz(functions, j, read)
    return (0 if 0 <= lipschitz < np.inf else BAD_LIPSCHITZ), lipschitz


@inlined
def draw_gradient(
    functions: Functions, j: int, read: Array, batch: int, sampler: Sampler, g: Array
) -> None:
    """From so many samples, less their error at any anchor. With a batch of 0 it is exact."""
    _unset(g)
    if batch:
        call_bound(functions.stochastic_gradient, (j, read, batch, sampler.rng, g))
    else:
        call_bound(functions.gradient, (j, read, g))
    anchor = sampler.anchor
    if len(anchor.x):
        sampled = sampler.spare[: len(g)]
        _unset(sampled)
        arguments = j, anchor.x, batch, sampler.twin, sampled
        call_bound(sampler.at_anchor.stochastic_gradient, arguments)
        exact = anchor.gradient[block(functions.penalties, j)]
        for i in range(len(g)):
            g[i] = exact[i] + (g[i] - sampled[i])


@kernel
def linearize(
    functions: Functions, x: Array, start: int, stop: int, g: Array, constants: Array
) -> None:
    """The exact gradient and L_j of these blocks."""
    for j in range(start, stop):
        out = g[block(functions.penalties, j)]
        _unset(out)
        call_bound(functions.gradient, (j, x, out))
        constants[j] = block_lipschitz(functions, j, x)


@inlined
def block_lipschitz(functions: Functions, j: int, x: Array) -> float:
    """L_j"""
    if functions.block_lipschitz:
        return float(call_bound_for_number(functions.block_lipschitz, (j, x)))
    return float(functions.constants[j])


@inlined
def _unset(g: Array) -> None:
    """NaN shows up an entry that the user's function leaves as it is."""
    for i in range(len(g)):
        g[i] = np.nan
