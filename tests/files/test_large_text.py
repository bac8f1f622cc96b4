"""Text of many blocks: the quick way gives what the slow way does, and in little memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import sapalm_lib as sp
from sapalm_lib.files import blocks, sheets

RNG = np.random.default_rng(0)
PLACES = RNG.choice(300 * 200, 3000, replace=False)
RATINGS = pd.DataFrame(
    {"user": PLACES // 200, "item": PLACES % 200, "rating": RNG.integers(11, size=3000) / 2}
)
TITLES = RATINGS.assign(item=[f'Film {j}, "é{"x" * (j % 60)}"' for j in RATINGS["item"]])
CLEAN = {
    "commas": (RATINGS, RATINGS.to_csv(index=False)),
    "colons": (RATINGS, RATINGS.to_csv(index=False, header=False).replace(",", "::")),
    "lined up": (RATINGS, RATINGS.to_string(index=False)),
    "quoted titles": (TITLES, TITLES.to_csv(index=False, lineterminator="\r\n")),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(sheets, "BLOCK_CHARACTERS", 4000)


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_ratings_never_go_the_slow_way(kind, read, small_blocks, monkeypatch):
    monkeypatch.delattr(blocks, "from_rows")
    frame, text = CLEAN[kind]
    expected = frame.pivot(index="user", columns="item", values="rating")
    A, rows, columns = read(text, sp.read_ratings)
    assert (rows.tolist(), columns.tolist()) == (list(expected.index), list(expected))
    assert A.nnz == len(frame)
    np.testing.assert_array_equal(A.toarray(), expected.fillna(0))


def test_a_late_fault_has_its_line(read, small_blocks):
    lines = RATINGS.to_csv(index=False).splitlines()
    lines[500] = '7,"two\nlines",1\n\n# a remark'
    for fault, message in ("1,2,good", "has 'good'"), ("1,2", "has 2 cells"):
        lines[2500] = fault
        with pytest.raises(ValueError, match=f"line 2504.* {message}"):
            read("\n".join(lines), sp.read_ratings)


CELLS = ["1", "2.5", " 7 ", "", "NA", "é", "#1", '"5"', '"a,b"', '"a""b"', '""', 'a"b', '"a\nb"']


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([",", "\t", " ", "::"]),
)
def test_the_quick_way_agrees_with_the_slow_one(read, rows, sep):
    def outcome():
        text = "\n".join(sep.join(row) for row in [["a", "b", "c"], *rows])
        try:
            return read(text, sep=sep, header=True, text=[0, 1, 2]).to_csv()
        except ValueError as error:
            return str(error)

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "from_clean_text", lambda *_: None)
        assert outcome() == quick


def test_a_table_needs_little_more_than_its_numbers(tmp_path):
    row = RNG.random(1000).round(4)
    expected = pd.DataFrame(np.tile(row, (6000, 1))).add_prefix("c")
    line = ",".join(map(str, row)) + "\n"
    (tmp_path / "my.csv").write_text(",".join(expected) + "\n" + line * 6000)
    tracemalloc.start()
    try:
        found = sp.read_matrix(tmp_path / "my.csv")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_frame_equal(found, expected)
    assert peak < 2 * expected.to_numpy().nbytes
