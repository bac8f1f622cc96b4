"""Headers of numbers, columns of ids, and files that have neither. Any other warning fails."""

import csv

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import sklearn.datasets
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import sapalm_lib as sp

RNG = np.random.default_rng(0)
NAMES = ["ann", "bob", "cat", "dan", "eve", "fay", "gus", "hal"]
SAMPLES = [f"s{i}" for i in range(8)]
IDS = [7157, 1956, 672, 25, 100287102, 99, 4609, 3845]
WAVENUMBERS = np.linspace(3999.5, 400.25, 24).round(2)
FRACTIONS = RNG.random((8, 24)).round(3)
COUNTS = RNG.integers(0, 3000, (8, 24))
STARS = RNG.integers(1, 6, (8, 24))


def table(cells, columns, rows=None, corner=None):
    index = None if rows is None else pd.Index(rows, name=corner)
    return pd.DataFrame(cells[:, : len(columns)].astype(float), index, columns)


def as_text(frame, **options):
    has_labels = not isinstance(frame.index, pd.RangeIndex)
    return frame.to_csv(index=has_labels, float_format="%.10g", **options)


HEADED = {
    "falling wavenumbers": table(FRACTIONS, WAVENUMBERS, SAMPLES, "sample"),
    "falling, bare": table(FRACTIONS, WAVENUMBERS),
    "rising, bare": table(FRACTIONS, WAVENUMBERS[::-1]),
    "within the range of the cells": table(COUNTS, np.arange(400, 500, 10)),
    "over rising rows": table(np.sort(FRACTIONS), np.arange(400, 500, 10)),
    "two detectors": table(FRACTIONS, np.r_[400:520:10, 505:625:10]),
    "times": table(30 * FRACTIONS, [0, 2, 6, 24], SAMPLES, "gene"),
    "times, bare": table(FRACTIONS, [0, 2, 6, 24]),
    "uneven years": table(COUNTS, [1990, 2000, 2005, 2020], NAMES, "city"),
    "sample ids": table(COUNTS, [10533, 10452, 10610, 10467], NAMES, "gene"),
    "item ids": table(STARS, [1, 2, 5, 9], NAMES, "user"),
    "item ids and user ids": table(STARS, [9, 2, 15, 31], IDS, "rater"),
    "an empty corner": table(FRACTIONS, WAVENUMBERS, IDS),
}


@pytest.mark.parametrize("marks", [(",", "."), (";", ",")])
@pytest.mark.parametrize("kind", HEADED)
def test_a_header_of_numbers_names_the_columns(kind, marks, read):
    expected = HEADED[kind]
    sep, decimal = marks
    found = read(as_text(expected, sep=sep, decimal=decimal))
    np.testing.assert_allclose(found, expected)
    assert found.index.equals(expected.index)
    assert [float(str(name).replace(",", ".")) for name in found] == list(expected)


def test_a_header_of_numbers_in_other_forms(read):
    expected = HEADED["falling wavenumbers"]
    from_r = expected.to_csv(sep="\t", index_label=False)
    with_thousands = expected.rename(columns="{:,g}".format).to_csv()
    for text in from_r, with_thousands:
        assert_array_equal(read(text), expected)
    with_target = HEADED["falling, bare"].assign(octane=87.5)
    assert_array_equal(read(as_text(with_target)), with_target)
    for corner in [0], ["", ""]:  # the corner of a matrix, or the coordinates of a map
        frame = table(FRACTIONS, [*corner, *WAVENUMBERS[:20]])
        assert len(read(as_text(frame))) == 8


@pytest.mark.parametrize(
    "frame",
    [
        table(COUNTS, [10533, 10452, 10610, 10467]),
        table(STARS * 5 - 5, [0, 2, 6, 24], NAMES, "strain"),
        table(COUNTS, [1900, 250, 1200], SAMPLES, "Stamm"),
        table(COUNTS, [1900, 250, 1200], IDS),
        table(COUNTS, np.sort(COUNTS[0]) + 0.5),
    ],
)
def test_weak_evidence_is_reported_and_the_argument_settles_it(frame, read):
    text = as_text(frame)
    with pytest.warns(UserWarning, match="line 1 may be a header.*header=True"):
        assert len(read(text)) == 9
    assert len(read(text, header=False)) == 9
    assert_array_equal(read(text, header=True), frame)


BARE = {
    "fractions": FRACTIONS,
    "counts": COUNTS,
    "stars": STARS,
    "counting on": np.arange(12).reshape(3, 4),
    "running totals": COUNTS.cumsum(axis=1),
    "times table": np.outer(np.arange(1, 13), np.arange(1, 13)),
    "distances": scipy.linalg.toeplitz(np.arange(30)),
    "Hilbert": scipy.linalg.hilbert(8),
    "largest row first": (COUNTS[:, 4:8] + 9000) // np.arange(1, 9)[:, None] ** 2,
    "iris": sklearn.datasets.load_iris().data,
    "wine": sklearn.datasets.load_wine().data,
    "digits": sklearn.datasets.load_digits().data[:30],
}


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("kind", BARE)
def test_a_file_with_no_header_keeps_its_first_row(kind, labelled, read):
    frame = pd.DataFrame(BARE[kind]).rename(index="s{}".format)
    assert_array_equal(read(frame.to_csv(header=False, index=labelled)), frame)


def test_rankings_keep_a_first_row_that_is_in_order(read):
    rankings = [np.arange(1, 25), *(FRACTIONS.argsort() + 1)]
    with pytest.warns(UserWarning, match="may be a header"):
        assert_array_equal(read(as_text(pd.DataFrame(rankings), header=False)), rankings)


@pytest.mark.parametrize("upper", [["wt", "ko"], [2019, 2020]])
@pytest.mark.parametrize("lower", [["r1", "r2"], [1, 2]])
@pytest.mark.parametrize("level_names", [None, ["kind", "replicate"]])
@pytest.mark.filterwarnings("error")
def test_two_header_rows_are_named_as_the_cause(upper, lower, level_names, read):
    columns = pd.MultiIndex.from_product([upper, lower], names=level_names)
    with pytest.raises((ValueError, UserWarning), match=r"two header rows.*skip=1"):
        read(table(FRACTIONS, columns, SAMPLES).to_csv())


def test_merged_cells_and_units_are_header_rows_too(read):
    rows = as_text(table(FRACTIONS, range(4), SAMPLES), header=False)
    with pytest.warns(UserWarning, match="two header rows"):
        assert_array_equal(read(",wt,,ko,\ngene,a,b,a,b\n" + rows), FRACTIONS[:, :4])
    with pytest.raises(ValueError, match=r"two header rows.*'ppb'"):
        read("site,no,no2,o3,co\n,ppb,ppb,ppb,ppm\n" + rows)


def test_a_header_with_no_cell_for_numeric_labels_needs_evidence_or_the_argument(read):
    expected = table(COUNTS, ["a", "b"], IDS)
    assert_frame_equal(read(expected.to_csv(index_label=False)), expected)
    text = expected.astype(int).to_csv(index_label=False, sep=" ")  # or is "a b" a title?
    with pytest.raises(ValueError, match="header=True"):
        read(text)
    assert_frame_equal(read(text, header=True), expected)


@pytest.mark.parametrize("names", [["a", "b", "c"], ["a"], [2001, 2007, 2002]])
def test_a_table_of_r_with_numbers_for_row_names(names, read):
    expected = table(COUNTS, names, IDS)
    rows = [f'"{i}" ' + " ".join(f"{v:g}" for v in row) for i, row in expected.iterrows()]
    assert_frame_equal(read("\n".join([" ".join(f'"{n}"' for n in names), *rows])), expected)


@pytest.mark.parametrize("name", ["Geneid", "ID_REF", "entrez_gene", "userId", "SEQN", "probe"])
def test_numeric_ids_are_labels(name, read):
    expected = table(COUNTS, ["a", "b"], IDS, name)
    assert_frame_equal(read(as_text(expected, sep="\t")), expected)


@pytest.mark.parametrize("name", ["lipid", "humid", "COVID", "population"])
def test_other_numbers_are_data(name, read):
    assert read(as_text(table(COUNTS, ["a", "b"], IDS, name))).shape == (8, 3)


def test_the_axis_of_spectra_in_columns_is_their_labels(read):
    found = read(as_text(table(FRACTIONS.T, ["a", "b"], WAVENUMBERS, "Wavenumber (cm-1)")))
    assert_array_equal(found, FRACTIONS.T[:, :2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,Entrez_Gene_Id,a\nx,7157,1\ny,672,2\n", r"\['Entrez_Gene_Id'\] look like"),
        ("kind,sample_id,a\nx,15,1\nx,16,2\n", r"\['sample_id'\] look like"),
        ("Geneid,Length,a\nx,2001,1\ny,601,2\n", r"\['Length'\] look like"),
        ("chr,start,end,a\nX,100,200,1\nX,300,400,2\n", r"\['start', 'end'\] look like"),
        ("No,a\n" + "".join(f"{i},5\n" for i in range(1, 12)), "'No', may name the rows"),
        ("year,a\n2001,5\n2002,7\n2003,1\n", "'year', may name the rows"),
        ("k\ta\nx\t58\ny\t1.885\nz\t7\n", "'1.885' is among whole numbers"),
    ],
)
def test_numbers_that_may_be_no_data_are_reported(text, message, read):
    with pytest.warns(UserWarning, match=message):
        read(text)


@pytest.mark.parametrize("place", ["chr1\t1000\t3000\t+", "1;1\t10;15\t12;19\t+;+"])
def test_the_annotation_of_feature_counts_is_left_out(place, read):
    text = '# Program:featureCounts; Command:"featureCounts" "-a"\n'
    text += "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta.bam\tb.bam\n"
    text += f"7157\tchr2\t5\t9\t-\t5\t1\t2\n672\t{place}\t2001\t3\t4\n"
    assert read(text).to_dict() == {"a.bam": {7157: 1, 672: 3}, "b.bam": {7157: 2, 672: 4}}
    assert read(text, text="Length")["Length"].tolist() == ["5", "2001"]


@pytest.mark.parametrize("mark", ["?", "x", ".", -999])
@pytest.mark.parametrize("first", ["2,M,M,M", "M,M,M,M", "2,M,38.5,66"])
def test_marks_of_missing_cells_do_not_make_a_header(first, mark, read):
    text = f"{first}\n1,4,39.2,88\n2,3,M,40\n"
    expected = np.genfromtxt(text.splitlines(), delimiter=",")
    assert_array_equal(read(text.replace("M", str(mark)), missing=mark), expected)


@st.composite
def labelled_tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    height = draw(st.integers(3, 12))
    width = draw(st.integers(2, 24))
    shape = height, width
    word = draw(st.text('ab é,;"|', max_size=4))
    cells = [rng.normal(size=shape), rng.poisson(300, shape), rng.integers(1, 6, shape)]
    rows = [[f"r{word}{i}" for i in range(height)], rng.choice(10**6, height, replace=False)]
    columns = [
        [f"c{word}{j}" for j in range(width)],
        np.linspace(1800.5, 400.5, width),
        np.arange(width) ** 2,
        1990 + np.arange(width),
        10_000 + rng.choice(500, width, replace=False),
    ]
    frame = table(
        draw(st.sampled_from(cells)),
        draw(st.sampled_from(columns)),
        draw(st.sampled_from(rows)),
        draw(st.sampled_from(["Geneid", "ID_REF", "sample_id"])),
    )
    return frame.mask(rng.random(shape) < draw(st.sampled_from([0, 0.2])))


@settings(max_examples=200)
@given(
    frame=labelled_tables(),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ".")]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    hole=st.sampled_from(["", "NA", "NaN", "null"]),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from([".csv", ".csv.gz", ".xlsx", ".parquet"]),
)
def test_a_labelled_table_from_pandas_comes_back_with_no_argument(
    tmp_path_factory, frame, marks, quoting, hole, end, encoding, ending
):
    path = tmp_path_factory.getbasetemp() / f"table{ending}"
    if ending == ".xlsx":
        frame.to_excel(path, na_rep=hole)
    elif ending == ".parquet":
        frame.rename(columns=str).reset_index().to_parquet(path)
    else:
        sep, decimal = marks
        options = {"quoting": quoting, "lineterminator": end, "encoding": encoding}
        frame.to_csv(path, sep=sep, decimal=decimal, na_rep=hole, **options)
    found = sp.read_matrix(path)
    np.testing.assert_allclose(found, frame, rtol=1e-15 if ending == ".xlsx" else 0)
    assert (found.index.tolist(), found.index.name) == (frame.index.tolist(), frame.index.name)
    if frame.columns.dtype.kind in "if":
        names = [float(str(name).replace(",", ".")) for name in found]
        np.testing.assert_allclose(names, frame.columns)
    else:
        assert list(found) == list(frame)
