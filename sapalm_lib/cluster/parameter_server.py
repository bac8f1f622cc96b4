"""What the ranks share, through one-sided atomic calls and without a lock: Y, and the sums."""

import itertools

import numpy as np

from sapalm_lib.cluster.block import Sums
from sapalm_lib.cluster.communicator import Communicator
from sapalm_lib.utils.arrays import Array

MOST_HOMES = 16  # each costs every rank some messages, and has its own copy of G


class _Home:
    """A rank that holds some columns of Y. Its window has, in this order:

    a count of the additions to the sums; the two notes; all that was added to G's diagonal; G; P;
    the count again; the count that Y was made from; and Y.
    """

    def __init__(self, rank: int, start: int, stop: int) -> None:
        self.columns = slice(start, stop)
        self.Y = np.empty((rank, stop - start))  # on its way there or back
        ends = np.cumsum([1, 2, rank, rank**2, self.Y.size, 1]).tolist()
        self.cuts = ends[:-1]  # between the parts of the sums
        self.version_at = ends[-1]
        self.y_at = self.version_at + 1

    def packed(self, sums: Sums) -> Array:
        """As one addition to its window."""
        G = sums.G[0]
        P = sums.P[:, self.columns]
        return np.concatenate([[1], sums.notes, abs(G.diagonal()), G.ravel(), P.ravel(), [1]])


class ParameterServer:
    """Y's columns are cut into pieces, and the first ranks are each home to one."""

    def __init__(self, ranks: Communicator, rank: int, columns: int) -> None:
        self._ranks = ranks
        self._rank = rank
        count = min(ranks.size, MOST_HOMES, columns)
        self.edges = np.linspace(0, columns, count + 1).astype(np.int64)
        self._homes = [_Home(rank, *span) for span in itertools.pairwise(self.edges.tolist())]
        own = self._homes[ranks.index] if ranks.index < count else None
        self._window = ranks.window(own.y_at + own.Y.size if own else 0)

    def reset(self, sums: Sums, Y: Array) -> None:
        """On rank 0, while the others wait."""
        pieces = [np.r_[home.packed(sums), 0, Y[:, home.columns].ravel()] for home in self._homes]
        for index, piece in enumerate(pieces):
            self._window.Accumulate(piece, index, op=self._ranks.MPI.REPLACE)
        self._flush()

    def read(self, Y: Array) -> None:
        """Copy the shared Y into this one. It also completes any calls before it."""
        for index, home in enumerate(self._homes):
            place = home.y_at, home.Y.size
            self._window.Get_accumulate(home.Y[:0], home.Y, index, place, self._ranks.MPI.NO_OP)
        self._flush()
        np.concatenate([home.Y for home in self._homes], axis=1, out=Y, casting="same_kind")

    def add(self, change: Sums, Y: Array) -> tuple[Sums, Array]:
        """Add to the sums, and read the shared Y. Returns the sums, and each piece's count."""
        changes = [home.packed(change) for home in self._homes]
        pieces = [np.empty_like(mine) for mine in changes]
        for index, (mine, piece) in enumerate(zip(changes, pieces, strict=True)):
            self._window.Get_accumulate(mine, piece, index)
        self.read(Y)

        rank = self._rank
        total = Sums(np.empty((len(pieces), rank, rank)), np.empty(Y.shape), np.empty(2))
        for index, (home, piece) in enumerate(zip(self._homes, pieces, strict=True)):
            piece += changes[index]
            while piece[0] != piece[-1]:  # MPI may interleave two calls, and G must match P
                nothing = np.zeros_like(piece)  # which MPI may read until the flush
                self._window.Get_accumulate(nothing, piece, index)
                self._flush()
            _, notes, mass, G, P, _ = np.split(piece, home.cuts)
            G = G.reshape(rank, rank)
            alive = ~(G.diagonal() <= 1e-13 * mass)  # the rest is what rounding left of a zero
            total.notes[:] = notes
            total.G[index] = G * np.outer(alive, alive)
            total.P[:, home.columns] = P.reshape(rank, -1) * alive[:, None]
        return total, np.array([piece[0] for piece in pieces])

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

    def _flush(self) -> None:
        with self._ranks.waiting("the ranks that hold Y"):
            self._window.Flush_all()
