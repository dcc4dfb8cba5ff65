"""From an effect to a decision: which arm won, what it was worth, and when to stop looking."""

import panelweave as pw
from panelweave_decisions.arm_difference import ArmDifference
from panelweave_decisions.best_arms import BestArms
from panelweave_decisions.forecast_total import ForecastTotal
from panelweave_decisions.monitor import Monitor
from panelweave_decisions.monitor_plot import MonitorPlot
from panelweave_decisions.policy_value import PolicyValue
from panelweave_decisions.returns import CostPerOutcome, ReturnOnSpend


@pw.hookimpl
def panelweave_estimands() -> list[type]:
    return [ArmDifference, CostPerOutcome, ForecastTotal, ReturnOnSpend]


@pw.hookimpl
def panelweave_diagnostics() -> list[type]:
    return [BestArms, Monitor, PolicyValue]


@pw.hookimpl
def panelweave_plots() -> list[type]:
    return [MonitorPlot]
