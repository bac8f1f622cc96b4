"""The count of rounds, on rank 0, by which the ranks keep every delay within tau.

Each round has a ticket. Each rank posts a mark: how many rounds were done before its read. Ticket
t begins only if t <= mark + tau for every mark. So by the time a round ends, at most tau others
have ended since its read. Marks only rise, so an old one errs on the safe side. A waiting rank
keeps raising its own, so the lowest ticket always gets to begin.
"""

import time

import numpy as np

from sapalm_lib.cluster.team import Team

_DONE, _ISSUED, _STOPS, _MARKS = range(4)
_RETIRED = 2.0**62


class Ledger:
    """It is changed by atomic additions alone."""

    def __init__(self, team: Team) -> None:
        self.team, self.book = team, np.zeros(_MARKS + team.size)
        self.window = team.window(0 if team.index else len(self.book))
        self.ticket = self.mark = 0.0

    def open(self) -> None:
        """All ranks call this before a barrier. Each has a first ticket."""
        self.book[:], self.book[_ISSUED] = 0, self.team.size
        self.ticket, self.mark = self.team.index, 0
        if not self.team.index:
            self.window.Accumulate(self.book, 0, op=self.team.MPI.REPLACE)
            self.window.Flush(0)

    def _add(self, entries: dict[int, float]) -> None:
        """Add these, and bring the whole book."""
        change = np.zeros_like(self.book)
        change[list(entries)] = list(entries.values())
        with self.team.waiting("rank 0's count of the rounds"):
            self.window.Get_accumulate(change, self.book, 0)
            self.window.Flush(0)
        self.book += change

    def _post(self, mark: float) -> None:
        self._add({_MARKS + self.team.index: mark - self.mark})
        self.mark = mark

    def begin(self, tau: int, most: int) -> bool:
        """Wait until this rank's next round may begin. False means: stop."""
        began, book = time.monotonic(), self.book
        while self.ticket < most and not book[_STOPS]:
            self._post(book[_DONE])
            if self.ticket <= book[_MARKS:].min() + tau:
                return True
            with self.team.waiting(f"rank {book[_MARKS:].argmin()} to catch up", began):
                self.team.meanwhile(time.sleep, min((time.monotonic() - began) / 10, 0.05))
        self._post(_RETIRED)
        return False

    def end(self, stop: bool) -> tuple[int, int]:
        """Close a round and take the next ticket. Returns the rounds done, and this one's delay."""
        self._add({_DONE: 1, _ISSUED: 1, _STOPS: stop})
        self.ticket = self.book[_ISSUED] - 1
        return int(self.book[_DONE]), int(self.book[_DONE] - 1 - self.mark)
