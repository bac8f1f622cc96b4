"""The count of rounds, on rank 0, by which the ranks keep every delay within tau.

Each round has a ticket. Each rank posts a mark: how many rounds were done before its read. Ticket
t begins only if t <= mark + tau for every mark. So by the time a round ends, at most tau others
have ended since its read. Marks only rise, so an old one errs on the safe side. A waiting rank
keeps raising its own, so the lowest ticket always gets to begin.
"""

import time

import numpy as np

from sapalm_lib.cluster.communicator import Communicator

_DONE, _ISSUED, _STOPS, _MARKS = range(4)
_RETIRED = 2.0**62


class DelayBound:
    """It is changed by atomic additions alone."""

    def __init__(self, ranks: Communicator) -> None:
        self.ranks = ranks
        self.counts = np.zeros(_MARKS + ranks.size)  # as this rank last saw them
        self.window = ranks.window(len(self.counts) if ranks.is_first else 0)
        self.ticket = self.mark = 0.0

    def open(self) -> None:
        """All ranks call this before a barrier. Each has a first ticket."""
        self.counts[:] = 0
        self.counts[_ISSUED] = self.ranks.size
        self.ticket = self.ranks.index
        self.mark = 0
        if self.ranks.is_first:
            self.window.Accumulate(self.counts, 0, op=self.ranks.MPI.REPLACE)
            self.window.Flush(0)

    def _add(self, entries: dict[int, float]) -> None:
        """Add these, and fetch all the counts."""
        change = np.zeros_like(self.counts)
        change[list(entries)] = list(entries.values())
        with self.ranks.waiting("rank 0's count of the rounds"):
            self.window.Get_accumulate(change, self.counts, 0)
            self.window.Flush(0)
        self.counts += change

    def _post(self, mark: float) -> None:
        self._add({_MARKS + self.ranks.index: mark - self.mark})
        self.mark = mark

    def begin(self, tau: int, most: int) -> bool:
        """Wait until this rank's next round may begin. False means: stop."""
        began = time.monotonic()
        counts = self.counts
        while self.ticket < most and not counts[_STOPS]:
            self._post(counts[_DONE])
            if self.ticket <= counts[_MARKS:].min() + tau:
                return True
            with self.ranks.waiting(f"rank {counts[_MARKS:].argmin()} to catch up", began):
                self.ranks.meanwhile(time.sleep, min((time.monotonic() - began) / 10, 0.05))
        self._post(_RETIRED)
        return False

    def end(self, stop: bool) -> tuple[int, int]:
        """Close a round and take the next ticket. Returns the rounds done, and this one's delay."""
        self._add({_DONE: 1, _ISSUED: 1, _STOPS: stop})
        self.ticket = self.counts[_ISSUED] - 1
        return int(self.counts[_DONE]), int(self.counts[_DONE] - 1 - self.mark)
