"""The innermost loops of a matrix product. Each holds up to HEIGHT x WIDTH vectors of sums."""

from numba.core import cgutils

from sapalm_lib.utils.emitter import (
    HAS_32_REGISTERS,
    I64,
    VECTOR_BYTES,
    Emitter,
    Operand,
    Value,
    instructions,
)

HEIGHT = 6
WIDTH = 4 if HAS_32_REGISTERS else 2
STRIP_BYTES = WIDTH * VECTOR_BYTES
STRIP_LINES = -(-STRIP_BYTES // 64) + 1  # a row of a strip seldom starts on a cache line
OVERRUN = 4 * VECTOR_BYTES  # four sums at once hide the latency of each
ROWS = 3  # of G x at once, so that each number of x that is loaded serves three sums
GATHERED = 8  # vectors of sums in a sparse product
_AHEAD = 64  # cells between a prefetch and its use
DOTS = 4  # cells whose dots are summed across the lanes together


@instructions()
def add_combinations(e: Emitter, out: Operand, F: Operand, B: Operand, hint: Value) -> None:
    """out += F @ B, for at most HEIGHT rows of F and WIDTH vectors in a row of B.

    The hint says what to prefetch: a start, a stride and a gap, in bytes.
    """
    builder = e.builder
    height, depth = F.shape
    width = B.shape[1]

    def block(masks: list[Value]) -> None:
        starts = [I64(b * e.lanes) for b in range(len(masks))]
        for rows in e.cases(height, HEIGHT):
            sums = e.sums(rows, len(masks))
            with e.loop(depth) as t:
                addresses = [B.at(t, j) for j in starts]
                e.prefetch(hint, t, STRIP_LINES)
                left = (e.splat(builder.load(F.at(a, t))) for a in range(rows))
                e.accumulate(sums, left, list(map(e.load, addresses, masks)))
            for a, row in enumerate(sums):
                for cell, j, mask in zip(row, starts, masks, strict=True):
                    e.add_to(out.at(a, j), builder.load(cell), mask)

    is_full = builder.icmp_signed("==", width, I64(WIDTH * e.lanes))
    with builder.if_else(is_full) as (full, ragged):
        with full:
            block([None] * WIDTH)
        with ragged:
            vectors = builder.udiv(builder.add(width, I64(e.lanes - 1)), I64(e.lanes))
            for count in e.cases(vectors, WIDTH):
                block([None] * (count - 1) + [e.mask(I64((count - 1) * e.lanes), width)])


@instructions()
def add_dots(e: Emitter, out: Operand, F: Operand, B: Operand, hint: Value) -> None:
    """out += F @ B.T, for at most HEIGHT rows of F and WIDTH rows of B."""
    builder = e.builder
    height, depth = F.shape
    # Where B has fewer than WIDTH rows, its first stands in and the sum is dropped.
    present = [builder.icmp_signed("<", I64(b), B.length) for b in range(WIDTH)]
    b_rows = [builder.select(p, I64(b), I64(0)) for b, p in enumerate(present)]
    tail = builder.and_(depth, I64(-e.lanes))

    def advance(sums: list[list[Value]], j: Value, mask: Value) -> None:
        addresses = [B.at(b, j) for b in b_rows]
        left = (e.load(F.at(a, j), mask) for a in range(len(sums)))
        e.accumulate(sums, left, [e.load(address, mask) for address in addresses])

    for rows in e.cases(height, HEIGHT):
        sums = e.sums(rows, WIDTH)
        with e.loop(builder.udiv(depth, I64(e.lanes))) as turn:
            e.prefetch(hint, turn, WIDTH)
            advance(sums, builder.mul(turn, I64(e.lanes)), None)
        with builder.if_then(builder.icmp_signed("<", tail, depth)):
            advance(sums, tail, e.mask(tail, depth))
        for b in range(WIDTH):
            with builder.if_then(present[b]):
                for a, row in enumerate(sums):
                    cell = out.at(a, b)
                    builder.store(e.sum(builder.load(cell), builder.load(row[b])), cell)


@instructions()
def combine_rows(
    e: Emitter, out: Operand, G: Operand, B: Operand, start: Value, stop: Value
) -> None:
    """out[:len(G), start:stop] = G[:, :len(B)] @ B[:, start:stop], for at most ROWS rows of G.

    It runs on for up to OVERRUN bytes.
    """
    builder = e.builder
    strip = I64(OVERRUN // e.itemsize)
    for rows in e.cases(G.length, ROWS):
        with cgutils.for_range_slice(builder, start, stop, strip) as (first, _):
            sums = e.sums(rows, OVERRUN // VECTOR_BYTES)
            starts = [builder.add(first, I64(b * e.lanes)) for b in range(len(sums[0]))]
            with e.loop(B.length) as t:
                left = [e.splat(builder.load(G.at(a, t))) for a in range(rows)]
                for b, j in enumerate(starts):  # so that one register is enough for B
                    e.accumulate([[row[b]] for row in sums], left, [e.load(B.at(t, j))])
            for a, row in enumerate(sums):
                for total, j in zip(row, starts, strict=True):
                    e.store(out.at(a, j), builder.load(total), None)


@instructions()
def add_gathered(
    e: Emitter,
    out: Operand,
    B: Operand,
    indices: Operand,
    values: Operand,
    start: Value,
    stop: Value,
) -> None:
    """out[0] += values[start:stop] @ B[indices[start:stop]], for up to GATHERED whole vectors."""
    builder = e.builder
    last = builder.sub(indices.length, I64(1))
    for count in e.cases(builder.udiv(B.shape[1], I64(e.lanes)), GATHERED):
        sums = e.sums(1, count)
        starts = [b * e.lanes for b in range(count)]
        with e.loop(builder.sub(stop, start)) as turn:
            cell = builder.add(start, turn)
            later = e.index(indices, e.minimum(builder.add(cell, I64(_AHEAD)), last))
            for j in starts[:: 64 // VECTOR_BYTES]:
                e.fetch(B.at(later, j), level=1)
            left = e.splat(values[cell])
            now = e.index(indices, cell)
            e.accumulate(sums, [left], [e.load(B.at(now, j)) for j in starts])
        for total, j in zip(sums[0], starts, strict=True):
            e.add_to(out.at(0, j), builder.load(total), None)


@instructions()
def gathered_dots(
    e: Emitter, out: Operand, x: Operand, B: Operand, indices: Operand, count: Value
) -> None:
    """out[:count] = B[indices[:count]] @ x, for whole vectors. It runs on to a multiple of DOTS."""
    builder = e.builder
    last = builder.sub(count, I64(1))
    together = min(DOTS, e.lanes)
    with cgutils.for_range_slice(builder, I64(0), count, I64(together)) as (first, _):
        cells = [e.minimum(builder.add(first, I64(b)), last) for b in range(together)]
        rows = [e.index(indices, cell) for cell in cells]
        sums = e.sums(1, together)
        with e.loop(builder.udiv(B.shape[1], I64(e.lanes))) as turn:
            j = builder.mul(turn, I64(e.lanes))
            e.accumulate(sums, [e.load(x.at(j))], [e.load(B.at(row, j)) for row in rows])
        totals = e.totals([builder.load(cell) for cell in sums[0]])
        place = builder.bitcast(out.at(first), totals.type.as_pointer())
        builder.store(totals, place, align=e.itemsize)
