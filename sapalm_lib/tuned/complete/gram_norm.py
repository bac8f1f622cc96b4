"""A whole tile's Lipschitz constant, |G|_2. Tiles that are read in a row mostly have the same G."""

import math

import numba
import numpy as np

from sapalm_lib.tuned.complete.snapshot import Snapshot
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.records import Record


class _Latest(Record):
    source: Array  # the snapshot's G
    G: Array
    norm: Array  # one number


def norm_address(snapshot: Snapshot) -> int:
    """A bound address that takes nothing, and returns the norm of this snapshot's G."""
    rank = len(snapshot.shift)
    latest = _Latest(snapshot.G[0], np.zeros((rank, rank)), np.zeros(1))
    return jit.bound(_norm, numba.float64, latest)


@jit.allocating
def _norm(latest: _Latest) -> float:
    G = latest.G
    is_new = False
    total = 0.0
    for k in range(len(G)):
        for j in range(len(G)):
            is_new |= G[k, j] != latest.source[k, j]
            G[k, j] = latest.source[k, j]
        total += G[k, k]
    if is_new:
        latest.norm[0] = np.linalg.eigvalsh(G)[-1] if math.isfinite(total) else math.nan
    return float(latest.norm[0])
