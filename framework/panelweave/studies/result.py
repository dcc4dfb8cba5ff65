"""What `study` and `compare` return: the tables, and every view of them."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from panelweave.core.errors import PanelweaveError, counted, suggest
from panelweave.data.writing import csv_text
from panelweave.report.text import number
from panelweave.studies import metrics
from panelweave.studies.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelweave.report.page import Section

METRICS = ("rmse", "bias", "coverage", "length", "power", "mse", "mae", "interval_score")
_HOW_TO_READ = "Monte Carlo errors are in brackets, and `seconds` is the time of one run."


class Study(Findings):
    """The `summary` has one row per design and method, and `config` gives it again when run."""

    title = "Simulation study"

    @functools.cached_property
    def runs(self) -> pd.DataFrame:
        """One row per design, method and replication. A failed run has a `reason`."""
        return metrics.run_rows(self._cells)

    @functools.cached_property
    def timing(self) -> pd.DataFrame:
        """Seconds per run. They vary from machine to machine, so the summary leaves them out."""
        return metrics.timing(self._cells)

    @functools.cached_property
    def paired(self) -> pd.DataFrame:
        """Wilcoxon tests of each method's squared errors `against` another's, draw by draw."""
        return metrics.paired_tests(self._cells, self.config.get("reference"))

    def table(self, metric: str = "rmse") -> pd.DataFrame:
        """One metric as papers print it: designs down, methods across."""
        _check(metric, [*METRICS, *(f"{name}_se" for name in METRICS), "failed"])
        wide = self.summary.pivot(index="design", columns="method", values=metric)
        designs, methods = (self.summary[side].unique() for side in ("design", "method"))
        return wide.reindex(index=designs, columns=methods)

    def finding(self) -> str:
        """The outcome in a sentence or two."""
        summary = self.summary
        designs, methods = summary["design"].nunique(), summary["method"].nunique()
        said = (
            f"{counted(methods, 'method')} on {counted(designs, 'design')}: "
            f"{counted(int(summary['runs'].sum()), 'run')}, {summary['failed'].sum():,} failed."
        )
        whole = summary[summary["failed"] == 0]
        if methods < 2 or whole.empty:
            return said
        best = whole.loc[whole.groupby("design", sort=False)["rmse"].idxmin(), "method"]
        wins = [
            f"{name}{f' in {count}' if designs > 1 else ''}"
            for name, count in best.value_counts().items()
        ]
        return f"{said} Lowest RMSE without a failure: {', '.join(wins)}."

    def plot(self, metric: str = "rmse", *, x: str | None = None) -> "Figure":
        """A metric with two Monte Carlo errors, along `x` if the designs have a numeric grid."""
        from panelweave.studies import plots

        _check(metric, METRICS)
        return plots.metric_figure(self.summary, metric, self.config["level"], x)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"paired": self.paired, "timing": self.timing}

    def _files(self) -> dict[str, str]:
        return {"paired.csv": csv_text(self.paired), "runs.csv": csv_text(self.runs)}

    def _legend(self) -> str:
        base = self.config["reference"] or "the design's method with the lowest RMSE"
        return f"`p_value` is Wilcoxon's, on squared errors paired with {base}. {_HOW_TO_READ}"

    def _shown(self, *, timed: bool) -> pd.DataFrame:
        rows = self.summary
        shown = rows[["design", "method", "runs", "failed"]].copy()
        for name in ("bias", "rmse", "coverage", "length", "interval_score", "power"):
            if rows[name].notna().any():
                shown[name] = _with_errors(rows, name)
        if timed:
            shown["p_value"] = metrics.against_best(self._cells, self.config["reference"])
        return self._with_seconds(shown) if timed else shown

    def _with_seconds(self, shown: pd.DataFrame) -> pd.DataFrame:
        keys = ["design", "method"]
        seconds = self.summary[keys].merge(self.timing, on=keys)["seconds"]
        return shown.assign(seconds=[f"{each:.2g}" for each in seconds])

    def _sections(self) -> Iterator["Section"]:
        from panelweave.report.page import Section

        yield Section("Summary", self._legend(), self._shown(timed=True))
        for metric, title in (("rmse", "Error"), ("bias", "Bias"), ("coverage", "Coverage")):
            if self.summary[metric].notna().any():
                bars = "Bars span two Monte Carlo errors on each side."
                yield Section(title, bars, figure=self.plot(metric))
        yield from self._paired_section()

    def _paired_section(self) -> Iterator["Section"]:
        from panelweave.report.page import Section

        if not self.paired.empty:
            text = (
                "Wilcoxon's signed-rank test on the squared errors of the same draws. `wins` is "
                "the share of draws in which the method beats the one it is set against."
            )
            yield Section("Paired tests", text, self.paired)


class Comparison(Study):
    """Methods in the order of their backtests, each with its estimate on the real data."""

    title = "Comparison of methods"

    def finding(self) -> str:
        best = self.summary.iloc[0]
        tried = f"{counted(int(best['runs']), 'backtest')} with {best['design'].replace('_', ' ')}"
        if pd.isna(best["rank"]):
            return f"No method completed any of {tried}. {best['reason']}"
        said = f"In {tried}, {best['method']} ranks first, with an RMSE of {number(best['rmse'])}."
        if pd.notna(best["estimate"]):
            ends = f" {span}" if (span := _interval(best["lower"], best["upper"])) else ""
            said += f" Its estimate is {number(best['estimate'])}{ends}."
        said += (
            f" It can detect an effect of about {number(best['detectable'])} with "
            f"{100 * self.config['power']:g}% power."
        )
        if close := int((self.summary["p_value"] > 0.05).sum()):
            said += f" The backtests cannot tell it from {counted(close, 'other method')}."
        return said

    def plot(self, metric: str | None = None, *, x: str | None = None) -> "Figure":
        """Backtest error, coverage and the real estimate side by side; or one metric alone."""
        from panelweave.studies import plots

        if metric is not None or x is not None:
            return super().plot(metric or "rmse", x=x)
        return plots.ranking_figure(self.summary, self.config["level"])

    def _legend(self) -> str:
        tried = int(self.summary["intervals"].max())
        covered = f" `coverage` is over {counted(tried, 'backtest')}." if tried else ""
        return (
            "Ranks come from the backtests alone: by RMSE, with methods that failed or whose "
            f"intervals clearly undercover (*) last.{covered} `p_value` tests the errors against "
            f"the first method's. `estimate` and its {100 * self.config['level']:g}% `interval` "
            f"are for the real treatment. {_HOW_TO_READ}"
        )

    def _shown(self, *, timed: bool) -> pd.DataFrame:
        rows = self.summary
        marks = zip(rows["coverage"], rows["undercovers"], strict=True)
        shown = rows[["rank", "method"]].assign(
            rmse=_with_errors(rows, "rmse"),
            coverage=["" if pd.isna(share) else f"{share:.2f}{'*' * low}" for share, low in marks],
            p_value=rows["p_value"],
            detectable=rows["detectable"],
            estimate=rows["estimate"],
            interval=list(map(_interval, rows["lower"], rows["upper"])),
        )
        if rows["failed"].any():
            shown["failed"] = rows["failed"]
        return self._with_seconds(shown) if timed else shown

    def _sections(self) -> Iterator["Section"]:
        from panelweave.report.page import Section

        yield Section("Ranking", self._legend(), self._shown(timed=True), self.plot())
        details = Study._shown(self, timed=False).drop(columns="design")
        yield Section("Backtests", "`power` is the share of false alarms.", details)
        yield from self._paired_section()


def _check(metric: str, valid: Sequence[str]) -> None:
    if metric not in valid:
        raise PanelweaveError(f"{metric!r} is not a metric. {suggest(metric, valid)}")


def _with_errors(rows: pd.DataFrame, name: str) -> list[str]:
    return list(map(_with_error, rows[name], rows[f"{name}_se"]))


def _with_error(value: float, error: float) -> str:
    """A value to the second digit of its error, since later digits are noise."""
    if not 1e-7 < error < 1e9:
        return number(value) + ("" if math.isnan(error) else f" ({error:.2g})")
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:z,.{places}f} ({error:,.{places}f})"


def _interval(lower: float, upper: float) -> str:
    return "" if pd.isna(lower) else f"[{number(lower)}, {number(upper)}]"
