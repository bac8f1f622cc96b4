"""The innermost loops over observed cells, written as LLVM vector code.

B holds the other factor's vector for each cell in hand, as rows padded with zeros to whole
vectors. G is as wide as B, and ends with three more rows: DIAGONAL, COUPLING and GRADIENT.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import cgutils

from sapalm_lib.utils.emitter import I64, Emitter, Operand, Value, instructions

CHUNK = 128  # cells in hand at once
DIAGONAL, COUPLING, GRADIENT = -3, -2, -1
_TOGETHER = 4  # rows of B that share a pass over a vector of sums


@instructions()
def gather(
    e: Emitter, B: Operand, F: Operand, indices: Operand, x: Operand, dots: Operand, rank: Value
) -> None:
    """B[t] = F[indices[t], :rank] and dots[t] = B[t] @ x, for a padded x."""
    builder = e.builder
    last = builder.and_(builder.sub(rank, I64(1)), I64(-e.lanes))
    mask = e.mask(last, rank)
    x_last = e.load(x.at(last))
    with e.loop(indices.length) as t:
        row = e.index(indices, t)
        y = e.load(F.at(row, last), mask)
        e.store(B.at(t, last), y, None)
        total = cgutils.alloca_once_value(builder, builder.fmul(y, x_last))
        with _vectors(e, last) as j:
            y = e.load(F.at(row, j))
            e.store(B.at(t, j), y, None)
            e.accumulate([[total]], [y], [e.load(x.at(j))])
        builder.store(e.sum(e.scalar(-0.0), builder.load(total)), dots.at(t))


@instructions()
def add_outer_products(
    e: Emitter,
    G: Operand,
    B: Operand,
    h: Operand,
    g: Operand,
    F: Operand,
    indices: Operand,
    ahead: Value,
    rank: Value,
) -> None:
    """Add h[t] B[t] B[t]^T to G's upper triangle, h[t] B[t] to COUPLING and g[t] B[t] to GRADIENT.

    Meanwhile fetch the rows of F that the cells from indices[ahead] on will want.
    """
    builder = e.builder
    unit = min(e.lanes, 4)

    def block(i: Value, j: Value, height: int, diagonal: bool) -> None:
        extra = 2 if diagonal else 0  # for COUPLING and GRADIENT
        sums = e.sums(height + extra, 1)
        with e.loop(h.length) as t:
            y = e.load(B.at(t, j))
            weight = e.splat(h[t])
            first = B.at(t, i)
            left = (e.splat(builder.load(builder.gep(first, [I64(a)]))) for a in range(height))
            e.accumulate(sums[:height], left, [builder.fmul(weight, y)])
            if diagonal:
                e.accumulate(sums[height:], [weight, e.splat(g[t])], [y])
                e.fetch(F.at(_later_row(e, indices, ahead, t), j), level=1)
        rows = [builder.add(i, I64(a)) for a in range(height)]
        rows += [builder.add(G.length, I64(row)) for row in (COUPLING, GRADIENT)]
        for (total,), row in zip(sums, rows, strict=False):
            e.add_to(G.at(row, j), builder.load(total), None)

    with cgutils.for_range_slice(builder, I64(0), rank, I64(e.lanes)) as (j, _):
        with cgutils.for_range_slice(builder, I64(0), j, I64(e.lanes)) as (i, _):
            block(i, j, e.lanes, False)
        left = e.minimum(builder.sub(rank, j), I64(e.lanes))
        units = builder.udiv(builder.add(left, I64(unit - 1)), I64(unit))
        for case in e.cases(units, e.lanes // unit):
            block(j, j, case * unit, True)


@instructions()
def add_diagonal(
    e: Emitter,
    G: Operand,
    B: Operand,
    h: Operand,
    g: Operand,
    F: Operand,
    indices: Operand,
    ahead: Value,
    rank: Value,
) -> None:
    """The same, with h[t] B[t]^2 added to DIAGONAL in place of the whole triangle."""
    builder = e.builder
    targets = [builder.add(G.length, I64(row)) for row in (DIAGONAL, COUPLING, GRADIENT)]
    with _groups_of_rows(e, h.length) as rows:
        curvatures = [e.splat(_weight(e, h[t], is_real)) for t, is_real in rows]
        slopes = [e.splat(_weight(e, g[t], is_real)) for t, is_real in rows]
        wanted = [_later_row(e, indices, ahead, t) for t, _ in rows]
        with _vectors(e, rank) as j:
            sums = [[cgutils.alloca_once_value(builder, e.load(G.at(r, j)))] for r in targets]
            for (t, _), h_t, g_t, row in zip(rows, curvatures, slopes, wanted, strict=True):
                y = e.load(B.at(t, j))
                e.accumulate(sums, [builder.fmul(h_t, y), h_t, g_t], [y])
                e.fetch(F.at(row, j), level=2)
            for (total,), row in zip(sums, targets, strict=True):
                e.store(G.at(row, j), builder.load(total), None)


@instructions()
def add_hessian_product(e: Emitter, out: Operand, B: Operand, h: Operand, p: Operand) -> None:
    """out += h[t] (B[t] @ p) B[t] for each t, where out and p are padded."""
    builder = e.builder
    with _groups_of_rows(e, h.length) as rows:
        dots = e.sums(1, len(rows))
        with _vectors(e, out.length) as j:
            e.accumulate(dots, [e.load(p.at(j))], [e.load(B.at(t, j)) for t, _ in rows])
        multiples = []
        for (t, is_real), lanes in zip(rows, dots[0], strict=True):
            dot = e.sum(e.scalar(-0.0), builder.load(lanes))
            multiples.append(e.splat(builder.fmul(_weight(e, h[t], is_real), dot)))
        with _vectors(e, out.length) as j:
            total = cgutils.alloca_once_value(builder, e.load(out.at(j)))
            for (t, _), multiple in zip(rows, multiples, strict=True):
                e.accumulate([[total]], [multiple], [e.load(B.at(t, j))])
            e.store(out.at(j), builder.load(total), None)


def _later_row(e: Emitter, indices: Operand, ahead: Value, t: Value) -> Value:
    """indices[ahead + t], or the last of them."""
    last = e.builder.sub(indices.length, I64(1))
    return e.index(indices, e.minimum(e.builder.add(ahead, t), last))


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


def _weight(e: Emitter, weight: Value, is_real: Value) -> Value:
    return e.builder.select(is_real, weight, e.scalar(0.0))


@instructions()
def add_multiples(
    e: Emitter,
    G: Operand,
    start: Value,
    stop: Value,
    c: Operand,
    scale: Value,
    row: Value,
    first: Value,
) -> None:
    """G[r, first:] += scale * c[r - start] * G[row, first:], for r from start to stop.

    It begins at the whole vector that holds column first.
    """
    builder = e.builder
    begin = builder.and_(first, I64(-e.lanes))
    with cgutils.for_range_slice(builder, begin, G.shape[1], I64(e.lanes)) as (j, _):
        source = builder.fmul(e.splat(scale), e.load(G.at(row, j)))
        with e.loop(builder.sub(stop, start)) as r:
            target = G.at(builder.add(start, r), j)
            total = cgutils.alloca_once_value(builder, e.load(target))
            e.accumulate([[total]], [e.splat(c[r])], [source])
            e.store(target, builder.load(total), None)
