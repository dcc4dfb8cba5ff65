"""Figures of a result. Each is drawn from tables alone, so it works for any method."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.report.estimands import reported
from panelweave.report.holdings import held
from panelweave.report.plots.chart import Chart
from panelweave.report.plots.estimates import Estimates, Event
from panelweave.report.plots.fans import Forecast
from panelweave.report.plots.maps import Arms, Pattern
from panelweave.report.plots.paths import Effects, Paths, Placebo
from panelweave.report.plots.spectrum import Spectrum
from panelweave.report.plots.weights import Weights
from panelweave.report.record import Record
from panelweave.report.style import WIDTH

_CHARTS: tuple[type[Chart], ...] = (
    *(Paths, Arms, Forecast, Event, Effects, Estimates),
    *(Weights, Placebo, Spectrum, Pattern),
)
KINDS = {chart.name: chart for chart in _CHARTS}
_OWN_CHART = {"arm_mean": Arms, "arm_effect": Arms, "forecast": Forecast, "arm_path": Forecast}


def kinds(result: Record) -> list[str]:
    """The kinds of plot that apply to a result, the main one first."""
    main = _OWN_CHART.get(next(iter(result.about["inference"])), Paths)
    order = sorted(_CHARTS, key=lambda chart: chart is not main)
    return [chart.name for chart in order if chart().applies(result)]


def _chart(result: Record, kind: str | None, options: dict[str, Any]) -> Chart:
    kind = kinds(result)[0] if kind is None else kind
    if not isinstance(kind, str) or kind not in KINDS:
        raise PanelweaveError(f"There is no plot {kind!r}. {suggest(kind, kinds(result))}")
    if not (chart := KINDS[kind](**options)).applies(result):
        raise PanelweaveError(
            f"The plot {kind!r} needs {chart.needs}. For this result choose from: "
            f"{', '.join(kinds(result))}."
        )
    return chart


def plot_data(result: Record, kind: str | None = None, **options: Any) -> pd.DataFrame:
    """The rows that `plot` draws."""
    return _chart(result, kind, options).rows(result)


def plot(
    result: Record, kind: str | None = None, *, width: float = WIDTH, **options: Any
) -> Figure:
    """One figure, laid out for a `width` in inches."""
    if not isinstance(width, int | float) or not 3 <= width <= 40:
        raise PanelweaveError(f"`width` is in inches, from 3 to 40; got {width!r}.")
    chart = _chart(result, kind, options)
    return chart.figure(result, chart.rows(result), width)


def for_report(result: Record) -> list[Chart]:
    """The charts that show everything once, without a refit."""
    charts: list[Chart] = []
    asked, data = result.about["inference"], held(result, "data")
    needless = {
        "effects": "event" in asked and "period" not in asked,
        "placebo": "placebo_paths" not in result.table_names(),
        "pattern": data.empty or not (result.about["treated"] or data["outcome"].hasnans),
    }
    for kind in kinds(result):
        if kind == "estimates":
            drawn = [chart.shows(result) for chart in charts]
            charts += [
                Estimates(estimand=each.name, of=each.of)
                for each in reported(result)
                if len(each.tidy) > 1 and each.name not in _OWN_CHART and each not in drawn
            ]
        elif not needless.get(kind):
            charts.append(KINDS[kind]())
    return charts
