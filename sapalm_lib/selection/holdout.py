"""A problem's cells, split into those that a fit sees and those that score it."""

import functools
import math
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from sapalm_lib.inputs.column_losses import Columns
from sapalm_lib.inputs.compressed import Observations
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.problems.factorization.layout import Regularizers
from sapalm_lib.problems.factorization.observed_layout import Observed
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.result import Iterate, positions
from sapalm_lib.utils import checks

_PIECE = 2**18  # cells that are scored at once


class Split:
    """The training cells are laid out once, for every rank and penalty."""

    def __init__(
        self, source: Factorization, columns: Columns, seen: Triples, held: Triples
    ) -> None:
        if not (len(seen.values) and len(held.values)):
            raise ValueError(
                f"That leaves {len(seen.values)} cells to fit and {len(held.values)} to hold out, "
                "and neither may be 0. Change the share or the number of folds."
            )
        self.options, self.labels, self.held = source._options, source._labels, held
        self.data = Observations(seen, columns).survey()

    def problem(self, rank: int, regs: Regularizers) -> Factorization:
        """On the training cells."""
        problem = Factorization._of(Observed(self.data, rank, regs, self.options))
        problem._labels = self.labels
        return problem

    def nudged(self, fit: Iterate, problem: Factorization, rng: np.random.Generator) -> Any:
        """A start near this fit. What a larger penalty has shrunk to zero would stay there."""
        X, Y = problem._form.start("random", rng, 1)
        return types.SimpleNamespace(X=fit.X + X, Y=fit.Y + Y, offsets=fit.offsets)

    def scores(self, fit: Iterate) -> dict[str, float]:
        """The mean loss and the RMSE of the held-out cells."""
        raw, columns = functools.partial(fit.predict, raw=True), self.data.columns
        sums = np.zeros(4)  # of losses and of squared errors, each with its total weight
        for start in range(0, len(self.held.values), _PIECE):
            cells = self.held.subset(slice(start, start + _PIECE))
            for loss, where, u in columns.predictions(raw, cells.rows, cells.columns):
                if not np.isfinite(u).all():
                    return {"loss": math.inf, "rmse": math.inf}
                a = cells.values[where]
                w = cells.weights[where] if len(cells.weights) else np.ones(len(a))
                sums[:2] += w @ loss.value(u, a), w.sum()
                if loss._width == 1:
                    values = columns.labelled(loss.decode(u), cells.columns[where])
                    with np.errstate(over="ignore"):
                        sums[2:] += w @ (values - a) ** 2, w.sum()
        rmse = math.sqrt(sums[2] / sums[3]) if sums[3] else math.nan
        return {"loss": float(sums[0] / sums[1]), "rmse": rmse}


def folds_of(problem: Factorization, folds: int, seed: int) -> Iterator[Split]:
    """Every cell is held out once."""
    _, cells, columns = problem._cells()
    fold = np.random.default_rng([seed, 3]).permutation(len(cells.values)) % folds
    for k in range(folds):
        yield Split(problem, columns, cells.subset(fold != k), cells.subset(fold == k))


def held_out(problem: Factorization, validation: Any, seed: int) -> Split:
    """One split: by a share, or by given cells."""
    _, cells, columns = problem._cells()
    if isinstance(validation, tuple | list) and len(validation) == 3:
        held = _given(cells, *validation)
        columns.check(held, "validation")
        known, keys = (c.rows.astype(np.int64) * c.shape[1] + c.columns for c in (cells, held))
        return Split(problem, columns, cells.subset(~np.isin(known, keys)), held)
    if not (isinstance(validation, float | np.floating) and 0 < validation < 1):
        raise ValueError(
            f"validation must be a share between 0 and 1, or (rows, cols, values), not "
            f"{validation!r:.60}."
        )
    count, rng = len(cells.values), np.random.default_rng([seed, 3])
    out = np.zeros(count, bool)
    out[rng.choice(count, math.ceil(validation * count), replace=False, shuffle=False)] = True
    return Split(problem, columns, cells.subset(~out), cells.subset(out))


def _given(cells: Triples, rows: Any, cols: Any, values: Any) -> Triples:
    i = positions("validation's rows", rows, cells.shape[0]) % cells.shape[0]
    j = positions("validation's cols", cols, cells.shape[1]) % cells.shape[1]
    a = checks.finite_array("validation's values", values).astype(cells.values.dtype)
    if not (a.ndim == 1 and i.shape == j.shape == a.shape):
        raise ValueError(
            f"validation must be three vectors of one length, not of shapes {i.shape}, {j.shape} "
            f"and {a.shape}."
        )
    return Triples(cells.shape, i, j, a, a[:0], cells.labels)
