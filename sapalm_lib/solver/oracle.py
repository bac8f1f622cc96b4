"""The smooth part f, through the addresses of its functions: a block's gradient and its L_j."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.solver.blocks import Penalties, block, is_finite
from sapalm_lib.solver.state import BAD_GRADIENT, BAD_LIPSCHITZ
from sapalm_lib.steps import StepRule
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call, call_for_number
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.records import Record

# In place of a block, for ``follow``.
EVERY_BLOCK = -1
AFRESH = -2  # every block, and without the rounding errors of earlier calls


class Functions(Record):
    """A problem's blocks, and the addresses of its functions' adapters (0 where there is none)."""

    penalties: Penalties
    value: int
    gradient: int
    stochastic_gradient: int
    block_lipschitz: int
    # follow(j, x, data), where each worker's data hold something that depends on x, such as
    # A @ x. It brings that up to date with block j.
    follow: int
    constants: Array  # L_j, where there is no function for it


class Anchor(NamedTuple):
    """An earlier iterate and its exact gradient. Both are empty, unless they correct the noise."""

    x: Array
    gradient: Array


class Sampler(NamedTuple):
    """Where a worker's noise comes from."""

    rng: np.random.Generator
    twin: np.random.Generator  # in the same state, so that it draws the same samples
    anchor: Anchor
    spare: Array  # for a block's gradient at the anchor


@inlined
def follow(functions: Functions, data: Array, j: int, x: Array) -> None:
    """Tell the data that block j of x may have changed."""
    if functions.follow:
        call(functions.follow, (np.int64(j), x, data, 0))


@inlined
def estimate(
    functions: Functions,
    data: Array,
    anchor_data: Array,
    j: int,
    read: Array,
    rule: StepRule,
    sampler: Sampler,
    g: Array,
) -> tuple[int, float]:
    """Set g to block j's gradient at read, with its noise. Returns a fault or 0, and L_j."""
    _unset(g)
    if rule.batch:
        call(functions.stochastic_gradient, (j, read, data, int(rule.batch), sampler.rng, g, 0))
    else:
        call(functions.gradient, (j, read, data, g, 0))
    anchor = sampler.anchor
    if len(anchor.x):
        sampled = sampler.spare[: len(g)]
        _unset(sampled)
        arguments = j, anchor.x, anchor_data, int(rule.batch), sampler.twin, sampled, 0
        call(functions.stochastic_gradient, arguments)
        exact = anchor.gradient[block(functions.penalties, j)]
        for i in range(len(g)):
            g[i] = exact[i] + (g[i] - sampled[i])
    if rule.sigma:
        for i in range(len(g)):
            g[i] += rule.sigma * sampler.rng.standard_normal()
    if not is_finite(g):
        return BAD_GRADIENT, 0.0
    lipschitz = _block_lipschitz(functions, data, j, read)
    return (0 if 0 <= lipschitz < np.inf else BAD_LIPSCHITZ), lipschitz


@kernel
def linearize(
    functions: Functions, data: Array, x: Array, start: int, stop: int, g: Array, constants: Array
) -> None:
    """The exact gradient and L_j of these blocks."""
    for j in range(start, stop):
        out = g[block(functions.penalties, j)]
        _unset(out)
        call(functions.gradient, (j, x, data, out, 0))
        constants[j] = _block_lipschitz(functions, data, j, x)


@inlined
def _block_lipschitz(functions: Functions, data: Array, j: int, x: Array) -> float:
    if functions.block_lipschitz:
        return float(call_for_number(functions.block_lipschitz, (j, x, data, 0)))
    return float(functions.constants[j])


@inlined
def _unset(g: Array) -> None:
    """NaN shows up an entry that the user's function leaves as it is."""
    for i in range(len(g)):
        g[i] = np.nan
