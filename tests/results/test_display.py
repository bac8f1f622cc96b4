"""Rich displays and plots, with labels that try to be more than text."""

import itertools
import sys
import types
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from reference import planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib.lab import residuals
from sapalm_lib.results import fonts, plots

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


def drawn_texts(figure):
    texts = list(figure.texts)
    for ax in figure.axes:
        texts.append(ax.title)
        for axis in ax.xaxis, ax.yaxis:
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
            texts += [label for place, label in ticks if low <= place <= high]
            texts += [axis.label, axis.get_offset_text()]
    return [text for text in texts if text.get_visible() and text.get_text()]


def assert_legible(figure):
    """No text touches another, lies on a panel or leaves the figure."""
    figure.draw_without_rendering()
    boxes = [(text.get_text(), text.get_window_extent()) for text in drawn_texts(figure)]
    for (one, box), (other, other_box) in itertools.combinations(boxes, 2):
        assert not box.overlaps(other_box), f"{one!r} overlaps {other!r}"
    for text, box in boxes:
        assert not any(box.overlaps(ax.bbox) for ax in figure.axes), f"{text!r} is on a panel"
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text


def table(components, names):
    columns = [f"component {k + 1}" for k in range(len(components))]
    return pd.DataFrame(np.transpose(components), names, columns)


SIGNED = np.array([-2.6, 2.5, 1.9, -1.4, 0.3, 0.1])
GENES = [f"gene {j}" for j in range(6)]
LONG = ["W" * 40 + str(j) for j in range(6)]
FACTORS = {
    "small": table([1e-4 * SIGNED, 6e-4 * abs(SIGNED), 1e-3 * SIGNED, 1e-12 * SIGNED], GENES),
    "negative": table([-1e-4 * abs(SIGNED), -0.05 * abs(SIGNED), -1e5 * abs(SIGNED)], GENES),
    "equal or zero": table([np.full(6, 2.5e-4), np.full(6, -1.0), np.zeros(6)], GENES),
    "one huge": table([[1e9, *SIGNED[1:]], [-1e300, *SIGNED[1:]]], GENES),
    "long labels": table([SIGNED] * 4, LONG),
    "one feature": table([[1e-4], [-1e-7], [0], [1], [300]], GENES[:1]),
    "many": table([10.0**power * SIGNED[:2] for power in range(-20, 20)], NAMES[:2]),
}


@pytest.mark.parametrize("case", FACTORS)
def test_no_labels_of_components_overlap(case):
    with plt.style.context("default"):
        assert_legible(plots.components(FACTORS[case], None, 10)[0].figure)


@pytest.mark.parametrize("image", [None, (2, 3)])
def test_the_panels_grow_with_the_font(image):
    with plt.style.context(["default", {"font.size": 18}]):
        assert_legible(plots.components(FACTORS["small"], image, 10)[0].figure)


def test_short_ticks_and_labels_still_say_what_is_drawn():
    ax = plots.components(table([1e-4 * SIGNED], LONG), None, 10)[0]
    assert ax.get_xlabel() == "Weight / $10^{-4}$ (6 not zero)"
    shown = [
        float(label.get_text().replace("\N{MINUS SIGN}", "-")) for label in ax.get_xticklabels()
    ]
    np.testing.assert_allclose(1e-4 * np.array(shown), ax.get_xticks(), atol=1e-12)
    assert [label.get_text()[-1] for label in ax.get_yticklabels()] == list("012345")


@pytest.mark.parametrize("scale", [1e-9, 1e-4, 1e5])
def test_no_labels_of_residuals_overlap(scale):
    cells = pd.DataFrame({"column": range(6), "observed": scale * SIGNED, "fitted": scale})
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    residuals.plot(axes, cells, pd.Index(NAMES))
    assert_legible(figure)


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


def test_the_bar_of_a_fit_that_converges_ends_full(capsys):
    result = sp.solve(with_l1(planted(20, 6, 2), 2, 0.01), tol=1e-2, seed=0, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert result.status == "converged"
    assert last.startswith("100%") and f"{result.epoch:.0f}/{result.epoch:.0f}" in last


def test_a_label_gets_a_font_that_has_its_characters():
    """Only matplotlib's own fonts are sure to be there, and its default lacks this letter."""
    letter = "\N{CIRCLED LATIN CAPITAL LETTER A}"
    assert fonts.families_for(["plain"]) == plt.rcParams["font.family"]
    assert len(fonts.families_for([letter])) == 2
    figure, ax = plt.subplots()
    plots.name_ticks(ax.xaxis, [0], [letter])
    figure.canvas.draw()  # a missing glyph is a warning, and so an error here
    plt.close(figure)
