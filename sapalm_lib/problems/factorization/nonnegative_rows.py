"""The best nonnegative vector for each row of a matrix, with Y held. Each is solved on its own."""

import dataclasses

from sapalm_lib.inputs.data import Data
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.divergences import Divergence
from sapalm_lib.prox import NonNegative
from sapalm_lib.tuned.complete.nnls import nonnegative_least_squares
from sapalm_lib.tuned.divergence.counts import Counts
from sapalm_lib.tuned.divergence.kernels import DivergenceKernels
from sapalm_lib.utils.arrays import Array


def nonnegative_rows(
    data: Data, Y: Array, loss: Loss, reg: NonNegative, near: Array | None = None
) -> Array:
    """rows x rank, under the squared loss or a divergence. The first gains by a near answer."""
    if not isinstance(loss, Divergence):
        lam, mu, _, _ = reg.parameter_table(1)[0]
        return nonnegative_least_squares(data, Y, lam, mu, near)
    dtype = data.A.dtype
    if Y.dtype.itemsize > dtype.itemsize:  # Y may lie beyond the range of the matrix's floats
        data = dataclasses.replace(data, A=data.A.astype(Y.dtype))
    counts = data.laid_out(Counts, loss)
    counts.matrix.check_size()
    W = DivergenceKernels(counts, loss.beta, len(Y)).solve_rows(Y, reg)
    return W.astype(dtype, copy=False)
