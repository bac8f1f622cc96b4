"""What each rank does when rank 0 asks. A round updates one block of its X, and then all of Y."""

import itertools
import math
import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from sapalm_lib.cluster.block import Block, Sums
from sapalm_lib.cluster.ledger import Ledger
from sapalm_lib.cluster.store import Store
from sapalm_lib.cluster.team import Team
from sapalm_lib.kernels.scheduling.state import MEASURE
from sapalm_lib.steps import Rule
from sapalm_lib.utils.checks import Array

# Why the rounds ended before their last epoch. The largest counts.
REASONS = None, "signal", "max_seconds", "interrupted", "diverged"


class Stretch(NamedTuple):
    """The work between two meetings."""

    rule: Rule
    pace: int
    first: int  # epoch
    until: int
    tau: int | None = None  # None is the synchronous mode
    seconds: float = math.inf
    threshold: float = 0.0  # on the root of the violation
    not_before: float = 0.0


class Epoch(NamedTuple):
    """As the rank that closed it saw it."""

    number: int
    seconds: float  # into the stretch
    objective: float  # less half the squared norm of A
    violation: float


class Report(NamedTuple):
    """One rank's account of a stretch."""

    X: Array
    Y: Array
    delays: Counter[int]  # one for each of its rounds
    epochs: list[Epoch]
    reason: int


class Crew:
    """Its public methods are the orders. Every rank has equally many blocks."""

    def __init__(self, team: Team, blocks: list[Block], store: Store) -> None:
        self.team, self.blocks, self.store = team, blocks, store
        self.ledger = Ledger(team)
        self.rounds = team.size * len(blocks)  # in an epoch
        self.on_epoch = lambda epoch, violation: None  # for rank 0's progress bar
        self._turns = itertools.cycle(range(len(blocks)))

    def _split(self, X: Array) -> list[tuple[Block, Array]]:
        cuts = np.cumsum([block.X.shape[1] for block in self.blocks[:-1]], dtype=int)
        return list(zip(self.blocks, np.split(X, cuts, axis=1), strict=True))

    def by_rows(self, _: None, F: Array) -> Array:
        """F @ A.T, for this rank's rows."""
        return np.hstack([block.matrix.multiply(F, 0, block.threads) for block in self.blocks])

    def by_columns(self, F: Array) -> Array:
        """F @ A, for this rank's rows."""
        products = [block.matrix.multiply(part, 1, block.threads) for block, part in self._split(F)]
        return np.asarray(np.sum(products, axis=0))

    def loss(self, X: Array, Y: Array) -> float:
        """On this rank's rows."""
        return sum(block.matrix.loss(part, Y, block.threads) for block, part in self._split(X))

    def work(self, X: Array, Y: Array, stretch: Stretch) -> Report:
        """The first epoch is in step, since no rank has the others' sums before it."""
        for block, part in self._split(X):
            block.X[:] = part
        self.stretch, self.report = stretch, Report(X, np.array(Y, order="C"), Counter(), [], 0)
        self.began, epoch, reason = time.perf_counter(), stretch.first, 0
        with np.errstate(all="ignore"):  # an overflow is reported as a divergence
            while epoch < stretch.until and not reason:
                epoch += 1
                free = stretch.tau is not None and epoch < stretch.until
                mine, reason = self._in_step(epoch, free)
                if free and not reason:
                    reason = self._freely(epoch, mine)
                    break
        return self.report._replace(X=np.hstack([block.X for block in self.blocks]), reason=reason)

    def _in_step(self, epoch: int, publish: bool) -> tuple[list[Sums], int]:
        """An epoch with a collective sum. Returns this rank's sums, and any reason to stop."""
        team, Y, (rule, pace, *_) = self.team, self.report.Y, self.stretch
        mine, reason = [block.step(Y, rule, pace) for block in self.blocks], 0
        parts = [np.sum(part, axis=0) for part in zip(*mine, strict=True)]
        parts.append(np.array([float(team.interrupted)]))
        totals = [np.empty_like(part) for part in parts]
        with team.waiting("the other ranks' sums"):
            for part, total in zip(parts, totals, strict=True):
                team.comm.Reduce(part, total)
        if not team.index:
            sums, team.interrupted = Sums(*totals[:3]), team.interrupted or bool(totals[3][0])
            edges = self.store.edges[[0, -1]]
            violation = self.blocks[0].update_y(Y, sums, edges, rule, pace)
            reason = self._judge(epoch, violation)
            self._close(epoch, violation, sums, edges)
            if publish:
                self.store.reset(sums, Y)
        self.ledger.open()
        with team.waiting("rank 0's Y"):
            team.comm.Bcast(Y)
            reason = team.comm.bcast(reason)
        self.report.delays[0] += len(mine) * (pace != MEASURE)
        return mine, reason

    def _freely(self, first: int, mine: list[Sums]) -> int:
        """Rounds that wait for nobody, except to keep tau. Returns any reason to stop."""
        team, store, Y, stretch = self.team, self.store, self.report.Y, self.stretch
        rule, pace, reason = stretch.rule, stretch.pace, 0
        most = min((stretch.until - first) * self.rounds, 2**53)  # which a float can count
        while self.ledger.begin(stretch.tau or 0, most):
            # Select a block; read Y; step on its X.
            block = self.blocks[turn := next(self._turns)]
            store.read(Y)
            before, mine[turn] = mine[turn], team.meanwhile(block.step, Y, rule, pace)
            # Write X, as the change in the sums; read those; step on Y, and write it.
            sums, counts = store.add(Sums(*map(np.subtract, mine[turn], before)), Y)
            violation = team.meanwhile(block.update_y, Y, sums, store.edges, rule, pace)
            store.write(Y, counts)
            reason = max(reason, self._judge(first + (counts[0] - 1) / self.rounds, violation))
            done, delay = self.ledger.end(bool(reason))
            self.report.delays[delay] += 1
            if done % self.rounds == 0:
                self._close(first + done // self.rounds, violation, sums, store.edges)
            self.on_epoch(first + done // self.rounds, violation)
        team.meet("the other ranks' last rounds")
        if not team.index:
            store.read(Y)
        return reason

    def _judge(self, epoch: float, violation: float) -> int:
        """The last of REASONS that applies."""
        stretch = self.stretch
        applies = [
            True,
            abs(violation) ** 0.5 < stretch.threshold and epoch >= stretch.not_before,
            time.perf_counter() - self.began >= stretch.seconds,
            self.team.interrupted,
            not math.isfinite(violation),
        ]
        return int(np.flatnonzero(applies)[-1])

    def _close(self, epoch: int, violation: float, sums: Sums, edges: Array) -> None:
        seconds = time.perf_counter() - self.began
        objective = self.blocks[0].objective(self.report.Y, sums, edges)
        self.report.epochs.append(Epoch(epoch, seconds, objective, abs(violation)))
        self.on_epoch(epoch, violation)
