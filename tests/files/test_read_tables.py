"""Tables as people save them."""

import bz2
import csv
import datetime
import gzip
import io
import lzma

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pandas.testing import assert_frame_equal
from reference import ROOT

import sapalm_lib as sp

CLEAN = "name,a,b c,größe\nZoë,1234.5,-2,0.25\nNA,,4,1e-3\n7a,7,1000000,9\n"
TABLE = pd.DataFrame(
    {"a": [1234.5, np.nan, 7], "b c": [-2, 4, 1e6], "größe": [0.25, 1e-3, 9]},
    pd.Index(["Zoë", "NA", "7a"], name="name"),
)
GERMAN = "name;a;b c;größe\nZoë;1.234,5;-2;0,25\nNA;;4;1e-3\n7a;7;1.000.000;9\n"


SAVED = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{m.__name__: m.compress(CLEAN.encode("utf-16")) for m in (gzip, bz2, lzma)},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",,", ",NA,").replace("b c", '"b c"').replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "French": GERMAN.replace(".", "\u202f"),
    "Swiss": CLEAN.replace("1234", "1'234").replace("-2", "\u22122"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1000000", '"1,000,000"'),
    "hint": "sep=;\n" + GERMAN,
    "title": "Results of 2024\n\n" + CLEAN,
    "title with commas": "Results, March, 2024\n" + CLEAN,
    "title from a spreadsheet": "Results,,,\nExported:,2024,,\n,,,\n" + CLEAN,
    "comments": "# note, one\n" * 300 + CLEAN.replace("\nNA", '\n# a "remark\n#more\nNA'),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "last separators": CLEAN.replace("\n", ",\n"),
    "last separator in the header": CLEAN.replace("\n", ",\n", 1),
    "last separator in the rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "first column blank": "," + CLEAN.replace("\n", "\n,"),
    **{m: CLEAN.replace(",,", f",{m},") for m in ("NA", "n/a", "N/a", "#N/A", "NaN", "None", " ")},
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_saved_reads_like_the_clean_one(how, read):
    assert_frame_equal(read(SAVED[how]), TABLE, check_exact=True)


def test_a_code_page_is_never_guessed_in_silence(read):
    with pytest.warns(UserWarning, match="encoding='cp1252'"):
        assert_frame_equal(read(GERMAN.encode("cp1252")), TABLE)
    russian = "город,a\nМосква,1\nТверь,2\n".encode("cp1251")  # noqa: RUF001
    with pytest.raises(ValueError, match="encoding="):
        read(russian)
    assert read(russian, encoding="cp1251").index.name == "город"


@pytest.mark.parametrize(
    ("text", "rows", "columns", "first"),
    [
        ("1,2,3\n5,1,7\n", [0, 1], [0, 1, 2], 1),
        ("0,1,2\n3,4,5\n", [0, 1], [0, 1, 2], 0),
        (",2,3\n4,5,6\n7,8,9\n", [0, 1, 2], [0, 1, 2], np.nan),
        ("NA,NA\n4,5\n", [0, 1], [0, 1], np.nan),
        ("1,5;2,5\n3,5;4\n", [0, 1], [0, 1], 1.5),
        ("1,5 2,5\n3,5 4,5\n", [0, 1], [0, 1], 1.5),
        ("1.5\n2.5\n", [0, 1], [0], 1.5),
        ("body mass\n1.5\n2.5\n", [0, 1], ["body mass"], 1.5),
        ("1 2 3\n", [0], [0, 1, 2], 1),
        ("a,b\n1,2\n", [0], ["a", "b"], 1),
        ("x,1,2\ny,3,4\n", ["x", "y"], [0, 1], 1),
        ("x,,,\ny,3,4,5\nz,1,1,1\n", ["x", "y", "z"], [0, 1, 2], np.nan),
        ("A title\n1,2\n3,1\n", [0, 1], [0, 1], 1),
        (",0,1\n0,5,6\n1,7,8\n", [0, 1], [0, 1], 5),  # pandas, with and without its index
        ("0,1,2\n.5,.1,.2\n.1,.2,.3\n", [0, 1], [0, 1, 2], 0.5),
        (",a\nx,5\ny,7\n", ["x", "y"], ["a"], 5),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', [1, 2], ["a", "b"], 5),  # R
        ("# a b\n1.0e+00 2.0e+00\n3 4\n", [0, 1], ["a", "b"], 1),  # np.savetxt
        ("#OTU ID\ts1\ts2\n#1\t5\t6\n#2\t7\t8\n", ["#1", "#2"], ["s1", "s2"], 5),
        ("land,2019,2020\nx,5,6\ny,7,8\n", ["x", "y"], [2019, 2020], 5),
        ("userId,1,5,7\n10,4,,3\n20,2,1,\n", [10, 20], [1, 5, 7], 4),
        ("age,a\n10,5\n20,7\n", [0, 1], ["age", "a"], 10),
        ("zip,a\n01067,5\n20095,7\n", ["01067", "20095"], ["a"], 5),
        ("t,a,a\nk;p;c,5,6\nk;q;c,7,8\n", ["k;p;c", "k;q;c"], ["a", "a"], 5),
        ('t,a\n"two\nlines",5\n"say ""x""",7\n', ["two\nlines", 'say "x"'], ["a"], 5),
    ],
)
def test_the_header_and_the_labels_are_found(text, rows, columns, first, read):
    frame = read(text)
    assert (frame.index.tolist(), frame.columns.tolist()) == (rows, columns)
    np.testing.assert_equal(frame.iloc[0, 0], first)


def test_the_user_can_say_so(read):
    text = "10,20,30\n1,2,3\n4,5,6\n"
    assert read(text, header=True, labels=True).to_dict() == {20: {1: 2, 4: 5}, 30: {1: 3, 4: 6}}
    assert read(text, header=True, labels="30").index.tolist() == [3, 6]
    assert read(text, skip=1).shape == (2, 3)
    assert read(CLEAN, labels=False)["name"].fillna("").tolist() == ["Zoë", "", "7a"]
    assert read("a,b\nx,y\n", header=False, labels=False).shape == (2, 2)
    assert read("1~2\n3~4\n", sep="~").shape == (2, 2)
    assert read("a,chr\n5,1\n6,2\n7,X\n", text="chr")["chr"].tolist() == ["1", "2", "X"]
    holes = read("id,a,b\n99,99.00,?\n5,0,-1\n", missing=[99, "?"])
    assert holes.isna().to_numpy().tolist() == [[True, True], [False, False]]
    assert holes.index.tolist() == [99, 5]


def test_columns_get_their_types(read):
    frame = read("n,ok,day,kind\n1,TRUE,2024-01-31,None\n2,,NA,Na\n3,false,2024-02-01 10:30,x\n")
    assert frame["ok"].tolist() == [True, pd.NA, False]
    assert frame["day"].dt.day.fillna(0).tolist() == [31, 0, 1]
    assert frame["kind"].fillna("").tolist() == ["None", "Na", "x"]
    expected = pd.read_csv(path := ROOT / "data" / "penguins.csv")
    assert_frame_equal(sp.read_matrix(path), expected.astype({"year": float}))


@pytest.mark.parametrize("word", ["oops", "?", "-", "<5", "12%", "1.2.3", "2,5", "True"])
@pytest.mark.parametrize("row", [0, 2, 700])
def test_a_stray_word_is_reported_with_its_row_and_column(word, row, read):
    lines = [f"g{i}\t{i}.5\t{i}.25" for i in range(800)]
    lines[row] = f"g{row}\t1.5\t{word}"
    with pytest.raises(ValueError) as caught:
        read("\n".join(["", "gene\ta\tb", *lines]))
    assert f"my.csv: line {row + 3} (row 'g{row}'), column 'b' has {word!r}" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,oops,3\n4,5,6\n7,8,9\n", "stray 'oops' in column 2. Pass header="),
        ("1,2\n3,4\noops,6\n", "line 3, column 1 has 'oops'"),
        ("a,b\n1,?\n2,?\n3,?\n4,5\n", "missing='\\?'"),
        ("a,b\n1,5 kg\n2,6 kg\n", "has '5 kg'"),
        (CLEAN.encode() + b"x\xe9,1,2,3", "stray byte"),
        ("a,b\n1,$5\n2,$6\n", "has '\\$5'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3 has 2 cells, and the table has 3"),
        ("x,1\ny,2,3\nz,4,5\n", "line 1 has 2 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3 opens a quote"),
        ("a;b\n1.234;5\n", "could be 1.234 or 1234. Pass decimal"),
        ("a\tb\n1,234\t5\n", "could be 1234 or 1.234. Pass decimal"),
        ("a;b\n1,5;2.5\n2,5;3\n", "line 2, column 'b' has '2.5'.*decimal"),
        ("", "no rows"),
        ("\n,,\n", "no rows"),
        ("a,b\n", "header and no rows"),
        (bytes(range(256)), "neither text nor"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_remedy(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_decimal_mark_is_settled_by_the_user_or_by_a_late_cell(read):
    assert read("a;b\n1.234;5\n", decimal=",")["a"][0] == 1234
    assert read("a;b\n1.234;5\n", decimal=".")["a"][0] == 1.234
    assert read("a\tb\n" + "1.234\t5\n" * 500 + "1\t0,5\n")["a"][0] == 1234
    assert read("a;b\n" + "1;5\n" * 500 + "1;0.5\n")["b"][500] == 0.5
    with pytest.warns(UserWarning, match="decimal"):
        assert read('a,b\n"1,234",5\n')["a"][0] == 1234


def test_doubtful_rows_are_kept_with_a_warning(read):
    with pytest.warns(UserWarning, match="'Total'"):
        assert len(read("k,a\nx,1\nTotal,1\n")) == 2
    with pytest.warns(UserWarning, match="header=True"):
        assert len(read(",".join(map(str, range(400, 500, 10))) + "\n" + "1," * 9 + "1")) == 2


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 4)), elements=st.floats()),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (",", ",")]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.lists(st.text('ab é,;"$=', min_size=1), min_size=9, max_size=9),
)
def test_what_pandas_writes_comes_back_exactly(read, values, marks, quoting, words):
    names = [f"w{word}w{i}" for i, word in enumerate(words)]
    frame = pd.DataFrame(
        values, pd.Index(names[: len(values)], name="k"), names[5:][: values.shape[1]]
    )
    text = frame.to_csv(sep=marks[0], decimal=marks[1], quoting=quoting, na_rep="NA")
    assert_frame_equal(read(text, decimal=marks[1]), frame, check_exact=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(st.sampled_from([*'1,;. \t"#\n\na', "\n", "NA", "2,5", "::", "\x1f"])))
def test_any_text_gives_a_table_or_a_message_of_ours(read, pieces):
    for reader in sp.read_matrix, sp.read_ratings:
        try:
            assert read("".join(pieces), reader) is not None
        except ValueError as error:
            assert str(error).startswith("my.csv: ") and "damaged" not in str(error)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_a_workbook_reads_like_its_csv(read):
    cells = [
        ["name", *TABLE],
        *TABLE.reset_index().astype(object).fillna("n/a").to_numpy().tolist(),
    ]
    moved = [["A title"], [], *([None, *row] for row in cells), []]
    assert_frame_equal(read(workbook(Notes=[["Read me"]], Data=moved)), TABLE, check_exact=True)
    two = workbook(One=[[1, 2]], Two=cells)
    with pytest.raises(ValueError, match=r"\['One', 'Two'\].*key="):
        read(two)
    assert_frame_equal(read(two, key="Two"), TABLE)
    day = datetime.datetime(2024, 1, 31)
    frame = read(workbook(S=[["k", "a", "day"], ["=1+1", 1, day], ["x", 2, day]]))
    assert (frame.index[0], frame["day"].iloc[0]) == ("=1+1", day)
    with pytest.raises(ValueError, match="line 3, column 'b' has '=A1'"):  # never computed
        read(workbook(S=[["a", "b"], [1, 2], [3, "=A1"]]))


def test_parquet_keeps_its_types_and_gets_labels(read):
    assert_frame_equal(read(TABLE.astype("f").to_parquet()), TABLE.astype("f"))
    assert_frame_equal(read(gzip.compress(TABLE.reset_index().to_parquet())), TABLE)
    assert read(TABLE.to_parquet(), missing=7)["a"].isna().tolist() == [False, True, True]


RATINGS = [("u9", "007", 4.5), ("NA", "7", 0.0), ("u9", "7", -1.0), ("1", "007", 2.0)]


def triples(found):
    A, rows, columns = found
    coo = A.tocoo()
    return sorted(zip(rows[coo.row], columns[coo.col], coo.data, strict=True))


@pytest.mark.parametrize("sep", [",", "\t", " ", "::", ";", ", "])
@pytest.mark.parametrize("header", [[], [("user", "item", "rating", "when")]])
@pytest.mark.parametrize("width", [3, 4])
def test_ratings_are_read_with_any_ids_and_keep_their_zeros(sep, header, width, read):
    rows = header + [(*rating, 978300760) for rating in RATINGS]
    text = "\r\n".join(sep.join(map(str, row[:width])) for row in rows)
    text = text.replace(".", ",") if sep == ";" else text
    assert triples(read(text.encode("utf-16"), sp.read_ratings)) == sorted(RATINGS)


def test_ratings_in_other_shapes(read):
    frame = pd.DataFrame(RATINGS, columns=["user", "item", "rating"])
    sheet = workbook(S=[list(frame), *RATINGS])
    for content in frame.to_csv(), frame.to_parquet(), sheet, "Title\n" + frame.to_csv(index=False):
        assert triples(read(content, sp.read_ratings)) == sorted(RATINGS)
    backwards = frame.iloc[:, ::-1].to_csv(index=False)
    with pytest.raises(ValueError, match="columns="):
        read(backwards, sp.read_ratings)
    assert triples(read(backwards, sp.read_ratings, columns=list(frame))) == sorted(RATINGS)
    A, rows, _ = read("10.0,5,99\n9.0,5,0\n100.0,6,NA\n", sp.read_ratings, missing=99)
    assert (rows.tolist(), A.nnz, A.shape) == ([9, 10, 100], 1, (3, 2))


def test_duplicate_ratings_need_a_rule(read):
    text = "a,x,1\nb,x,5\n\na,x,-1\na,x,3\n"
    with pytest.raises(ValueError, match=r"lines 1 and 4 both rate the pair \('a', 'x'\)"):
        read(text, sp.read_ratings)
    for rule, value in {"first": 1, "last": 3, "mean": 1, "sum": 3}.items():
        found = triples(read(text, sp.read_ratings, duplicates=rule))
        assert found == [("a", "x", value), ("b", "x", 5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,x,1\nb,x,good\nc,x,2\n", "line 2, column 3 has 'good'"),
        ("a,x,good\nb,x,1\nc,x,2\n", "stray 'good'"),
        ("a,x,1\nb,,7\n", "line 2 lacks an id"),
        ("a,x,1\nb,x,inf\n", "line 2 has an infinite"),
        ("a,1\nb,2\n", "2 columns"),
    ],
)
def test_a_bad_rating_is_named(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, sp.read_ratings)


COUNTED = "\n1,7,51,3\n2,7,52,9\n3,8,51,2\n"


@pytest.mark.parametrize("names", ["id,user_id,item_id,count", "idx,User,Movie,plays", ",u,i,n"])
def test_a_column_that_numbers_the_records_is_passed_over(names, read):
    assert triples(read(names + COUNTED, sp.read_ratings)) == [(7, 51, 3), (7, 52, 9), (8, 51, 2)]


def test_columns_that_may_be_out_of_order_are_reported(read):
    with pytest.warns(UserWarning, match=r"columns=\['u', 'i', 'n'\]"):
        read("id,u,i,n" + COUNTED, sp.read_ratings)
    for names in "order_id,customer_id,product_id,n", "user,item,timestamp,count":
        with pytest.raises(ValueError, match="which columns are the ids and the value"):
            read(names + COUNTED, sp.read_ratings)


def test_the_size_line_of_matrix_market_is_no_rating(read):
    lines = "6 5 3\n1 1 4\n2 5 0\n3 1 2\n"
    text = "%%MatrixMarket matrix coordinate real general\n" + lines
    found = read(text, sp.read_ratings)
    assert (found.matrix.shape, triples(found)) == ((6, 5), [(0, 0, 4), (1, 4, 0), (2, 0, 2)])
    assert triples(read(text, sp.read_ratings, skip=2)) == [(1, 1, 4), (2, 5, 0), (3, 1, 2)]
    with pytest.warns(UserWarning, match="size line.*skip=1"):
        read(lines, sp.read_ratings)


def test_an_id_in_two_unicode_forms_is_one(read):
    frame = pd.DataFrame({"user": ["Zo\u00eb", "Zoe\u0308"], "item": [1, 2], "rating": [4, 3]})
    for content in frame.to_csv(index=False), frame.to_parquet():
        assert triples(read(content, sp.read_ratings)) == [("Zo\u00eb", 1, 4), ("Zo\u00eb", 2, 3)]


def test_a_quote_after_a_backslash_is_text_and_one_that_runs_on_is_named(read):
    text = '"1";"012X";"0"\n"2";"098\\"";"7"\n"3";"012X";"5"\n'
    assert triples(read(text, sp.read_ratings)) == [(1, "012X", 0), (2, '098"', 7), (3, "012X", 5)]
    with pytest.raises(ValueError, match="line 3 has a quote that takes in the next line"):
        read('a,x,1\nb,x,2\nc,"y,3\nd,y,4"\n', sp.read_ratings)
