"""Refuses what cannot fit in memory, before the system kills the process for trying."""

import contextlib
from pathlib import Path

import numpy as np

_SMALL = 2**27  # bytes, which are not worth a look
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLarge(MemoryError, ValueError):
    """A size that was refused before anything was allocated."""


def available() -> float:
    """The bytes that this process could still get."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()) - used.rss + getattr(used, "shared", 0))
    address_space = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else 0
    if address_space > 0:
        limits.append(address_space - used.vms)
    return float(max(min(limits), 0))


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


def require_fit(shape: tuple[int, int], rank: int, dtype: np.dtype, threads: int) -> None:
    """Refuse a fit that cannot hold its iterates and its rank x rank matrices, for each worker."""
    iterates = rank * sum(shape) * dtype.itemsize * (5 + threads)
    grams = rank * rank * 8 * (2 + 2 * threads)
    what = f"A fit of rank {rank:,} to {shape[0]:,} x {shape[1]:,}"
    remedy = "Lower the rank or the threads." if threads > 1 else "Lower the rank."
    require(iterates + grams, what, remedy)
