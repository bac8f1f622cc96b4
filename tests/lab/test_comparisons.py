"""A poorer run never replaces a fuller comparison without a word."""

import nbformat
import pandas as pd
import pytest
from harness import comparisons, runner
from harness.jobs import Job

SAVED = pd.DataFrame({"peer": ["SPAMS", "NA", "NA"], "share": [0.1, 0.1, 1 / 3], "ratio": 2.0})
KEYS = SAVED[["peer", "share"]]


@pytest.mark.parametrize(
    ("rows", "is_poorer"),
    [
        (KEYS, False),
        (KEYS[::-1], False),
        (pd.concat([KEYS, KEYS.assign(peer="new")]), False),
        (KEYS[1:], True),
        (KEYS[:0], True),
        (KEYS.replace("SPAMS", "new"), True),
    ],
)
def test_a_run_that_lacks_a_row_goes_elsewhere(rows, is_poorer, tmp_path, capsys):
    assert comparisons.destination(str(tmp_path), "race", rows) == str(tmp_path)
    (tmp_path / "figures").mkdir()
    SAVED.to_csv(tmp_path / "figures" / "race.csv", index=False, float_format="%.8g")
    folder = comparisons.destination(str(tmp_path), "race", rows)
    assert folder == ("runs/partial" if is_poorer else str(tmp_path))
    assert ("SPAMS" in capsys.readouterr().out) == is_poorer


@pytest.mark.parametrize(
    ("folder", "is_shown"), [("runs/partial/figures", False), ("figures", True)]
)
def test_notes_are_passed_on_and_a_partial_run_leaves_the_outputs(
    folder, is_shown, tmp_path, capsys
):
    code = ["output = '.'\nrepeats = 5", f"print('Note: a peer is absent\\nwrote {folder}/a.md')"]
    cells = [nbformat.v4.new_code_cell(source) for source in code]
    cells[0].metadata["tags"] = ["parameters"]
    notebook = nbformat.v4.new_notebook(cells=cells)
    notebook.metadata["kernelspec"] = {"name": "python3", "language": "python", "display_name": ""}
    path = tmp_path / "notebooks" / "01_mine.ipynb"
    path.parent.mkdir()
    nbformat.write(notebook, path)

    runner.execute(Job("mine", {"output": ".", "repeats": 3}, root=tmp_path))
    assert capsys.readouterr().out == "    Note: a peer is absent\n"
    assert ("which set repeats = 3" in path.read_text()) == is_shown
    assert bool(nbformat.read(path, 4).cells[1].outputs) == is_shown
