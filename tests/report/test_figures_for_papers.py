"""Drawing in the user's own axes, and several fits in one plot."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import panelweave as pw

SINGLE_PANEL = ["paths", "event", "effects", "estimates", "weights", "placebo", "pattern"]
SINGLE_PANEL += ["placebo_ratios", "placebo_time", "leave_one_out"]


@pytest.fixture(scope="module")
def fits(small):
    return {name: small(method=name, estimands=["att", "event"]) for name in ("did", "sc")}


def drawn_values(axes, label, side):
    (line,) = [line for line in axes.lines if line.get_label() == label]
    return np.asarray(line.get_data()[side], float)


@pytest.mark.parametrize("kind", SINGLE_PANEL)
def test_a_plot_draws_in_the_given_axes_and_leaves_the_rest_alone(fits, kind):
    figure = Figure(figsize=(9, 3))
    given, other = figure.subplots(1, 2)
    place = other.get_position().bounds
    assert fits["sc"].plot(kind, ax=given) is figure
    assert given.has_data() and not other.has_data()
    assert not figure.legends and not figure.texts and figure.get_layout_engine() is None
    assert other.get_position().bounds == place and figure.get_size_inches().tolist() == [9, 3]


def test_several_panels_are_refused_for_one_axes(small):
    with pytest.raises(pw.PanelweaveError, match="`ax`"):
        small(starts=(6, 7)).plot("paths", ax=Figure().subplots())


def test_an_overlay_of_event_studies_has_each_fits_rows(fits):
    (axes,) = pw.overlay(fits, "event").axes
    for name, fit in fits.items():
        expected = fit.tidy().query("estimand == 'event'").estimate
        np.testing.assert_allclose(drawn_values(axes, name, 1), expected)


def test_an_overlay_of_estimates_compares_the_first_estimand(fits):
    (axes,) = pw.overlay(fits, "estimates").axes
    drawn = np.concatenate([line.get_xdata() for line in axes.lines if line.get_marker() != "None"])
    np.testing.assert_allclose(drawn, [fit.att for fit in fits.values()])


def test_an_overlay_of_paths_has_each_fits_counterfactual(fits):
    (axes,) = pw.overlay(fits, "paths").axes
    for name, fit in fits.items():
        np.testing.assert_allclose(drawn_values(axes, name, 1), fit.table("paths").counterfactual)


def test_an_effects_band_is_not_called_an_interval_for_the_outcome(fits):
    labels = [text.get_text() for text in fits["sc"].plot("event").legends[0].texts]
    assert "95% interval" in labels and not any("outcome" in label for label in labels)
