"""The checks under "Can I trust this?", the warnings on every fit, and analyses that refit."""

import panelweave as pw
from panelweave_checks.cross_check import CrossCheck
from panelweave_checks.data_faults import DataFaults
from panelweave_checks.fit_quality import Convergence, FitQuality, NegativeCounterfactuals
from panelweave_checks.forecasts import ForecastWarnings, PastForecasts
from panelweave_checks.leads import HeldOutLeads
from panelweave_checks.leads_plot import HeldOutLeadsPlot
from panelweave_checks.leave_one_out import LeaveOneOut, OneDonor
from panelweave_checks.missing_cells import Filled
from panelweave_checks.placebo_in_space import PlaceboInSpace
from panelweave_checks.placebo_in_time import EarlierStart, PlaceboInTime
from panelweave_checks.pretrend import Pretrend
from panelweave_checks.resemblance import FitBefore, Resemblance
from panelweave_checks.sensitivity import Sensitivity


class Trust(pw.Diagnostic):
    """Run every check with the fit, however long that takes."""

    name = "trust"
    runs = "request"
    thorough = True

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        return pw.Diagnosis()


@pw.hookimpl
def panelweave_diagnostics() -> list[type]:
    return [
        PastForecasts,
        Convergence,
        CrossCheck,
        DataFaults,
        EarlierStart,
        Filled,
        FitBefore,
        FitQuality,
        ForecastWarnings,
        HeldOutLeads,
        LeaveOneOut,
        NegativeCounterfactuals,
        OneDonor,
        PlaceboInSpace,
        PlaceboInTime,
        Pretrend,
        Resemblance,
        Sensitivity,
        Trust,
    ]


@pw.hookimpl
def panelweave_plots() -> list[type]:
    return [HeldOutLeadsPlot]
