"""What numba lacks for lock-free work: atomic counters."""

from numba import types

from sapalm_lib.utils.emitter import Emitter, Operand, Value, instructions


@instructions(types.int64)
def fetch_add(e: Emitter, counters: Operand, index: Value, amount: Value) -> Value:
    """Add to counters[index] in one indivisible step, and return what it held."""
    return e.builder.atomic_rmw("add", counters.at(index), amount, "seq_cst")


@instructions(types.int64)
def load(e: Emitter, counters: Operand, index: Value) -> Value:
    """Read counters[index] afresh. Writes made before it was raised are then visible."""
    return e.builder.load_atomic(counters.at(index), "acquire", 8)


@instructions()
def store(e: Emitter, counters: Operand, index: Value, value: Value) -> None:
    """Set counters[index], after all the writes that came before."""
    e.builder.store_atomic(value, counters.at(index), "release", 8)


@instructions()
def fence(e: Emitter) -> None:
    """Finish all earlier reads before any later one."""
    e.builder.fence("acquire")
