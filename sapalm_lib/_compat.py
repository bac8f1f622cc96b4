"""The private names of earlier versions, which their pickles and copies of their notebooks use.

Nothing else in the library knows them. tests/compatibility holds a sample of each.
"""

import functools
import importlib
import importlib.abc
import sys
import warnings
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from sapalm_lib import losses, problems
from sapalm_lib.inputs.data import checked_data
from sapalm_lib.losses import for_labels, for_numbers
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.problems.generators import Planted
from sapalm_lib.problems.regression.planted import PlantedRegression
from sapalm_lib.results.result import Iterate
from sapalm_lib.results.trajectory import Point
from sapalm_lib.solver.simulate import Simulation
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.observed.layout import ObservedLayout

# Old module: the modules that now have its names, in the order to look.
_HOMES: dict[str, list[str]] = {
    "_columns": [],
    "_complete": [],
    "_coupled": ["prox.coupled"],
    "_custom": ["losses.custom"],
    "_estimators": ["estimators"],
    "_estimators.table": [],
    "_factorization": [],
    "_files": ["files"],
    "_files.matrix": ["files.matrix_reader"],
    "_files.source": ["files.source"],
    "_form": ["tuned.factors.model", "results.decoding"],
    "_history": ["results.trajectory"],
    "_kernels": [],
    "_kernels.cells": [],
    "_lab": ["lab"],
    "_lab.exploring": ["lab.exploring"],
    "_lab.grids": ["lab.grids"],
    "_lab.models": ["lab.datasets", "lab.models"],
    "_lab.peers": ["harness.peers"],
    "_lab.ranks": ["harness.ranks"],
    "_lab.ratings": ["lab.ratings", "harness.recommenders"],
    "_lab.recommenders": ["harness.recommenders"],
    "_lab.residuals": ["lab.residuals"],
    "_lab.running": ["lab.running"],
    "_lab.scaling": ["harness.scaling"],
    "_lab.sweeps": ["lab.sweeps"],
    "_literal": ["problems.factorization.entrywise"],
    "_loss": ["losses.base"],
    "_matrix": [],
    "_observations": [],
    "_observed": [],
    "_regression": [],
    "_regularizer": ["prox.base"],
    "_result": ["results.result"],
    "_saved": [],
    "_separable": ["prox.separable"],
    "_simulate": [],
    "_sparse": [],
    "_steps": ["steps"],
    "problems.factorization.model": ["tuned.factors.model", "results.decoding"],
    "solver.result": ["results.result"],
    "kernels": [],
    "kernels.complete": [],
    "kernels.general": [],
    "kernels.scheduling": [],
}
# A copy of notebook 00 makes links to functions in these, and checks that they have not moved.
_LINKED = {
    "kernels.complete.dense_products",
    "kernels.complete.sweeps",
    "kernels.complete.tile_loop",
    "kernels.general.algorithm1",
    "kernels.general.blocks",
    "kernels.general.oracle",
    "kernels.scheduling.choose",
    "kernels.updates",
    "problems.threads",
}
# Old name: its module and its name now.
_RENAMED = {
    "_columns.Columns": "results.decoding.ColumnLosses",
    "_complete.Complete": "_compat.SimpleNamespace",
    "_coupled._Compiled": "prox.coupled.CompiledLoops",
    "_coupled._round_inwards": "prox.coupled.round_inwards",
    "_estimators.table.Column": "estimators.mixed.column_coding.ColumnCoding",
    "_factorization.Factorization": "_compat.OldFactorization",
    "_kernels.cells.Cells": "inputs.compressed.Compressed",
    "_matrix.DenseMatrix": "_compat.SimpleNamespace",
    "_observations.Observations": "tuned.observed.observed_cells.ObservedCells",
    "_observed.Observed": "_compat.SimpleNamespace",
    "_observed.Options": "_compat.Options",
    "_regression.Regression": "_compat.OldRegression",
    "_result.Iterate": "_compat.OldIterate",
    "_result.Judge": "solver.problem.Evaluator",
    "_saved._Lost": "losses.custom.Lost",
    "_simulate.Simulation": "_compat.OldSimulation",
    "_sparse.SparseMatrix": "_compat.SimpleNamespace",
    "_steps.Rule": "steps.StepRule",
}


class Options(NamedTuple):
    offsets: bool = False
    offset_ridge: tuple[float, float] | None = None
    scale_by_count: bool = False


class OldFactorization(Factorization):
    """Held its layout. It is stated again from its arguments, and becomes a problem of today."""

    kind: type[Factorization] = Factorization

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        form = state["_form"]
        labels = state.get("_labels")
        if "_source" not in state:  # the training cells of a search
            model = Model(form.rank, form.regs, form.data.columns.losses, *form.options)
            self.__class__ = LowRankProblem
            self.__init__(SimpleNamespace(labels=labels), ObservedLayout(form.data, model))
            return
        A, zeros_missing, weights = state["_source"]
        if hasattr(form, "matrix"):  # which a simulation may have widened to float64
            A = state["_A"]
        with warnings.catch_warnings(action="ignore"):  # they were given when it was made
            data = checked_data(
                A,
                zeros_missing=zeros_missing,
                weights=weights,
                labels=labels,
                centred="_means" in state,
            )
        if state["_decoder"]:
            data.level_names.update(state["_decoder"].level_names)
        model = Model(form.rank, form.regs, state["_losses"], *state["_options"])
        added = {name: value for name, value in state.items() if not name.startswith("_")}
        self.__class__ = self.kind
        self.__setstate__(added | {"data": data, "model": model})


class OldPlanted(OldFactorization):
    kind = Planted


class OldRegression(PlantedRegression):
    """Was a ``Composite`` of compiled functions, and is stated again from its data."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        At, b, is_logistic = state["_data"]
        loss = losses.Logistic() if is_logistic else losses.Squared()
        self.__class__ = PlantedRegression
        self.__init__(At.T, b, loss=loss, reg=state["_regs"][0])
        self.truth = state["truth"]


class OldIterate(Iterate):
    """Held its problem and its x, and becomes an iterate of today."""

    kind: type[Iterate] = Iterate

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = self.kind
        self.__init__(Point(state.pop("_judge"), state.pop("_record")))
        vars(self).update(state)


class OldSimulation(OldIterate):
    kind = Simulation


def _module(name: str) -> ModuleType:
    if name.startswith("harness."):
        from sapalm_lib import lab  # which needs the notebooks' packages

        return lab.harness(name.removeprefix("harness."))
    return importlib.import_module(f"sapalm_lib.{name}")


def _look_up(old_module: str, name: str) -> object:
    old_name = f"{old_module}.{name}"
    if old_name in _RENAMED:
        module, _, new_name = _RENAMED[old_name].rpartition(".")
        return getattr(_module(module), new_name)
    if old_name in _HOMES:
        return _module(old_name)
    if not name.startswith("__"):
        if old_module in _LINKED:
            place = SimpleNamespace(__module__=f"sapalm_lib.{old_module}")
            return SimpleNamespace(**vars(place), work=place)
        for home in map(_module, _HOMES[old_module]):
            if hasattr(home, name):
                return getattr(home, name)
    raise AttributeError(f"module 'sapalm_lib.{old_module}' has no attribute {name!r}")


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports an old module as an empty one, which looks up each name where it is now."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, old_module = fullname.partition(".")
        if package == "sapalm_lib" and (old_module in _HOMES or old_module in _LINKED):
            return ModuleSpec(fullname, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        old_module = module.__name__.removeprefix("sapalm_lib.")
        vars(module)["__getattr__"] = functools.partial(_look_up, old_module)


def install() -> None:
    """Let the old names be imported."""
    sys.meta_path.append(_OldModules())
    vars(problems).update(_Planted=OldPlanted)
    vars(_module("problems.regression")).update(Regression=OldRegression)
    vars(losses).update(
        _squared=for_numbers.squared,
        _squared_derivatives=for_numbers.squared_derivatives,
        _logistic=for_labels.logistic,
        _logistic_derivatives=for_labels.logistic_derivatives,
    )
