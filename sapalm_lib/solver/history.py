"""Copies of a run's iterates, thinned to a fixed amount of memory."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.utils.checks import Array

_MEMORY = 2**26  # bytes
_MOST_RECORDS = 1024


class Record(NamedTuple):
    """An iterate, and when the run reached it."""

    epoch: float
    seconds: float
    x: Array


class History:
    """Keeps every epoch while there is room, then ever fewer of the late ones.

    Workers add to it without a lock. A race can only thin it a little early.
    """

    def __init__(self, start: Array, most_needed: int, wanted: bool = True) -> None:
        self.capacity = max(2, min(_MOST_RECORDS, _MEMORY // start.nbytes)) if wanted else 2
        # One allocation, which NumPy backs with huge pages: faulting in a fresh array for
        # each epoch would take a twentieth of the workers' time.
        self._fresh = iter(np.empty((min(self.capacity, most_needed), len(start)), start.dtype))
        self._spares: list[Array] = []
        self.start = Record(0.0, 0.0, start.copy())
        self._records: dict[int, Record] = {}
        self._digits = 64

    def spare(self) -> Array:
        """Room for one iterate."""
        try:
            return self._spares.pop() if self._spares else next(self._fresh)
        except (IndexError, StopIteration):
            return np.empty_like(self.start.x)

    def wants(self, epoch: int) -> bool:
        """Whether the epoch has few enough significant binary digits to be kept."""
        return epoch % (1 << max(epoch.bit_length() - self._digits, 0)) == 0

    def add(self, record: Record) -> None:
        """Keep the record of a whole epoch."""
        self._records[int(record.epoch)] = record
        while len(self._records) > self.capacity:
            epochs = list(self._records)
            self._digits = max(min(self._digits, max(epochs).bit_length()) - 1, 1)
            unwanted = [epoch for epoch in epochs if not self.wants(epoch)]
            if not unwanted and self._digits == 1:  # only powers of two are left
                unwanted = [min(epochs)]
            for epoch in unwanted:
                if dropped := self._records.pop(epoch, None):
                    self._spares.append(dropped.x)

    def until(self, final: Record) -> list[Record]:
        """The records in order, from the start to final."""
        records = [final]
        newest_first = [self._records[epoch] for epoch in sorted(self._records, reverse=True)]
        for record in [*newest_first, self.start]:
            if record.epoch < final.epoch:
                # A descheduled worker can read the clock after a later epoch has ended.
                records.append(record._replace(seconds=min(record.seconds, records[-1].seconds)))
        return records[::-1]
