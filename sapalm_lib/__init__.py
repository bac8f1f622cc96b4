"""SAPALM: lock-free, asynchronous block proximal gradient (Davis, Edmunds and Udell, 2016)."""

from typing import TYPE_CHECKING, Any

from . import cluster, losses, noise, problems, prox, selection
from ._composite import Composite
from ._factorization import Factorization
from ._files import read_matrix, read_ratings
from ._result import ConvergenceWarning, Result, load
from ._simulate import simulate
from ._solve import solve
from ._steps import PaperStep

if TYPE_CHECKING:
    from ._estimators import GLRM, NMF, SparsePCA

__version__ = "0.1.0"
__all__ = [
    "GLRM",
    "NMF",
    "Composite",
    "ConvergenceWarning",
    "Factorization",
    "PaperStep",
    "Result",
    "SparsePCA",
    "cluster",
    "load",
    "losses",
    "noise",
    "problems",
    "prox",
    "read_matrix",
    "read_ratings",
    "selection",
    "simulate",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in ("GLRM", "NMF", "SparsePCA"):  # scikit-learn takes a second to import
        from . import _estimators

        return getattr(_estimators, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
