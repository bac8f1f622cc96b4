"""The innermost loops over observed cells, written as LLVM vector code.

B holds the other factor's vector for each cell in hand, as rows padded with zeros to whole
vectors. G is as wide as B, with that many rows and two more: COUPLING and GRADIENT.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.kernels.vector.emitter import I64, Emitter, Intrinsic, Value

CHUNK = 128  # cells in hand at once
COUPLING, GRADIENT = -2, -1


@intrinsic
def gather(
    typing: Context,
    B: types.Array,
    F: types.Array,
    indices: types.Array,
    x: types.Array,
    dots: types.Array,
) -> Intrinsic:
    """B[t] = F[indices[t]] and dots[t] = B[t] @ x, for a padded x."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, B.dtype)
        at_b, _ = e.matrix(B, args[0])
        at_f, (_, rank) = e.matrix(F, args[1])
        index, count = e.entries(indices, args[2])
        at_x, _ = e.entries(x, args[3])
        at_dot, _ = e.entries(dots, args[4])
        last = builder.and_(builder.sub(rank, I64(1)), I64(-e.lanes))
        mask = e.mask(last, rank)
        x_last = e.load(at_x(last))
        with e.loop(count) as t:
            row = builder.sext(builder.load(index(t)), I64)
            y = e.load(at_f(row, last), mask)
            e.store(at_b(t, last), y, None)
            total = cgutils.alloca_once_value(builder, builder.fmul(y, x_last))
            with e.loop(builder.udiv(last, I64(e.lanes))) as turn:
                j = builder.mul(turn, I64(e.lanes))
                y = e.load(at_f(row, j))
                e.store(at_b(t, j), y, None)
                e.accumulate([[total]], [y], [e.load(at_x(j))])
            builder.store(e.sum(e.scalar(-0.0), builder.load(total)), at_dot(t))

    return types.void(B, F, indices, x, dots), emit


@intrinsic
def add_outer_products(
    typing: Context,
    G: types.Array,
    B: types.Array,
    h: types.Array,
    g: types.Array,
    F: types.Array,
    indices: types.Array,
    ahead: types.Integer,
) -> Intrinsic:
    """Add h[t] B[t] B[t]^T to G's upper triangle, h[t] B[t] to COUPLING and g[t] B[t] to GRADIENT.

    Meanwhile fetch the rows of F that the cells from indices[ahead] on will want.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, G.dtype)
        at_g, (_, width) = e.matrix(G, args[0])
        at_b, _ = e.matrix(B, args[1])
        curvature, count = e.entries(h, args[2])
        slope, _ = e.entries(g, args[3])
        at_f, (_, rank) = e.matrix(F, args[4])
        index, cells = e.entries(indices, args[5])
        last = builder.sub(cells, I64(1))
        unit = min(e.lanes, 4)

        def block(i: Value, j: Value, height: int, diagonal: bool) -> None:
            sums = e.sums(
                height + 2 if diagonal else height, 1
            )  # two more for COUPLING and GRADIENT
            with e.loop(count) as t:
                y = e.load(at_b(t, j))
                weight = e.splat(builder.load(curvature(t)))
                first = at_b(t, i)
                left = (e.splat(builder.load(builder.gep(first, [I64(a)]))) for a in range(height))
                e.accumulate(sums[:height], left, [builder.fmul(weight, y)])
                if diagonal:
                    e.accumulate(sums[height:], [weight, e.splat(builder.load(slope(t)))], [y])
                    later = e.minimum(builder.add(args[6], t), last)
                    e.fetch(at_f(builder.sext(builder.load(index(later)), I64), j), level=1)
            rows = [builder.add(i, I64(a)) for a in range(height)]
            rows += [width, builder.add(width, I64(1))]
            for (total,), row in zip(sums, rows, strict=False):
                e.add_to(at_g(row, j), builder.load(total), None)

        with cgutils.for_range_slice(builder, I64(0), rank, I64(e.lanes)) as (j, _):
            with cgutils.for_range_slice(builder, I64(0), j, I64(e.lanes)) as (i, _):
                block(i, j, e.lanes, False)
            left = e.minimum(builder.sub(rank, j), I64(e.lanes))
            units = builder.udiv(builder.add(left, I64(unit - 1)), I64(unit))
            for case in e.cases(units, e.lanes // unit):
                block(j, j, case * unit, True)

    return types.void(G, B, h, g, F, indices, types.int64), emit


@intrinsic
def add_multiples(
    typing: Context,
    G: types.Array,
    start: types.Integer,
    stop: types.Integer,
    c: types.Array,
    scale: types.Float,
    row: types.Integer,
    first: types.Integer,
) -> Intrinsic:
    """G[r, first:] += scale * c[r - start] * G[row, first:], for r from start to stop.

    It begins at the whole vector that holds column first.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, G.dtype)
        at_g, (_, width) = e.matrix(G, args[0])
        at_c, _ = e.entries(c, args[3])
        begin = builder.and_(args[6], I64(-e.lanes))
        with cgutils.for_range_slice(builder, begin, width, I64(e.lanes)) as (j, _):
            source = builder.fmul(e.splat(args[4]), e.load(at_g(args[5], j)))
            with e.loop(builder.sub(args[2], args[1])) as r:
                target = at_g(builder.add(args[1], r), j)
                total = cgutils.alloca_once_value(builder, e.load(target))
                e.accumulate([[total]], [e.splat(builder.load(at_c(r)))], [source])
                e.store(target, builder.load(total), None)

    index = types.int64
    return types.void(G, index, index, c, G.dtype, index, index), emit
