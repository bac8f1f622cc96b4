"""From a table's numbers to its rows' vectors, and from the vectors back."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sapalm_lib import prox
from sapalm_lib.estimators.embedding import embed, signed
from sapalm_lib.estimators.mixed.factor_analysis import FactorAnalysis
from sapalm_lib.estimators.mixed.label_codes import Gaussian, LabelCodes, codes_for
from sapalm_lib.estimators.mixed.working_table import WorkingTable
from sapalm_lib.inputs.data import checked_data
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.for_labels import Binary, Ordinal
from sapalm_lib.results.decoding import ColumnLosses, Offsets, predictions
from sapalm_lib.tuned.factors.model import SQUARED
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.parallel import ThreadCount

Labels = Sequence[LabelCodes | None]  # for each column; None for one of numbers


class Encoder(NamedTuple):
    """A row's vector minimizes the weighted losses of its cells or their codes, plus a ridge."""

    labels: Labels
    columns: ColumnLosses
    weights: Array
    Y: Array
    offsets: Array
    ridge: prox.Ridge

    def vectors(self, numbers: Array, threads: ThreadCount) -> Array:
        """rows x rank."""
        encoded = np.hstack(_encoded(self.labels, numbers))
        cells = checked_data(encoded, "X", weights=self.weights[None]).cells()
        return embed(cells, self.Y, self.ridge, threads, self.columns, self.offsets)


class Decoder(NamedTuple):
    """Each column's loss decodes its predictions, unless the column has cuts of its own."""

    columns: ColumnLosses
    offsets: Array
    cuts: dict[int, Array]

    def values(self, vectors: Array, components: Array, j: int) -> Array:
        """Column j's number for each of these rows."""
        offsets = Offsets(0.0, np.zeros(len(vectors)), self.offsets)
        raw = functools.partial(predictions, vectors.T, components, offsets)
        rows = np.arange(len(vectors))
        if j not in self.cuts:
            return self.columns.decode(raw, rows, np.full(len(rows), j))
        [(loss, _, scores)] = self.columns.predictions(raw, rows, np.full(len(rows), j))
        assert isinstance(loss, Ordinal)
        return np.asarray(np.take(loss.levels, np.searchsorted(self.cuts[j], scores)))


def working_table(numbers: Array, losses: Sequence[Loss]) -> tuple[WorkingTable, Labels]:
    """With codes under the squared loss in the place of labels."""
    labels = [codes_for(loss, cells) for loss, cells in zip(losses, numbers.T, strict=True)]
    parts = _encoded(labels, numbers)
    owners = np.arange(len(parts)).repeat([part.shape[1] for part in parts])
    each = [losses[j] if labels[j] is None else SQUARED for j in owners.tolist()]
    table = WorkingTable(np.hstack(parts), each, owners)
    if len(owners) == len(labels):
        return table, labels
    targets = table.parabolas().weighted_targets
    for j, label in enumerate(labels):
        if label is not None and parts[j].shape[1] > 1:
            label.align((targets[:, owners == j].T @ targets)[:, owners != j])
    return WorkingTable(np.hstack(_encoded(labels, numbers)), each, owners), labels


def encoder_of(fit: FactorAnalysis, labels: Labels, rank: int) -> Encoder:
    """In the units of the losses. Components that the fit dropped are zero."""
    table = fit.table
    means = fit.Y[:, :-1]
    # Doubt about Y acts on a row as a further ridge. Scaling Y down has the same effect.
    doubt = np.einsum("jaa->ja", fit.moments)[:, :-1] - means**2
    shrunk = means / np.sqrt(1 + fit.precisions @ doubt)
    Y = np.zeros((rank, len(means)))
    Y[: fit.rank] = signed(shrunk.T) * table.units
    return Encoder(
        labels=labels,
        columns=ColumnLosses(table.losses, len(means)),
        weights=1 / (fit.noise * table.dispersions),
        Y=Y,
        offsets=table.centres + table.units * fit.Y[:, -1],
        ridge=prox.Ridge(1.0),
    )


def decoder_of(
    fit: FactorAnalysis, encoder: Encoder, columns: ColumnLosses
) -> tuple[Decoder, Array]:
    """And the components, which have the columns that the losses ask for."""
    Y = encoder.Y
    units = fit.table.units
    information = Y * (fit.precisions / units**2)  # times Y.T: what columns tell of a usual row
    precision = np.eye(len(Y)) + information @ Y.T
    edges = np.searchsorted(fit.table.owners, np.arange(len(encoder.labels) + 1))
    blocks = []
    cuts = {}
    for j, label in enumerate(encoder.labels):
        own = slice(edges[j], edges[j + 1])
        y = Y[:, own]
        block = np.vstack([y, encoder.offsets[own]])
        if label is not None:
            noise = np.diag(fit.noise[own] * units[own] ** 2)
            from_others = precision - information[:, own] @ y.T
            uncertainty = y.T @ np.linalg.solve(from_others, y) + noise
            codes = Gaussian(encoder.offsets[own], y.T @ y + noise, uncertainty)
            if label.is_ordered:
                cuts[j] = label.cuts(codes)
            else:
                slopes, intercepts = label.log_odds(codes)
                block = block @ slopes
                block[-1] += intercepts
        if isinstance(columns.losses[columns.kinds[j]], Binary):  # the odds of the second level
            block = np.diff(block)
        blocks.append(block)
    table = np.hstack(blocks)
    return Decoder(columns, table[-1], cuts), table[:-1]


def _encoded(labels: Labels, numbers: Array) -> list[Array]:
    return [
        cells[:, None] if label is None else label.encode(cells)
        for label, cells in zip(labels, numbers.T, strict=True)
    ]
