"""Choosing the rank, the penalty and the number of epochs, by cells that the fit does not see.

Each function takes a ``Factorization`` for its data, losses, weights and offsets, passes further
arguments on to ``solve``, and returns a DataFrame for ``plot``. In it, ``loss`` is the weighted
mean loss of the held-out cells and ``rmse`` is the error of their decoded values, if any are
not categorical. One row is marked ``best``.
"""

from sapalm_lib.selection.figure import plot
from sapalm_lib.selection.search import cross_validate, early_stopping, path

__all__ = ["cross_validate", "early_stopping", "path", "plot"]
