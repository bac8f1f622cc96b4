"""Hiding the type of a problem's ``data``, so that Algorithms 1 and 2 are compiled only once.

They see a vector of words: the addresses of the problem's functions, and then its data as numba
lays them out. Only these adapters, which unpack that and pass it on, are compiled for each type.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.solver.blocks import Penalties
from sapalm_lib.solver.oracle import Functions
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call, call_for_number
from sapalm_lib.utils.emitter import Body, Emitter, Operand, Value, instructions
from sapalm_lib.utils.jit import Function, kernel

NAMES = "value", "gradient", "stochastic_gradient", "block_lipschitz", "follow"
_VALUE, _GRADIENT, _STOCHASTIC_GRADIENT, _BLOCK_LIPSCHITZ, _FOLLOW = range(len(NAMES))
WORDS = types.int64[::1]


def _place(e: Emitter, words: Operand, kind: types.Type) -> Value:
    """Of the data, after the addresses."""
    return e.builder.bitcast(words.at(len(NAMES)), e.context.get_value_type(kind).as_pointer())


@instructions()
def _pack(e: Emitter, words: Operand, in_tuple: Value) -> None:
    e.builder.store(in_tuple, _place(e, words, e.kinds[1]), align=8)


@intrinsic
def _unpack(typing: Context, words: types.Array, kind: types.TypeRef) -> tuple[Signature, Body]:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> Value:
        e = Emitter(context, builder, words.dtype, [words, kind])
        return builder.load(_place(e, Operand(e, words, args[0]), kind.instance_type), align=8)

    return kind.instance_type(words, kind), emit


def _words_for(data: object) -> int:
    """More than it takes: an array has five, and two for each dimension."""
    if isinstance(data, tuple):
        return 1 + sum(map(_words_for, data))
    return 6 + 2 * np.ndim(data)  # type: ignore[arg-type]


@kernel
def pack(words: Array, data: object) -> None:
    """After the addresses. The words hold no references, so the data must outlive them."""
    _pack(words, (data,))


# The last argument of each is the type of the data. It has no value, and callers pass 0.


@kernel
def value(x: Array, words: Array, kind: object) -> float:
    """Of f."""
    return float(call_for_number(words[_VALUE], (x, _unpack(words, kind))))


@kernel
def gradient(j: int, x: Array, words: Array, out: Array, kind: object) -> None:
    """Of block j."""
    call(words[_GRADIENT], (j, x, _unpack(words, kind), out))


@kernel
def stochastic_gradient(
    j: int, x: Array, words: Array, batch: int, rng: np.random.Generator, out: Array, kind: object
) -> None:
    """Of block j."""
    call(words[_STOCHASTIC_GRADIENT], (j, x, _unpack(words, kind), batch, rng, out))


@kernel
def block_lipschitz(j: int, x: Array, words: Array, kind: object) -> float:
    """L_j"""
    return float(call_for_number(words[_BLOCK_LIPSCHITZ], (j, x, _unpack(words, kind))))


@kernel
def follow(j: int, x: Array, words: Array, kind: object) -> None:
    """Bring the data up to date with block j."""
    call(words[_FOLLOW], (j, x, _unpack(words, kind)))


_ADAPTERS = dict(
    zip(NAMES, (value, gradient, stochastic_gradient, block_lipschitz, follow), strict=True)
)


def signatures(data_type: types.Type) -> dict[str, Signature]:
    """Of each function, by its name."""
    integer = types.int64
    vector = types.float64[::1]
    rng = numba.typeof(jit.SOME_GENERATOR)
    return {
        "value": types.float64(vector, data_type),
        "gradient": types.void(integer, vector, data_type, vector),
        "stochastic_gradient": types.void(integer, vector, data_type, integer, rng, vector),
        "block_lipschitz": types.float64(integer, vector, data_type),
        "follow": types.void(integer, vector, data_type),
    }


class Packed(NamedTuple):
    """Kernels take the words, which are valid while the data live."""

    words: Array
    data: object


class CompiledFunctions:
    """Those that a problem has, for data of this type."""

    def __init__(
        self,
        compiled: Mapping[str, Function],
        data_type: types.Type,
        penalties: Penalties,
        constants: Array,
    ) -> None:
        self.by_name = compiled
        own, of_adapters = signatures(data_type), signatures(WORDS)
        self._addresses = dict.fromkeys(NAMES, 0)
        entries = dict.fromkeys(NAMES, 0)
        for name, function in compiled.items():
            self._addresses[name] = jit.address(function, own[name])
            signature = of_adapters[name]
            with_type = signature.return_type(*signature.args, types.TypeRef(data_type))
            entries[name] = jit.address(_ADAPTERS[name], with_type)
        self.for_kernels = Functions(penalties, **entries, constants=constants)

    def packed(self, data: object) -> Packed:
        """Data of that type."""
        words = np.zeros(len(self._addresses) + _words_for(data), np.int64)
        words[: len(self._addresses)] = list(self._addresses.values())
        pack(words, data)
        return Packed(words, data)
