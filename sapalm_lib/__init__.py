"""SAPALM: lock-free, asynchronous block proximal gradient (Davis, Edmunds and Udell, 2016)."""

from . import losses, noise, problems, prox
from ._composite import Composite
from ._factorization import Factorization
from ._result import ConvergenceWarning, Result
from ._simulate import simulate
from ._solve import solve
from ._steps import PaperStep

__version__ = "0.1.0"
__all__ = [
    "Composite",
    "ConvergenceWarning",
    "Factorization",
    "PaperStep",
    "Result",
    "losses",
    "noise",
    "problems",
    "prox",
    "simulate",
    "solve",
]
