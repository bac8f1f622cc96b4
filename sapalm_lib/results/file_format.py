"""A result and a run's state as JSON and plain arrays, in the format of docs/saving.md."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sapalm_lib import losses
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.custom import Lost
from sapalm_lib.results.archive import Json
from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.results.labels import Labels, pack_labels, unpack_labels
from sapalm_lib.results.trajectory import HISTORY_COLUMNS
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array

BLOCK = "block "  # begins the name of a variable that the user has named
_VARIABLES = "x", "intercept", "X", "Y", "mean", "rows", "columns"
_OF_USER = "rule", "schedule"  # pauses whose arrays begin with their own names
_CONTROL = "control_"  # begins the names of its arrays
_NO_REFINEMENT: Json = {"overshoot": [0.0] * 4, "moves": None, "due": 2**62}


@dataclass(frozen=True)
class Contents:
    """All that a result holds once it is scored, and nothing of its problem's data."""

    status: str
    epoch: float
    seconds: float
    objective: float
    stationarity: float
    settings: dict[str, Any]
    history: pd.DataFrame
    delays: dict[int, int]
    variables: dict[str, Array]
    labels: Labels | None
    decoder: ColumnLosses | None


class RunState(NamedTuple):
    """What a checkpoint adds to a result, so that its run can go on."""

    problem: Json  # its identity
    lipschitz: float | None  # L, as it was estimated at the very start
    stopping: list[float]
    measures: Array
    streams: list[Json]
    pauses: dict[str, dict[str, Any]]  # the state of each, under the name that it is saved as


def pack(contents: Contents, state: RunState | None = None) -> tuple[Json, dict[str, Array]]:
    """For ``archive.write``."""
    about: Json = {
        "status": contents.status,
        "epoch": contents.epoch,
        "seconds": contents.seconds,
        "threads": contents.settings["threads"],
        "seed": contents.settings["seed"],
        "settings": contents.settings,
    }
    arrays = {name: array for name, array in contents.variables.items() if name in _VARIABLES}
    if blocks := named_blocks(contents.variables):  # a user's text must not name a file
        about["blocks"] = list(blocks)
        arrays |= {f"block_{j}": array for j, array in enumerate(blocks.values())}
    arrays |= {
        "history": contents.history[HISTORY_COLUMNS].to_numpy(float),
        "scores": np.array([contents.objective, contents.stationarity]),
        "delays": np.array(sorted(contents.delays.items()), np.int64).reshape(-1, 2),
    }
    if "ticks" in contents.history:
        arrays["ticks"] = contents.history["ticks"].to_numpy(float)
    if contents.labels:
        about["labels"] = [pack_labels(labels) for labels in contents.labels]
    if contents.decoder:
        about["losses"] = [loss.description for loss in contents.decoder.losses]
        about["level_names"] = list(contents.decoder.level_names.items())
        arrays["column_losses"] = contents.decoder.kinds
        arrays["signed"] = contents.decoder.signed
    if state:
        _pack_state(state, about, arrays)
    return about, arrays


def unpack(about: Json, arrays: dict[str, Array]) -> Contents:
    """The result, from ``archive.reading``."""
    variables = {name: arrays[name] for name in _VARIABLES if name in arrays}
    for j, name in enumerate(about.get("blocks", [])):
        variables[BLOCK + name] = arrays[f"block_{j}"]
    is_factorization = "x" not in variables and not named_blocks(variables)
    if is_factorization and len(variables["X"]) != len(variables["Y"]):
        raise ValueError("X and Y differ in rank")
    labels = None
    if "labels" in about:
        rows, columns = map(unpack_labels, about["labels"])
        labels = rows, columns
    history = pd.DataFrame(arrays["history"], columns=HISTORY_COLUMNS)
    if "ticks" in arrays:
        history["ticks"] = arrays["ticks"]
    return Contents(
        status=about["status"],
        epoch=about["epoch"],
        seconds=about["seconds"],
        objective=float(arrays["scores"][0]),
        stationarity=float(arrays["scores"][1]),
        settings=about["settings"],
        history=history,
        delays=dict(arrays["delays"].tolist()),
        variables=variables,
        labels=labels,
        decoder=_unpack_decoder(about, arrays) if "losses" in about else None,
    )


def _pack_state(state: RunState, about: Json, arrays: dict[str, Array]) -> None:
    controls = dict(state.pauses)
    safeguard = controls.pop("safeguard")
    refinement = controls.pop("refinement", _NO_REFINEMENT)
    about["checkpoint"] = {
        "problem": state.problem,
        "lipschitz": state.lipschitz,
        "usual": safeguard["usual"],
        "dials": [*refinement["overshoot"], *state.stopping, 0.0],  # the last is no longer read
        "workers": state.streams,
        "upkeep": refinement["moves"],
        "next_upkeep": refinement["due"],
    }
    arrays["measures"] = state.measures
    for kind in _OF_USER:
        arrays |= {f"{kind}_{name}": array for name, array in controls.pop(kind, {}).items()}
    for kind, control in controls.items():  # a fit has at most one
        about["checkpoint"]["control"] = kind
        arrays |= {_CONTROL + name: np.asarray(value) for name, value in control.items()}


def unpack_state(about: Json, arrays: dict[str, Array]) -> RunState | None:
    """The run's state, if the file is a checkpoint."""
    if "checkpoint" not in about:
        return None
    state = about["checkpoint"]
    pauses = {"safeguard": {"usual": state["usual"]}}
    if state["upkeep"]:
        pauses["refinement"] = {
            "overshoot": state["dials"][:4],
            "moves": state["upkeep"],
            "due": int(state["next_upkeep"]),
        }
    for kind in _OF_USER:
        if own := _with_prefix(f"{kind}_", arrays):
            pauses[kind] = own
    control = _with_prefix(_CONTROL, arrays)
    if control or "control" in state:
        pauses[state.get("control") or _unnamed_kind(control)] = control
    return RunState(
        problem=state["problem"],
        lipschitz=state["lipschitz"],
        stopping=state["dials"][4:6],
        measures=arrays["measures"],
        streams=state["workers"],
        pauses=pauses,
    )


def named_blocks(variables: dict[str, Array]) -> dict[str, Array]:
    """Those of a ``BlockProblem``, under the user's names."""
    return _with_prefix(BLOCK, variables)


def _with_prefix(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _unnamed_kind(control: dict[str, Array]) -> str:
    """Earlier files do not name their control. Each kind has an array that no other has."""
    kinds = {
        "changed_at": "adaptive step",
        "anchored_at": "variance reduction",
        "trends": "momentum",
        "floor": "rounds",
    }
    (name,) = kinds.keys() & control.keys()
    return kinds[name]


def _unpack_decoder(about: Json, arrays: dict[str, Array]) -> ColumnLosses:
    distinct = [_loss(**description) for description in about["losses"]]
    decoder = ColumnLosses([distinct[k] for k in arrays["column_losses"]], len(arrays["signed"]))
    decoder.signed = arrays["signed"]
    decoder.level_names = dict(about["level_names"])
    return decoder


def _loss(name: str, **arguments: Any) -> Loss:
    if name == "Custom":
        return Lost(arguments["decodes"])
    loss: Loss = getattr(losses, checks.choice("A loss", name, losses.__all__))(**arguments)
    return loss
