"""The private names of commit 4aeb941, which its pickles and copies of its notebooks use."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_LAB = ["exploring", "grids", "models", "ratings", "residuals", "running", "sweeps"]
_HARNESS = ["peers", "ranks", "recommenders", "scaling"]
_MOVED = {
    "_lab": "lab",
    **{f"_lab.{name}": f"lab.{name}" for name in _LAB},
    **{f"_lab.{name}": f"harness.{name}" for name in _HARNESS},
    "_columns": "inputs.column_losses",
    "_complete": "problems.factorization.complete_layout",
    "_coupled": "prox.coupled",
    "_custom": "losses.custom",
    "_estimators": "estimators",
    "_estimators.table": "estimators.table",
    "_factorization": "problems.factorization.statement",
    "_form": "problems.factorization.layout",
    "_history": "solver.history",
    "_kernels": "kernels",
    "_kernels.cells": "kernels.observed.parabola",
    "_loss": "losses.base",
    "_matrix": "inputs.matrix",
    "_observations": "inputs.compressed",
    "_observed": "problems.factorization.observed_layout",
    "_regression": "problems.regression",
    "_regularizer": "prox.base",
    "_result": "solver.result",
    "_separable": "prox.separable",
    "_simulate": "solver.simulate",
    "_sparse": "inputs.sparse_matrix",
    "_steps": "steps",
}


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name.startswith("sapalm_lib.") and name.removeprefix("sapalm_lib.") in _MOVED:
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED[module.__name__.removeprefix("sapalm_lib.")]
        if home.startswith("harness."):
            found = importlib.import_module("sapalm_lib.lab").harness(home[8:])
        else:
            found = importlib.import_module(f"sapalm_lib.{home}")
        vars(module).update({k: v for k, v in vars(found).items() if not k.startswith("__")})


def install() -> None:
    """Let the old names be imported."""
    sys.meta_path.append(_OldModules())
