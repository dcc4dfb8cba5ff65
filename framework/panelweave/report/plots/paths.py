"""Paths over time, a panel for each cohort: outcomes, effects and placebos."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from pydantic import Field

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.panel import label_text
from panelweave.report.holdings import can_refit, estimates, held
from panelweave.report.plots.chart import (
    Chart,
    label_values,
    name_panel,
    named,
    noted,
    panels,
    zero_line,
)
from panelweave.report.plots.clock import Clock
from panelweave.report.plots.estimates import series_figure
from panelweave.report.style import GREY, INK, PALETTE

if TYPE_CHECKING:
    from panelweave.fitting.result import Result


class _ByCohort(Chart):
    needs = "treated units with periods before their treatment"

    cohort: Any = Field(None, description="Show only the cohort that adopted in this period.")
    most: int = Field(8, ge=1, le=60, description="The most cohorts to show, largest first.")

    @classmethod
    def applies(cls, result: "Result") -> bool:
        return not held(result, "paths").empty

    def _chosen(self, result: "Result", rows: pd.DataFrame) -> pd.DataFrame:
        if self.cohort is not None:
            return noted(rows[named(rows["cohort"], [self.cohort], "cohort")])
        sizes = result.table("paths").groupby("cohort", sort=False)["units"].first()
        note = f"the {self.most} largest of {len(sizes)} cohorts" if len(sizes) > self.most else ""
        return noted(rows[rows["cohort"].isin(sizes.nlargest(self.most).index)], note)


def _cohort_panels(
    result: "Result", rows: pd.DataFrame, width: float, *, sharey: bool = False
) -> tuple[Figure, Clock, Iterator[tuple[Axes, pd.DataFrame]]]:
    """A panel for each cohort with its time axis. Each gets its start line once it is drawn."""
    cohorts, clock = rows.groupby("cohort", sort=False), Clock(rows["time"])
    figure, grid = panels(len(cohorts), width, sharey=sharey)
    sizes = result.table("paths").groupby("cohort", sort=False)["units"].first()

    def each() -> Iterator[tuple[Axes, pd.DataFrame]]:
        for axes, (cohort, own) in zip(grid, cohorts, strict=True):
            yield axes, own
            size = own["units"].iloc[0] if "units" in own else sizes[cohort]
            name_panel(axes, f"{counted(size, 'unit')} treated from {label_text(cohort)}")
            clock.mark_start(axes, cohort)
            clock.label_axis(axes, width * axes.get_position().width / 0.775)

    return figure, clock, each()


class _OfUnits(_ByCohort):
    unit: Any = Field(None, description="Show one treated unit instead of cohort means.")

    def _paths(self, result: "Result") -> pd.DataFrame:
        paths = result.table("paths")
        if self.unit is None:
            return self._chosen(result, paths)
        if self.cohort is not None:
            raise PanelweaveError("Give `unit` or `cohort`, not both.")
        cells = result.counterfactual()
        cells = cells[named(cells["arm"], result.about["arms"][:1], "arm")]
        cells = cells[cells["unit"].isin(cells["unit"][cells["treated"]])]
        cells = cells[named(cells["unit"], [self.unit], "treated unit")].set_index("time")
        cohort = paths[paths["cohort"] == cells.index[cells["treated"]][0]]
        own = {
            name: cells[name].reindex(cohort["time"]).to_numpy()
            for name in ("observed", "counterfactual")
        }
        return noted(cohort.assign(units=1, **own), label_text(self.unit))


class Paths(_OfUnits):
    """Each cohort's mean outcome against its counterfactual, over the time weights."""

    name = "paths"
    title = "Observed and counterfactual"
    caption = (
        "The counterfactual estimates the outcome without treatment, so the gap after the start "
        "is the effect. Any bars show how much each earlier period counts as the baseline."
    )

    def rows(self, result: "Result") -> pd.DataFrame:
        return self._paths(result)

    def draw(self, result: "Result", rows: pd.DataFrame, width: float) -> Figure:
        figure, clock, cohorts = _cohort_panels(result, rows, width)
        tallest = rows["time_weight"].abs().max()
        for axes, own in cohorts:
            time, observed, modelled = own["time"], own["observed"], own["counterfactual"]
            clock.line(axes, time, observed, color=INK, label="observed")
            clock.line(
                axes, time, modelled, color=PALETTE[0], linestyle="--", label="counterfactual"
            )
            gap = clock.broken(time, observed.where(own["treated"]), modelled)
            axes.fill_between(gap[0], gap[1], gap[2], color=PALETTE[0], alpha=0.12, linewidth=0)
            if tallest > 0:
                _time_weights(axes, clock, own, tallest)
        label_values(figure, result.about["outcome"])
        return figure


def _time_weights(axes: Axes, clock: Clock, rows: pd.DataFrame, tallest: float) -> None:
    """Bars in a strip under the paths, where the outcome's scale has no ticks."""
    low, high = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    strip = 0.2 * (high - low)
    used = rows[rows["time_weight"].abs() > 1e-9 * tallest]
    below = strip * max(-used["time_weight"].min(), 0) / tallest if len(used) else 0
    axes.bar(
        clock.at(used["time"]),
        strip * used["time_weight"] / tallest,
        0.8 * clock.step,
        bottom=low - strip,
        color=PALETTE[4],
        label=f"time weight (tallest {tallest:.2g})",
    )
    axes.set_yticks(ticks)
    axes.set_ylim(low - strip - below, high)


class Effects(_OfUnits):
    """The effect in each period: the `period` estimand if there is one, or each cohort's gap."""

    name = "effects"
    title = "Effect over time"
    caption = "Observed minus counterfactual. Before the start, a gap is an error of fit."

    @classmethod
    def applies(cls, result: "Result") -> bool:
        return super().applies(result) or "period" in result.about["inference"]

    def rows(self, result: "Result") -> pd.DataFrame:
        if "period" in result.about["inference"] and not self.model_fields_set:
            return estimates(result, "period")[["time", "estimate", "lower", "upper"]]
        rows = self._paths(result)
        rows["effect"] = rows["observed"] - rows["counterfactual"]
        return rows.drop(columns=["observed", "counterfactual", "time_weight"])

    def draw(self, result: "Result", rows: pd.DataFrame, width: float) -> Figure:
        if "estimate" in rows:
            figure = series_figure(result, rows, width)
        else:
            figure, clock, cohorts = _cohort_panels(result, rows, width, sharey=True)
            for axes, own in cohorts:
                zero_line(axes)
                clock.line(axes, own["time"], own["effect"], color=PALETTE[0], label="gap")
        label_values(figure, f"effect on {result.about['outcome']}")
        return figure


class Placebo(_ByCohort):
    """Treated units' gaps among those of untreated units that were cast in their role."""

    name = "placebo"
    title = "Placebos"
    caption = (
        "Each grey line is the gap of an untreated unit, fitted as if it had been treated. "
        "A real effect stands out from them after the start, and not before."
    )
    needs = (
        "treated units, two never-treated donors, and, for a loaded result, a call of "
        "`placebo_in_space()` before it was saved"
    )

    within: float | None = Field(
        None,
        gt=0,
        description="Hide placebos whose error before treatment is over this many times that of "
        "the cohort's median treated unit.",
    )

    @classmethod
    def applies(cls, result: "Result") -> bool:
        spare = result.about["units"] - result.about["treated"]
        at_hand = "placebo_paths" in result.table_names() or (can_refit(result) and spare > 1)
        return at_hand and super().applies(result)

    def rows(self, result: "Result") -> pd.DataFrame:
        errors = result.placebo_in_space()
        rows = self._chosen(result, result.table("placebo_paths"))
        notes, errors = [rows.attrs["note"]], errors[errors["cohort"].isin(rows["cohort"])]
        sizes = result.table("paths").groupby("cohort", sort=False)["units"].first()
        if (shown := errors["treated"].sum()) < (total := sizes[errors["cohort"].unique()].sum()):
            notes.append(f"{shown:,} of {total:,} treated units")
        if self.within is not None:
            own = errors["rmse_before"].where(errors["treated"]).groupby(errors["cohort"])
            poor = errors["rmse_before"] > self.within * own.transform("median")
            poor &= ~errors["treated"]
            rows = rows.merge(errors.loc[~poor, ["cohort", "unit"]])
            notes.append(f"{counted(int(poor.sum()), 'poorly fitted placebo')} hidden")
        return noted(rows, "; ".join(filter(None, notes)))

    def draw(self, result: "Result", rows: pd.DataFrame, width: float) -> Figure:
        figure, clock, cohorts = _cohort_panels(result, rows, width, sharey=True)
        for axes, own in cohorts:
            zero_line(axes)
            for treated, side in own.groupby("treated"):
                units = side.groupby("unit", sort=False)
                lines = [np.column_stack(clock.broken(u["time"], u["gap"])) for _, u in units]
                weight = 0.7 if not treated or len(lines) > 10 else 1.8 if len(lines) < 2 else 1.2
                paths = LineCollection(
                    lines,
                    color=PALETTE[1] if treated else GREY,
                    linewidth=weight,
                    alpha=float(np.clip((10 if treated else 12) / len(lines), 0.2, 1))
                    * (1 if treated else 0.7),
                    label="treated unit" if treated else "placebo",
                )
                axes.add_collection(paths)
            axes.autoscale_view()
        label_values(figure, f"gap in {result.about['outcome']}")
        return figure
