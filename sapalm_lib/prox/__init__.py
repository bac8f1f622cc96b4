"""Regularizers r, each with its value and its proximal operator

    prox(v, step) = argmin_w  r(w) + |w - v|^2 / (2 step).

The formulas are in on_entries.py and on_vectors.py. ``Separable`` and ``Coupled`` take your own.
"""

from sapalm_lib.prox.coupled import Coupled
from sapalm_lib.prox.on_entries import L0, L1, SCAD, Box, ElasticNet, Firm, NonNegative, Ridge
from sapalm_lib.prox.on_vectors import GroupLasso, KSparse, L2Ball, OneHot, Simplex
from sapalm_lib.prox.separable import Separable

__all__ = [
    "L0",
    "L1",
    "SCAD",
    "Box",
    "Coupled",
    "ElasticNet",
    "Firm",
    "GroupLasso",
    "KSparse",
    "L2Ball",
    "NonNegative",
    "OneHot",
    "Ridge",
    "Separable",
    "Simplex",
]
