"""One way in: whatever one entrance takes, all take, and as the same matrix."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as ss
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import holed, planted, run

import sapalm_lib as sp
from sapalm_lib import losses
from sapalm_lib.inputs.data import checked_data
from sapalm_lib.tuned.complete.layout import CompleteLayout
from sapalm_lib.tuned.factors.matrices import complete_matrix
from sapalm_lib.tuned.observed.layout import ObservedLayout

A = np.round(10 * np.maximum(planted(30, 8, 2), 0))
B = holed(A, 0.2)


def with_objects(values, missing):
    return np.where(np.isnan(values), missing, values.astype(object))


FORMS = {
    "frame": pd.DataFrame,
    "nullable": lambda M: pd.DataFrame(M).astype("Int64"),
    "frame with pd.NA": lambda M: pd.DataFrame(with_objects(M, pd.NA)),
    "frame with None": lambda M: pd.DataFrame(with_objects(M, None)),
    "array with pd.NA": lambda M: with_objects(M, np.array(pd.NA, object)),
    "names of mixed types": lambda M: pd.DataFrame(M, columns=["a", *range(7)]),
    "a name given twice": lambda M: pd.DataFrame(M, columns=list("abcdefga")),
    "sparse columns of NaN": lambda M: pd.DataFrame(M).astype(pd.SparseDtype(float, np.nan)),
    "sparse columns of 0": lambda M: pd.DataFrame(M).astype(pd.SparseDtype(float, 0)),
    "masked": lambda M: np.ma.masked_array(np.nan_to_num(M, nan=np.inf), np.isnan(M)),
    "lists": np.ndarray.tolist,
    "coo": ss.coo_array,
    "lil": ss.lil_matrix,
}


def fitted(name, X):
    if name == "Factorization":
        result = run(sp.Factorization(X, 2), 5)
        return result.X.T @ result.Y
    model = getattr(sp, name)(2, max_iter=5, tol=0, random_state=0)
    if name == "GLRM":
        model.set_params(alpha=0.1)
    return model.fit(X).transform(X) @ model.components_


@pytest.mark.parametrize("values", [A, B], ids=["complete", "holed"])
@pytest.mark.parametrize("name", ["Factorization", "NMF", "SparsePCA", "GLRM"])
@pytest.mark.parametrize("form", FORMS)
def test_every_entrance_gives_the_fit_of_the_plain_array(form, name, values):
    X = FORMS[form](values)
    if name == "GLRM" and ss.issparse(X):
        with pytest.raises(TypeError, match="sparse"):
            fitted(name, X)
    else:
        assert_allclose(fitted(name, X), fitted(name, values), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["Factorization", "NMF", "SparsePCA"])
def test_every_entrance_names_the_cell_or_the_column_at_fault(name):
    frame = pd.DataFrame(A, columns=list("abcdefgh")).rename(index="row {}".format)
    with pytest.raises(ValueError, match=r"Column 'c' of . must hold real numbers"):
        fitted(name, frame.assign(c="word"))
    frame.iloc[3, 1] = np.inf
    with pytest.raises(ValueError, match="inf in row 'row 3', column 'b'"):
        fitted(name, frame)


@pytest.mark.parametrize(
    "X",
    [
        A.astype(str),
        with_objects(B, None),
        pd.DataFrame(A).map(Decimal),
        pd.DataFrame(A, dtype="category"),
    ],
    ids=["digits", "None", "decimals", "categories"],
)
def test_estimators_also_take_what_scikit_learn_turns_into_numbers(X):
    assert_allclose(fitted("NMF", X), fitted("NMF", np.array(X, float)))


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([0, 0.3]), st.integers(0, 99))
def test_the_cells_and_the_matrix_are_those_of_numpy(rows, columns, share, seed):
    rng = np.random.default_rng(seed)
    M = holed(rng.integers(-2, 3, (rows, columns)).astype(float), share, seed)
    M[0] = 1  # so that each column has a mean
    centred = M - np.nanmean(M, axis=0)
    for form in np.array, ss.csc_array:
        data = checked_data(form(M), centred=True)
        cells = data.cells()
        listed = np.full(M.shape, np.nan)
        listed[cells.rows, cells.columns] = cells.values
        assert_allclose(listed, centred, atol=1e-12)
        assert_array_equal(data.rows_with_holes(), np.flatnonzero(np.isnan(M).any(axis=1)))
        assert data.is_complete != np.isnan(M).any()
        if data.is_complete:
            product = complete_matrix(data).multiply(np.eye(rows), 1, 1)
            assert_allclose(product, centred, atol=1e-12)


@pytest.mark.parametrize(
    ("data", "options", "layout"),
    [
        (A, {}, CompleteLayout),
        (ss.csr_array(A), {"loss": [losses.Squared()] * 8}, CompleteLayout),
        (B, {}, ObservedLayout),
        (ss.csr_array(A), {"zeros_missing": True}, ObservedLayout),
        (A, {"weights": np.ones((1, 8))}, ObservedLayout),
        (A, {"offsets": True}, ObservedLayout),
        (A, {"scale_by_count": True}, ObservedLayout),
        (A, {"loss": losses.Huber()}, ObservedLayout),
    ],
)
def test_the_kernel_is_chosen_by_the_data_and_the_model_and_again_after_pickling(
    data, options, layout
):
    problem = sp.Factorization(data, 2, **options)
    pickled = pickle.dumps(problem)
    assert b"Layout" not in pickled
    again = pickle.loads(pickled)
    assert type(problem.layout) is type(again.layout) is layout
    assert again.identity() == problem.identity()
    assert_array_equal(run(again, 2).X, run(problem, 2).X)
