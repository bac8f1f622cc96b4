"""From a user's file to a problem, for the notebooks that take one."""

import itertools
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib import prox, selection
from sapalm_lib.files import binary, read_matrix, read_ratings, records
from sapalm_lib.files.source import Source, listed
from sapalm_lib.lab import ratings
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.utils.checks import Array

MODELS = "sparse_pca", "firm_pca", "nmf", "completion", "glrm"
_ONLY_MATRIX, _ONLY_RATINGS = {"labels", "text"}, {"columns", "duplicates"}
READING = (
    _ONLY_MATRIX
    | _ONLY_RATINGS
    | {"header", "missing", "sep", "decimal", "encoding", "skip", "key"}
)


class Data(NamedTuple):
    """A DataFrame, an array or a sparse array, with its labels."""

    A: Any
    labels: tuple[Any, Any]
    zeros_missing: bool = False
    image: list[int] | None = None  # the shape of a row, where the file had one

    def values(self) -> Array:
        """The numbers that it stores."""
        if isinstance(self.A, pd.DataFrame):
            return np.asarray(self.A.to_numpy(float, na_value=np.nan))
        return np.asarray(self.A.data if scipy.sparse.issparse(self.A) else self.A)


def checked_model(name: str) -> str:
    """One of MODELS, however it is capitalized or spaced."""
    for model in MODELS:
        if re.sub(r"[\W_]", "", name.lower()) == model.replace("_", ""):
            return model
    raise ValueError(f"model must be one of {', '.join(MODELS)}, not {name!r}.")


def read(path: Path, model: str, form: str = "auto", **options: Any) -> Data:
    """For completion, a table of three or four columns holds ratings, unless form says not."""
    if form not in ("auto", "matrix", "ratings"):
        raise ValueError(f"form must be auto, matrix or ratings, not {form!r}.")
    given = {name: value for name, value in options.items() if value is not None}
    for name in {"text", "columns"} & set(given):
        given[name] = _names(given[name])
    if form == "auto":
        few = model == "completion" and not _ONLY_MATRIX & set(given)
        triples = _ONLY_RATINGS & set(given) or (few and _is_narrow(Source(path, **given)))
        form = "ratings" if triples else "matrix"
    if unfit := set(given) & (_ONLY_MATRIX if form == "ratings" else _ONLY_RATINGS):
        name = min(unfit)
        raise ValueError(f"{name} does not apply to the form {form!r}. Leave it out, or set form.")
    image = None
    if form == "ratings":
        A, *labels = read_ratings(path, **given)
    else:
        with warnings.catch_warnings(record=True, action="always") as caught:
            A, *labels = read_matrix(path, return_labels=True, **given)
        for warning in caught:
            print(warning.message)
            shape = getattr(warning.message, "shape", [])
            image = list(shape[1:]) if len(shape) == 3 else image
    unknown = form == "ratings" or (model == "completion" and scipy.sparse.issparse(A))
    return Data(A, (labels[0], labels[1]), unknown, image)


def _is_narrow(source: Source) -> bool:
    kind = "folder" if source.path.is_dir() or ".mtx" in source.path.suffixes else source.kind()
    if kind not in ("text", "xlsx"):
        return kind == "parquet" and binary.read_parquet(source).shape[1] in (3, 4)
    with warnings.catch_warnings(action="ignore"), records.opened(source, kind) as (found, _):
        rows = [text.rstrip().split(records.SEP) for _, text, _ in itertools.islice(found, 50)]
    return records.usual_width(rows) in (3, 4)


def _names(given: Any) -> list[Any]:
    """Papermill's -p takes no lists, so commas separate names."""
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else listed(given)


def describe(data: Data) -> tuple[str, pd.DataFrame]:
    """What was read: in a few lines, and column by column."""
    A, (rows, columns) = data.A, data.A.shape
    if isinstance(A, pd.DataFrame):
        kinds, holes = A.dtypes.astype(str).to_numpy(), A.isna().sum().to_numpy()
    elif scipy.sparse.issparse(A):
        kinds, holes = A.dtype.name, np.bincount(A.indices[np.isnan(A.data)], minlength=columns)
        holes += data.zeros_missing * (rows - np.bincount(A.indices, minlength=columns))
    else:
        kinds, holes = A.dtype.name, np.isnan(A).sum(axis=0)
    table = pd.DataFrame({"type": kinds, "missing cells": holes}, data.labels[1])
    lines = [f"Shape: {rows:,} rows x {columns:,} columns"]
    if scipy.sparse.issparse(A):
        rest = "missing" if data.zeros_missing else "zeros"
        lines[0] += f", sparse: {A.nnz:,} cells are stored, and the rest are {rest}"
    for side, names in zip(("Row", "Column"), data.labels, strict=True):
        first = f"{names[:4].tolist()!s:.150}" + " ..." * (len(names) > 4)
        lines += [f"{side} labels: {'none' if isinstance(names, pd.RangeIndex) else first}"]
    lines += [f"Missing cells: {holes.sum():,} ({holes.sum() / rows / columns:.1%})"]
    counts = table["type"].value_counts().items()
    lines += ["Column types: " + ", ".join(f"{count:,} {kind}" for kind, count in counts)]
    return "\n".join(lines), table


def prepared(data: Data, model: str, drop: Any = None, transpose: bool = False) -> Data:
    """Without the columns to drop and, unless the model is GLRM, those that are not numbers."""
    A, (rows, columns) = data.A, data.labels
    names, dropped = columns.astype(str), [str(name) for name in _names(drop)]
    if unknown := [name for name in dropped if name not in names]:
        name = unknown[0]
        raise ValueError(f"drop names {name!r}, which is none of the columns {list(names[:20])}.")
    kept = ~names.isin(dropped)
    if isinstance(A, pd.DataFrame) and model != "glrm":
        words = kept & np.array([kind.kind not in "biuf" for kind in A.dtypes])
        if words.any():
            print(f"Left out, since only glrm takes what is not numbers: {list(columns[words])}")
        kept &= ~words
    if not kept.any():
        raise ValueError("No column is left to fit. Check the types above, drop and model.")
    if not kept.all():
        A = A.loc[:, kept] if isinstance(A, pd.DataFrame) else A[:, np.flatnonzero(kept)]
    labels = (columns[kept], rows) if transpose else (rows, columns[kept])
    image = data.image if kept.all() and not transpose else None
    return Data(A.T if transpose else A, labels, data.zeros_missing, image)


def sides(image: Any) -> list[int]:
    """A height and a width, from a pair or from text such as 28x28."""
    found = [int(side) for side in re.findall(r"\d+", str(image))]
    if len(found) != 2:
        raise ValueError(f"image must be a height and a width, such as 28x28, not {image!r}.")
    return found


def image_shape(image: Any, data: Data) -> list[int] | None:
    """The shape of a row: as given, or as the file had it."""
    shape = data.image if image is None else sides(image)
    if image is not None and shape and math.prod(shape) != data.A.shape[1]:
        raise ValueError(f"image is {shape}, and a row has {data.A.shape[1]} cells. Correct it.")
    return shape


def glrm_problem(glrm: Any, data: Data) -> Factorization:
    """What this estimator would solve."""
    made: Factorization = glrm._problem(_as_frame(data))
    return made


def glrm_tables(glrm: Any, data: Data, result: Any) -> dict[str, pd.DataFrame]:
    """The table with its holes filled, and how its cells became the problem's numbers."""
    glrm._adopt(result)
    return {"imputed": glrm.impute(_as_frame(data)), "coding": glrm._coding()}


def _as_frame(data: Data) -> pd.DataFrame:
    if scipy.sparse.issparse(data.A):
        raise ValueError("glrm takes a table, and these data are sparse. Use another model.")
    return pd.DataFrame(data.A).rename(columns=str)  # scikit-learn refuses names of mixed types


def problem(data: Data, model: str, rank: int, penalty: float | None, seed: int) -> Factorization:
    """The problem of any model but GLRM. A penalty of None is chosen from the data."""
    options: Any = {"labels": data.labels, "zeros_missing": data.zeros_missing}
    if model == "nmf":
        if (least := np.fmin.reduce(data.values(), axis=None, initial=0)) < 0:
            raise ValueError(f"nmf needs data that are not negative, and these reach {least:g}.")
        reg = prox.NonNegative(penalty or 0.0)
        return Factorization(data.A, rank, reg_x=reg, reg_y=reg, **options)
    if model == "completion":
        options["offsets"] = True
        if penalty is None:
            plain = Factorization(data.A, rank, **options)
            cells = plain._cells()[1]
            grid = ratings.penalties(ratings.Ratings(*cells[:4]), False)
            quick: Any = {"max_epochs": 12, "tol": 0, "seed": seed, "progress": False}
            scores = selection.path(plain, [*grid, *grid[-1] / [3, 10, 100]], **quick)
            penalty = float(scores["penalty"][scores["best"]].item())
        ridge = prox.Ridge(penalty)
        return Factorization(data.A, rank, reg_x=ridge, reg_y=ridge, **options)
    holed = data.zeros_missing or bool(np.isnan(data.values()).any())
    options |= {"offsets": True, "offset_ridge": (np.inf, 0)} if holed else {}
    lam = _deviation(data) if penalty is None else penalty
    sparse = prox.L1(lam) if model == "sparse_pca" else prox.Firm(lam, 3 * lam or 1)
    made = Factorization(data.A, rank, reg_x=prox.L2Ball(1, "component"), reg_y=sparse, **options)
    return made if holed else made._centred()


def _deviation(data: Data) -> float:
    """A typical column's, which is what a loading on pure noise would be."""
    if not scipy.sparse.issparse(data.A):
        spreads = pd.DataFrame(data.values(), copy=False).std(ddof=0).to_numpy()
    elif data.zeros_missing:
        spreads = np.array([np.nanstd(data.A.data)])
    else:
        spreads = np.sqrt(abs((data.A**2).mean(axis=0) - data.A.mean(axis=0) ** 2))
    return float(np.median(spreads[spreads > 0])) if (spreads > 0).any() else 0.0
