"""The pull of one vector under the plain KL loss, which is nearly all the work of such a fit."""

import numba
import numpy as np

from sapalm_lib.tuned.simd.pull_loop import MOST_VECTORS, add_pull
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array, read_only
from sapalm_lib.utils.buffers import aligned
from sapalm_lib.utils.emitter import VECTOR_BYTES
from sapalm_lib.utils.jit import kernel
from sapalm_lib.utils.records import Record

_AT_ONCE = 64  # cells, whose vectors stay in the cache from their dots to their sum
_FLOORS = {4: 1e-20, 8: 1e-100}  # a smaller prediction counts as this share of a typical cell


class Puller(Record):
    """One worker's memory, in the precision of the other factor as it is read."""

    other: Array
    point: Array
    pull: Array
    u: Array
    floor: float


def floor_for(dtype: np.dtype) -> float:
    """Of a prediction, as a share of a typical cell."""
    return _FLOORS[dtype.itemsize]


def bound_pull(other: Array, dtype: np.dtype, unit: float) -> int:
    """The address of ``set_pull`` for cells of this type and size, or 0 if the rank is high."""
    if other.shape[1] * other.itemsize > MOST_VECTORS * VECTOR_BYTES:
        return 0
    point, pull = aligned((2, other.shape[1]), other.dtype)
    floor = max(unit * floor_for(other.dtype), float(np.finfo(other.dtype).tiny))
    own = Puller(other, point, pull, aligned((_AT_ONCE,), other.dtype), floor)
    vector, indices = np.empty(0, dtype), read_only(np.empty(0, np.int32))
    return jit.bound(set_pull, numba.void, own, vector, vector, indices, read_only(vector))


@kernel
def set_pull(own: Puller, out: Array, point: Array, indices: Array, counts: Array) -> None:
    """At this point, from the positive cells of its vector."""
    width = min(len(point), len(own.point))
    for k in range(width):
        own.point[k] = point[k]
        own.pull[k] = 0
    add_pull(own.pull, own.point, own.other, indices, counts, own.floor, own.u)
    for k in range(width):
        out[k] = own.pull[k]
