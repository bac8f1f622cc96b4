"""The innermost loops of a matrix product, written as LLVM vector code.

numba has no vector type, and its loop vectorizer neither keeps a block of sums in
registers nor prefetches. Each loop here holds up to HEIGHT x WIDTH vectors of sums. LLVM
lowers them to whatever the processor has: AVX-512, AVX2, SSE or NEON.
"""

import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
_HAS_32_REGISTERS = VECTOR_BYTES == 64 or platform.machine().lower() in ("arm64", "aarch64")
HEIGHT = 6
WIDTH = 4 if _HAS_32_REGISTERS else 2
STRIP_BYTES = WIDTH * VECTOR_BYTES
STRIP_LINES = -(-STRIP_BYTES // 64) + 1  # a row of a strip seldom starts on a cache line
OVERRUN = 4 * VECTOR_BYTES  # four sums at once hide the latency of each
GATHERED = 8  # vectors of sums in a sparse product
_AHEAD = 64  # cells between a prefetch and its use

_I32, I64 = ir.IntType(32), ir.IntType(64)
Value = Any  # an llvmlite value
_HINT = types.UniTuple(types.int64, 3)  # what to prefetch: start, pace and gap, in bytes


def padded(rank: int, itemsize: int) -> int:
    """The length of the whole vectors that hold rank numbers."""
    lanes = VECTOR_BYTES // itemsize
    return -(-rank // lanes) * lanes


class Emitter:
    """Vector instructions on one float type."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context, self.builder = context, builder
        self.itemsize = dtype.bitwidth // 8
        self.lanes = VECTOR_BYTES // self.itemsize
        self.scalar = context.get_value_type(dtype)
        self.vector = ir.VectorType(self.scalar, self.lanes)
        self.suffix = f"v{self.lanes}f{dtype.bitwidth}"
        self.zero = self.vector(None)

    def call(self, name: str, returns: Any, *args: Value, **flags: Any) -> Value:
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
        """Ask for start + turn * pace + b * gap, for b below count. A hint never faults."""
        builder = self.builder
        start, pace, gap = cgutils.unpack_tuple(builder, hint)
        first = builder.inttoptr(builder.add(start, builder.mul(turn, pace)), cgutils.voidptr_t)
        for b in range(count):
            self.fetch(builder.gep(first, [builder.mul(I64(b), gap)]), level=2)

    def fetch(self, address: Value, level: int) -> None:
        """Start to bring one line into the cache of this level."""
        target, read, data = self.builder.bitcast(address, cgutils.voidptr_t), _I32(0), _I32(1)
        self.call("llvm.prefetch.p0", ir.VoidType(), target, read, _I32(4 - level), data)

    def matrix(self, kind: Any, value: Value) -> tuple[Callable[..., Value], list[Value]]:
        """The address of entry (i, j) of an array with contiguous rows, and its shape."""
        builder = self.builder
        array = self.context.make_array(kind)(self.context, builder, value)
        stride = builder.extract_value(array.strides, 0)

        def address(i: Value, j: Value) -> Value:
            i, j = (I64(n) if isinstance(n, int) else n for n in (i, j))
            start = builder.bitcast(array.data, cgutils.voidptr_t)
            row = builder.gep(start, [builder.mul(i, stride)])
            return builder.gep(builder.bitcast(row, self.scalar.as_pointer()), [j])

        return address, cgutils.unpack_tuple(builder, array.shape)

    @contextmanager
    def loop(self, turns: Value) -> Iterator[Value]:
        """A counted loop that LLVM may not unroll: unrolling spills the sums to memory."""
        builder, module = self.builder, self.builder.module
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

    def accumulate(self, sums: list[list[Value]], left: Any, right: list[Value]) -> None:
        """sums[a][b] += left[a] * right[b]"""
        name = f"llvm.fmuladd.{self.suffix}"
        for row, u in zip(sums, left, strict=True):
            for cell, v in zip(row, right, strict=True):
                self.builder.store(
                    self.call(name, self.vector, u, v, self.builder.load(cell)), cell
                )


@intrinsic
def add_combinations(typing: Any, out: Any, F: Any, B: Any, hint: Any) -> Any:
    """out += F @ B, for at most HEIGHT rows of F and WIDTH vectors in a row of B."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        e = Emitter(context, builder, out.dtype)
        (at_out, _), (at_f, (height, depth)), (at_b, (_, width)) = map(
            e.matrix, signature.args[:3], args
        )

        def block(masks: list[Value]) -> None:
            starts = [I64(b * e.lanes) for b in range(len(masks))]
            for rows in e.cases(height, HEIGHT):
                sums = e.sums(rows, len(masks))
                with e.loop(depth) as t:
                    addresses = [at_b(t, j) for j in starts]
                    e.prefetch(args[3], t, STRIP_LINES)
                    left = (e.splat(builder.load(at_f(a, t))) for a in range(rows))
                    e.accumulate(sums, left, list(map(e.load, addresses, masks)))
                for a, row in enumerate(sums):
                    for cell, j, mask in zip(row, starts, masks, strict=True):
                        e.add_to(at_out(a, j), builder.load(cell), mask)

        is_full = builder.icmp_signed("==", width, I64(WIDTH * e.lanes))
        with builder.if_else(is_full) as (full, ragged):
            with full:
                block([None] * WIDTH)
            with ragged:
                vectors = builder.udiv(builder.add(width, I64(e.lanes - 1)), I64(e.lanes))
                for count in e.cases(vectors, WIDTH):
                    block([None] * (count - 1) + [e.mask(I64((count - 1) * e.lanes), width)])

    return types.void(out, F, B, _HINT), emit


@intrinsic
def add_dots(typing: Any, out: Any, F: Any, B: Any, hint: Any) -> Any:
    """out += F @ B.T, for at most HEIGHT rows of F and WIDTH rows of B."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        e = Emitter(context, builder, out.dtype)
        (at_out, _), (at_f, (height, depth)), (at_b, (width, _)) = map(
            e.matrix, signature.args[:3], args
        )
        # Where B has fewer than WIDTH rows, its first stands in and the sum is dropped.
        present = [builder.icmp_signed("<", I64(b), width) for b in range(WIDTH)]
        b_rows = [builder.select(p, I64(b), I64(0)) for b, p in enumerate(present)]
        tail = builder.and_(depth, I64(-e.lanes))

        def advance(sums: list[list[Value]], j: Value, mask: Value) -> None:
            addresses = [at_b(b, j) for b in b_rows]
            left = (e.load(at_f(a, j), mask) for a in range(len(sums)))
            e.accumulate(sums, left, [e.load(address, mask) for address in addresses])

        for rows in e.cases(height, HEIGHT):
            sums = e.sums(rows, WIDTH)
            with e.loop(builder.udiv(depth, I64(e.lanes))) as turn:
                e.prefetch(args[3], turn, WIDTH)
                advance(sums, builder.mul(turn, I64(e.lanes)), None)
            with builder.if_then(builder.icmp_signed("<", tail, depth)):
                advance(sums, tail, e.mask(tail, depth))
            for b in range(WIDTH):
                with builder.if_then(present[b]):
                    for a, row in enumerate(sums):
                        cell = at_out(a, b)
                        builder.store(e.sum(builder.load(cell), builder.load(row[b])), cell)

    return types.void(out, F, B, _HINT), emit


@intrinsic
def combine_rows(typing: Any, out: Any, row: Any, g: Any, B: Any, start: Any, stop: Any) -> Any:
    """out[row, start:stop] = g[:len(B)] @ B[:, start:stop]. It runs on for up to OVERRUN bytes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        e, strip = Emitter(context, builder, out.dtype), I64(OVERRUN * 8 // out.dtype.bitwidth)
        (at_out, _), (at_b, (depth, _)) = e.matrix(out, args[0]), e.matrix(B, args[3])
        weights = context.make_array(g)(context, builder, args[2]).data
        with cgutils.for_range_slice(builder, args[4], args[5], strip) as (first, _):
            sums = e.sums(1, OVERRUN // VECTOR_BYTES)
            starts = [builder.add(first, I64(b * e.lanes)) for b in range(len(sums[0]))]
            with e.loop(depth) as t:
                weight = e.splat(builder.load(builder.gep(weights, [t])))
                e.accumulate(sums, [weight], [e.load(at_b(t, j)) for j in starts])
            for total, j in zip(sums[0], starts, strict=True):
                e.store(at_out(args[1], j), builder.load(total), None)

    return types.void(out, types.int64, g, B, types.int64, types.int64), emit


@intrinsic
def add_gathered(
    typing: Any, out: Any, B: Any, indices: Any, values: Any, start: Any, stop: Any
) -> Any:
    """out[0] += values[start:stop] @ B[indices[start:stop]], for up to GATHERED whole vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        e = Emitter(context, builder, out.dtype)
        (at_out, _), (at_b, (_, width)) = map(e.matrix, signature.args[:2], args)
        index, value = (
            context.make_array(signature.args[a])(context, builder, args[a]) for a in (2, 3)
        )
        last = builder.sub(index.nitems, I64(1))

        def row(cell: Value) -> Value:
            return builder.sext(builder.load(builder.gep(index.data, [cell])), I64)

        for count in e.cases(builder.udiv(width, I64(e.lanes)), GATHERED):
            sums, starts = e.sums(1, count), [b * e.lanes for b in range(count)]
            with e.loop(builder.sub(args[5], args[4])) as turn:
                cell = builder.add(args[4], turn)
                later = builder.add(cell, I64(_AHEAD))
                later = row(builder.select(builder.icmp_signed("<", later, last), later, last))
                for j in starts[:: 64 // VECTOR_BYTES]:
                    e.fetch(at_b(later, j), level=1)
                left, now = e.splat(builder.load(builder.gep(value.data, [cell]))), row(cell)
                e.accumulate(sums, [left], [e.load(at_b(now, j)) for j in starts])
            for total, j in zip(sums[0], starts, strict=True):
                e.add_to(at_out(0, j), builder.load(total), None)

    return types.void(out, B, indices, values, types.int64, types.int64), emit
