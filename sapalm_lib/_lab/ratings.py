"""Ratings for the completion notebooks, and the contestants of their benchmark."""

import contextlib
import ctypes
import functools
import importlib.util
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from threadpoolctl import threadpool_limits

from .. import prox
from .._checks import Array
from .._factorization import Factorization
from .._form import predictions
from .._solve import solve

Predict = Callable[[Array, Array], Array]


class Ratings(NamedTuple):
    """Triples, with positions as int32 and values as float32."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    values: Array

    def matrix(self) -> Any:
        """As a sparse matrix, for ``zeros_missing=True``."""
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    def split(self, every: int = 5) -> tuple["Ratings", "Ratings"]:
        """All but every fifth rating, and those."""
        held = np.arange(len(self.values)) % every == every - 1
        kept, rest = (Ratings(self.shape, *(p[w] for p in self[1:])) for w in (~held, held))
        return kept, rest

    def rmse(self, predict: Predict) -> float:
        """The root mean square error of predict(rows, columns)."""
        errors = predict(self.rows, self.columns) - self.values
        return float(np.sqrt(np.square(errors, dtype=float).mean()))


def _ratings(rows: Array, columns: Array, values: Array) -> Ratings:
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    return Ratings(shape, rows.astype(np.int32), columns.astype(np.int32), values.astype("f"))


def read_triples(path: Path) -> Ratings:
    """A CSV whose first three columns are a row's id, a column's id and a rating."""
    try:
        table = pd.read_csv(path, header=None, usecols=[0, 1, 2], dtype=str, keep_default_na=False)
    except ValueError as error:
        raise ValueError(
            f"{path.name} must be UTF-8 text with lines such as `user,item,4.5`: {error}"
        ) from None
    values = pd.to_numeric(table[2], errors="coerce")
    header = int(values.isna().iloc[0] and any(map(str.isalpha, table[2].iloc[0])))
    table, values = table[header:], values[header:]
    for record in values.index[~np.isfinite(values)][:1]:
        raise ValueError(
            f"Record {record + 1} of {path.name} has the rating {table[2][record]!r}, which is no "
            "number. Correct or remove it."
        )
    for record in table.index[table.duplicated([0, 1])][:1]:
        raise ValueError(
            f"Record {record + 1} of {path.name} rates a pair for the second time. Keep one rating."
        )
    if table.empty:
        raise ValueError(f"{path.name} has no ratings. Add lines such as `user,item,4.5`.")
    return _ratings(pd.factorize(table[0])[0], pd.factorize(table[1])[0], values.to_numpy())


def read_jester(path: Path) -> Ratings:
    """Jester's table: no header, a count in the first column, and 99 for no rating."""
    A = pd.read_csv(path, header=None).to_numpy()[:, 1:]
    rows, columns = np.nonzero(A != 99)
    return _ratings(rows, columns, A[rows, columns])


def planted(shape: tuple[int, int], count: int, rank: int, noise: float, seed: int) -> Ratings:
    """Offsets, a low-rank part of deviation 1 and noise, in random order.

    The popularity of rows and of columns is lognormal, so their counts differ by thousands.
    """
    if count > 0.2 * shape[0] * shape[1]:
        raise ValueError(f"{count} ratings are too many for {shape}. Ask for at most a fifth.")
    rng, keys = np.random.default_rng(seed), np.empty(0, np.int64)
    odds = [rng.lognormal(0, spread, n) for spread, n in zip((1.2, 1.5), shape, strict=True)]
    while len(keys) < count:
        draws = int(1.1 * (count - len(keys))) + 100
        i, j = (np.arange(len(p)).repeat(rng.multinomial(draws, p / p.sum())) for p in odds)
        keys = np.sort(np.concatenate([keys, i * shape[1] + rng.permutation(j)]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
    rows, columns = (p.astype(np.int32) for p in np.divmod(rng.permutation(keys)[:count], shape[1]))
    X, Y = (rng.standard_normal((n, rank), np.float32).T / rank**0.25 for n in shape)
    values = predictions(X, Y, None, rows, columns) + rng.normal(3.5, noise, count).astype("f")
    values += rng.normal(0, 0.4, shape[0]).astype("f")[rows]
    values += rng.normal(0, 0.4, shape[1]).astype("f")[columns]
    return Ratings(shape, rows, columns, values)


def problem(ratings: Ratings, rank: int, penalty: float, by_count: bool) -> Factorization:
    """Completion with offsets, and this ridge on both factors."""
    ridge = prox.Ridge(penalty)
    options: Any = {"offsets": True, "zeros_missing": True, "scale_by_count": by_count}
    return Factorization(ratings.matrix(), rank, reg_x=ridge, reg_y=ridge, **options)


def contestants() -> dict[str, Callable[..., Predict]]:
    """Whichever are installed, as fit(ratings, rank, threads, passes, penalty, by_count)."""
    peers = {"cmfrec": _cmfrec, "libmf": _libmf}
    return {"SAPALM": _ours} | {k: fit for k, fit in peers.items() if importlib.util.find_spec(k)}


def _ours(ratings: Ratings, rank: int, threads: int, passes: int, *penalty: Any) -> Predict:
    options: Any = {"max_epochs": passes, "tol": 0, "seed": 0, "progress": False}
    return solve(problem(ratings, rank, *penalty), threads=threads, **options).predict


def _cmfrec(
    ratings: Ratings, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> Predict:
    import cmfrec

    lean = {"precompute_for_predictions": False, "finalize_chol": False}
    model = cmfrec.CMF(rank, penalty, scale_lam=by_count, niter=passes, nthreads=threads, **lean)
    with threadpool_limits(1, "blas"):  # its own threads call BLAS
        model.fit(scipy.sparse.coo_matrix(ratings.matrix()))

    def predict(rows: Array, columns: Array) -> Array:
        values = np.array(model.predict(rows, columns))
        return np.where(np.isnan(values), model.glob_mean_, values)

    return predict


class _Problem(ctypes.Structure):
    _fields_ = (
        ("m", ctypes.c_int),
        ("n", ctypes.c_int),
        ("nnz", ctypes.c_longlong),
        ("R", ctypes.c_void_p),
    )


@functools.cache
def _libmf_module() -> Any:
    with contextlib.redirect_stdout(io.StringIO()):  # it prints its path
        return importlib.import_module("libmf.mf")


def libmf_has_avx() -> bool:
    """Whether the installed libmf has its AVX loops, which pip's default build leaves out."""
    return b"Dv8_f" in Path(_libmf_module().compiled_src).read_bytes()  # a mangled __m256


def _libmf(
    ratings: Ratings, rank: int, threads: int, passes: int, penalty: float, by_count: bool
) -> Predict:
    """Its C interface, without the Python wrapper's conversions. Its ridge is always by count."""
    mf = _libmf_module()
    nodes = np.stack([ratings.rows, ratings.columns, ratings.values.view(np.int32)], axis=1)
    options = mf.MFParam(0, rank, threads, 20, passes, 0, penalty, 0, penalty, 0.1, 0, 1, 0)
    train, data = mf.mf.mf_train, _Problem(*ratings.shape, len(nodes), nodes.ctypes.data)
    train.restype, train.argtypes = ctypes.POINTER(mf.MFModel), (ctypes.c_void_p, mf.MFParam)
    model = train(ctypes.byref(data), options)
    fit = model.contents
    P, Q = (np.ctypeslib.as_array(F, (n, rank)).copy() for F, n in ((fit.P, fit.m), (fit.Q, fit.n)))
    mean = fit.b
    mf.mf.mf_destroy_model(ctypes.byref(model))
    return lambda i, j: np.nan_to_num(predictions(P.T, Q.T, None, i, j), nan=mean)  # as it does
