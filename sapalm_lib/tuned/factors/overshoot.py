"""How far beyond its minimum a block of an accelerated fit moves, from one epoch to the next."""

import numba

from sapalm_lib.solver.state import HOOK, SharedState
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel

# Entries of SharedState.hook_state. The overshoot stays 0 in a fit that does not ``allow`` it.
OVERSHOOT = 0
MOST_OVERSHOOT = 1
_ROUNDING = 2  # the root of the violation that rounding alone could cause
_PREVIOUS = 3  # that root in the last epoch
ROUNDED_UNTIL = 4  # that root, down to which products may be in float32; 0 from then on

_MOST = 0.9
_SIGNATURE = numba.void(numba.float64[::1], numba.float64)


def install(shared: SharedState) -> None:
    """Have the worker that completes an epoch set the overshoot and the precision of the next."""
    shared.counters[HOOK] = jit.address(_adapt, _SIGNATURE)


def allow(shared: SharedState, rounding: float) -> None:
    """Let there be overshoot."""
    install(shared)
    shared.hook_state[MOST_OVERSHOOT] = _MOST
    shared.hook_state[_ROUNDING] = rounding


@kernel
def _adapt(state: Array, violation: float) -> None:
    """In linear over-relaxation, too large an overshoot is itself the rate of convergence.

    So a slower rate calls for more of it, and any other for less.
    """
    overshoot = state[OVERSHOOT]
    is_noise = not violation > state[_ROUNDING]  # which overshoot would amplify
    rate = 0.0 if is_noise else violation / state[_PREVIOUS]
    if rate > overshoot**0.7:
        state[OVERSHOOT] = min(overshoot + 0.25 * (1 - overshoot), state[MOST_OVERSHOOT])
    else:
        state[OVERSHOOT] = max(1 - 1.15 * (1 - overshoot), 0.0)
    state[_PREVIOUS] = violation
    if not violation > state[ROUNDED_UNTIL]:
        state[ROUNDED_UNTIL] = 0
