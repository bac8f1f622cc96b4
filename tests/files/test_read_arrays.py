"""Binary files, Matrix Market, and sizes that cannot fit."""

import gzip
import io
import pickle
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import sapalm_lib as sp
from sapalm_lib.utils import memory

A = np.array([[1.5, 0, 99], [0, -2, 0.1]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="file", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sp.read_matrix(tmp_path / name, **options)

    return read


def saved(save, *arguments, **options):
    save(content := io.BytesIO(), *arguments, **options)
    return content.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_arrays_are_known_by_their_content(pack, read):
    for content in (
        saved(np.save, A),
        saved(np.savez_compressed, A=A, names=["x", "y"], count=3),
        saved(scipy.io.savemat, {"A": A, "note": "text", "count": 3}),
    ):
        assert_array_equal(read(pack(content)), A, strict=True)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia", "mat"])
def test_sparse_files_stay_sparse(kind, read):
    S = scipy.sparse.csc_array(A)
    if kind == "mat":
        found = read(saved(scipy.io.savemat, {"S": S}), missing=99)
    else:
        found = read(saved(scipy.sparse.save_npz, S.asformat(kind)), missing=99)
    assert_array_equal(found.toarray(), np.where(A == 99, np.nan, A))


def test_options_for_arrays(read):
    mapped = read(saved(np.save, A.astype("f")), mmap=True)
    assert isinstance(mapped, np.memmap) and not mapped.flags.writeable
    assert np.shares_memory(sp.Factorization(mapped, 1).A, mapped)
    assert np.isnan(read(saved(np.save, A.astype("f")), "b", missing=0.1)).sum() == 1
    assert_array_equal(read(saved(np.savez, A=A, B=A.T), "c", key="B"), A.T)
    with pytest.warns(UserWarning, match="became a row"):
        assert read(saved(np.save, np.ones((5, 2, 3))), "d").shape == (5, 6)


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("A file was unpickled.",)


def npy_claiming(shape):
    about = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, about)


def crashing_mat():
    """With a type code that SciPy's reader uses as an index, unchecked."""
    return saved(scipy.io.savemat, {"A": A}).replace(
        struct.pack("<II", 9, 48), b"\xc8\0\0\0000\0\0\0"
    )


OBJECTS = np.array([[Bomb(), 1], [2, 3]], object)
REFUSED = [
    (saved(np.save, OBJECTS), {}, "Python objects"),
    (saved(np.savez, A=OBJECTS), {}, "Python objects"),
    (saved(np.savez, format="csr", shape=[2, 2], data=OBJECTS), {}, "pickle"),
    (pickle.dumps(Bomb()), {}, "is a pickle"),
    (saved(np.save, A * 1j), {}, "complex"),
    (saved(np.save, A[0]), {}, r"shape \(3,\)"),
    (saved(np.save, A)[:-9], {}, "cut short"),
    (saved(np.save, A)[:-9], {"mmap": True}, "cut short"),
    (saved(np.savez, A=A)[:-30], {}, "cut short"),
    (crashing_mat(), {}, "damaged"),
    (saved(np.savez, A=A, B=A), {}, "key='A'"),
    (saved(np.savez, A=A), {"key": "B"}, "no 'B'"),
    (gzip.compress(saved(np.save, A)), {"mmap": True}, "Unpack"),
    ("1,2\n", {"mmap": True}, "for .npy"),
    (
        saved(np.savez, format="csr", shape=[1, 1], data=[1], indices=[9], indptr=[0, 1]),
        {},
        "damaged",
    ),
    (b"MATLAB 7.3 MAT-file", {}, "'-v7'"),
    (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 0\n", {}, "complex"),
    (BANNER + "2 2 1\n1 1 1,5\n", {}, "entry 1 is '1 1 1,5'"),
    (BANNER + "2 2 1\n1 1 1e", {}, "entry 1 is '1 1 1e'"),
    (BANNER + "2 2 2\n1 1 1\n2 2\n", {}, "entry 2 is '2 2'"),
    (BANNER + "2 2 2\n1 1 1\n", {}, "promises 2 entries, and it has 1"),
    (BANNER + "2 2 1\n0 1 1\n", {}, "outside rows 1 to 2"),
    (BANNER + "2 -2 1\n", {}, "size line"),
    (BANNER.replace("general", "symmetric") + "2 3 0\n", {}, "symmetric but 2 x 3"),
    (npy_claiming((10**12, 5)), {}, "needs about 40,000.0 GB"),
    (BANNER + f"{10**12} 5 1\n1 1 1\n", {}, "needs about 8,000.0 GB"),
    (BANNER + f"5 5 {10**12}\n1 1 1\n", {}, "needs about 64,000.0 GB"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_a_bad_file_is_refused_with_its_cause(content, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
@pytest.mark.parametrize(
    ("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)]
)
def test_matrix_market_agrees_with_scipy(dense, field, symmetry, sign, read):
    rng, shape = np.random.default_rng(0), (5, 5 if sign else 3)
    M = rng.integers(-3, 4, shape) * (rng.random(shape) if field == "real" else 1)
    M = M + sign * M.T if sign else M
    source = M if dense and field != "pattern" else scipy.sparse.coo_array(M)
    content = saved(scipy.io.mmwrite, source, field=field, symmetry=symmetry)
    expected = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(content))).toarray()
    for variant in (
        content,
        content.replace(b"\n", b"\r"),
        gzip.compress(content.decode().encode("utf-16")),
    ):
        assert_array_equal(read(variant).toarray(), expected)


def test_matrix_market_keeps_zeros_and_holes_and_tells_of_repeats(read):
    np.testing.assert_equal(read(BANNER + "1 3 3\n1 1 0\n1 2 nan\n1 3 1D+2").data, [0, np.nan, 100])
    assert read(BANNER + "2 3 0\n").shape == (2, 3)
    with pytest.warns(UserWarning, match="added up"):
        assert read(BANNER + "1 1 2\n1 1 1\n1 1 2\n").sum() == 3


@pytest.mark.parametrize(("genes", "end"), [("genes", ""), ("features", ".gz")])
def test_a_10x_folder_comes_with_its_names(genes, end, tmp_path):
    files = {
        "matrix.mtx": BANNER + "2 3 1\n2 3 7\n",
        f"{genes}.tsv": "ENSG1\tCD3\tGene Expression\nENSG2\tCD4\tGene Expression\n",
        "barcodes.tsv": "AA-1\nAC-1\nAG-1\n",
    }
    for name, text in files.items():
        (tmp_path / (name + end)).write_bytes((gzip.compress if end else bytes)(text.encode()))
    S, rows, columns = sp.read_matrix(tmp_path, return_labels=True)
    assert S[rows.get_loc("CD4"), columns.get_loc("AG-1")] == sp.read_matrix(tmp_path).sum() == 7
    (tmp_path / f"barcodes.tsv{end}").write_text("AA-1\n")
    with pytest.raises(ValueError, match="1 lines for the matrix's 3"):
        sp.read_matrix(tmp_path)


@pytest.mark.parametrize("rank", [10**6, 10**12, 10**40])
@pytest.mark.parametrize("hole", [0, np.nan])
def test_a_huge_rank_is_refused_with_the_estimate(rank, hole):
    data = abs(np.where(A == 99, hole, A))
    for fit in (
        lambda: sp.Factorization(data, rank),
        lambda: sp.NMF(rank).fit(data),
        lambda: sp.SparsePCA(rank).fit(data),
        lambda: sp.GLRM(rank).fit(data),
    ):
        with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*Lower the rank"):
            fit()


def test_threads_and_empty_rows_and_text_count_too(monkeypatch, read):
    monkeypatch.setattr(memory, "available", lambda: 2e8)
    with pytest.raises(MemoryError, match="or the threads"):
        sp.solve(sp.Factorization(A, 500), threads=500)
    with pytest.raises(MemoryError, match="empty rows"):
        sp.Factorization(scipy.sparse.coo_array((10**9, 2)), 1)
    with pytest.raises(MemoryError, match="this much text"):
        read(gzip.compress(b"1,2\n" * 2**24, 1))
