"""Refuses what cannot fit in memory, before the system kills the process for trying."""

import math
from collections.abc import Callable

import numpy as np

from sapalm_lib.utils import cgroups

_SMALL = 2**27  # bytes, which are not worth a look
COPIES = 8  # of x: the start, the latest epochs, a fallback, and those that a pause makes


class TooLarge(MemoryError, ValueError):
    """A size that was refused before anything was allocated."""


def available() -> float:
    """The bytes that this process could still get. A limit that cannot be read counts as none."""
    import psutil

    def private() -> int:
        used = psutil.Process().memory_info()
        return int(used.rss - getattr(used, "shared", 0))

    def address_space() -> float:
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        return float(limit - process.memory_info().vms) if limit > 0 else math.inf

    physical = _reading(lambda: psutil.virtual_memory().available, otherwise=math.inf)
    swap = _reading(lambda: psutil.swap_memory().free, otherwise=0)
    in_groups = cgroups.free_memory(own=_reading(private, otherwise=0))
    addressable = _reading(address_space, otherwise=math.inf)
    return max(min(physical + swap, in_groups, addressable), 0)


def _reading(read: Callable[[], float], otherwise: float) -> float:
    """Where a system lacks or hides a figure, psutil raises errors of many types."""
    try:
        return float(read())
    except Exception:
        return otherwise


def has_room(size: float) -> bool:
    """Whether this many bytes are free, for what a fit can do without."""
    return size <= _SMALL or size <= available()


def require(size: float, what: str, remedy: str) -> None:
    """Raise TooLarge unless this many bytes are free."""
    if size <= _SMALL:
        return
    free = available()
    if size > free:
        raise TooLarge(
            f"{what} needs about {min(size, 1e300) / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB are free. {remedy}"
        )


def require_fit(
    shape: tuple[int, int], rank: int, dtype: np.dtype, threads: int, numbers: int | None = None
) -> None:
    """Refuse a fit that cannot hold its vectors, and its rank x rank matrices for each worker.

    At its peak it has so many numbers for each vector, beside their sums, counts and places.
    """
    iterates = sum(shape) * ((numbers or COPIES * rank) * dtype.itemsize + 80)
    grams = rank * rank * 8 * (2 + 2 * threads)
    what = f"A fit of rank {rank:,} to {shape[0]:,} x {shape[1]:,}"
    remedy = "Lower the rank or the threads." if threads > 1 else "Lower the rank."
    require(iterates + grams, what, remedy)
