"""Vectors for new rows, with Y held. Each row is solved on its own."""

from collections.abc import Callable

import numpy as np

from sapalm_lib.inputs.column_losses import Columns
from sapalm_lib.inputs.compressed import Observations
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.kernels.scheduling.state import ACCELERATED
from sapalm_lib.problems.factorization.layout import Offsets
from sapalm_lib.problems.factorization.observed_layout import VISITS, Observed, Options
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.steps import Rule
from sapalm_lib.utils.checks import Array


def embed(
    cells: Triples,
    columns: Columns,
    Y: Array,
    shifts: Array | None,
    reg: Regularizer,
    threads: Callable[[float], int],
) -> Array:
    """rows x rank. shifts are the columns' offsets, and threads(work) is how many may help."""
    rows, dtype = cells.shape[0], cells.values.dtype
    exact = cells._replace(values=cells.values.astype(float), weights=cells.weights.astype(float))
    data = Observations(exact, columns, sides=1)
    form = Observed(data, len(Y), (reg, reg), Options(shifts is not None, (np.inf, 0.0)))
    form.moves = "rows"
    offsets = None if shifts is None else Offsets(0.0, np.zeros(rows), shifts)
    x = form.pack(reg._project(np.zeros((len(Y), rows))), Y, offsets)
    problem = Factorization._of(form)
    problem._work *= VISITS
    problem._pass(x, Rule(), threads(problem._work), ACCELERATED)
    return np.array(form.factors(x)[0].T, dtype)
