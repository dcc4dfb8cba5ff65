"""Paths over time, a panel for each cohort: outcomes, effects and placebos."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from pydantic import Field

from panelweave.core.errors import counted
from panelweave.core.labels import label_text
from panelweave.report.estimands import Reported, first_named, in_percent, percent_of
from panelweave.report.holdings import held
from panelweave.report.plots.chart import (
    Chart,
    arm_codes,
    label_values,
    name_panel,
    named,
    noted,
    panels,
    unit_name,
    zero_line,
)
from panelweave.report.plots.clock import Clock
from panelweave.report.plots.estimates import series_figure, series_rows
from panelweave.report.record import Record
from panelweave.report.style import GREY, INK, PALE, PALETTE, plain


def _sizes(result: Record) -> "pd.Series[int]":
    return result.table("paths").groupby("cohort", sort=False)["units"].first()


def _members(result: Record) -> dict[Any, str]:
    """Each cohort's size in words, or the name of its only unit."""
    sizes = _sizes(result)
    members = {cohort: counted(size, "unit") for cohort, size in sizes.items()}
    if (sizes == 1).any() and len(data := held(result, "data")):
        first = data[arm_codes(result, data) != 0].drop_duplicates("unit")
        alone = first.drop_duplicates("time", keep=False)
        members |= {
            at: unit_name(result, unit) for at, unit in alone[["time", "unit"]].to_numpy(object)
        }
    return members


class _ByCohort(Chart):
    needs = "treated units with periods before their treatment"
    picks: ClassVar[tuple[str, ...]] = ("cohort",)

    cohort: Any = Field(None, description="Show only the cohort that adopted in this period.")
    most: int = Field(8, ge=1, le=60, description="The most cohorts to show, largest first.")

    def applies(self, result: Record) -> bool:
        return not held(result, "paths").empty

    def _chosen(self, result: Record, rows: pd.DataFrame) -> pd.DataFrame:
        if self.cohort is not None:
            return noted(rows[named(rows["cohort"], [self.cohort], "cohort")])
        sizes = _sizes(result)
        note = f"the {self.most} largest of {len(sizes)} cohorts" if len(sizes) > self.most else ""
        return noted(rows[rows["cohort"].isin(sizes.nlargest(self.most).index)], note)


def _cohort_panels(
    result: Record, rows: pd.DataFrame, width: float, *, sharey: bool = False
) -> tuple[Figure, Clock, Iterator[tuple[Axes, pd.DataFrame]]]:
    """A panel for each cohort with its time axis. Each gets its start line once it is drawn."""
    cohorts, clock = rows.groupby("cohort", sort=False), Clock(rows["time"])
    figure, grid = panels(len(cohorts), width, sharey=sharey)
    members, paths = _members(result), rows if "unit" in rows.attrs else result.table("paths")
    if len(grid) == 1:
        grid[0].set_xlabel(plain(result.config["data"].get("time") or "period", 30))

    def each() -> Iterator[tuple[Axes, pd.DataFrame]]:
        for axes, (cohort, own) in zip(grid, cohorts, strict=True):
            yield axes, own
            who = rows.attrs.get("unit", members[cohort])
            spell = _mark_spell(result, axes, clock, paths[paths["cohort"] == cohort])
            name_panel(axes, f"{who},", spell)
            clock.label_axis(axes, width * axes.get_position().width / 0.775)

    return figure, clock, each()


def _mark_spell(result: Record, axes: Axes, clock: Clock, path: pd.DataFrame) -> str:
    """Mark where a cohort's treatment is anticipated, starts and ends, and say so in words."""
    times, treated = path["time"].tolist(), path["treated"].to_numpy()
    start = int(treated.argmax())
    stop = start + int(np.append(treated[start:], False).argmin())
    clock.mark_start(axes, times[start])
    if early := result.about.get("anticipation"):
        edge = clock.at([times[start]])[0] - clock.step / 2
        axes.axvspan(
            edge - early * clock.step, edge, color=PALE, lw=0, label="anticipation", zorder=0
        )
    if stop == len(times):
        return f"treated from {label_text(times[start])}"
    clock.mark_start(axes, times[stop], "treatment has ended", "-.")
    return f"treated {label_text(times[start])} to {label_text(times[stop - 1])}"


class _OfUnits(_ByCohort):
    picks = ("unit", "cohort")

    unit: Any = Field(None, description="Show one treated unit instead of cohort means.")

    def _paths(self, result: Record) -> pd.DataFrame:
        paths = result.table("paths")
        if self.unit is None:
            return self._chosen(result, paths)
        cells = result.counterfactual()
        cells = cells[arm_codes(result, cells) == 0]
        cells = cells[cells["unit"].isin(cells["unit"][cells["treated"]])]
        cells = cells[named(cells["unit"], [self.unit], "treated unit")].set_index("time")
        cohort = paths[paths["cohort"] == cells.index[cells["treated"]][0]]
        own = {
            name: cells[name].reindex(cohort["time"]).to_numpy()
            for name in ("observed", "counterfactual")
        }
        own["treated"] = cohort["time"].isin(cells.index[cells["treated"]]).to_numpy()
        rows = noted(cohort.assign(units=1, **own))
        rows.attrs["unit"] = unit_name(result, self.unit)
        return rows


class Paths(_OfUnits):
    """Each cohort's mean outcome against its counterfactual, over the time weights."""

    name = "paths"
    title = "Observed and counterfactual"
    caption = (
        "The counterfactual estimates the outcome without treatment, so the gap after the start "
        "is the effect. Any bars show how much each earlier period counts as the baseline."
    )

    def rows(self, result: Record) -> pd.DataFrame:
        return self._paths(result)

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        figure, clock, cohorts = _cohort_panels(result, rows, width)
        tallest = rows["time_weight"].abs().max()
        for axes, own in cohorts:
            time, observed, modelled = own["time"], own["observed"], own["counterfactual"]
            clock.line(axes, time, observed, color=INK, label="observed")
            clock.line(
                axes, time, modelled, color=PALETTE[0], linestyle="--", label="counterfactual"
            )
            x, top, bottom = clock.broken(time, observed.where(own["treated"]), modelled)
            axes.fill_between(x, top, bottom, color=PALETTE[0], alpha=0.12, lw=0, label="effect")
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
        label=f"time weight (max {tallest:.2g})",
    )
    axes.set_yticks(ticks)
    axes.set_ylim(low - strip - below, high)


class Effects(_OfUnits):
    """The effect in each period: the `period` estimand if there is one, or each cohort's gap."""

    name = "effects"
    title = "Effect over time"
    caption = "Observed minus counterfactual. Any gap before the start is an error of fit."

    def applies(self, result: Record) -> bool:
        return super().applies(result) or "period" in result.about["inference"]

    def shows(self, result: Record) -> Reported | None:
        asked = "period" in result.about["inference"] and not self.model_fields_set
        return first_named(result, "period") if asked else None

    def rows(self, result: Record) -> pd.DataFrame:
        if (each := self.shows(result)) is not None:
            return series_rows(each)
        rows = self._paths(result)
        rows["effect"] = rows["observed"] - rows["counterfactual"]
        return rows.drop(columns=["observed", "counterfactual", "time_weight"])

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        if (each := self.shows(result)) is not None:
            return series_figure(each, rows, width)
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

    def applies(self, result: Record) -> bool:
        spare = result.about["units"] - result.about["treated"]
        at_hand = result.can_refit and spare > 1
        at_hand = at_hand or not held(result, "placebo_paths").empty
        return at_hand and super().applies(result)

    def rows(self, result: Record) -> pd.DataFrame:
        errors = result.placebo_in_space()
        rows = self._chosen(result, result.table("placebo_paths"))
        notes, errors = [rows.attrs["note"]], errors[errors["cohort"].isin(rows["cohort"])]
        sizes = _sizes(result)
        if (shown := errors["treated"].sum()) < (total := sizes[errors["cohort"].unique()].sum()):
            notes.append(f"{shown:,} of {total:,} treated units")
        if (actors := errors["compared"].max()) < (
            untreated := result.about["units"] - result.about["treated"]
        ):
            notes.append(f"{actors:,} of {untreated:,} untreated units")
        if self.within is not None:
            own = errors["rmse_before"].where(errors["treated"]).groupby(errors["cohort"])
            poor = errors["rmse_before"] > self.within * own.transform("median")
            poor &= ~errors["treated"]
            rows = rows.merge(errors.loc[~poor, ["cohort", "unit"]])
            notes.append(f"{counted(int(poor.sum()), 'poorly fitted placebo')} hidden")
        rows = in_percent(rows) if result.about.get("transform") else rows
        return noted(rows, "; ".join(filter(None, notes)))

    def draw(self, result: Record, rows: pd.DataFrame, width: float) -> Figure:
        figure, clock, cohorts = _cohort_panels(result, rows, width, sharey=True)
        for axes, own in cohorts:
            zero_line(axes)
            for treated, side in own.groupby("treated"):
                gaps = side["gap"].to_numpy().reshape(side["unit"].nunique(), -1)
                x, *ys = clock.broken(side["time"].iloc[: gaps.shape[1]], *gaps)
                lines = [np.column_stack([x, y]) for y in ys]
                crowd = np.log10(len(lines))
                paths = LineCollection(
                    lines,
                    color=PALETTE[1] if treated else GREY,
                    linewidth=max(1.8 - crowd, 0.7) if treated else 0.7,
                    alpha=max((1 if treated else 0.8) - 0.27 * crowd, 0.15),
                    label="treated unit" if treated else "placebo",
                )
                axes.add_collection(paths)
            axes.autoscale_view()
        about = result.about
        unit = percent_of(result) if about.get("transform") else about["outcome"]
        label_values(figure, f"gap in {unit}")
        return figure
