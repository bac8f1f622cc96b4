"""What the ranks share, through one-sided atomic calls and without a lock: Y, and the sums.

MPI makes each element of a call atomic, in any order. So a read of the sums may be torn: some
elements have another rank's addition and some do not, and then G does not match P. To tell, each
sum is the real part of a complex element, and an addition adds one random integer, its stamp, to
all the imaginary parts. Elements with equal stamps hold the same additions.
"""

import itertools
import time

import numpy as np

from sapalm_lib.cluster.block import Sums
from sapalm_lib.cluster.communicator import Communicator
from sapalm_lib.utils.arrays import Array

MOST_HOMES = 16  # each costs every rank some messages, and has its own copy of G
_LARGEST_STAMP = 2**32  # in size. Floats add these exactly, and two agree once in 10^10.


class _Home:
    """A rank that holds some columns of Y. Its window has, in this order:

    the complex sums, which are a count of the additions, the two notes, all that was added to G's
    diagonal, G and P; the count that Y was made from; and Y.
    """

    def __init__(self, rank: int, start: int, stop: int) -> None:
        self.columns = slice(start, stop)
        self.Y = np.empty((rank, stop - start))  # on its way there or back
        ends = np.cumsum([1, 2, rank, rank**2, self.Y.size]).tolist()
        self.cuts = ends[:-1]  # between the parts of the sums
        self.change = np.empty(ends[-1], complex)  # which MPI may read until a flush
        self.sums = np.empty_like(self.change)  # as last fetched
        self.version_at = 2 * ends[-1]
        self.y_at = self.version_at + 1

    def pack(self, change: Sums, stamp: int) -> None:
        """Prepare one addition to its window."""
        G = change.G[0]
        P = change.P[:, self.columns]
        parts = [1], change.notes, abs(G.diagonal()), G.ravel(), P.ravel()
        np.concatenate(parts, out=self.change.real)
        self.change.imag = stamp

    def is_torn(self) -> bool:
        """Whether the fetched sums have only a part of some addition."""
        stamps = self.sums.imag
        return bool((stamps != stamps[0]).any())


class ParameterServer:
    """Y's columns are cut into pieces, and the first ranks are each home to one."""

    def __init__(self, ranks: Communicator, rank: int, columns: int) -> None:
        self._ranks = ranks
        self._rank = rank
        self._stamps = np.random.default_rng()  # no result depends on them
        count = min(ranks.size, MOST_HOMES, columns)
        self.edges = np.linspace(0, columns, count + 1).astype(np.int64)
        self._homes = [_Home(rank, *span) for span in itertools.pairwise(self.edges.tolist())]
        own = self._homes[ranks.index] if ranks.index < count else None
        self._window = ranks.window(own.y_at + own.Y.size if own else 0)

    def reset(self, sums: Sums, Y: Array) -> None:
        """On rank 0, while the others wait."""
        REPLACE = self._ranks.MPI.REPLACE
        version = np.zeros(1)
        for index, home in enumerate(self._homes):
            home.pack(sums, stamp=0)
            home.Y[:] = Y[:, home.columns]
            self._window.Accumulate(home.change, index, 0, REPLACE)
            self._window.Accumulate(version, index, home.version_at, REPLACE)
            self._window.Accumulate(home.Y, index, home.y_at, REPLACE)
        self._flush()

    def read(self, Y: Array) -> None:
        """Copy the shared Y into this one. It also completes any calls before it."""
        for index, home in enumerate(self._homes):
            self._fetch(home.Y, index, home.y_at)
        self._flush()
        np.concatenate([home.Y for home in self._homes], axis=1, out=Y, casting="same_kind")

    def add(self, change: Sums, Y: Array) -> tuple[Sums, Array]:
        """Add to the sums, and read the shared Y. Returns the sums, and each piece's count."""
        stamp = int(self._stamps.integers(-_LARGEST_STAMP, _LARGEST_STAMP))
        for index, home in enumerate(self._homes):
            home.pack(change, stamp)
            self._window.Get_accumulate(home.change, home.sums, index)
        self.read(Y)

        rank = self._rank
        total = Sums(np.empty((len(self._homes), rank, rank)), np.empty(Y.shape), np.empty(2))
        for index, home in enumerate(self._homes):
            home.sums += home.change
            self._fetch_until_whole(index, home)
            _, notes, mass, G, P = np.split(home.sums.real, home.cuts)
            G = G.reshape(rank, rank)
            alive = ~(G.diagonal() <= 1e-13 * mass)  # the rest is what rounding left of a zero
            total.notes[:] = notes
            total.G[index] = G * np.outer(alive, alive)
            total.P[:, home.columns] = P.reshape(rank, -1) * alive[:, None]
        return total, np.array([home.sums[0].real for home in self._homes])

    def write(self, Y: Array, counts: Array) -> None:
        """Publish each piece of Y, unless another rank has done so from newer sums."""
        MPI = self._ranks.MPI
        newest = np.empty_like(counts)
        for index, home in enumerate(self._homes):
            one = slice(index, index + 1)
            self._window.Fetch_and_op(counts[one], newest[one], index, home.version_at, MPI.MAX)
        self._flush()
        for index, home in enumerate(self._homes):
            if newest[index] < counts[index]:
                home.Y[:] = Y[:, home.columns]
                self._window.Accumulate(home.Y, index, home.y_at, MPI.REPLACE)
        self._flush()

    def _fetch(self, out: Array, index: int, start: int) -> None:
        """Begin to read from a home's window. A flush completes it."""
        self._window.Get_accumulate(out[:0], out, index, (start, out.size), self._ranks.MPI.NO_OP)

    def _fetch_until_whole(self, index: int, home: _Home) -> None:
        began = time.monotonic()
        while home.is_torn():
            self._fetch(home.sums, index, 0)
            self._flush(since=began)

    def _flush(self, since: float | None = None) -> None:
        with self._ranks.waiting("the ranks that hold Y", since):
            self._window.Flush_all()
