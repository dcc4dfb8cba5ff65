import subprocess
import sys

import pandas as pd
import pytest

import panelweave as pw
from panelweave.parts.registry import registry
from panelweave.report.page import report_text
from panelweave.report.plots import for_report, kinds


class OutcomeRange(pw.Plot):
    """The highest outcome of each period, less the lowest."""

    name = "outcome_range"
    title = "Range of the outcome"
    caption = "A wide range <b>means</b> unlike units."

    scale: float = 1.0

    def rows(self, result):
        outcomes = result.table("data").groupby("time")["outcome"]
        return (self.scale * (outcomes.max() - outcomes.min())).reset_index()

    def draw(self, result, rows, canvas):
        canvas.axes().plot(rows["time"], rows["outcome"])


@pytest.fixture
def registered():
    added = []
    yield lambda part: added.append(pw.register(part))
    for part in added:
        registry.unregister(part)


@pytest.fixture(scope="module")
def result(small):
    return small(variance="none", estimands=["att", "period"])


def test_a_third_partys_plot_is_drawn_with_its_options_and_is_in_the_report(registered, result):
    registered(OutcomeRange)
    outcomes = result.table("data").query("time == 0")["outcome"]
    rows = result.plot_data("outcome_range", scale=2)
    assert rows["outcome"][0] == pytest.approx(2 * (outcomes.max() - outcomes.min()))
    figure = result.plot("outcome_range", scale=2, width=5)
    assert figure.axes[0].lines[0].get_ydata().tolist() == rows["outcome"].tolist()
    assert (figure.get_suptitle(), figure.get_figwidth()) == ("Range of the outcome", 5)
    page = report_text(result)
    assert '<img alt="Range of the outcome"' in page
    assert "A wide range &lt;b&gt;means" in page
    assert "failed and is left out" not in page


def test_declarations_decide_which_plot_leads_and_which_the_report_drops(registered, small):
    class ByUnit(OutcomeRange):
        name, leads = "by_unit", True

        def shows(self, result):
            return pw.Plot.build({"name": "estimates", "estimand": "unit"}).shows(result)

    first = small(starts=(7, 7), variance="none", estimands=["unit", "att"])
    second = small(starts=(7, 7), variance="none", estimands=["att", "unit"])
    assert "estimates" in [part.name for part in for_report(first, [])]
    registered(ByUnit)
    assert (kinds(first)[0], kinds(second)[0], kinds(second)[-1]) == ("by_unit", "paths", "by_unit")
    assert "estimates" not in [part.name for part in for_report(first, [])]


def fail(*arguments):
    raise KeyError("no such column")


def bad_formula(self, result, rows, canvas):
    canvas.axes().set_xlabel(r"$\no_such_symbol$")


@pytest.mark.parametrize(
    "fault",
    [
        {"applies": fail},
        {"for_report": fail},
        {"rows": lambda self, result: [1, 2]},
        {"draw": lambda *arguments: None},
        {"draw": bad_formula},
    ],
)
def test_a_faulty_plot_is_named_and_costs_nothing_else(registered, fault, result, monkeypatch):
    registered(type("Faulty", (OutcomeRange,), {"name": "faulty", "order": 0, **fault}))
    few = {name: registry.find("plot", name) for name in ("faulty", "paths")}
    monkeypatch.setattr(type(registry), "of", lambda _, kind: few if kind == "plot" else {})
    page = report_text(result)
    assert "The plot &#39;faulty&#39; from module" in page
    assert page.count("failed and is left out") == 1
    assert '<img alt="Observed and counterfactual"' in page
    assert "<img" in result._repr_html_()


def test_an_instance_can_be_drawn_without_registering_it(result):
    rows = result.plot_data(OutcomeRange(scale=3))
    pd.testing.assert_frame_equal(rows, result.plot_data(OutcomeRange(), scale=3))


def test_loading_the_registry_does_not_import_matplotlib():
    script = (
        "import sys; from panelweave.parts.registry import registry;"
        "assert 'paths' in registry.of('plot') and 'matplotlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
