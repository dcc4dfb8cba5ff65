"""Figures of one recommended set: its power curve and its backtests."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelweave.numerics.arrays import Floats, Names
from panelweave.report.style import WIDTH, Colour, new_figure
from panelweave.report.time_axis import TimeAxis
from panelweave.studies.planning.expected_power import ExpectedPower


def power_figure(
    curve: pd.DataFrame, expected: ExpectedPower, power: float, width: float = WIDTH
) -> Figure:
    """Power against the size of the effect, with the detectable effect marked."""
    figure, (ax,) = new_figure(width=width, height=3.2)
    percent = not math.isnan(expected.percent)
    ax.plot(curve["effect_percent" if percent else "effect"], 100 * curve["power"])
    if math.isfinite(least := expected.percent if percent else expected.detectable):
        ax.plot(
            [0, least, least], [100 * power, 100 * power, 0], ":", color=Colour.GREY, linewidth=1
        )
        ax.plot(least, 100 * power, "o", color=Colour.VERMILION, label="detectable effect")
        ax.legend(frameon=False, fontsize="small", loc="lower right")
    ax.set_xlabel("Effect (%)" if percent else "Effect per unit and period")
    ax.set(ylabel="Chance of finding it (%)", ylim=(0, 102), xlim=(0, None))
    return figure


def backtest_figure(expected: ExpectedPower, periods: Names, width: float = WIDTH) -> Figure:
    """The set's estimates and intervals by window, over the errors of the earlier picks."""
    figure, (ax,) = new_figure(width=width, height=3.4)
    own, earlier, percent = (
        expected.backtests,
        expected.earlier_picks,
        not math.isnan(expected.percent),
    )
    time_axis = TimeAxis(periods.tolist())

    def shown(rows: pd.DataFrame, name: str) -> Floats:
        return (expected.percents if percent else expected.amounts)(
            (rows[name] / rows["scale"]).to_numpy()
        )

    if set(earlier["assignment"]) - {expected.window.assignment}:
        label = "sets picked before the window"
        x = time_axis.x[earlier["start"]]
        ax.plot(x, shown(earlier, "estimate"), "o", color=Colour.GREY, ms=3, alpha=0.7, label=label)
    x, estimates = time_axis.x[own["start"]], shown(own, "estimate")
    ends: Floats = np.array([shown(own, side) for side in ("lower", "upper")])
    ax.vlines(x, *np.where(np.isfinite(ends), ends, estimates), color=Colour.BLUE, linewidth=1.2)
    ax.plot(x, estimates, "D", color=Colour.BLUE, ms=5, label="this set")
    ax.axhline(0, color=Colour.GREY, linewidth=0.8, zorder=0)
    time_axis.label_axis(ax, width)
    pad = 0.05 * np.ptp(x) + time_axis.step
    ax.set(xlim=(x.min() - pad, x.max() + pad), xlabel="Start of the window")
    ax.set_ylabel("Error (%)" if percent else "Error")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    return figure
