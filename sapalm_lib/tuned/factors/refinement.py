"""Moves that no block update makes: reviving, rescaling and untangling components."""

import copy
from typing import Any

import numpy as np

from sapalm_lib.prox.base import VECTOR
from sapalm_lib.solver.workers import Mode, run_epochs
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors import rescaling, starts
from sapalm_lib.tuned.factors.layout import Layout
from sapalm_lib.tuned.factors.model import dead_components
from sapalm_lib.tuned.factors.svd import Triplets
from sapalm_lib.utils import interrupts, parallel, wide
from sapalm_lib.utils.arrays import Array

_TRIAL_EPOCHS = 3
_EASING = np.linspace(0.3, 0.97, 20).tolist()  # shares of a penalty that has killed components
_SLIGHT_WORK = 1e8  # multiply-adds


class ComponentMoves:
    """Each returns how far the objective fell."""

    def __init__(self, layout: Layout, rng: np.random.Generator, threads: int) -> None:
        self._layout = layout
        self._rank = layout.model.rank
        self._regs = layout.model.regs
        self._rng = rng
        self._threads = threads
        self._allowance = _SLIGHT_WORK  # for a pause
        self._may_be_tangled = True  # until the components have been seen apart
        self._revival_failed = False  # so the penalties want fewer components

    def refine(self, x: Array, epoch: int) -> float:
        """Improve an x that no worker is using."""
        # At a high rank a change of basis takes many epochs' time, so it waits until it is earned.
        self._allowance = max(max(epoch, 1) * self._layout.work, _SLIGHT_WORK)
        descent = self._revive(x)
        if not epoch or any(reg.traits.depends_on_scale for reg in self._regs):
            descent += self._rescale(x)
        if epoch and self._may_be_tangled and 4 * self._layout.basis_work <= self._allowance:
            descent += self._untangle(x)
        return descent

    def state(self) -> list[Any]:
        """What a checkpoint keeps of it."""
        return [self._rng.bit_generator.state, self._may_be_tangled, self._revival_failed]

    def resume(self, state: list[Any]) -> None:
        """Go on from that."""
        self._rng.bit_generator.state, self._may_be_tangled, self._revival_failed = state

    def _revive(self, x: Array) -> float:
        """Restart dead components from the residual, and keep that if a short trial descends."""
        layout = self._layout
        dead = dead_components(*layout.factors(x))
        if self._revival_failed or not len(dead):
            return 0.0
        self._revival_failed = True
        trial = self._with_new(dead, x)
        if trial is None or len(dead_components(*layout.factors(trial))) >= len(dead):
            return 0.0
        descent = layout.value(x, self._threads) - layout.value(trial, self._threads)
        if not descent > 0:
            return 0.0
        x[:] = trial
        self._revival_failed = False
        return descent

    def grown(self, x: Array, kept: int) -> Array:
        """A start with x's first few components, and each later one from the residual before it."""
        for factor in self._layout.factors(x):
            factor[kept:] = 0
        self._run(self._layout, x)
        later = np.arange(kept, self._rank)
        for rows in np.array_split(later, min(len(later), 8)):
            trial = self._with_new(rows, x)
            x = x if trial is None else trial
        return x

    def _with_new(self, rows: Array, x: Array) -> Array | None:
        """x with these components from its residual, after a short trial."""
        layout = self._layout
        residual = layout.residual(x, len(rows), self._rng, self._threads)
        if not len(residual.values):
            return None
        factors = [F.astype(np.float64) for F in layout.factors(x)]
        starts.place(factors, rows, residual, self._regs, self._rng)
        trial = self._trial(factors, x)
        for share in _EASING:
            regs = self._regs[0].eased(share), self._regs[1].eased(share)
            if regs != self._regs:
                eased = copy.copy(layout)
                eased.model = layout.model._replace(regs=regs)
                self._run(eased, trial)
        self._run(layout, trial)
        return trial if np.isfinite(trial).all() else None

    def _run(self, layout: Layout, x: Array) -> None:
        interrupts.admit()  # trials can take long, and are made on a copy
        run_epochs(layout.workers, x, StepRule(), Mode.ACCELERATED, self._threads, _TRIAL_EPOCHS)

    def _rescale(self, x: Array) -> float:
        """Split each component's scale between X and Y so that the penalties are least."""
        descent = self._layout.rebalance(x, self._allowance)
        if descent is not None:
            return descent
        views = self._layout.factors(x)
        X, Y = map(np.ascontiguousarray, views)
        reg_x, reg_y = (reg.handle(self._rank) for reg in self._regs)
        longest = max(*self._layout.shape, self._rank)
        # A regularizer on vectors ties the components' scales together.
        together = self._rank if max(reg_x.scope, reg_y.scope) >= VECTOR else 1

        def job(groups: slice) -> float:
            pair = rescaling.Pair(X, Y, reg_x, reg_y, np.empty(longest))
            first, end = groups.start * together, groups.stop * together
            return rescaling.rescale(pair, first, end, together)

        descent = sum(parallel.in_pieces(job, self._rank // together, 50 * longest))
        views[0][:] = X
        views[1][:] = Y
        if x.dtype == np.float32:  # rounding may have crossed a constraint
            self._layout.project(x)
        return descent

    def _untangle(self, x: Array) -> float:
        """Replace nearly dependent components by the SVD of their product, if that costs nothing.

        Sweeps crawl where every component carries a share of a large mean.
        """
        X, Y = self._layout.factors(x)
        self._may_be_tangled = (
            all(reg.traits.allows_negative for reg in self._regs)  # as singular vectors need
            and self._rank <= min(self._layout.shape)
            and (_is_nearly_dependent(X) or _is_nearly_dependent(Y))
        )
        if not self._may_be_tangled or len(dead_components(X, Y)):
            return 0.0
        triplets = _svd_of_product(X, Y)
        if triplets is None:
            return 0.0
        factors = [np.zeros(X.shape), np.zeros(Y.shape)]
        starts.place_pairs(factors, np.arange(self._rank), triplets, self._regs)
        if not _has_product(factors, triplets):  # a constraint has changed it
            return 0.0
        trial = self._trial(factors, x)
        descent = self._layout.penalty(X, Y) - self._layout.penalty(*self._layout.factors(trial))
        if not descent >= 0:
            return 0.0
        x[:] = trial
        return descent

    def _trial(self, factors: list[Array], x: Array) -> Array:
        """A feasible and rescaled point with these factors, and the offsets of x."""
        trial = self._layout.pack(factors[0], factors[1], self._layout.offsets(x))
        self._layout.project(trial)
        self._rescale(trial)
        return trial


def _is_nearly_dependent(F: Array) -> bool:
    gram = wide.inner(F, F)
    norms = np.sqrt(gram.diagonal())
    if not 0 < norms.min() <= norms.max() < 1e150:
        return True
    return bool(np.linalg.eigvalsh(gram / norms / norms[:, None])[0] < 0.01)


def _svd_of_product(X: Array, Y: Array) -> Triplets | None:
    """Of X.T @ Y, unless it overflows or has a lower rank."""
    P, R = np.linalg.qr(X.T.astype(np.float64))
    Q, S = np.linalg.qr(Y.T.astype(np.float64))
    core = R @ S.T
    if not np.isfinite(core).all():
        return None
    left, values, right = np.linalg.svd(core)
    return Triplets(left.T @ P.T, values, right @ Q.T) if values.all() else None


def _has_product(factors: list[Array], triplets: Triplets) -> bool:
    """Whether each component is still its singular pair, however its scale is split."""
    X, Y = factors
    along_u = np.vecdot(X, triplets.U)[:, None]
    along_v = np.vecdot(Y, triplets.V)[:, None]
    return bool(
        np.allclose(along_u * along_v, triplets.values[:, None], rtol=1e-9, atol=0)
        and np.allclose(X / along_u, triplets.U)
        and np.allclose(Y / along_v, triplets.V)
    )
