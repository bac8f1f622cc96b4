"""What the ranks share, through one-sided atomic calls and without a lock: Y, and the sums."""

import itertools

import numpy as np

from sapalm_lib.cluster.block import Sums
from sapalm_lib.cluster.team import Team
from sapalm_lib.utils.checks import Array

MOST_HOMES = 16  # each costs every rank some messages, and has its own copy of G


class Store:
    """Each piece of Y's columns has a home rank. There lie, in this order:

    a count of the additions to the sums; the two notes; all that was added to G's diagonal; G; P;
    the count again; the count that Y was made from; and Y.
    """

    def __init__(self, team: Team, rank: int, columns: int) -> None:
        self.team, self.rank, homes = team, rank, min(team.size, MOST_HOMES, columns)
        self.edges = np.linspace(0, columns, homes + 1).astype(np.int64)
        self.spans = [slice(*pair) for pair in itertools.pairwise(self.edges.tolist())]
        widths = np.diff(self.edges).tolist()
        self.cuts = [np.cumsum([1, 2, rank, rank**2, rank * n, 1]).tolist() for n in widths]
        self.parts = [np.empty((rank, n)) for n in widths]  # of Y, on their way
        me = team.index
        self.window = team.window(self.cuts[me][-1] + 1 + self.parts[me].size if me < homes else 0)

    def _flush(self) -> None:
        with self.team.waiting("the ranks that hold Y"):
            self.window.Flush_all()

    def _piece(self, home: int, sums: Sums) -> Array:
        G, P = sums.G[0], sums.P[:, self.spans[home]]
        return np.concatenate([[1], sums.notes, abs(G.diagonal()), G.ravel(), P.ravel(), [1]])

    def reset(self, sums: Sums, Y: Array) -> None:
        """On rank 0, while the others wait."""
        pieces = [np.r_[self._piece(h, sums), 0, Y[:, s].ravel()] for h, s in enumerate(self.spans)]
        for home, piece in enumerate(pieces):
            self.window.Accumulate(piece, home, op=self.team.MPI.REPLACE)
        self._flush()

    def read(self, Y: Array) -> None:
        """Copy the shared Y into this one. It also completes any calls before it."""
        for home, part in enumerate(self.parts):
            self.window.Get_accumulate(
                part[:0], part, home, (self.cuts[home][-1] + 1, part.size), self.team.MPI.NO_OP
            )
        self._flush()
        np.concatenate(self.parts, axis=1, out=Y, casting="same_kind")

    def add(self, change: Sums, Y: Array) -> tuple[Sums, Array]:
        """Add to the sums, and read the shared Y. Returns the sums, and each piece's count."""
        changes = [self._piece(home, change) for home in range(len(self.spans))]
        pieces = [np.empty_like(mine) for mine in changes]
        for home, (mine, piece) in enumerate(zip(changes, pieces, strict=True)):
            self.window.Get_accumulate(mine, piece, home)
        self.read(Y)
        total = Sums(np.empty((len(pieces), self.rank, self.rank)), np.empty(Y.shape), np.empty(2))
        for home, piece in enumerate(pieces):
            piece += changes[home]
            while piece[0] != piece[-1]:  # MPI may interleave two calls, and G must match P
                self.window.Get_accumulate(np.zeros_like(piece), piece, home)
                self._flush()
            _, total.notes[:], mass, G, P, _ = np.split(piece, self.cuts[home][:-1])
            G = G.reshape(self.rank, -1)
            alive = ~(G.diagonal() <= 1e-13 * mass)  # the rest is what rounding left of a zero
            total.G[home] = G * np.outer(alive, alive)
            total.P[:, self.spans[home]] = P.reshape(self.rank, -1) * alive[:, None]
        return total, np.array([piece[0] for piece in pieces])

    def write(self, Y: Array, counts: Array) -> None:
        """Publish each piece of Y, unless another rank has done so from newer sums."""
        MPI, newest = self.team.MPI, np.empty_like(counts)
        for home, cuts in enumerate(self.cuts):
            self.window.Fetch_and_op(counts[home:][:1], newest[home:][:1], home, cuts[-1], MPI.MAX)
        self._flush()
        for home in np.flatnonzero(newest < counts).tolist():
            self.parts[home][:] = Y[:, self.spans[home]]
            self.window.Accumulate(self.parts[home], home, self.cuts[home][-1] + 1, MPI.REPLACE)
        self._flush()
