"""The inner loop of the KL loss: predictions, ratios and their weighted sum, for one vector."""

from llvmlite import ir
from numba.core import cgutils

from sapalm_lib.tuned.simd.product_loops import DOTS
from sapalm_lib.utils.emitter import I64, VECTOR_BYTES, Emitter, Operand, Value, instructions

MOST_VECTORS = 8  # of the processor's in a row of B. The loop is written out for each number.
_AHEAD = 24  # cells between a prefetch and its use
OVERREAD = _AHEAD + 16  # cells after the last, which must exist


@instructions()
def add_pull(
    e: Emitter,
    out: Operand,
    x: Operand,
    B: Operand,
    indices: Operand,
    values: Operand,
    floor: Value,
    u: Operand,
) -> None:
    """out += (values / max(Y @ x, floor)) @ Y, where Y = B[indices].

    It takes as many cells at a time as the buffer u holds. In one pass for each of the three steps,
    the processor can work on several cells at once.
    """
    builder = e.builder

    def groups(count: Value, size: int) -> Value:
        return builder.udiv(builder.add(count, I64(size - 1)), I64(size))

    def vectors_of(cell: Value, starts: range) -> list[Value]:
        """The addresses of those in its row of B."""
        first = builder.mul(e.index(indices, cell), I64(starts.stop))
        return [B.at(0, builder.add(first, I64(j))) for j in starts]

    def values_from(cell: Value) -> Value:
        """They may have more digits than the rest."""
        address = values.at(cell)
        stored = ir.VectorType(address.type.pointee, e.lanes)
        loaded = builder.load(builder.bitcast(address, stored.as_pointer()), align=e.itemsize)
        return loaded if stored == e.vector else builder.fptrunc(loaded, e.vector)

    def predict(low: Value, count: Value, starts: range) -> None:
        together = min(DOTS, e.lanes)
        point = [e.load(x.at(j)) for j in starts]
        with e.loop(groups(count, together)) as turn:
            t = builder.mul(turn, I64(together))
            sums = e.sums(together, 1)
            for b, total in enumerate(sums):
                cell = builder.add(builder.add(low, t), I64(b))
                later = vectors_of(builder.add(cell, I64(_AHEAD)), starts)
                for address in later[:: 64 // VECTOR_BYTES]:
                    e.fetch(address, level=1)
                for part, address in zip(point, vectors_of(cell, starts), strict=True):
                    e.accumulate([total], [part], [e.load(address)])
            totals = e.totals([builder.load(total) for (total,) in sums])
            place = builder.bitcast(u.at(t), totals.type.as_pointer())
            builder.store(totals, place, align=e.itemsize)

    def divide(low: Value, count: Value) -> None:
        least = e.splat(floor)
        with e.loop(groups(count, e.lanes)) as turn:
            t = builder.mul(turn, I64(e.lanes))
            above = builder.select(e.mask(t, count), values_from(builder.add(low, t)), e.zero)
            below = e.load(u.at(t))
            below = builder.select(builder.fcmp_ordered(">", below, least), below, least)
            e.store(u.at(t), builder.fdiv(above, below), None)

    def add_up(low: Value, count: Value, starts: range) -> None:
        sums = e.sums(2 if len(starts) <= 4 else 1, len(starts))  # a short row needs a second
        with e.loop(groups(count, len(sums))) as turn:
            for b, row in enumerate(sums):
                t = builder.add(builder.mul(turn, I64(len(sums))), I64(b))
                addresses = vectors_of(builder.add(low, t), starts)
                e.accumulate([row], [e.splat(u[t])], list(map(e.load, addresses)))
        for row in sums:
            for total, j in zip(row, starts, strict=True):
                e.add_to(out.at(j), builder.load(total), None)

    for vectors in e.cases(builder.udiv(B.shape[1], I64(e.lanes)), MOST_VECTORS):
        starts = range(0, vectors * e.lanes, e.lanes)
        with cgutils.for_range_slice(builder, I64(0), indices.length, u.length) as (low, _):
            count = e.minimum(builder.sub(indices.length, low), u.length)
            predict(low, count, starts)
            divide(low, count)
            add_up(low, count, starts)
