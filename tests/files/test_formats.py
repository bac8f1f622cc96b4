"""The formats of single-cell work, of expression archives and of machine learning."""

import gzip
import io
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import sklearn.datasets
from numpy.testing import assert_array_equal

import sapalm_lib as sp

X = np.array([[1.0, 0, 3], [0, 0, 6], [7, 8, 0], [0, 2, 0]])
CELLS = ["AA-1", "AC-1", "AG-1", "é-1"]
GENES = ["CD3", "CD4", "TP53"]


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)


def annotated(A, **options):
    cells = pd.DataFrame(index=pd.Index(CELLS, dtype=object))
    genes = pd.DataFrame(index=pd.Index(GENES, dtype=object))
    return anndata.AnnData(A, obs=cells, var=genes, **options)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_h5ad_gives_what_anndata_wrote(form, dtype, tmp_path):
    path = tmp_path / "my.h5ad"
    data = annotated(form(X.astype(dtype)), layers={"counts": form(2 * X)})
    data.write_h5ad(path, compression="gzip")
    for key, expected in (None, X), ("counts", 2 * X):
        A, rows, columns = sp.read_matrix(path, key=key, return_labels=True)
        assert scipy.sparse.issparse(A) == (form is not np.array)
        assert_array_equal(dense(A), expected)
        assert (rows.tolist(), columns.tolist()) == (CELLS, GENES)


def test_raw_has_its_own_genes(tmp_path):
    path = tmp_path / "my.h5ad"
    annotated(X).write_h5ad(path)
    with h5py.File(path, "a") as file:
        file["raw/X"] = X[:, :2]
        file["raw/var/_index"] = [b"a", b"b"]
        file["raw/var"].attrs["_index"] = "_index"
    assert sp.read_matrix(path, key="raw").loc["AG-1"].to_dict() == {"a": 7, "b": 8}


def test_a_faulty_h5ad_is_explained(tmp_path, read, monkeypatch):
    path = tmp_path / "my.h5ad"
    annotated(scipy.sparse.csr_matrix(X), layers={"counts": X}).write_h5ad(path)
    content = path.read_bytes()
    assert_array_equal(dense(read(gzip.compress(content))), X)
    with pytest.raises(ValueError, match=r"no 'count' among \['counts', 'X'\]"):
        read(content, key="count")
    with pytest.raises(ValueError, match="cut short"):
        read(content[:3000])
    with pytest.raises(ValueError, match="Use read_matrix"):
        read(content, sp.read_ratings)
    with h5py.File(path, "a") as file:
        file["X/indices"][0] = 99
    with pytest.raises(ValueError, match="damaged"):
        sp.read_matrix(path)
    annotated(None).write_h5ad(path)
    with pytest.raises(ValueError, match="no matrix in X"):
        sp.read_matrix(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read(content)


def write_cell_ranger(file, group, names_at, A):
    A = scipy.sparse.csc_array(A)
    for name in "data", "indices", "indptr", "shape":
        file[f"{group}/{name}"] = np.array(getattr(A, name), np.int32)
    file[f"{group}/barcodes"] = np.array([cell.encode() for cell in CELLS])
    file[f"{group}/{names_at}"] = np.array(GENES, "S")


@pytest.mark.parametrize("layout", [("matrix", "features/name"), ("hg19", "gene_names")])
def test_cell_ranger_gives_features_by_barcodes(layout, tmp_path):
    path = tmp_path / "my.h5"
    with h5py.File(path, "w") as file:
        write_cell_ranger(file, *layout, X.T)
    A, rows, columns = sp.read_matrix(path, return_labels=True)
    assert_array_equal(A.toarray(), X.T)
    assert (rows.tolist(), columns.tolist()) == (GENES, CELLS)
    with h5py.File(path, "a") as file:
        write_cell_ranger(file, "mm10", "gene_names", 2 * X.T)
    with pytest.raises(ValueError, match="which genome"):
        sp.read_matrix(path)
    assert_array_equal(sp.read_matrix(path, key="mm10").toarray(), 2 * X.T)


@pytest.mark.parametrize(("member", "name"), [("row_attrs", "loom"), ("A", "HDF5")])
def test_another_hdf5_file_is_named(member, name, tmp_path):
    with h5py.File(tmp_path / "my.h5", "w") as file:
        file[member] = X
    with pytest.raises(ValueError, match=name):
        sp.read_matrix(tmp_path / "my.h5")


GCT = "#1.2\n2\t2\nName\tDescription\ta\tb\n7\tna\t1.5\t2\n9\t55\t3\t4\n"
GEO = (
    '!Series_title\t"Plants 5" tall"\n\n!Sample_title\t"x"\t"y"\n!series_matrix_table_begin\n'
    '"ID_REF"\t"a"\t"b"\n7\t1.5\t2\n9\t3\t4\n!series_matrix_table_end\n'
)
BELOW_A_PREAMBLE = {
    "GCT 1.2": GCT,
    "GCT from a spreadsheet": GCT.replace("#1.2\n2\t2", "#1.2\t\t\t\n2\t2\t\t"),
    "GCT with no descriptions": GCT.replace("na", "").replace("55", ""),
    "GCT 1.3": "#1.3\n2\t2\t1\t1\nid\tlength\ta\tb\ndose\tna\t5\t6\n7\t900\t1.5\t2\n9\t800\t3\t4\n",
    "GEO": GEO,
    "GEO, packed": gzip.compress(GEO.replace("\n", "\r\n").encode()),
}


@pytest.mark.parametrize("kind", BELOW_A_PREAMBLE)
def test_a_table_below_a_preamble_has_only_its_samples_as_numbers(kind, read):
    numbers = read(BELOW_A_PREAMBLE[kind]).select_dtypes(["number", "bool"])
    assert numbers.to_dict() == {"a": {7: 1.5, 9: 3}, "b": {7: 2, 9: 4}}


DECLARATIONS = (
    "% trees\n@RELATION trees\n@attribute height numeric\n@ATTRIBUTE 'girth at 1 m' real\n"
    "@attribute kind {oak,'red pine'}\n@attribute felled {0,1}\n@data\n"
)
ARFF = DECLARATIONS + "?,2.5,'red pine',0\n% a remark\n3,4e2,oak,1\n5,?,?,1\n"


def test_arff_reads_as_in_scipy(read):
    expected, _ = scipy.io.arff.loadarff(io.StringIO(ARFF))
    found = read(ARFF)
    assert tuple(found) == expected.dtype.names
    for name in "height", "girth at 1 m":
        assert_array_equal(found[name], expected[name])
    for name in "kind", "felled":
        assert found[name].fillna("?").tolist() == expected[name].astype(str).tolist()


def test_arff_has_strings_and_accents_and_can_be_skipped_into(read):
    text = "@relation r\n@attribute a real\n@attribute note string\n@data\n1,'é, it\\'s'\n2,b\n"
    assert read(text).to_dict("list") == {"a": [1, 2], "note": ["é, it's", "b"]}
    assert read(DECLARATIONS + "1,2,oak,0\n3,4,oak,1\n", skip=7).shape == (2, 4)


@pytest.mark.parametrize("zero_based", [False, True])
@pytest.mark.parametrize("queries", [None, [1, 1, 2, 2]])
def test_svmlight_gives_what_scikit_learn_wrote(zero_based, queries, read):
    targets = [1, -1, 1, 2]
    content = io.BytesIO()
    sklearn.datasets.dump_svmlight_file(
        X, targets, content, zero_based=zero_based, query_id=queries, comment="made up"
    )
    A, rows, columns = read(content.getvalue(), return_labels=True)
    assert_array_equal(A.toarray(), X)
    assert (rows.tolist(), columns[0]) == (targets, 0 if zero_based else 1)


def test_tables_that_resemble_a_format_stay_tables(read):
    assert read("1 9:30 17:00\n2 8:45 16:15\n").shape == (2, 3)
    assert list(read("PAR1,PAR2\n1,2\n")) == ["PAR1", "PAR2"]
    assert read("a,b\n1,2\n", name="my.spc").shape == (1, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GCT.removesuffix("9\t55\t3\t4\n"), r"GCT file promises \(2, 2\).*has \(1, 2\)"),
        (GEO.removesuffix("!series_matrix_table_end\n"), "GEO table.*cut short"),
        (GEO.replace("7\t1.5\t2\n9\t3\t4\n", ""), "GEO table has no rows"),
        (DECLARATIONS, "ARFF with no rows"),
        (DECLARATIONS + "{0 1, 2 oak}\n", "sparse ARFF"),
        (ARFF + "1,2,oak,0,9\n", "line 12 has 5 cells"),
        ("1 3:0.5 1:2\n0 3:2\n", "svmlight.*rising index"),
        ("cat 1:0.5 3:2.5\ndog 3:2\n", "svmlight.*words for targets"),
        ('{"a": [1, 2]}', "JSON"),
        ("[1, 2, 3]", "JSON"),
        ("<!DOCTYPE html>\n<p>Not found</p>", "HTML"),
        ("| a | b |\n|---|---|\n| 1 | 2 |\n", "Markdown"),
        ("##fileformat=VCFv4.2\n#CHROM\tPOS\n", "VCF"),
        ("##TITLE= water\n##JCAMP-DX= 4.24\n", "JCAMP"),
        ("36, 1001\nSmith, A\nA lab\n", "ICARTT"),
        ("1:\n14,3,2005-09-06\n", "Netflix"),
        ("version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "RDS"),
        (b"ARROW1\0\0", "Feather"),
        (b"CDF\1\0\0", "NetCDF"),
        (b"\0K\0\x80" + bytes(600), "zero bytes"),
    ],
)
def test_a_fault_or_another_format_is_refused_by_name(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_ending_names_a_format_that_has_no_look_of_its_own(read):
    with pytest.raises(ValueError, match="gene sets"):
        read("A\turl\tg1\tg2\nB\turl\tg1\nC\turl\tg1\tg2\tg3\n", name="sets.gmt")
