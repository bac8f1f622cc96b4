"""Rich displays and plots, with labels that try to be more than text."""

import sys
import types
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from reference import planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib.solver import plots

NAMES = ["$\\bad{$", "<b>", "=1+1", "_x$", "a" * 500, "$1 to $2"]
RESULT = run(with_l1(pd.DataFrame(planted(20, 6, 2), columns=NAMES), 2, 0.01), 5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def facts(thing):
    rows = ElementTree.fromstring(thing._repr_html_()).findall("tbody/tr")
    return {row[0].text: row[1].text for row in rows}


def test_problems_and_results_show_their_facts_as_text():
    reg = sp.prox.Separable(lambda w: w * w, lambda v, step: v / (1 + 2 * step))
    holed = np.array([[1, np.nan], [2, 3]])
    shown = facts(sp.Factorization(holed, 1, reg_x=reg, reg_y=reg))
    assert (shown["A"], shown["observed"]) == ("2 x 2 float64", "75%")
    assert shown["reg_x"] == "Separable(<lambda>, <lambda>)"
    assert "L1" in facts(sp.problems.lasso())["regs"]
    assert float(facts(RESULT)["objective"]) == pytest.approx(RESULT.objective)
    assert facts(RESULT)["Y"].startswith("2 x 6 float64")


def test_the_convergence_plot_draws_the_history():
    for ax, y in zip(RESULT.plot("seconds"), ("objective", "stationarity"), strict=True):
        np.testing.assert_array_equal(ax.lines[0].get_xydata(), RESULT.history[["seconds", y]])


def test_components_are_drawn_by_label_or_as_images():
    ax = RESULT.plot_components()[1]
    ax.figure.canvas.draw()  # which fails on bad mathematics
    order = np.argsort(-abs(RESULT.Y[1]))
    assert [bar.get_width() for bar in ax.patches] == RESULT.Y[1, order].tolist()
    assert ax.get_yticklabels()[order.tolist().index(5)].get_text() == r"\$1 to \$2"
    image = RESULT.plot_components((4, 5), side="rows")[0].images[0]
    np.testing.assert_array_equal(image.get_array(), RESULT.X[0].reshape(4, 5))
    with pytest.raises(ValueError, match="with 6 pixels"):
        RESULT.plot_components((4, 5))


def test_a_live_plot_is_one_output_that_ends_on_the_result(monkeypatch, capsys):
    problem, drawn, shown = with_l1(planted(20, 6, 2), 2, 0.01), [], []
    run(problem, 7, progress="plot")
    assert "7/7" in capsys.readouterr().err  # outside Jupyter
    import IPython.display

    def display(image, display_id):
        shown.append("new")
        return types.SimpleNamespace(update=lambda image: shown.append(image.data[1:4]))

    monkeypatch.setattr(
        sys.modules["IPython"], "get_ipython", lambda: types.SimpleNamespace(kernel=1)
    )
    monkeypatch.setattr(IPython.display, "display", display)
    monkeypatch.setattr(plots, "convergence", lambda history, *_: drawn.append(history))
    result = run(problem, 7, progress="plot")
    assert shown[0] == "new" and set(shown[1:]) == {b"PNG"}
    assert drawn[-1].iloc[-1].tolist()[:2] == [7, result.objective]
