"""What `plan` returns: the recommended sets, and every view of them."""

import copy
import functools
import json
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from panelweave.core.errors import PanelweaveError, counted, listing, suggest
from panelweave.core.labels import label_text
from panelweave.core.panel import Panel
from panelweave.core.precision import precision
from panelweave.data.values.labels import find, lookup
from panelweave.data.writing import csv_text
from panelweave.report.columns import plain_value
from panelweave.studies.planning.expected_power import ExpectedPower, Recommendation
from panelweave.studies.runner import Cell
from panelweave.studies.summary_result import SummaryResult
lazy from panelweave.report.page import Section
lazy from panelweave.report.style import NARROW
lazy from panelweave.studies.planning import plots

_SHARED_WITH_FIT = ("format", "seed", "level", "data", "method", "variance", "alternative")
_MOST_PERIODS_AHEAD = 2_000
_FURTHER_COLUMNS = ["detectable_difference", "budget_needed", "detectable_return"]


class Plan(SummaryResult):
    """The `summary` has one row per recommended set, best first. `row` counts them from 0.

    With several arms each arm is a set, and the rows of one `design` follow each other. Then
    `difference = True` turns a view from an arm's effect to its difference from another arm: the
    one that is hardest to tell it from.
    """

    title = "Plan of an experiment"
    _own_files = ("backtests.csv", "power.csv", "analysis.json")

    def __init__(
        self,
        summary: pd.DataFrame,
        warnings: list[str],
        config: dict[str, Any],
        cells: Sequence[Cell],
        inputs: Sequence[str],
        history: Panel,
        recommended: Sequence[Recommendation],
    ) -> None:
        super().__init__(summary, warnings, config, cells, inputs)
        self._calendar = history.labels.calendar
        self._sets = [(design, arm) for design in recommended for arm in range(config["arms"])]

    @functools.cached_property
    def backtests(self) -> pd.DataFrame:
        """Each `row`'s estimate and interval in each past window, where the truth is zero."""
        frames = [self._test(row).backtests.assign(row=row) for row in range(len(self._sets))]
        rows = pd.concat(frames, ignore_index=True)
        rows["start"] = self._calendar.labels[rows["start"].to_numpy()]
        return rows[["row", "start", "duration", "baseline", "estimate", "lower", "upper"]]

    def power_curve(self, row: Any = 0, *, difference: bool = False) -> pd.DataFrame:
        """The `power` of a set's test by the size of the `effect`, per treated cell."""
        expected = self._test(row, difference)
        reach = expected.least_effect if 0 < expected.least_effect < math.inf else 1.0
        sizes = np.linspace(0, 2 * reach, 41)
        effects = expected.direction * sizes
        return pd.DataFrame(
            {
                "effect": np.abs(expected.amounts(effects)),
                "effect_percent": np.abs(expected.percents(effects)),
                "power": expected.power.at(sizes),
            }
        )

    def analysis(self, row: Any = 0, start: Any = None) -> dict[str, Any]:
        """The config for `run` that analyses a set's experiment, once its data are in.

        `start` is the first treated period; by default, the one after the history. With several
        arms, the config analyses the whole design that the row belongs to.
        """
        chosen = self.summary.iloc[self._place(row)]
        config = copy.deepcopy({key: self.config[key] for key in _SHARED_WITH_FIT})
        duration, calendar = int(chosen["duration"]), self._calendar
        periods = [*calendar.labels.tolist(), *calendar.future(_MOST_PERIODS_AHEAD + duration)]
        start = periods[len(calendar.labels)] if start is None else start
        place = find(plain_value(start), lookup(plain_value(periods[:-duration])))
        dated = place is not None and calendar.label_at is not None
        end = periods[place + duration - 1] if place is not None and dated else None
        treated, estimands = chosen["units"], ["att"]
        if self.config["arms"] > 1:
            design = self.summary[self.summary["design"] == chosen["design"]]
            treated = dict(zip(design["arm"], design["units"], strict=True))
            estimands = ["arm", "arm_difference"]
        if config["data"].get("spend") is not None:
            estimands.append("return_on_spend")
        if estimands != ["att"]:
            config["estimands"] = estimands
        config["data"] |= plain_value({"treated": treated, "start": start, "end": end})
        return config

    def plot(self, kind: str = "power", row: Any = 0, *, difference: bool = False) -> Figure:
        """A set's `power` curve, or its `backtests`."""
        expected = self._test(row, difference)
        if kind == "power":
            curve = self.power_curve(row, difference=difference)
            return plots.power_figure(curve, expected, self.config["power"])
        if kind == "backtests":
            return plots.backtest_figure(expected, self._calendar.labels)
        raise PanelweaveError(f"{kind!r} is not a plot. {suggest(kind, ['power', 'backtests'])}")

    def finding(self) -> str:
        config, arms = self.config, self.config["arms"]
        rows, periods = self.summary.head(arms), counted(self.summary["duration"][0], "period")
        sets = [listing(map(label_text, units), 12) for units in rows["units"]]
        said, test = f"Treat {sets[0]} for {periods}.", self._test(0)
        what = {"less": "a fall", "greater": "a rise"}.get(config["alternative"], "an effect")
        if arms > 1:
            given = (f"{arm} to {units}" for arm, units in zip(rows["arm"], sets, strict=True))
            said, what = f"For {periods}, give {'; '.join(given)}.", "a difference between arms"
            test = max(self._sets[0][0].differences, key=lambda pair: pair.sort_key)
        if math.isinf(size := test.detectable):
            return f"{said} No effect can be detected with {100 * config['power']:g}% power."
        also = "" if math.isnan(test.percent) else f" ({test.percent:.1f}%)"
        said += (
            f" A test at the {100 * (1 - config['level']):.6g}% level then detects {what} of "
            f"{precision([size])(size)} per unit and period{also} with "
            f"{100 * config['power']:g}% power."
        )
        if "budget_needed" in rows and math.isfinite(budget := rows["budget_needed"].sum()):
            said += (
                f" At a return of {config['assumed_return']:g}, a detectable effect"
                f"{' in every arm' * (arms > 1)} takes an extra spend of "
                f"{precision([budget])(budget)}."
            )
        return said

    def _test(self, row: Any, difference: bool = False) -> ExpectedPower:
        design, arm = self._sets[self._place(row)]
        if difference and not design.differences:
            raise PanelweaveError("`difference` needs a plan with several `arms`.")
        return design.hardest_difference(arm) if difference else design.effects[arm]

    def _place(self, row: Any) -> int:
        count = len(self._sets)
        try:
            return range(count)[operator.index(row.name if isinstance(row, pd.Series) else row)]  # type: ignore[arg-type]
        except TypeError, IndexError:
            raise PanelweaveError(
                f"`row` is a row of the summary, from 0 to {count - 1}; got {repr(row)[:80]}."
            ) from None

    def _tables(self) -> dict[str, pd.DataFrame]:
        curves = [self.power_curve(row).assign(row=row) for row in range(len(self._sets))]
        return {"backtests": self.backtests, "power": pd.concat(curves, ignore_index=True)}

    def _files(self) -> dict[str, str]:
        files = {f"{name}.csv": csv_text(table) for name, table in self._tables().items()}
        return files | {"analysis.json": json.dumps(self.analysis(), indent=1) + "\n"}

    def _legend(self) -> str:
        return (
            "The detectable effect is per treated unit and period. It and the typical error allow "
            "for the luck in choosing a set: they rest on windows that the choice had not seen."
        )

    def _shown(self, *, timed: bool) -> pd.DataFrame:
        rows = self.summary

        def percents(values: pd.Series[float]) -> list[str]:
            return ["" if math.isnan(value) else f"{value:.1f}%" for value in values]

        shown = pd.DataFrame(
            {
                "Row": rows.index,
                "Units": [", ".join(map(label_text, units)) for units in rows["units"]],
                "Periods": rows["duration"],
                "Share": percents(100 * rows["share"]),
                "Cost": ["" if math.isnan(cost) else f"{cost:,.10g}" for cost in rows["cost"]],
                "Detectable effect": rows["detectable"],
                "In percent": percents(rows["detectable_percent"]),
                "Typical error": percents(rows["error_percent"]),
            }
        )
        if self.config["arms"] > 1:
            shown.insert(1, "Arm", rows["arm"])
            if rows["design"].any():
                shown.insert(1, "Design", rows["design"])
        for name in rows.columns.intersection(_FURTHER_COLUMNS):
            shown[name.replace("_", " ").capitalize()] = rows[name]
        return shown

    def _sections(self) -> Iterator[Section]:
        best, power = self._test(0), self.config["power"]
        yield Section("Recommended sets", self._legend(), self._shown(timed=True))
        yield Section(
            "Power of the first set",
            "The chance that the test finds an effect of each size.",
            figure=self.plot("power"),
            narrow=plots.power_figure(self.power_curve(), best, power, NARROW),
        )
        if self.config["arms"] > 1:
            curve = self.power_curve(difference=True)
            yield Section(
                "Power to tell the arms apart",
                "The chance that the test finds a difference of each size between the first arm "
                "and the arm that is hardest to tell from it.",
                figure=self.plot("power", difference=True),
                narrow=plots.power_figure(curve, self._test(0, True), power, NARROW),
            )
        yield Section(
            "Backtests of the first set",
            "Its estimates and intervals in past windows, where the truth is zero. If the set was "
            "chosen, these windows flatter it; the grey dots show the errors to expect.",
            figure=self.plot("backtests"),
            narrow=plots.backtest_figure(best, self._calendar.labels, NARROW),
        )
