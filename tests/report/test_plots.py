import io
import itertools
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import panelweave as pw
from panelweave.core.counterfactual import treated_patches
from panelweave.parts.registry import registry
from panelweave.report import style
from panelweave.report.pictures import wide_and_narrow
from panelweave.report.plots import kinds
from panelweave.tables import fitted as tables
from panelweave.toolkit import TimeAxis


def line(figure, label, panel=0):
    return next(each for each in figure.axes[panel].lines if each.get_label() == label)


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")


def assert_readable(figure):
    """No text leaves the figure or covers other text."""
    drawn, renderer = {}, FigureCanvasAgg(figure).get_renderer()
    draw_text = renderer.draw_text

    def record(*arguments, mtext=None, **options):
        if mtext is not None:
            drawn[mtext] = None
        draw_text(*arguments, mtext=mtext, **options)

    renderer.draw_text = record
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph|constrained_layout")
        figure.draw(renderer)
    boxes = [(text.get_text(), text.get_window_extent(renderer).padded(-1.5)) for text in drawn]
    assert boxes
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.get_points()), text
    for (one, first), (other, second) in itertools.combinations(boxes, 2):
        assert not first.overlaps(second), (one, other)


@pytest.fixture(scope="module")
def arms(small):
    estimands = ["arm_mean", "arm_path"]
    return small(
        range(12), starts=[7] * 8, arms=["off", "a", "b"], method="si", estimands=estimands
    )


@pytest.fixture(scope="module")
def forecasts(small):
    weeks = pd.date_range("2024-01-01", periods=40, freq="7D")
    return small(range(9), weeks, (), method="focus", estimands={"name": "forecast", "horizon": 3})


def test_paths_show_the_treated_mean_and_a_gap_that_averages_to_the_effect(demo):
    figure, data = demo.plot(), pw.demo_data()
    treated = data[data["store"].isin(data["store"][data["promo"] == 1])]
    x, observed = line(figure, "observed").get_data()
    assert x.tolist() == list(range(1, 37))
    assert observed == pytest.approx(treated.groupby("week")["sales"].mean().to_numpy())
    gap = observed - line(figure, "counterfactual").get_ydata()
    assert gap[28:].mean() == pytest.approx(demo.att)
    assert demo.plot_data("effects")["effect"].to_numpy() == pytest.approx(gap)
    bars = figure.axes[0].patches
    heights = np.array([bar.get_height() for bar in bars])
    weights = demo.weights().query("kind == 'time' and weight > 1e-9")
    assert heights / heights.sum() == pytest.approx(weights["weight"].to_numpy())
    assert [bar.get_center()[0] for bar in bars] == pytest.approx(weights["label"].tolist())
    assert max(bar.get_y() + bar.get_height() for bar in bars) < observed.min()


def test_one_unit_has_its_own_path_and_weights(demo, tmp_path):
    effect = demo.tidy().query("group == 'Store 03'")["estimate"].item()
    rows = demo.plot_data("effects", unit="Store 03")
    assert rows["effect"][rows["treated"]].mean() == pytest.approx(effect)
    assert "Store 03, treated from 29" in texts(demo.plot(unit="Store 03"))
    loaded = pw.load(demo.save(tmp_path / "result.json"))
    own = [each.plot_data("weights", unit="Store 03", most=50) for each in (demo, loaded)]
    pd.testing.assert_frame_equal(*own)
    assert own[0]["weight"].sum() == pytest.approx(1)


def test_the_event_study_draws_its_intervals_inside_the_band(demo):
    figure, rows = demo.plot("event"), demo.plot_data("event")
    event = demo.tidy().query("estimand == 'event'")
    assert line(figure, "estimate").get_ydata().tolist() == event["estimate"].tolist()
    bars = np.array(figure.axes[0].collections[0].get_segments())[:, :, 1]
    assert bars.tolist() == event[["lower", "upper"]].to_numpy().tolist()
    assert ((rows["band_lower"] < rows["lower"]) & (rows["band_upper"] > rows["upper"])).all()
    assert line(figure, "treatment starts").get_xdata()[0] == -0.5


def test_an_unbounded_interval_runs_off_the_axis(demo):
    rows = demo.tidy().assign(upper=np.inf)
    figure = pw.Result(demo.config, [], demo.about, {"estimates": rows}).plot("event")
    tops = np.array(figure.axes[0].collections[0].get_segments())[:, 1, 1]
    assert len(tops) == 36
    assert (tops > figure.axes[0].get_ylim()[1]).all()
    assert "unbounded" in texts(figure)


def test_a_figure_says_what_it_leaves_out(small):
    result = small(range(30), starts=(5, 6, 6, 7, 7, 7), variance="none")
    assert "the 2 largest of 3 cohorts" in texts(result.plot(most=2))
    assert set(result.plot_data(most=2)["cohort"]) == {6, 7}
    assert set(result.plot_data(cohort="5")["cohort"]) == {5}
    assert "6 of 24 donors carry 25%" in texts(result.plot("weights", most=6))
    errors = result.placebo_in_space().query("cohort == 5")
    poor = (errors["rmse_before"] > errors["rmse_before"].iloc[0]).sum()
    assert result.plot_data("placebo", cohort=5, within=1)["unit"].nunique() == 25 - poor < 25
    assert f"{poor} poorly fitted" in texts(result.plot("placebo", cohort=5, within=1))


def test_the_arm_map_colours_each_units_difference_from_control(arms):
    assert kinds(arms)[0] == "arms"
    rows, means = arms.plot_data(), arms.tidy().query("estimand == 'arm_mean'")
    grid = means.pivot(index="group", columns="arm", values="estimate")[["off", "a", "b"]]
    expected = grid.sub(grid["off"], axis=0).loc[rows["unit"].unique()].to_numpy()
    assert arms.plot().axes[0].images[0].get_array().data == pytest.approx(expected)
    received = rows[rows["received"]].sort_values("unit")["arm"]
    assert received.tolist() == ["a", "b"] * 4 + ["off"] * 4


def test_the_spectrum_marks_the_rank(small):
    learner = {"name": "pcr", "subspace": {"name": "svd", "rank": 2}}
    figure = small(method={"name": "sdid", "unit_weights": learner}).plot("spectrum")
    assert line(figure, "kept").get_xdata().tolist() == [1, 2]
    assert line(figure, "kept").get_ydata().min() > line(figure, "dropped").get_ydata().max()


def test_a_fan_continues_the_units_history(forecasts):
    figure = forecasts.plot(unit=[4], history=5)
    past, ahead = line(figure, "observed"), line(figure, "estimate")
    own = forecasts.table("data").query("unit == 4")["outcome"]
    assert past.get_ydata().tolist() == own.tail(5).tolist()
    assert ahead.get_ydata().tolist() == forecasts.tidy().query("group == 4")["estimate"].tolist()
    assert np.diff([*past.get_xdata(), *ahead.get_xdata()]).tolist() == [7] * 7


def test_one_units_weights_are_drawn_when_all_are_too_many(small, monkeypatch):
    monkeypatch.setattr(tables, "MOST_WEIGHTS", 0)
    result = small(range(12), starts=[7] * 6, method="si", variance="none")
    assert "weights" not in kinds(result)
    assert set(result.plot_data("weights", unit=0)["donor"]) == set(range(1, 12))


class FirstLevel(pw.Method):
    """Each treated unit stays at its first outcome."""

    name = "first_level"

    def fit(self, panel, request):
        ones = np.ones((panel.pattern.periods, 1))
        return pw.Counterfactual(
            treated_patches(panel, panel.y[:, :1], ones, panel.pattern.treated)
        )


def test_a_third_partys_method_gets_the_plots_that_it_has_the_data_for(small):
    result = small(method=FirstLevel(), variance="none")
    refitted = {"placebo", "placebo_ratios", "placebo_time", "leave_one_out"}
    refitted |= {"held_out_leads", "sensitivity", "monitor"}
    assert set(kinds(result)) == {"paths", "effects", "estimates", "pattern", *refitted}
    assert kinds(result)[0] == "paths"
    first = result.table("data")["outcome"][0]
    assert line(result.plot(), "counterfactual").get_ydata() == pytest.approx(first)
    assert result.plot_data("placebo")["unit"].nunique() == 8


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("path", {}, "no plot 'path'. Did you mean 'paths'"),
        ("forecast", {}, 'needs the estimand "forecast".* choose from: paths, event, effects'),
        ("event", {"unit": 1}, "'unit' is not an option of 'event'"),
        ("weights", {"most": 0}, "most: .*greater than or equal to 1"),
        ("weights", {"unit": "Store 01"}, "No donors are weighed for 'Store 01'"),
        ("paths", {"unit": "Store 3"}, "no treated unit 'Store 3'. Did you mean"),
        ("paths", {"cohort": 30}, "no cohort '30'.*29"),
        ("paths", {"unit": "Store 03", "cohort": 29}, "not both"),
        ("paths", {"unit": "Store 03", "most": 2}, "`most` has no effect"),
        ("estimates", {"estimand": "cohort"}, "no estimand 'cohort'"),
        ("paths", {"width": 800}, "in inches"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(demo, kind, options, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        demo.plot(kind, **options)


@pytest.fixture(scope="module")
def staggered(small):
    return small(range(14), starts=(6, 6, 8, 8), estimands=["cohort_period"])


@pytest.mark.parametrize("kind", registry.of("plot"))
def test_no_text_overlaps_at_phone_width(demo, arms, forecasts, staggered, kind):
    result = next(fit for fit in (demo, forecasts, arms, staggered) if kind in kinds(fit))
    assert_readable(result.plot(kind, width=4))


@pytest.mark.parametrize("kind", ["paths", "forecast", "weights", "estimates"])
def test_no_text_overlaps_in_the_reports_quick_layout(demo, forecasts, kind):
    result, drawn = forecasts if kind == "forecast" else demo, []
    wide_and_narrow(lambda w: drawn.append(result.plot(kind, width=w)) or drawn[-1], slim=True)
    for figure in drawn:
        assert_readable(figure)


@pytest.mark.parametrize(("treated", "said"), [(3, "4,997 untreated"), (70, "not to scale")])
def test_a_few_treated_units_stay_visible_among_five_thousand(small, treated, said):
    figure = small(range(5000), starts=[7] * treated, variance="none").plot("pattern")
    assert_readable(figure)
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3].reshape(-1, 3)
    assert (pixels == (0x00, 0x72, 0xB2)).all(axis=1).mean() > 0.02
    assert said in texts(figure)


def test_staggered_real_data_is_readable(shared):
    roles = {"unit": "state", "time": "year", "outcome": "l_homicide", "treatment": "law"}
    result = pw.fit(shared / "data/castle.csv", **roles, variance="none")
    figure = result.plot()
    assert "Florida, treated from 2005" in texts(figure)
    assert_readable(figure)
    assert_readable(result.plot("pattern"))


def test_no_line_crosses_a_gap_in_the_calendar():
    years = [*range(1980, 1989), 1999, 2000]
    x, _ = TimeAxis(years).broken(years, years)
    assert np.isnan(x).nonzero()[0].tolist() == [9]
    codes = [202410, 202411, 202412, 202501]
    assert TimeAxis(codes).at(codes).tolist() == [0, 1, 2, 3]


def test_a_label_is_no_formula_whatever_the_settings(awkward):
    with mpl.rc_context({"text.usetex": True, "text.parse_math": False}):
        figure = awkward.plot("estimates")
    figure.axes[0].set_xlabel("")
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image := io.StringIO(), format="svg")
    assert r">$x^2$ and $\bad</text>" in image.getvalue()


def test_an_installed_font_draws_what_the_default_lacks():
    # Matplotlib ships STIX, which has this letter. DejaVu Sans does not.
    figure, (axes,) = style.new_figure()
    axes.set_title("\N{MATHEMATICAL SCRIPT CAPITAL A}")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph|constrained_layout")
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_plotting_leaves_pyplot_and_the_settings_alone():
    script = (
        "import sys, matplotlib, panelweave as pw; before = matplotlib.rcParams.copy();"
        "pw.load(sys.argv[1])._repr_html_();"
        "assert dict.items(before) == dict.items(matplotlib.rcParams);"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    fixture = Path(__file__).parents[1] / "released/0.1.0/result.json"
    assert subprocess.run([sys.executable, "-c", script, fixture]).returncode == 0
