"""The innermost loops of a matrix product. Each holds up to HEIGHT x WIDTH vectors of sums."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.utils.emitter import HAS_32_REGISTERS, I64, VECTOR_BYTES, Emitter, Intrinsic, Value

HEIGHT = 6
WIDTH = 4 if HAS_32_REGISTERS else 2
STRIP_BYTES = WIDTH * VECTOR_BYTES
STRIP_LINES = -(-STRIP_BYTES // 64) + 1  # a row of a strip seldom starts on a cache line
OVERRUN = 4 * VECTOR_BYTES  # four sums at once hide the latency of each
GATHERED = 8  # vectors of sums in a sparse product
_AHEAD = 64  # cells between a prefetch and its use
DOTS = 4  # cells whose dots are summed across the lanes together
_HINT = types.UniTuple(types.int64, 3)  # what to prefetch: start, stride and gap, in bytes


@intrinsic
def add_combinations(
    typing: Context, out: types.Array, F: types.Array, B: types.Array, hint: types.UniTuple
) -> Intrinsic:
    """out += F @ B, for at most HEIGHT rows of F and WIDTH vectors in a row of B."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, out.dtype)
        at_out, _ = e.matrix(out, args[0])
        at_f, (height, depth) = e.matrix(F, args[1])
        at_b, (_, width) = e.matrix(B, args[2])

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
def add_dots(
    typing: Context, out: types.Array, F: types.Array, B: types.Array, hint: types.UniTuple
) -> Intrinsic:
    """out += F @ B.T, for at most HEIGHT rows of F and WIDTH rows of B."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, out.dtype)
        at_out, _ = e.matrix(out, args[0])
        at_f, (height, depth) = e.matrix(F, args[1])
        at_b, (width, _) = e.matrix(B, args[2])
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
def combine_rows(
    typing: Context,
    out: types.Array,
    row: types.Integer,
    g: types.Array,
    B: types.Array,
    start: types.Integer,
    stop: types.Integer,
) -> Intrinsic:
    """out[row, start:stop] = g[:len(B)] @ B[:, start:stop]. It runs on for up to OVERRUN bytes."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, out.dtype)
        at_out, _ = e.matrix(out, args[0])
        at_g, _ = e.entries(g, args[2])
        at_b, (depth, _) = e.matrix(B, args[3])
        strip = I64(OVERRUN // e.itemsize)
        with cgutils.for_range_slice(builder, args[4], args[5], strip) as (first, _):
            sums = e.sums(1, OVERRUN // VECTOR_BYTES)
            starts = [builder.add(first, I64(b * e.lanes)) for b in range(len(sums[0]))]
            with e.loop(depth) as t:
                weight = e.splat(builder.load(at_g(t)))
                e.accumulate(sums, [weight], [e.load(at_b(t, j)) for j in starts])
            for total, j in zip(sums[0], starts, strict=True):
                e.store(at_out(args[1], j), builder.load(total), None)

    return types.void(out, types.int64, g, B, types.int64, types.int64), emit


@intrinsic
def add_gathered(
    typing: Context,
    out: types.Array,
    B: types.Array,
    indices: types.Array,
    values: types.Array,
    start: types.Integer,
    stop: types.Integer,
) -> Intrinsic:
    """out[0] += values[start:stop] @ B[indices[start:stop]], for up to GATHERED whole vectors."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, out.dtype)
        at_out, _ = e.matrix(out, args[0])
        at_b, (_, width) = e.matrix(B, args[1])
        at_index, cells = e.entries(indices, args[2])
        at_value, _ = e.entries(values, args[3])
        last = builder.sub(cells, I64(1))

        def row(cell: Value) -> Value:
            return builder.sext(builder.load(at_index(cell)), I64)

        for count in e.cases(builder.udiv(width, I64(e.lanes)), GATHERED):
            sums = e.sums(1, count)
            starts = [b * e.lanes for b in range(count)]
            with e.loop(builder.sub(args[5], args[4])) as turn:
                cell = builder.add(args[4], turn)
                later = row(e.minimum(builder.add(cell, I64(_AHEAD)), last))
                for j in starts[:: 64 // VECTOR_BYTES]:
                    e.fetch(at_b(later, j), level=1)
                left = e.splat(builder.load(at_value(cell)))
                now = row(cell)
                e.accumulate(sums, [left], [e.load(at_b(now, j)) for j in starts])
            for total, j in zip(sums[0], starts, strict=True):
                e.add_to(at_out(0, j), builder.load(total), None)

    return types.void(out, B, indices, values, types.int64, types.int64), emit


@intrinsic
def gathered_dots(
    typing: Context,
    out: types.Array,
    x: types.Array,
    B: types.Array,
    indices: types.Array,
    count: types.Integer,
) -> Intrinsic:
    """out[:count] = B[indices[:count]] @ x, for whole vectors. It runs on to a multiple of DOTS."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, out.dtype)
        at_out, _ = e.entries(out, args[0])
        at_x, _ = e.entries(x, args[1])
        at_b, (_, width) = e.matrix(B, args[2])
        at_index, _ = e.entries(indices, args[3])
        last = builder.sub(args[4], I64(1))
        together = min(DOTS, e.lanes)
        with cgutils.for_range_slice(builder, I64(0), args[4], I64(together)) as (first, _):
            cells = [e.minimum(builder.add(first, I64(b)), last) for b in range(together)]
            rows = [builder.sext(builder.load(at_index(cell)), I64) for cell in cells]
            sums = e.sums(1, together)
            with e.loop(builder.udiv(width, I64(e.lanes))) as turn:
                j = builder.mul(turn, I64(e.lanes))
                e.accumulate(sums, [e.load(at_x(j))], [e.load(at_b(row, j)) for row in rows])
            totals = e.totals([builder.load(cell) for cell in sums[0]])
            place = builder.bitcast(at_out(first), totals.type.as_pointer())
            builder.store(totals, place, align=e.itemsize)

    return types.void(out, x, B, indices, types.int64), emit


@intrinsic
def set_ratios(
    typing: Context,
    out: types.Array,
    a: types.Array,
    scale: types.Float,
    u: types.Array,
    floor: types.Float,
) -> Intrinsic:
    """out = scale a / max(u, floor), for as many as a has. out and u run on to whole vectors.

    The compiler's own loop would leave most of a short row to scalar code.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, out.dtype)
        at_out, _ = e.entries(out, args[0])
        at_a, count = e.entries(a, args[1])
        at_u, _ = e.entries(u, args[3])
        least = e.splat(args[4])
        with cgutils.for_range_slice(builder, I64(0), count, I64(e.lanes)) as (t, _):
            above = builder.fmul(e.load(at_a(t), e.mask(t, count)), e.splat(args[2]))
            below = e.load(at_u(t))
            below = builder.select(builder.fcmp_ordered(">", below, least), below, least)
            e.store(at_out(t), builder.fdiv(above, below), None)

    return types.void(out, a, out.dtype, u, out.dtype), emit
