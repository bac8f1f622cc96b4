"""SAPALM: lock-free, asynchronous block proximal gradient (Davis, Edmunds and Udell, 2016)."""

from typing import TYPE_CHECKING, Any

from sapalm_lib import _compat, cluster, losses, noise, problems, prox, rules, selection
from sapalm_lib.files import read_matrix, read_ratings
from sapalm_lib.problems.blocks.statement import BlockProblem
from sapalm_lib.problems.composite import Composite
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.problems.regression.statement import Regression
from sapalm_lib.results.result import ConvergenceWarning, Result, load
from sapalm_lib.rules import rule
from sapalm_lib.solver.simulate import simulate
from sapalm_lib.solver.solve import solve
from sapalm_lib.steps import PaperStep
from sapalm_lib.utils.version import __version__ as __version__

if TYPE_CHECKING:
    from sapalm_lib.estimators import GLRM, NMF, SparsePCA

__all__ = [
    "GLRM",
    "NMF",
    "BlockProblem",
    "Composite",
    "ConvergenceWarning",
    "Factorization",
    "PaperStep",
    "Regression",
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
    "rule",
    "rules",
    "selection",
    "simulate",
    "solve",
]

_compat.install()


def __getattr__(name: str) -> Any:
    if name in ("GLRM", "NMF", "SparsePCA"):  # scikit-learn takes a second to import
        from sapalm_lib import estimators as _estimators

        return getattr(_estimators, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
