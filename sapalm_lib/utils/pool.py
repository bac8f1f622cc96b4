"""Threads that serve one job after another, and are all gone when the outermost block ends."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue


class Helper:
    """A thread that calls whatever is put into its jobs, until that is None."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.thread = threading.Thread(target=self._serve, name="sapalm", daemon=True)
        self._ended = threading.Event()

    def end(self) -> None:
        """Wait for its last job, and for the thread."""
        self.jobs.put(None)
        if self.thread.ident is not None:
            self._ended.wait()  # an interrupted join() can report a running thread as ended
            self.thread.join()

    def _serve(self) -> None:
        while job := self.jobs.get():
            job()
            del job  # and the arrays that it holds
        self._ended.set()


class Pool(threading.local):
    """Each calling thread has its own helpers."""

    def __init__(self) -> None:
        self._helpers: list[Helper] = []
        self._busy = 0  # they are lent from the front, and come back in the opposite order
        self._is_kept = False

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Within this, a helper that has been given back waits to be lent again."""
        was_kept = self._is_kept
        try:
            self._is_kept = True
            yield
        finally:
            self._is_kept = was_kept
            if not was_kept:
                self._end_from(0)

    @contextmanager
    def lent(self, count: int) -> Iterator[list[Helper]]:
        """So many idle helpers. After an exception they are ended, since some may be at work."""
        first = self._busy
        try:
            self._busy = first + count
            while len(self._helpers) < self._busy:
                self._helpers.append(Helper())
                self._helpers[-1].thread.start()
            yield self._helpers[first : self._busy]
        except BaseException:
            self._end_from(first)
            raise
        finally:
            self._busy = first
        if not self._is_kept:
            self._end_from(first)

    def forget(self) -> None:
        """A forked process has none of its parent's threads."""
        self._helpers = []
        self._busy = 0
        self._is_kept = False

    def _end_from(self, first: int) -> None:
        """Ctrl-C is put off until they have ended."""
        interrupt = None
        while len(self._helpers) > first:
            try:
                self._helpers[-1].end()
                self._helpers.pop()
            except KeyboardInterrupt as error:
                interrupt = error
        if interrupt:
            raise interrupt


POOL = Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOL.forget)
