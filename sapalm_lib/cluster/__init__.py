"""A factorization across machines, on MPI. It needs the ``mpi`` extra.

Rank 0 runs the usual driver, and all ranks do what it asks.
"""

from sapalm_lib.cluster.entry import solve

__all__ = ["solve"]
