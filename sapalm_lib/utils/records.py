"""Named arrays and numbers that compiled code reaches through one pointer.

numba passes a tuple field by field, and an array as seven words or more. So a kernel whose tuples
hold a hundred arrays takes long to compile, and long to call. A record is laid out in memory once,
by Python, and a kernel loads a field where it uses it.
"""

import array
import dataclasses
import hashlib
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar, Self, cast, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from sapalm_lib.utils import generators
from sapalm_lib.utils.arrays import address_of

_C_ORDER, _F_ORDER, _USABLE = 0x1, 0x2, 0x500  # an array's flags; the last is aligned and writable
_MARGIN = [0] * 8  # words that keep whatever others write off a record's cache lines
_WORD = ir.IntType(64)


class Reference(types.Type):  # type: ignore[misc]
    """numba's type of a record. Each field has the place of its first word, and its type."""

    def __init__(self, name: str, fields: dict[str, tuple[int, types.Type]]) -> None:
        self.fields = fields
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


class Address(int):
    """One that keeps what it points at, for as long as a record holds it."""

    kept: object


_REFERENCES: dict[Hashable, Reference] = {}


@dataclass_transform(frozen_default=True)
class Record:
    """A frozen dataclass of arrays, numbers, generators, records and tuples. Python makes it."""

    address: ClassVar[int]  # of its words, which last as long as it does
    _numba_type_: ClassVar[Reference]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)

    def __post_init__(self) -> None:
        fields = vars(self)
        words = _MARGIN.copy()
        kinds = type(self), *[_lay_out(value, words) for value in fields.values()]
        if kinds not in _REFERENCES:
            _REFERENCES[kinds] = _reference(type(self).__name__, fields)
        self._keep(array.array("q", words + _MARGIN))
        fields["_numba_type_"] = _REFERENCES[kinds]

    def _keep(self, memory: "array.array[int]") -> None:
        vars(self).update(_memory=memory, address=memory.buffer_info()[0] + 8 * len(_MARGIN))

    def _replace(self, **changes: object) -> Self:
        """A copy with other values of the same types. It is far quicker than a new record."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        copy._keep(vars(self)["_memory"][:])
        for name, value in changes.items():
            words: list[int] = []
            if _lay_out(value, words) != kind_of(getattr(self, name)):
                raise TypeError(f"{type(self).__name__}.{name} must keep its type.")
            first = len(_MARGIN) + self._numba_type_.fields[name][0]
            vars(copy)["_memory"][first : first + len(words)] = array.array("q", words)
        return copy

    def __reduce__(self) -> tuple[object, ...]:
        """A copy has arrays of its own, and so is laid out anew."""
        return type(self), tuple(getattr(self, name) for name in self._numba_type_.fields)


def kind_of(value: object) -> Hashable:
    """All that numba's type of a value depends on. It is far quicker to find."""
    if isinstance(value, np.ndarray):
        flags = value.flags.num
        return value.dtype, value.ndim, flags & _C_ORDER or flags & _F_ORDER, flags & _USABLE
    if isinstance(value, tuple):
        return type(value), *map(kind_of, value)
    if isinstance(value, Record):
        return str(value._numba_type_.name)
    if type(value) in (int, Address):
        return int if cast(int, value) < 2**63 else np.uint64
    return cast(Hashable, type(value))


def _lay_out(value: Any, words: list[int]) -> Hashable:
    """Append its words, and return its kind."""
    if isinstance(value, np.ndarray):
        words += value.size, address_of(value), *value.shape, *value.strides
    elif isinstance(value, tuple):
        return type(value), *[_lay_out(item, words) for item in value]
    elif isinstance(value, Record):
        words.append(value.address)
    elif isinstance(value, int) and value < 2**63:
        words.append(value)
    elif isinstance(value, np.random.Generator):
        words += generators.words_of(value)
    elif value is not None:
        words += array.array("q", np.array(value).tobytes().ljust(8, b"\0"))
    return kind_of(value)


def _reference(name: str, values: dict[str, object]) -> Reference:
    words: list[int] = []
    fields = {}
    for field, value in values.items():
        fields[field] = len(words), numba.typeof(value)
        _lay_out(value, words)
    return Reference(name, fields)


register_model(Reference)(models.OpaqueModel)


@unbox(Reference)
def _unbox(kind: Reference, record: ir.Value, call: Any) -> NativeValue:
    address = call.pyapi.object_getattr_string(record, "address")
    pointer = call.pyapi.long_as_voidptr(address)
    call.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, record: Reference, name: str) -> types.Type | None:
        return record.fields[name][1] if name in record.fields else None


@lower_getattr_generic(Reference)
def _field(
    context: BaseContext, builder: ir.IRBuilder, record: Reference, pointer: ir.Value, name: str
) -> ir.Value:
    first, field_type = record.fields[name]
    words = builder.bitcast(pointer, _WORD.as_pointer())
    places: Iterator[int] = itertools.count(first)

    def word(kind: ir.Type = _WORD) -> ir.Value:
        place = builder.gep(words, [_WORD(next(places))])
        loaded = builder.load(builder.bitcast(place, kind.as_pointer()))
        # No write can change it, so LLVM may move it out of a loop.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    def value(kind: types.Type) -> ir.Value:
        held = context.get_value_type(kind)
        if isinstance(kind, types.Array):
            position = context.data_model_manager[kind].get_field_position
            whole = builder.insert_value(held(None), word(), position("nitems"))
            data = word(held.elements[position("data")])
            whole = builder.insert_value(whole, data, position("data"))
            itemsize = context.get_abi_sizeof(data.type.pointee)
            whole = builder.insert_value(whole, _WORD(itemsize), position("itemsize"))
            for part, axis in itertools.product(("shape", "strides"), range(kind.ndim)):
                whole = builder.insert_value(whole, word(), [position(part), axis])
            return whole
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, list(map(value, kind)))
        if isinstance(kind, Reference):
            return word(held)
        if isinstance(kind, types.NumPyRandomGeneratorType):
            return generators.from_words(context, builder, kind, word(), word(), word())
        if kind == types.none:
            return context.get_dummy_value()
        if kind == types.complex128:
            parts = builder.insert_value(held(None), word(ir.DoubleType()), 0)
            return builder.insert_value(parts, word(ir.DoubleType()), 1)
        return context.data_model_manager[kind].from_data(
            builder, word(context.get_data_type(kind))
        )

    return value(field_type)
