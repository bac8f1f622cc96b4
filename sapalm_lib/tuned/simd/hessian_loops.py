"""The innermost loops over observed cells, written as LLVM vector code.

B holds the other factor's vector for each cell in hand, as rows padded with zeros to whole
vectors. G is as wide as B, and ends with three more rows: DIAGONAL, COUPLING and GRADIENT.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.utils.emitter import I64, Emitter, Intrinsic, Value

CHUNK = 128  # cells in hand at once
DIAGONAL, COUPLING, GRADIENT = -3, -2, -1
_TOGETHER = 4  # rows of B that share a pass over a vector of sums


@intrinsic
def gather(
    typing: Context,
    B: types.Array,
    F: types.Array,
    indices: types.Array,
    x: types.Array,
    dots: types.Array,
    rank: types.Integer,
) -> Intrinsic:
    """B[t] = F[indices[t], :rank] and dots[t] = B[t] @ x, for a padded x."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, B.dtype)
        at_b, _ = e.matrix(B, args[0])
        at_f, _ = e.matrix(F, args[1])
        rank = args[5]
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

    return types.void(B, F, indices, x, dots, types.int64), emit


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
    rank: types.Integer,
) -> Intrinsic:
    """Add h[t] B[t] B[t]^T to G's upper triangle, h[t] B[t] to COUPLING and g[t] B[t] to GRADIENT.

    Meanwhile fetch the rows of F that the cells from indices[ahead] on will want.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, G.dtype)
        at_g, (g_rows, _) = e.matrix(G, args[0])
        at_b, _ = e.matrix(B, args[1])
        curvature, count = e.entries(h, args[2])
        slope, _ = e.entries(g, args[3])
        at_f, _ = e.matrix(F, args[4])
        index, cells = e.entries(indices, args[5])
        rank = args[7]
        last = builder.sub(cells, I64(1))
        unit = min(e.lanes, 4)

        def block(i: Value, j: Value, height: int, diagonal: bool) -> None:
            extra = 2 if diagonal else 0  # for COUPLING and GRADIENT
            sums = e.sums(height + extra, 1)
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
            rows += [builder.add(g_rows, I64(row)) for row in (COUPLING, GRADIENT)]
            for (total,), row in zip(sums, rows, strict=False):
                e.add_to(at_g(row, j), builder.load(total), None)

        with cgutils.for_range_slice(builder, I64(0), rank, I64(e.lanes)) as (j, _):
            with cgutils.for_range_slice(builder, I64(0), j, I64(e.lanes)) as (i, _):
                block(i, j, e.lanes, False)
            left = e.minimum(builder.sub(rank, j), I64(e.lanes))
            units = builder.udiv(builder.add(left, I64(unit - 1)), I64(unit))
            for case in e.cases(units, e.lanes // unit):
                block(j, j, case * unit, True)

    return types.void(G, B, h, g, F, indices, types.int64, types.int64), emit


@intrinsic
def add_diagonal(
    typing: Context,
    G: types.Array,
    B: types.Array,
    h: types.Array,
    g: types.Array,
    F: types.Array,
    indices: types.Array,
    ahead: types.Integer,
    rank: types.Integer,
) -> Intrinsic:
    """The same, with h[t] B[t]^2 added to DIAGONAL in place of the whole triangle."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, G.dtype)
        at_g, (g_rows, _) = e.matrix(G, args[0])
        at_b, _ = e.matrix(B, args[1])
        curvature, count = e.entries(h, args[2])
        slope, _ = e.entries(g, args[3])
        at_f, _ = e.matrix(F, args[4])
        index, cells = e.entries(indices, args[5])
        last = builder.sub(cells, I64(1))
        targets = [builder.add(g_rows, I64(row)) for row in (DIAGONAL, COUPLING, GRADIENT)]

        with _groups_of_rows(e, count) as rows:
            curvatures = [e.splat(_weight(e, curvature(t), is_real)) for t, is_real in rows]
            slopes = [e.splat(_weight(e, slope(t), is_real)) for t, is_real in rows]
            later = [e.minimum(builder.add(args[6], t), last) for t, _ in rows]
            wanted = [builder.sext(builder.load(index(cell)), I64) for cell in later]
            with _vectors(e, args[7]) as j:
                sums = [[cgutils.alloca_once_value(builder, e.load(at_g(r, j)))] for r in targets]
                for (t, _), h_t, g_t, row in zip(rows, curvatures, slopes, wanted, strict=True):
                    y = e.load(at_b(t, j))
                    e.accumulate(sums, [builder.fmul(h_t, y), h_t, g_t], [y])
                    e.fetch(at_f(row, j), level=2)
                for (total,), row in zip(sums, targets, strict=True):
                    e.store(at_g(row, j), builder.load(total), None)

    return types.void(G, B, h, g, F, indices, types.int64, types.int64), emit


@intrinsic
def add_hessian_product(
    typing: Context, out: types.Array, B: types.Array, h: types.Array, p: types.Array
) -> Intrinsic:
    """out += h[t] (B[t] @ p) B[t] for each t, where out and p are padded."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        e = Emitter(context, builder, B.dtype)
        at_out, width = e.entries(out, args[0])
        at_b, _ = e.matrix(B, args[1])
        curvature, count = e.entries(h, args[2])
        at_p, _ = e.entries(p, args[3])

        with _groups_of_rows(e, count) as rows:
            dots = e.sums(1, len(rows))
            with _vectors(e, width) as j:
                e.accumulate(dots, [e.load(at_p(j))], [e.load(at_b(t, j)) for t, _ in rows])
            multiples = []
            for (t, is_real), lanes in zip(rows, dots[0], strict=True):
                dot = e.sum(e.scalar(-0.0), builder.load(lanes))
                multiples.append(e.splat(builder.fmul(_weight(e, curvature(t), is_real), dot)))
            with _vectors(e, width) as j:
                total = cgutils.alloca_once_value(builder, e.load(at_out(j)))
                for (t, _), multiple in zip(rows, multiples, strict=True):
                    e.accumulate([[total]], [multiple], [e.load(at_b(t, j))])
                e.store(at_out(j), builder.load(total), None)

    return types.void(out, B, h, p), emit


@contextmanager
def _groups_of_rows(e: Emitter, count: Value) -> Iterator[list[tuple[Value, Value]]]:
    """A loop over a few rows at a time, each with whether it is real. The last fills a group."""
    builder = e.builder
    last = builder.sub(count, I64(1))
    with cgutils.for_range_slice(builder, I64(0), count, I64(_TOGETHER)) as (first, _):
        rows = [builder.add(first, I64(a)) for a in range(_TOGETHER)]
        yield [(e.minimum(t, last), builder.icmp_signed("<", t, count)) for t in rows]


@contextmanager
def _vectors(e: Emitter, length: Value) -> Iterator[Value]:
    """A loop over the starts of the whole vectors that hold so many numbers."""
    turns = e.builder.udiv(e.builder.add(length, I64(e.lanes - 1)), I64(e.lanes))
    with e.loop(turns) as turn:
        yield e.builder.mul(turn, I64(e.lanes))


def _weight(e: Emitter, address: Value, is_real: Value) -> Value:
    return e.builder.select(is_real, e.builder.load(address), e.scalar(0.0))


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
