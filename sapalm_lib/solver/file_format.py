"""A result's fields as JSON and plain arrays, and back. docs/saving.md defines the format."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib import losses
from sapalm_lib.inputs.column_losses import Columns
from sapalm_lib.losses.base import Loss
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array

_FACTS = "status", "epoch", "seconds", "threads", "seed", "settings"
_VARIABLES = "x", "X", "Y", "mean", "rows", "columns"
HISTORY = ["epoch", "seconds", "objective", "stationarity"]


def pack(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """From the fields that a result pickles."""
    about, delays = {name: fields[name] for name in _FACTS}, fields["delays"]
    arrays = fields["_variables"] | {
        "history": fields["history"][HISTORY].to_numpy(float),
        "scores": np.array([fields["objective"], fields["stationarity"]]),
        "delays": np.column_stack([delays.index, delays]).astype(np.int64),
    }
    if fields["_labels"]:
        about["labels"] = [_pack_labels(labels) for labels in fields["_labels"]]
    if decoder := fields["_decoder"]:
        about["losses"] = [loss._description for loss in decoder.losses]
        about["level_names"] = list(decoder.level_names.items())
        arrays |= {"column_losses": decoder.kinds, "signed": decoder.signed}
    return about, arrays


def unpack(about: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    """Those fields again."""
    variables = {name: arrays[name] for name in _VARIABLES if name in arrays}
    if "x" not in variables and len(variables["X"]) != len(variables["Y"]):
        raise ValueError("X and Y differ in rank")
    delays, decoder = arrays["delays"], None
    if "losses" in about:
        distinct = [_loss(**description) for description in about["losses"]]
        decoder = Columns([distinct[k] for k in arrays["column_losses"]], len(arrays["signed"]))
        decoder.signed, decoder.level_names = arrays["signed"], dict(about["level_names"])
    return {name: about[name] for name in _FACTS} | {
        "objective": float(arrays["scores"][0]),
        "stationarity": float(arrays["scores"][1]),
        "history": pd.DataFrame(arrays["history"], columns=HISTORY),
        "delays": pd.Series(delays[:, 1], pd.Index(delays[:, 0], name="delay"), name="updates"),
        "_variables": variables,
        "_labels": tuple(map(_unpack_labels, about.get("labels", []))) or None,
        "_decoder": decoder,
    }


class _Lost(Loss):
    """What is left of a user's loss in a file, which holds no code."""

    def __init__(self, decodes: bool) -> None:
        self._decodes = decodes

    @property
    def _description(self) -> dict[str, Any]:
        return {"name": "Custom", "decodes": self._decodes}

    def decode(self, prediction: Any) -> Array:
        if self._decodes:
            raise ValueError(
                "This column's loss had a decode function of your own, and a file holds no code. "
                "Pass raw=True, and give the answer to that loss's decode."
            )
        return checks.finite_array("prediction", prediction)


def _loss(name: str, **arguments: Any) -> Loss:
    if name == "Custom":
        return _Lost(arguments["decodes"])
    loss: Loss = getattr(losses, checks.choice("A loss", name, losses.__all__))(**arguments)
    return loss


def _pack_labels(labels: "pd.Index[Any]") -> list[dict[str, Any]]:
    levels = []
    for depth in range(labels.nlevels):
        level: Any = labels.get_level_values(depth)
        level = pd.Index(level.to_numpy(), name=level.name) if level.dtype == "category" else level
        values = (
            level.tolist()
            if level.dtype.kind in "iub" and not level.hasnans
            else map(_plain, level)
        )
        dtype = "str" if isinstance(level.dtype, pd.IntervalDtype) else str(level.dtype)
        levels.append({"name": _plain(level.name), "dtype": dtype, "values": list(values)})
    return levels


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return list(map(_plain, label))
    if pd.isna(label) is True:
        return None
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    return {"date": label.isoformat()} if type(label) is datetime.date else str(label)


def _restored(label: Any) -> Any:
    if isinstance(label, dict):
        return datetime.date.fromisoformat(label["date"])
    return tuple(map(_restored, label)) if isinstance(label, list) else label


def _unpack_labels(levels: list[dict[str, Any]]) -> "pd.Index[Any]":
    indexes = []
    for level in levels:
        values, name = list(map(_restored, level["values"])), _restored(level["name"])
        index: Any = pd.Index(values, dtype=object, name=name, tupleize_cols=False)
        if level["dtype"].startswith("datetime64"):
            index = pd.to_datetime(index, format="ISO8601", utc="," in level["dtype"])
        try:
            indexes.append(index.astype(level["dtype"]))
        except (TypeError, ValueError, ImportError):  # a type that this pandas does not have
            indexes.append(index)
    labels: pd.Index[Any] = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)
    return labels
