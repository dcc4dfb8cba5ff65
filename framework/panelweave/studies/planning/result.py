"""What `plan` returns: the recommended sets, and every view of them."""

import copy
import functools
import json
import math
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, counted, listing, suggest
from panelweave.core.labels import label_text
from panelweave.core.panel import Panel
from panelweave.core.precision import precision
from panelweave.data.values.labels import find, lookup
from panelweave.data.writing import csv_text
from panelweave.report.columns import plain_value
from panelweave.studies.planning.outlook import Outlook
from panelweave.studies.runner import Cell
from panelweave.studies.summary_result import SummaryResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelweave.report.page import Section

_SHARED_WITH_FIT = ("format", "seed", "level", "data", "method", "variance", "alternative")
_MOST_PERIODS_AHEAD = 2_000


class Plan(SummaryResult):
    """The `summary` has one row per recommended set, best first. `row` counts them from 0."""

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
        outlooks: Sequence[Outlook],
    ) -> None:
        super().__init__(summary, warnings, config, cells, inputs)
        self._calendar, self._outlooks = history.labels.calendar, outlooks

    @functools.cached_property
    def backtests(self) -> pd.DataFrame:
        """Each `row`'s estimate and interval in each past window, where the truth is zero."""
        frames = [each.own.assign(row=row) for row, each in enumerate(self._outlooks)]
        rows = pd.concat(frames, ignore_index=True)
        rows["start"] = self._calendar.labels[rows["start"].to_numpy()]
        return rows[["row", "start", "duration", "baseline", "estimate", "lower", "upper"]]

    def power_curve(self, row: Any = 0) -> pd.DataFrame:
        """The `power` of a set's test by the size of the `effect`, per treated cell."""
        outlook = self._outlooks[self._place(row)]
        reach = outlook.least if 0 < outlook.least < math.inf else 1.0
        sizes = np.linspace(0, 2 * reach, 41)
        effects = outlook.direction * sizes
        return pd.DataFrame(
            {
                "effect": np.abs(outlook.amounts(effects)),
                "effect_percent": np.abs(outlook.percents(effects)),
                "power": outlook.power.at(sizes),
            }
        )

    def analysis(self, row: Any = 0, start: Any = None) -> dict[str, Any]:
        """The config for `run` that analyses a set's experiment, once its data are in.

        `start` is the first treated period; by default, the one after the history.
        """
        chosen = self.summary.iloc[self._place(row)]
        config = copy.deepcopy({key: self.config[key] for key in _SHARED_WITH_FIT})
        duration, calendar = int(chosen["duration"]), self._calendar
        periods = [*calendar.labels.tolist(), *calendar.future(_MOST_PERIODS_AHEAD + duration)]
        start = periods[len(calendar.labels)] if start is None else start
        place = find(plain_value(start), lookup(plain_value(periods[:-duration])))
        dated = place is not None and calendar.label_at is not None
        end = periods[place + duration - 1] if place is not None and dated else None
        config["data"] |= plain_value({"treated": chosen["units"], "start": start, "end": end})
        return config

    def plot(self, kind: str = "power", row: Any = 0) -> Figure:
        """A set's `power` curve, or its `backtests`."""
        from panelweave.studies.planning import plots

        outlook = self._outlooks[self._place(row)]
        if kind == "power":
            return plots.power_figure(self.power_curve(row), outlook, self.config["power"])
        if kind == "backtests":
            return plots.backtest_figure(outlook, self._calendar.labels)
        raise PanelweaveError(f"{kind!r} is not a plot. {suggest(kind, ['power', 'backtests'])}")

    def finding(self) -> str:
        best, config = self.summary.iloc[0], self.config
        units = listing(map(label_text, best["units"]), 12)
        said = f"Treat {units} for {counted(best['duration'], 'period')}."
        if math.isinf(size := best["detectable"]):
            return f"{said} No effect can be detected with {100 * config['power']:g}% power."
        what = {"less": "a fall", "greater": "a rise"}.get(config["alternative"], "an effect")
        percent = best["detectable_percent"]
        also = "" if math.isnan(percent) else f" ({percent:.1f}%)"
        return (
            f"{said} A test at the {100 * (1 - config['level']):.6g}% level then detects {what} of "
            f"{precision([size])(size)} per unit and period{also} with "
            f"{100 * config['power']:g}% power."
        )

    def _place(self, row: Any) -> int:
        count = len(self._outlooks)
        try:
            return range(count)[operator.index(row.name if isinstance(row, pd.Series) else row)]  # type: ignore[arg-type]
        except TypeError, IndexError:
            raise PanelweaveError(
                f"`row` is a row of the summary, from 0 to {count - 1}; got {repr(row)[:80]}."
            ) from None

    def _tables(self) -> dict[str, pd.DataFrame]:
        curves = [self.power_curve(row).assign(row=row) for row in range(len(self._outlooks))]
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
            return ["" if math.isnan(each) else f"{each:.1f}%" for each in values]

        return pd.DataFrame(
            {
                "Row": rows.index,
                "Units": [", ".join(map(label_text, units)) for units in rows["units"]],
                "Periods": rows["duration"],
                "Share": percents(100 * rows["share"]),
                "Cost": ["" if math.isnan(each) else f"{each:,.10g}" for each in rows["cost"]],
                "Detectable effect": rows["detectable"],
                "In percent": percents(rows["detectable_percent"]),
                "Typical error": percents(rows["error_percent"]),
            }
        )

    def _sections(self) -> Iterator[Section]:
        from panelweave.report.page import Section
        from panelweave.report.style import NARROW
        from panelweave.studies.planning import plots

        best, power = self._outlooks[0], self.config["power"]
        yield Section("Recommended sets", self._legend(), self._shown(timed=True))
        yield Section(
            "Power of the first set",
            "The chance that the test finds an effect of each size.",
            figure=self.plot("power"),
            narrow=plots.power_figure(self.power_curve(), best, power, NARROW),
        )
        yield Section(
            "Backtests of the first set",
            "Its estimates and intervals in past windows, where the truth is zero. If the set was "
            "chosen, these windows flatter it; the grey dots show the errors to expect.",
            figure=self.plot("backtests"),
            narrow=plots.backtest_figure(best, self._calendar.labels, NARROW),
        )
