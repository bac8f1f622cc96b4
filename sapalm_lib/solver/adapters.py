"""Hiding the type of a problem's ``data``, so that Algorithms 1 and 2 are compiled only once.

They call f through addresses that are bound to the data. Only the small adapters here, which pass
those data on to the user's functions, are compiled for each type.
"""

from collections.abc import Mapping

import numba
import numpy as np
from numba import types
from numba.core.typing import Signature

from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call, call_for_number
from sapalm_lib.utils.jit import Function, kernel
from sapalm_lib.utils.records import Record


class WithData(Record):
    """One of the user's functions, by its address."""

    function: int
    data: object


@kernel
def value(own: WithData, x: Array) -> float:
    """Of f."""
    return float(call_for_number(own.function, (x, own.data)))


@kernel
def gradient(own: WithData, j: int, x: Array, out: Array) -> None:
    """Of block j."""
    call(own.function, (j, x, own.data, out))


@kernel
def stochastic_gradient(
    own: WithData, j: int, x: Array, batch: int, rng: np.random.Generator, out: Array
) -> None:
    """Of block j."""
    call(own.function, (j, x, own.data, batch, rng, out))


@kernel
def block_lipschitz(own: WithData, j: int, x: Array) -> float:
    """L_j"""
    return float(call_for_number(own.function, (j, x, own.data)))


def signatures(data: object) -> dict[str, Signature]:
    """Of each of the user's functions, by its name."""
    integer, vector = types.int64, types.float64[::1]
    data_type, rng = numba.typeof(data), numba.typeof(jit.SOME_GENERATOR)
    return {
        "value": types.float64(vector, data_type),
        "gradient": types.void(integer, vector, data_type, vector),
        "stochastic_gradient": types.void(integer, vector, data_type, integer, rng, vector),
        "block_lipschitz": types.float64(integer, vector, data_type),
    }


def adapted(compiled: Mapping[str, Function], data: object) -> dict[str, tuple[Function, Record]]:
    """For ``oracle.bound``: the adapter of each of these functions, and its first argument."""
    adapters: list[Function] = [value, gradient, stochastic_gradient, block_lipschitz]
    return {
        name: (adapter, WithData(jit.address(compiled[name], signature), data))
        for adapter, (name, signature) in zip(adapters, signatures(data).items(), strict=True)
        if name in compiled
    }
