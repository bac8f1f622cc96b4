"""SAPALM: lock-free, asynchronous block proximal gradient (Davis, Edmunds and Udell, 2016)."""

from . import losses, problems, prox
from ._factorization import Factorization
from ._result import ConvergenceWarning, Result
from ._solve import solve
from ._steps import PaperStep

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Factorization",
    "PaperStep",
    "Result",
    "losses",
    "problems",
    "prox",
    "solve",
]
