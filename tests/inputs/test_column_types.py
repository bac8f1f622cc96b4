"""However a column or a table is stored, the fit is that of its plain numbers."""

import datetime
import pickle
from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from reference import holed, run

import sapalm_lib as sp
from sapalm_lib import losses

RNG = np.random.default_rng(0)
Z = RNG.normal(size=200)
COUNTS = np.rint(500 + 100 * Z).astype(int).tolist()
OTHERS = pd.DataFrame({name: Z + 0.05 * RNG.normal(size=200) for name in "ab"})
HOLES = np.arange(200) % 7 == 0
START = datetime.datetime(2020, 1, 1)
ZONES = [datetime.timezone(datetime.timedelta(hours=hours)) for hours in (9, -5)]


def day(k):
    return START + datetime.timedelta(k)


def minute(k):
    return (START + datetime.timedelta(minutes=k)).time()


def cents(k):
    return Decimal(k).scaleb(-2)


QUANTITIES = {  # a cell for each count, and the dtype
    "dates": (lambda k: day(k).date(), object),
    "far dates": (lambda k: datetime.date(1500, 1, 1) + datetime.timedelta(k), object),
    "datetimes": (day, object),
    "far datetimes": (lambda k: datetime.datetime(9000, 1, 1) + datetime.timedelta(k), object),
    "two zones": (lambda k: day(k).replace(tzinfo=ZONES[k % 2]), object),
    "times": (minute, object),
    "durations": (datetime.timedelta, object),
    "periods": (lambda k: pd.Period(day(k), "D"), "period[D]"),
    "period objects": (lambda k: pd.Period("1990-01", "M") + k, object),
    "decimals": (cents, object),
    "sparse": (float, "Sparse[float]"),
    "arrow date": (lambda k: day(k).date(), pd.ArrowDtype(pa.date32())),
    "arrow timestamp": (day, pd.ArrowDtype(pa.timestamp("s"))),
    "arrow duration": (datetime.timedelta, pd.ArrowDtype(pa.duration("ms"))),
    "arrow time": (minute, pd.ArrowDtype(pa.time64("us"))),
    "arrow decimal": (cents, pd.ArrowDtype(pa.decimal128(8, 2))),
    "arrow integer": (int, pd.ArrowDtype(pa.int16())),
    "arrow float": (float, pd.ArrowDtype(pa.float32())),
}


def with_holes(cells, dtype):
    kept = [None if is_hole else cell for cell, is_hole in zip(cells, HOLES, strict=True)]
    return OTHERS.assign(c=pd.Series(kept, dtype=dtype))


def fitted(table):
    return pickle.loads(pickle.dumps(sp.GLRM(2, alpha=0.05, random_state=0).fit(table)))


@pytest.mark.parametrize("kind", QUANTITIES)
def test_a_quantity_is_fitted_as_a_number_and_filled_in_kind(kind):
    cell, dtype = QUANTITIES[kind]
    table = with_holes(map(cell, COUNTS), dtype)
    model = fitted(table)
    assert model.losses_["c"] == losses.Squared()
    filled = model.impute(table)["c"]
    pd.testing.assert_series_equal(filled[~HOLES], table["c"][~HOLES])
    for i in np.flatnonzero(HOLES):
        assert cell(COUNTS[i] - 20) < filled[i] < cell(COUNTS[i] + 20)
    assert len(model.inverse_transform(model.transform(table))["c"].dropna()) == 200


@pytest.mark.parametrize(("cell", "remedy"), [(int, "to_numeric"), (day, "to_datetime")])
def test_quantities_as_text_are_announced(cell, remedy):
    with pytest.warns(UserWarning, match=f"as text, so it is fitted as .* pd.{remedy}"):
        fitted(with_holes([str(cell(k // 10)) for k in COUNTS], object))


def test_polars_and_arrow_tables_come_back_as_they_went_in():
    sizes = ["small", "medium", "large"]
    truth = np.take(sizes, np.digitize(Z, [-0.5, 0.5]))
    frame = with_holes(truth, pd.CategoricalDtype(sizes, ordered=True))
    frame["when"] = with_holes([day(k).date() for k in COUNTS], object)["c"]
    expected = fitted(frame).impute(frame)
    assert (expected["c"] == truth)[HOLES].mean() > 0.85
    polars = pl.from_pandas(frame).cast({"c": pl.Enum(sizes)})
    for table in polars, pa.Table.from_pandas(frame).replace_schema_metadata():
        model = fitted(table)
        assert model.losses_["c"] == losses.Ordinal(3)
        filled = model.impute(table)
        assert filled.schema == table.schema
        assert pl.DataFrame(filled).to_dict(as_series=False) == expected.to_dict("list")


A = RNG.exponential(size=(30, 6))
NAMES = [f"gene {j}" for j in range(6)]
ROWS = [f"cell {i}" for i in range(30)]


@pytest.mark.parametrize("name", ["NMF", "SparsePCA", "GLRM"])
@pytest.mark.parametrize("cells", [A, holed(A, 0.05)], ids=["complete", "holed"])
def test_every_estimator_takes_polars(name, cells):
    model = getattr(sp, name)(2, tol=1e-3, random_state=0)
    expected = model.fit_transform(cells)
    frame = pl.DataFrame(cells, NAMES).fill_nan(None)
    scores = model.set_output(transform="polars").fit_transform(frame)
    np.testing.assert_allclose(scores.to_numpy(), expected, atol=1e-6)
    assert list(model.feature_names_in_) == NAMES
    with pytest.raises(TypeError, match="collect"):
        model.fit(frame.lazy())


@pytest.mark.parametrize("form", ["dense", "sparse", "view", "backed"])
def test_anndata_serves_as_a_matrix_with_its_names(form, tmp_path):
    cells = A if form == "dense" else scipy.sparse.csr_matrix(A)
    # Some versions of anndata cannot write the text type of pandas 3.
    names = [pd.DataFrame(index=pd.Index(side, dtype=object)) for side in (ROWS, NAMES)]
    data = anndata.AnnData(cells, *names)
    if form == "view":
        data = data[:, NAMES]
    if form == "backed":
        data.write_h5ad(tmp_path / "cells.h5ad")
        data = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    result = run(sp.Factorization(data, 2), 5, init="random")
    expected = run(sp.Factorization(A, 2), 5, init="random")
    np.testing.assert_allclose(result.X, expected.X, atol=1e-8)
    assert [list(names) for names in result.labels] == [ROWS, NAMES]
    assert list(sp.NMF(2, random_state=0).fit(data).feature_names_in_) == NAMES
