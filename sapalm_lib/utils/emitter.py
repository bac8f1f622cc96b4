"""Writes LLVM vector instructions, which LLVM lowers to AVX-512, AVX2, SSE or NEON.

numba has no vector type, and its loop vectorizer neither keeps a block of sums in
registers nor prefetches.
"""

import functools
import platform
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.utils import edits

Value: TypeAlias = ir.Value
Body: TypeAlias = Callable[..., Any]

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
if "+avx512f" in _FEATURES:
    VECTOR_BYTES = 64
elif "+avx" in _FEATURES:
    VECTOR_BYTES = 32
else:
    VECTOR_BYTES = 16
HAS_32_REGISTERS = VECTOR_BYTES == 64 or platform.machine().lower() in ("arm64", "aarch64")

_I32 = ir.IntType(32)
I64 = ir.IntType(64)


def padded(rank: int, itemsize: int) -> int:
    """The length of the whole vectors that hold rank numbers."""
    lanes = VECTOR_BYTES // itemsize
    return -(-rank // lanes) * lanes


def instructions(returns: types.Type | None = types.void) -> Callable[[Body], Body]:
    """Decorates body(e, *arguments), which writes the instructions of a call in compiled code.

    It gets an array as an ``Operand``, an integer in 64 bits, and a float in the first array's
    precision. The call returns this type, or with None that of its first argument.
    """

    def decorate(body: Body) -> Body:
        @functools.wraps(body)
        def typed(typing: Context, *given: types.Type) -> tuple[Signature, Body]:
            arrays = [kind for kind in given if isinstance(kind, types.Array)]
            dtype = arrays[0].dtype if arrays else types.float64
            usual = {types.Integer: types.int64, types.Float: dtype}
            kinds = [usual.get(type(kind), kind) for kind in given]

            def emit(
                context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[Value]
            ) -> Value:
                e = Emitter(context, builder, dtype, kinds)
                return body(e, *map(e.argument, kinds, values))

            return (returns or given[0])(*kinds), emit

        if body.__qualname__ == body.__name__:
            edits.note_definition(body)
        return cast(Body, intrinsic(typed))

    return decorate


class Operand:
    """A vector that is contiguous, or a matrix whose rows are."""

    def __init__(self, e: "Emitter", kind: types.Array, value: Value) -> None:
        self._builder = e.builder
        self.whole = e.context.make_array(kind)(e.context, e.builder, value)
        self._data = self.whole.data
        self._stride = e.builder.extract_value(self.whole.strides, 0)
        self.shape: list[Value] = cgutils.unpack_tuple(e.builder, self.whole.shape)
        self.length = self.shape[0]

    def at(self, *indices: Value | int) -> Value:
        """The address of an entry."""
        builder = self._builder
        *rows, column = (I64(n) if isinstance(n, int) else n for n in indices)
        start = self._data
        if rows:
            first = builder.bitcast(start, cgutils.voidptr_t)
            row = builder.gep(first, [builder.mul(rows[0], self._stride)])
            start = builder.bitcast(row, start.type)
        return builder.gep(start, [column])

    def __getitem__(self, index: Value) -> Value:
        """An entry of a vector."""
        return self._builder.load(self.at(index))


class Emitter:
    """Vector instructions on one float type, for a call whose arguments are of these kinds."""

    def __init__(
        self, context: BaseContext, builder: ir.IRBuilder, dtype: types.Float, kinds: list[Any]
    ) -> None:
        self.context = context
        self.builder = builder
        self.kinds = kinds
        self.itemsize = dtype.bitwidth // 8
        self.lanes = VECTOR_BYTES // self.itemsize
        self.scalar = context.get_value_type(dtype)
        self.vector = ir.VectorType(self.scalar, self.lanes)
        self.suffix = f"v{self.lanes}f{dtype.bitwidth}"
        self.zero = self.vector(None)

    def argument(self, kind: types.Type, value: Value) -> Operand | Value:
        return Operand(self, kind, value) if isinstance(kind, types.Array) else value

    def call(self, name: str, returns: ir.Type, *args: Value, **flags: object) -> Value:
        signature = ir.FunctionType(returns, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, args, **flags)

    def splat(self, value: Value) -> Value:
        empty = ir.VectorType(value.type, self.lanes)(None)
        first = self.builder.insert_element(empty, value, _I32(0))
        return self.builder.shuffle_vector(first, empty, ir.VectorType(_I32, self.lanes)(None))

    def sum(self, start: Value, vector: Value) -> Value:
        """start plus all the lanes."""
        name = f"llvm.vector.reduce.fadd.{self.suffix}"
        return self.call(name, self.scalar, start, vector, fastmath=("reassoc",))

    def totals(self, vectors: list[Value]) -> Value:
        """A short vector with the sum of each one's lanes. Their number is a power of two."""

        def pick(a: Value, b: Value, lanes: range) -> Value:
            return self.builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(list(lanes)))

        def pair_sums(a: Value, b: Value, length: int) -> Value:
            return self.builder.fadd(
                pick(a, b, range(0, length, 2)), pick(a, b, range(1, length, 2))
            )

        count = len(vectors)
        while len(vectors) > 1:
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [pair_sums(a, b, 2 * self.lanes) for a, b in pairs]
        total = vectors[0]
        while total.type.count > count:
            total = pair_sums(total, total, total.type.count)
        return total

    def mask(self, start: Value, stop: Value) -> Value:
        """Which of the lanes start, start + 1, ... lie below stop."""
        lanes = ir.VectorType(I64, self.lanes)(list(range(self.lanes)))
        return self.builder.icmp_signed("<", lanes, self.splat(self.builder.sub(stop, start)))

    def load(self, address: Value, mask: Value = None) -> Value:
        address = self.builder.bitcast(address, self.vector.as_pointer())
        if mask is None:
            return self.builder.load(address, align=self.itemsize)
        name = f"llvm.masked.load.{self.suffix}.p0"
        return self.call(name, self.vector, address, _I32(self.itemsize), mask, self.zero)

    def add_to(self, address: Value, value: Value, mask: Value) -> None:
        self.store(address, self.builder.fadd(self.load(address, mask), value), mask)

    def store(self, address: Value, total: Value, mask: Value) -> None:
        address = self.builder.bitcast(address, self.vector.as_pointer())
        if mask is None:
            self.builder.store(total, address, align=self.itemsize)
        else:
            name = f"llvm.masked.store.{self.suffix}.p0"
            self.call(name, ir.VoidType(), total, address, _I32(self.itemsize), mask)

    def prefetch(self, hint: Value, turn: Value, count: int) -> None:
        """Ask for start + turn * stride + b * gap, for b below count. A hint never faults."""
        builder = self.builder
        start, stride, gap = cgutils.unpack_tuple(builder, hint)
        first = builder.inttoptr(builder.add(start, builder.mul(turn, stride)), cgutils.voidptr_t)
        for b in range(count):
            self.fetch(builder.gep(first, [builder.mul(I64(b), gap)]), level=2)

    def fetch(self, address: Value, level: int) -> None:
        """Start to bring one line into the cache of this level."""
        target = self.builder.bitcast(address, cgutils.voidptr_t)
        read, data = _I32(0), _I32(1)
        self.call("llvm.prefetch.p0", ir.VoidType(), target, read, _I32(4 - level), data)

    def index(self, indices: Operand, place: Value) -> Value:
        """An entry of a vector of 32-bit indices."""
        return self.builder.sext(indices[place], I64)

    def minimum(self, a: Value, b: Value) -> Value:
        """The smaller of two integers."""
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def maximum(self, a: Value, b: Value) -> Value:
        """The larger."""
        return self.builder.select(self.builder.icmp_signed("<", a, b), b, a)

    @contextmanager
    def loop(self, turns: Value) -> Iterator[Value]:
        """A counted loop that LLVM may not unroll: unrolling spills the sums to memory."""
        builder = self.builder
        module = builder.module
        with cgutils.for_range(builder, turns) as loop:
            yield loop.index
            last = builder.block
        rule = module.add_metadata(["llvm.loop.unroll.disable"])
        identity = ir.MDValue(module, [rule], name=str(len(module.metadata)))
        identity.operands = (identity, rule)
        last.terminator.set_metadata("llvm.loop", identity)

    def cases(self, value: Value, most: int) -> Iterator[int]:
        """Emit the caller's loop body once for each value from 1 to most."""
        for candidate in range(1, most + 1):
            with self.builder.if_then(self.builder.icmp_signed("==", value, I64(candidate))):
                yield candidate

    def sums(self, height: int, width: int) -> list[list[Value]]:
        return [
            [cgutils.alloca_once_value(self.builder, self.zero) for _ in range(width)]
            for _ in range(height)
        ]

    def accumulate(
        self, sums: list[list[Value]], left: Iterable[Value], right: list[Value]
    ) -> None:
        """sums[a][b] += left[a] * right[b]"""
        name = f"llvm.fmuladd.{self.suffix}"
        for row, u in zip(sums, left, strict=True):
            for cell, v in zip(row, right, strict=True):
                total = self.call(name, self.vector, u, v, self.builder.load(cell))
                self.builder.store(total, cell)
