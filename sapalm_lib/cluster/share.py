"""What each rank does when rank 0 asks. A round updates one block of its X, and then all of Y."""

import itertools
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sapalm_lib.cluster.block import Block, Sums
from sapalm_lib.cluster.communicator import Communicator
from sapalm_lib.cluster.delay_bound import DelayBound
from sapalm_lib.cluster.parameter_server import ParameterServer
from sapalm_lib.solver.workers import Mode, Stop
from sapalm_lib.steps import StepRule
from sapalm_lib.utils.arrays import Array


class Phase(NamedTuple):
    """The work between two meetings of the ranks."""

    rule: StepRule
    mode: Mode
    first: int  # epoch
    until: int
    tau: int | None  # None is the synchronous mode
    seconds: float
    threshold: float  # on the root of the violation


class Epoch(NamedTuple):
    """As the rank that completed it saw it."""

    number: int
    seconds: float  # into the phase
    objective: float  # less half the squared norm of A
    violation: float


class Report(NamedTuple):
    """One rank's account of a phase."""

    X: Array
    Y: Array
    delays: Counter[int]  # one for each of its rounds
    epochs: list[Epoch]
    reason: Stop


class Share:
    """A rank's rows of A. Its public methods are the orders. Every rank has equally many blocks."""

    def __init__(self, ranks: Communicator, blocks: list[Block], server: ParameterServer) -> None:
        self.ranks = ranks
        self.blocks = blocks
        self.rounds = ranks.size * len(blocks)  # in an epoch
        self.on_progress: Callable[[int, float], None] | None = None  # (epoch, violation)
        self._server = server
        self._bound = DelayBound(ranks)
        self._turns = itertools.cycle(range(len(blocks)))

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

    def work(self, X: Array, Y: Array, phase: Phase) -> Report:
        """The first epoch is synchronous, since no rank has the others' sums before it."""
        for block, part in self._split(X):
            block.X[:] = part
        self._phase = phase
        self._Y = np.array(Y, order="C")
        self._delays: Counter[int] = Counter()
        self._epochs: list[Epoch] = []
        self._began = time.perf_counter()
        reason = Stop.NONE
        with np.errstate(all="ignore"):  # an overflow is reported as a divergence
            for epoch in range(phase.first + 1, phase.until + 1):
                rounds_follow = phase.tau is not None and epoch < phase.until
                mine, reason = self._synchronous_epoch(epoch, publish=rounds_follow)
                if reason:
                    break
                if rounds_follow:
                    reason = self._asynchronous_rounds(epoch, mine)
                    break
        X = np.hstack([block.X for block in self.blocks])
        return Report(X, self._Y, self._delays, self._epochs, reason)

    def _split(self, X: Array) -> list[tuple[Block, Array]]:
        cuts = np.cumsum([block.X.shape[1] for block in self.blocks[:-1]], dtype=int)
        return list(zip(self.blocks, np.split(X, cuts, axis=1), strict=True))

    def _synchronous_epoch(self, epoch: int, publish: bool) -> tuple[list[Sums], Stop]:
        """An epoch with a collective sum. Returns this rank's sums, and any reason to stop."""
        ranks, Y = self.ranks, self._Y
        rule, mode = self._phase.rule, self._phase.mode
        mine = [block.step(Y, rule, mode) for block in self.blocks]
        parts = [np.sum(part, axis=0) for part in zip(*mine, strict=True)]
        parts.append(np.array([float(ranks.interrupted)]))
        with ranks.waiting("the other ranks' sums"):
            totals = [ranks.total(part) for part in parts]

        reason = Stop.NONE
        if ranks.is_first:
            G, P, notes, interruptions = totals
            if interruptions[0]:
                ranks.interrupted = True
            sums = Sums(G, P, notes)
            one_piece = np.array([0, Y.shape[1]])
            violation = self.blocks[0].update_y(Y, sums, one_piece, rule, mode)
            reason = self._reason_to_stop(violation)
            self._close_epoch(epoch, violation, sums, one_piece)
            self._show(epoch, violation)
            if publish:
                self._server.reset(sums, Y)
        self._bound.open()
        with ranks.waiting("rank 0's Y"):
            ranks.comm.Bcast(Y)
            reason = ranks.comm.bcast(reason)
        if mode is not Mode.MEASURE:
            self._delays[0] += len(self.blocks)
        return mine, reason

    def _asynchronous_rounds(self, first: int, mine: list[Sums]) -> Stop:
        """Rounds that wait for nobody, except to keep tau. Returns any reason to stop."""
        ranks, server, Y = self.ranks, self._server, self._Y
        rule, mode = self._phase.rule, self._phase.mode
        most = min((self._phase.until - first) * self.rounds, 2**53)  # which a float can count
        reason = Stop.NONE
        while self._bound.begin(self._phase.tau or 0, most):
            # Select a block; read Y; step on its X.
            turn = next(self._turns)
            block = self.blocks[turn]
            server.read(Y)
            before = mine[turn]
            mine[turn] = ranks.meanwhile(block.step, Y, rule, mode)

            # Write X, as the change in the sums; read those; step on Y, and write it.
            change = Sums(*map(np.subtract, mine[turn], before))
            sums, counts = server.add(change, Y)
            violation = ranks.meanwhile(block.update_y, Y, sums, server.edges, rule, mode)
            server.write(Y, counts)

            reason = max(reason, self._reason_to_stop(violation))
            done, delay = self._bound.end(stop=bool(reason))
            self._delays[delay] += 1
            if done % self.rounds == 0:
                self._close_epoch(first + done // self.rounds, violation, sums, server.edges)
            self._show(first + done // self.rounds, violation)
        ranks.meet("the other ranks' last rounds")
        if ranks.is_first:
            server.read(Y)
        return reason

    def _reason_to_stop(self, violation: float) -> Stop:
        phase = self._phase
        if not math.isfinite(violation):
            return Stop.DIVERGED
        if self.ranks.interrupted:
            return Stop.INTERRUPTED
        if time.perf_counter() - self._began >= phase.seconds:
            return Stop.MAX_SECONDS
        if abs(violation) ** 0.5 < phase.threshold:
            return Stop.SIGNAL
        return Stop.NONE

    def _close_epoch(self, epoch: int, violation: float, sums: Sums, edges: Array) -> None:
        seconds = time.perf_counter() - self._began
        objective = self.blocks[0].objective(self._Y, sums, edges)
        self._epochs.append(Epoch(epoch, seconds, objective, abs(violation)))

    def _show(self, epoch: int, violation: float) -> None:
        if self.on_progress:
            self.on_progress(epoch, violation)
