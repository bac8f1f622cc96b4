"""GLRM on Arrow's kinds of column, on scales and on rare counts."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sapalm_lib import GLRM

rng = np.random.default_rng(0)
CELLS = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 6))


def imputed(table):
    return GLRM(2, alpha=0.1, random_state=0, n_jobs=1).fit(table).impute(table)


def test_an_arrow_table_with_nan_string_views_and_an_index_is_filled_like_a_frame():
    frame = pd.DataFrame(CELLS, [f"row {i}" for i in range(200)], list("abcdef")).copy()
    frame["site"] = np.where(CELLS[:, 0] > 0, "north", "south")
    frame.loc["row 3", ["a", "site"]] = None
    table = pa.Table.from_pandas(frame)
    table = table.set_column(0, "a", pa.array(frame["a"].to_numpy()))  # with NaN, and not null
    if int(pa.__version__.partition(".")[0]) >= 18:  # from which it can cast them
        table = table.set_column(6, "site", table["site"].cast(pa.string_view()))
    filled, expected = imputed(table), imputed(frame).loc["row 3"]
    assert filled.schema == table.schema and filled[-1].equals(table[-1])
    assert filled["a"][3].as_py() == pytest.approx(expected["a"])
    assert filled["site"][3].as_py() == expected["site"]


def test_answers_on_a_scale_are_filled_within_it():
    answers = np.rint(3.5 + 3 * CELLS).clip(1, 6)
    holes = rng.random(answers.shape) < 0.2
    filled = imputed(np.where(holes, np.nan, answers))[holes]
    assert (filled.min(), filled.max()) == (1, 6)


def test_a_count_that_was_only_0_or_1_may_later_be_2():
    table = np.column_stack([CELLS, CELLS[:, 0] > 0])
    model = GLRM(2, alpha=0.1, random_state=0).fit(table)
    np.testing.assert_array_equal(model.transform(table * [*[1] * 6, 2]), model.transform(table))


def test_rare_counts_are_filled_about_as_well_as_by_their_means():
    counts = rng.poisson(rng.gamma(0.3, np.geomspace(0.1, 3, 60), (150, 60))).astype(float)
    counts = counts[:, counts.any(axis=0)]
    holes = rng.random(counts.shape) < 0.15
    table = np.where(holes, np.nan, counts)
    fills = GLRM(random_state=0).fit(table).impute(table), np.nanmean(table, axis=0)
    ours, of_means = (
        np.linalg.norm(((fill - counts) / counts.std(axis=0))[holes]) for fill in fills
    )
    assert ours < 1.02 * of_means
