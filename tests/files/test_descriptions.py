"""Rows and columns that describe the data, and text that must stay as it was meant."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import sapalm_lib as sp
from sapalm_lib import lab

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(12, 3)).round(3), columns=["u", "v", "w"])
COUNTS = pd.DataFrame(RNG.poisson(9, (12, 3)), [f"g{i}" for i in range(12)], FRAME.columns) * 1.0


@pytest.mark.parametrize(
    "levels", [[list("abcd"), [250, 10, 40]], [[1, 2], [5, 6], list("xyz")], [[1, 2, 3], range(4)]]
)
def test_columns_under_a_blank_header_are_labels(levels, read):
    expected = FRAME.set_axis(pd.MultiIndex.from_product(levels))
    assert_frame_equal(read(expected.to_csv()), expected)


@pytest.mark.parametrize("ids", [101 + np.arange(12), 7 + RNG.permutation(12), 9 * np.arange(12)])
def test_a_first_column_of_ids_is_reported(ids, read):
    text = FRAME.set_axis(pd.Index(ids, name="plot")).to_csv()
    with pytest.warns(UserWarning, match="'plot'.*labels=True"):
        read(text)
    assert read(text, labels=True).index.tolist() == ids.tolist()


def test_the_pedigree_of_plink_is_no_data(read):
    front = {"FID": "f", "IID": COUNTS.index, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": -9}
    text = pd.DataFrame(front, COUNTS.index).join(COUNTS).to_csv(sep=" ", index=False)
    assert_frame_equal(read(text), COUNTS.rename_axis("IID"))
    assert read(text, text="SEX").columns.tolist() == ["SEX", "u", "v", "w"]


@pytest.mark.parametrize("codes", [["Transform:,5,5,2"], ["factors,1,1,1", "transform,5,2,1"]])
def test_rows_of_codes_are_reported(codes, read):
    header, *rows = FRAME.set_axis([f"{m}/1/2001" for m in range(1, 13)]).to_csv().splitlines()
    text = "\n".join([header, *codes, *rows])
    with pytest.warns(UserWarning, match=rf"line 2.*iloc\[{len(codes)}:\]"):
        assert_array_equal(read(text).iloc[len(codes) :], FRAME)
    assert len(read(text, header=True)) == 12 + len(codes)
    read("\n".join([header, "0/1/2001,100,100,100", *rows]))  # a baseline is data


@pytest.mark.parametrize("names", [["__no_feature", "__ambiguous"], ["N_unmapped"]])
def test_summaries_of_reads_are_no_genes(names, read):
    summary = pd.DataFrame(1e6, names, COUNTS.columns)
    for parts in [COUNTS, summary], [summary, COUNTS]:
        assert_frame_equal(read(pd.concat(parts).to_csv(sep="\t")), COUNTS)


def test_a_column_may_be_named_like_one_of_its_values(read):
    expected = FRAME.assign(treated=["treated", "control"] * 6)
    assert_frame_equal(read(expected.to_csv(index=False)), expected)
    with pytest.warns(UserWarning, match="'treated' comes again"):
        assert read(expected[["u", "treated"]].to_csv(index=False)).shape == (12, 2)


@pytest.mark.parametrize("count", [3, 5])
def test_the_advice_for_many_header_rows_works(count, read):
    text = "".join(f"a{k},b{k},c{k}\n" for k in range(1, count)) + FRAME.to_csv(index=False)
    with pytest.raises(ValueError, match=f"{count} header rows.*skip={count - 1} "):
        read(text)
    assert_frame_equal(read(text, skip=count - 1), FRAME)


def test_one_error_names_all_the_columns_of_text(read):
    frame = FRAME.assign(p=[*range(11), "5a"], q=["x", *range(11)], r=[*range(11), "5a"])
    with pytest.raises(ValueError, match=r"text=\['p', 'q', 'r'\]"):
        read(frame.to_csv(index=False))
    with pytest.raises(ValueError, match=r"'p'.*\['q', 'r'\]"):
        sp.Factorization(read(frame.to_csv(index=False), text=["p", "q", "r"]), 1)


def test_single_quotes_go_and_other_apostrophes_stay(read):
    found = read("'gene','a b',5'UTR\n'x',1,2\n'it''s',3,4\n'tis,5,6")
    assert (found.index.name, *found.columns) == ("gene", "a b", "5'UTR")
    assert found.index.tolist() == ["x", "it's", "'tis"]


@given(st.lists(st.from_regex(r"'?[-+=@][a-c]{0,3}", fullmatch=True), min_size=3, unique=True))
def test_the_guard_against_formulas_is_undone(tmp_path_factory, words):
    path = tmp_path_factory.getbasetemp() / "guarded.csv"
    frame = pd.DataFrame({"=n": 0.5, "-sign": words}, pd.Index(words, name="@name"))
    lab.save_csv(frame, path)
    assert all(line.startswith("'") for line in path.read_text().splitlines())
    assert_frame_equal(sp.read_matrix(path, header=True), frame)


def test_only_a_bare_question_mark_is_missing_among_declared_levels(read):
    found = read(
        "@relation r\n@attribute n numeric\n@attribute place {EU,NA,'?'}\n@attribute s string\n"
        "@data\n1,NA,null\n?,'?',?\n3,?,'?' % why?\n"
    )
    assert found.astype(object).fillna("hole").to_numpy().tolist() == [
        [1, "NA", "null"],
        ["hole", "?", "hole"],
        [3, "hole", "?"],
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [object, "string[python]"])
@pytest.mark.parametrize("kind", [pd.CategoricalIndex, pd.Index])
def test_a_missing_name_in_an_h5ad_stays_missing(kind, dtype, tmp_path):
    if kind is pd.Index and dtype is object:
        dtype = "string[python]"  # anndata cannot write None among plain strings
    with (
        pd.option_context("mode.string_storage", "python"),
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        data = anndata.AnnData(np.eye(3))
        data.var.index = kind(pd.Index(["ACTB", None, "LYZ"], dtype=dtype))
        data.write_h5ad(tmp_path / "my.h5ad")
    assert sp.read_matrix(tmp_path / "my.h5ad").columns.fillna("").tolist() == ["ACTB", "", "LYZ"]


def test_key_picks_the_features_of_a_type_or_of_a_genome(tmp_path):
    A = scipy.sparse.csc_array(np.arange(1, 9).reshape(4, 2))
    kinds = ["Gene Expression"] * 3 + ["Antibody Capture"]
    features = {"name": list("abcd"), "feature_type": kinds, "genome": ["hg", "mm", "mm", ""]}
    with h5py.File(tmp_path / "my.h5", "w") as file:
        for part in "data", "indices", "indptr", "shape":
            file[f"matrix/{part}"] = getattr(A, part)
        file["matrix/barcodes"] = np.array(["x", "y"], "S")
        for part, cells in features.items():
            file[f"matrix/features/{part}"] = np.array(cells, "S")
    scipy.io.mmwrite(tmp_path / "matrix.mtx", A)
    (tmp_path / "barcodes.tsv").write_text("x\ny\n")
    (tmp_path / "features.tsv").write_text("".join(map("id\t{}\t{}\n".format, "abcd", kinds)))
    for path in tmp_path, tmp_path / "my.h5":
        with pytest.warns(UserWarning, match="Antibody Capture.*key='Gene Expression'"):
            assert sp.read_matrix(path).shape == (4, 2)
        genes, names, _ = sp.read_matrix(path, key="Gene Expression", return_labels=True)
        assert (genes.toarray().tolist(), *names) == (A.toarray()[:3].tolist(), "a", "b", "c")
    assert_array_equal(sp.read_matrix(tmp_path / "my.h5", key="mm").toarray(), A.toarray()[1:3])
