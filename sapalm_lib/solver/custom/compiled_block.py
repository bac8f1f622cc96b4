"""The block as numba shows it to a rule with ``jit=True``.

Only the rule itself is compiled anew. What it calls, and what calls it, come from the disk cache.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import models, overload_attribute, overload_method, register_model
from numba.np import arrayobj

from sapalm_lib.rules import Rule
from sapalm_lib.solver.blocks import is_finite
from sapalm_lib.solver.custom.block import Hand, gradient_at, prox_of, step_of, value_at
from sapalm_lib.utils import edits, jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import caller
from sapalm_lib.utils.records import Record

_ANSWERS = {1: numba.float64[:], 2: numba.float64[:, :]}  # by the block's number of dimensions
_call_for_vector = caller(_ANSWERS[1])
_call_for_matrix = caller(_ANSWERS[2])
_COMPILED: dict[Hashable, jit.Function] = {}


class CompiledBlock(NamedTuple):
    """The members that need no call."""

    x: Array
    memory: Array
    index: int  # type: ignore[assignment]
    visits: int
    delay: int
    rng: np.random.Generator
    hand: Hand


class _BlockType(types.NamedTuple):  # type: ignore[misc]
    """A type of its own, so that other tuples do not get its methods."""


register_model(_BlockType)(models.TupleModel)


class _Callee(Record):
    hand: Hand
    rule: int  # its address
    like: Array  # with as many dimensions as a block has


def compiled_address(rule: Rule, hand: Hand, ndim: int) -> int:
    """For ``Hand.compiled``, on blocks with so many dimensions."""
    shape = (2,) * ndim
    x, memory = np.empty(shape), np.empty((1, *shape))
    members = CompiledBlock(x, memory, 0, 0, 0, hand.rng, hand)
    signature = _ANSWERS[ndim](_BlockType(list(map(numba.typeof, members)), CompiledBlock))
    function = jit.plain_function(rule.function, "A rule with jit=True")
    key = edits.version(function), signature, edits.digest(_apply)
    if key not in _COMPILED:
        with _terse_slices():
            of_block = _with_defaults(function) if function.__defaults__ else function
            _COMPILED[key] = jit.compile_user(of_block, "the rule", signature, checked=True)
    callee = _Callee(hand, jit.address(_COMPILED[key], signature), x)
    return jit.bound(_apply, numba.void, callee, (1, 1), 0, 0, 0)


def _with_defaults(function: FunctionType) -> jit.Function:
    """As a function of the block alone, since numba fills in defaults only for a caller."""
    inner = jit.uncached(edits.snapshot(function), boundscheck=True)

    def of_block(block: CompiledBlock) -> Any:
        return inner(block)

    of_block.__name__ = function.__name__
    return of_block


@contextlib.contextmanager
def _terse_slices() -> Iterator[None]:
    """For ``a[k] = b``, numba compiles a message with both shapes, and that takes it seconds.

    Nobody would read it, since Python repeats a call that has failed.
    """
    with global_compiler_lock:
        usual = arrayobj.raise_with_shape_context
        arrayobj.raise_with_shape_context = _refuse_shapes
        try:
            yield
        finally:
            arrayobj.raise_with_shape_context = usual


@jit.formula
def _refuse_shapes(source: tuple[int, ...], target: tuple[int, ...]) -> None:
    raise ValueError("cannot assign slice from input of different size")


@jit.allocating
def _apply(callee: _Callee, shape: tuple[int, int], index: int, visits: int, delay: int) -> None:
    hand = callee.hand
    size, count = shape[0] * shape[1], len(hand.kept)
    _call(callee.rule, callee.like, (count, *shape), (index, visits, delay, hand.rng, hand))
    if not is_finite(hand.w[:size]):
        raise FloatingPointError


@jit.allocating
def _call(rule: int, like: Array, sizes: tuple[int, int, int], rest: tuple[Any, ...]) -> None:
    """A plain tuple is passed just as a CompiledBlock is."""
    count, rows, width = sizes
    x = rest[-1].w[: rows * width]
    memory = rest[-1].memory[: count * len(x)]
    if like.ndim == 1:  # which numba knows when it compiles
        _assign(x, _call_for_vector(rule, ((x, memory.reshape(count, width), *rest),)))
    else:
        tile = x.reshape(rows, width)
        _assign(tile, _call_for_matrix(rule, ((tile, memory.reshape(sizes), *rest),)))


@jit.allocating
def _assign(out: Array, y: Array) -> None:
    """out[...] = y, without broadcasting."""
    if y.shape != out.shape:
        raise ValueError
    for place in np.ndindex(out.shape):
        out[place] = y[place]


@jit.allocating
def _copy(x: Array, y: Array) -> Array:
    """Of y, which must have the shape of x."""
    copied = np.empty(x.shape)
    _assign(copied, y)
    return copied


@jit.allocating
def _gradient(hand: Hand, x: Array, y: Array) -> Array:
    gradient = _copy(x, y)
    gradient_at(hand, gradient.reshape(y.size))
    return gradient


@jit.allocating
def _value(hand: Hand, x: Array, y: Array) -> float:
    return value_at(hand, _copy(x, y).reshape(y.size))


@jit.allocating
def _prox(hand: Hand, x: Array, v: Array, gamma: float) -> Array:
    w = _copy(x, v)
    prox_of(hand, w.reshape(v.size), np.full(1, gamma, np.float64))
    return w


@jit.allocating
def _prox_by_entry(hand: Hand, x: Array, v: Array, gamma: Array) -> Array:
    w = _copy(x, v)
    prox_of(hand, w.reshape(v.size), _copy(x, np.broadcast_to(gamma, x.shape)).reshape(v.size))
    return w


# numba compiles the function that each of these returns, and needs the same arguments in both.
_method = functools.partial(overload_method, _BlockType, strict=False)


@_method("gradient")
def _gradient_method(block: Any, y: Any) -> Callable[..., Array]:
    return lambda block, y: _gradient(block.hand, block.x, y)


@_method("value")
def _value_method(block: Any, y: Any) -> Callable[..., float]:
    return lambda block, y: _value(block.hand, block.x, y)


@_method("prox")
def _prox_method(block: Any, v: Any, gamma: Any) -> Callable[..., Array]:
    prox: jit.Function = _prox_by_entry if isinstance(gamma, types.Array) else _prox
    return lambda block, v, gamma: prox(block.hand, block.x, v, gamma)


@overload_attribute(_BlockType, "L", strict=False)
def _lipschitz_attribute(block: Any) -> Callable[..., float]:
    return lambda block: step_of(block.hand)[0]


@overload_attribute(_BlockType, "gamma", strict=False)
def _gamma_attribute(block: Any) -> Callable[..., float]:
    return lambda block: step_of(block.hand)[1]
