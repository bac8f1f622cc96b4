"""Sparse matrices whose zeros are data, against the same matrices made dense."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as ss
from hypothesis import example, given
from hypothesis import strategies as st
from reference import factors, run, with_l1

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.inputs.data import checked_data


def counts(rows, columns, rate=0.3, seed=0):
    return np.random.default_rng(seed).poisson(rate, (rows, columns)).astype(float)


A = counts(60, 45)


def assert_same_fit(sparse, dense, rank, epochs=2, error=1e-8, **options):
    start = factors(dense, rank)
    got, expected = (
        run(with_l1(M, rank, 0.01), epochs, init=start, **options) for M in (sparse, dense)
    )
    np.testing.assert_allclose(got.X.T @ got.Y, expected.X.T @ expected.Y, atol=error)
    assert got.objective == pytest.approx(expected.objective, rel=error, abs=error)
    assert got.stationarity == pytest.approx(expected.stationarity, rel=100 * error, abs=error)


@pytest.mark.filterwarnings("ignore:.*components died")
@given(st.integers(2, 90), st.integers(2, 90), st.integers(1, 20), st.sampled_from([0, 0.02, 0.5]))
@example(700, 300, 70, 0.3)
def test_the_plain_update_is_that_of_the_dense_matrix(rows, columns, rank, rate):
    dense = counts(rows, columns, rate)
    assert_same_fit(ss.csr_array(dense), dense, rank, error=1e-7)


def untidy(_):
    """Each cell split in two, in descending order, with some stored zeros."""
    rows, columns = np.nonzero(A + np.eye(*A.shape))
    order = np.lexsort((-columns, rows)).repeat(2)
    indptr = np.searchsorted(rows[order], np.arange(len(A) + 1))
    return ss.csr_matrix((A[rows, columns][order] / 2, columns[order], indptr), A.shape)


def long_indices(_):
    S = ss.csc_array(A)
    S.indices, S.indptr = S.indices.astype(np.int64), S.indptr.astype(np.int64)
    return S


FORMS = [
    *(ss.csc_array, ss.coo_array, ss.csr_matrix, ss.lil_matrix, ss.dok_array, ss.bsr_array),
    *(
        untidy,
        lambda _: untidy(_).tocoo(),
        long_indices,
        lambda _: ss.csr_array(A.astype(np.uint8)),
    ),
    lambda _: pd.DataFrame(A).astype(pd.SparseDtype(float, 0.0)),
]


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_fit_and_is_left_as_it_was(form):
    given, again = form(A), form(A)
    assert ss.issparse(sp.Factorization(given, 3).A)
    assert_same_fit(given, A, 3)
    for name in "data", "indices", "indptr":
        np.testing.assert_array_equal(getattr(given, name, 0), getattr(again, name, 0))


def test_duplicates_of_small_integers_do_not_overflow():
    S = ss.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), (2, 2))
    assert sp.Factorization(S, 1).A[0, 0] == 200


def test_float32_stays_float32():
    assert_same_fit(ss.csr_array(np.float32(A)), A, 3, error=1e-3)
    assert run(sp.Factorization(ss.csr_array(np.float32(A)), 3), 1).X.dtype == np.float32


def test_a_minibatch_draws_the_same_cells():
    dense = counts(8, 8) + np.eye(8)  # one tile in either form, so the draws agree
    assert_same_fit(ss.csr_array(dense), dense, 2, epochs=4, noise=sp.noise.Minibatch(3))


@pytest.mark.parametrize("threads", [1, 2, 16])
def test_threads_reach_the_closed_form_optimum_on_uneven_rows(threads):
    dense = counts(400, 300, 3 / np.arange(1, 401)[:, None])
    values = np.linalg.svd(dense, compute_uv=False)
    problem = sp.Factorization(ss.csr_array(dense), 3, reg_x=prox.Ridge(2), reg_y=prox.Ridge(2))
    result = sp.solve(problem, threads=threads, tol=1e-7, max_epochs=10**5, seed=0)
    best = 0.5 * (values**2).sum() - 0.5 * ((values[:3] - 2) ** 2).sum()
    assert result.objective == pytest.approx(best, rel=1e-9)


def test_tiles_share_the_cells_evenly():
    S = ss.csr_array(counts(4000, 300, 30 / np.arange(1, 4001)[:, None] ** 0.7))
    cells = np.diff(S.indptr[sp.Factorization(S, 3).layout.edges(2)[0]])
    assert cells.max() < 1.3 * S.nnz / len(cells)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, ss.csr_array, ss.csc_array])
@pytest.mark.parametrize(("dtype", "mean"), [(float, 0), (float, 1e5), (np.float32, 1e3)])
def test_centring_inside_the_products_is_centring(form, dtype, mean):
    data = checked_data(form((A + mean).astype(dtype)), centred=True)
    start = factors(A, 3)
    got = run(with_l1(data, 3, 0.1), 3, init=start)
    expected = run(with_l1(A - A.mean(axis=0), 3, 0.1), 3, init=start)
    np.testing.assert_allclose(got.offsets.columns, A.mean(axis=0) + mean, rtol=1e-6)
    np.testing.assert_allclose(got.Y, expected.Y, atol=1e-3 if mean else 1e-10)
    assert got.objective == pytest.approx(expected.objective, rel=1e-3 if mean else 1e-10)


@pytest.mark.parametrize("estimator", ["NMF", "SparsePCA"])
def test_a_matrix_of_80_gigabytes_if_dense_is_never_made_so(estimator):
    rng = np.random.default_rng(0)
    S = ss.coo_array((rng.random(50_000), rng.integers(10**5, size=(2, 50_000))), (10**5, 10**5))
    tracemalloc.start()
    try:
        options = {"alpha": 0.01} if estimator == "SparsePCA" else {}
        model = getattr(sp, estimator)(2, max_iter=3, tol=0, n_jobs=2, random_state=0, **options)
        assert model.fit_transform(S).shape == (10**5, 2)
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()


def damaged(form, name, value):
    S = form(A)
    getattr(S, name)[5] = value
    return S


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (ss.csc_array(([np.inf], ([2], [5])), (4, 9)), "inf in row 2, column 5"),
        (damaged(ss.csr_array, "indices", 10**6), "damaged"),
        (damaged(ss.csc_array, "indices", -1), "damaged"),
        (damaged(ss.csr_array, "indptr", 10**6), "damaged"),
        (damaged(ss.coo_array, "row", 10**6), "damaged"),
        (ss.csr_array(A + 0j), "not complex"),
        (ss.csr_array((0, 3)), "empty"),
        (ss.coo_array(A[0]), "2 dimensions"),
        (ss.coo_array((1, 2**31)), "below 2"),
        (ss.csr_array(A * 1e200), "Rescale A"),
    ],
)
def test_a_bad_matrix_is_explained(matrix, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sp.Factorization(matrix, 1)


def test_entry_by_entry_updates_do_not_densify_unasked():
    with pytest.raises(ValueError, match="toarray"):
        sp.simulate(sp.Factorization(ss.csr_array(A), 2), tau=0)
