"""The explorer's picture and its panel, without a browser."""

import ipywidgets as widgets
import pandas as pd
import pytest
from reference import planted, run, with_l1

from sapalm_lib.lab import exploring

NAMES = list("abcdef")


def picture_of(epochs):
    fit = run(with_l1(pd.DataFrame(1e3 * planted(20, 6, 2), columns=NAMES), 2, 0.01), epochs)
    return exploring.figure(fit, "8x8", "", 0.0)


def test_the_picture_names_the_columns_and_keeps_the_leading_digits():
    figure = picture_of(3)
    figure.draw_without_rendering()
    objective, components = figure.axes
    assert [label.get_text() for label in components.get_xticklabels()] == NAMES
    for label in objective.get_yticklabels():
        shown = float(label.get_text().replace("\N{MINUS SIGN}", "-"))
        assert shown == pytest.approx(label.get_position()[1], rel=1e-5)


def test_a_stopped_redraw_hides_the_stale_picture_until_the_next():
    def draw(epochs):
        if epochs == 2:
            raise KeyboardInterrupt
        return picture_of(epochs)

    slider = widgets.IntSlider(1)
    _, box, note = exploring.panel({"epochs": slider}, draw).children
    (picture,) = box.children
    first = picture.value
    slider.value = 2
    assert "Stopped" in note.value and picture.layout.visibility == "hidden"
    slider.value = 3
    assert not note.value and picture.layout.visibility == "visible" and picture.value != first
