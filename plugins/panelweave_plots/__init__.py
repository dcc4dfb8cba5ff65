"""The figures of a result. Each is drawn from tables alone, so it works for any method."""

from panelweave import hookimpl
from panelweave_plots.cohort_period import CohortPeriodPlot
from panelweave_plots.estimates import EstimatesPlot, EventPlot
from panelweave_plots.forecast import ForecastPlot
from panelweave_plots.maps import ArmsPlot, PatternPlot
from panelweave_plots.paths import EffectsPlot, PathsPlot
from panelweave_plots.placebos import PlaceboPlot, PlaceboRatiosPlot
from panelweave_plots.robustness import LeaveOneOutPlot, PlaceboTimePlot, SensitivityPlot
from panelweave_plots.spectrum import SpectrumPlot
from panelweave_plots.weights import WeightsPlot


@hookimpl
def panelweave_plots() -> list[type]:
    return [
        PathsPlot,
        ArmsPlot,
        ForecastPlot,
        EventPlot,
        CohortPeriodPlot,
        EffectsPlot,
        EstimatesPlot,
        WeightsPlot,
        PlaceboPlot,
        PlaceboRatiosPlot,
        PlaceboTimePlot,
        LeaveOneOutPlot,
        SensitivityPlot,
        SpectrumPlot,
        PatternPlot,
    ]
