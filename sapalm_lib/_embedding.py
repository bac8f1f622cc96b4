"""Vectors for new rows, with Y held. Each row is solved on its own."""

from collections.abc import Callable

import numpy as np

from ._cells import Triples
from ._checks import Array
from ._columns import Columns
from ._factorization import Factorization
from ._form import Offsets
from ._kernels.schedule import ACCELERATED
from ._observations import Observations
from ._observed import VISITS, Observed, Options
from ._regularizer import Regularizer
from ._steps import Rule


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
