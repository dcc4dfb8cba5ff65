"""What `study` and `compare` return: the tables, and every view of them."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
lazy from matplotlib.figure import Figure

from panelweave.core.errors import PanelweaveError, counted, suggest
from panelweave.core.precision import p_text, precision, span
from panelweave.data.writing import csv_text
from panelweave.report import markup
from panelweave.report.style import NARROW
from panelweave.report.text import readable
from panelweave.studies import metrics
from panelweave.studies.check_rates import RATES, check_rates
from panelweave.studies.ranking import ranking
from panelweave.studies.summary_result import SummaryResult
lazy from panelweave.report.page import Section
lazy from panelweave.studies import plots

METRICS = ("rmse", "bias", "coverage", "length", "power", "mse", "mae", "interval_score")
RELATIVE = "relative_rmse"
_HOW_TO_READ = "In brackets is how far chance in the draws may have moved a figure."
_PAIRED_TITLES = {
    "rmse_ratio": "Ratio of typical errors",
    "difference": "Difference in squared error",
    "difference_se": "Its std. error",
    "wins": "Share of wins",
    "p_holm": "Adjusted p-value",
}


class Study(SummaryResult):
    """The `summary` has one row per design and method, and `config` gives it again when run."""

    title = "Simulation study"
    _own_files = ("paired.csv", "ranking.csv", "runs.csv", "checks.csv")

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

    @functools.cached_property
    def checks(self) -> pd.DataFrame:
        """How often each `check`, and "any", gave a caution. Empty unless the checks were run.

        `caught` is the share of runs with a planted threat, and `false_alarms` of those without.
        `silent_misses` is the share of all `runs` with a wrong interval and no caution.
        """
        return check_rates(self._cells)

    def table(self, metric: str = "rmse") -> pd.DataFrame:
        """One metric as papers print it: designs down, methods across."""
        _check(metric, [*METRICS, *(f"{name}_se" for name in METRICS), "failed", *self._rates])
        return _wide(self.summary, metric)

    def ranking(self, reference: str | None = None) -> pd.DataFrame:
        """One row per method, the best first.

        Parameters
        ----------
        reference
            A method's label. By default the config's `reference`, or else the first method.

        Returns
        -------
        DataFrame
            `relative_rmse` is the method's RMSE over the reference's in the draws on which both
            succeeded, as a geometric mean over `designs` designs. `lower` and `upper` are its
            Monte Carlo interval. `worst_design` has the largest ratio, `worst_ratio`. `coverage`
            and `seconds` per run are means over designs, and `failed` counts runs. A method that
            was scored on fewer designs than the others comes after them.

        Examples
        --------
        >>> import panelweave as pw
        >>> design = {"name": "sdid_placebo", "data": {"dataset": "penn"}}
        >>> config = {"designs": design, "methods": ["did", "sdid"], "replications": 5}
        >>> pw.study(config).ranking()["method"].tolist()
        ['sdid', 'did']
        """
        return ranking(self._cells, self._reference(reference), self.config["level"])

    def latex(self, metric: str = "relative_rmse", *, reference: str | None = None) -> str:
        """A compact `tabular` for the booktabs package: the `ranking`, or any metric's `table`."""
        return markup.latex(self._for_print(metric, reference))

    def markdown(self, metric: str = "relative_rmse", *, reference: str | None = None) -> str:
        """The table of `latex`, in Markdown."""
        return markup.markdown(self._for_print(metric, reference))

    def _reference(self, label: str | None = None) -> str:
        labels = self.summary["method"].unique().tolist()
        label = label or self.config.get("reference") or labels[0]
        if label not in labels:
            hint = suggest(label, labels)
            raise PanelweaveError(f"reference: no method is labelled {label!r}. {hint}")
        return label

    def _for_print(self, metric: str, reference: str | None = None) -> pd.DataFrame:
        _check(metric, [RELATIVE, *METRICS], reference)
        if metric != RELATIVE:
            texts = self.summary.assign(text=_with_errors(self.summary, metric))
            return _wide(texts, "text").fillna("").reset_index(names="Design")
        rows = self.ranking(reference)
        ratios = rows[[RELATIVE, "lower", "upper", "worst_ratio"]].map("{:.2f}".format)
        shown = {
            "Method": rows["method"],
            f"RMSE over {self._reference(reference)}": ratios[RELATIVE].where(rows["designs"] > 0),
            "Interval": (ratios["lower"] + " to " + ratios["upper"]).where(
                rows["lower"] < rows["upper"]
            ),
            "Worst design": (rows["worst_design"].astype(str) + ": " + ratios["worst_ratio"]).where(
                (rows["designs"] > 1) & (rows["lower"] < rows["upper"])
            ),
            "coverage": percents(rows["coverage"]),
            "seconds": rows["seconds"].map("{:.2g}".format),
            "designs": rows["designs"] if rows["designs"].nunique() > 1 else None,
            "failed": rows["failed"] if rows["failed"].any() else None,
        }
        return readable(pd.DataFrame(shown))

    def finding(self) -> str:
        """The outcome in a sentence or two."""
        summary = self.summary
        designs, methods = summary["design"].nunique(), summary["method"].nunique()
        finding = (
            f"{counted(methods, 'method')} on {counted(designs, 'design')}: "
            f"{counted(int(summary['runs'].sum()), 'run')}, {summary['failed'].sum():,} failed."
        )
        whole = summary[summary["failed"] == 0]
        if methods < 2 or whole.empty:
            return finding
        best = whole.loc[whole.groupby("design", sort=False)["rmse"].idxmin(), "method"]
        wins = [
            f"{name}{f' in {count}' if designs > 1 else ''}"
            for name, count in best.value_counts().items()
        ]
        return f"{finding} Smallest error without a failure: {', '.join(wins)}."

    def plot(
        self, metric: str = "rmse", *, x: str | None = None, reference: str | None = None
    ) -> Figure:
        """A metric with two Monte Carlo errors on each side, or the `ranking` with its intervals.

        Parameters
        ----------
        metric
            A metric of the summary, such as "bias" or "coverage"; or "relative_rmse".
        x
            An option of the designs' or the methods' grid, to draw lines along. By default, a
            number that varies over all the designs, if there is one.
        reference
            For "relative_rmse", as in `ranking`.
        """
        _check(metric, [RELATIVE, *METRICS], reference)
        if metric != RELATIVE:
            return plots.metric_figure(self.summary, metric, self.config["level"], x)
        if x is not None:
            raise PanelweaveError(f"{RELATIVE!r} is a mean over designs. With `x`, plot 'rmse'.")
        return plots.ranking_figure(self.ranking(reference), self._reference(reference))

    @property
    def _rates(self) -> list[str]:
        """The summary's columns on the checks, if they were run."""
        return [name for name in RATES if name in self.summary]

    def _tables(self) -> dict[str, pd.DataFrame]:
        checks = {"checks": self.checks} if self._rates else {}
        return {"paired": self.paired, "ranking": self.ranking(), "timing": self.timing, **checks}

    def _files(self) -> dict[str, str]:
        tables = {**self._tables(), "runs": self.runs}
        return {f"{name}.csv": csv_text(tables[name]) for name in tables if name != "timing"}

    def _legend(self) -> str:
        base = self.config["reference"] or "the design's best method"
        return (
            "The typical error is the root mean square of estimate minus truth. A small p-value "
            f"says that a method's errors really differ from those of {base}. {_HOW_TO_READ}"
        )

    def _shown(self, *, timed: bool) -> pd.DataFrame:
        rows = self.summary
        shown = rows[["design", "method", "runs", "failed"]].copy()
        for name in ("bias", "rmse", "coverage", "length", "interval_score", "power"):
            if rows[name].notna().any():
                shown["Interval width" if name == "length" else name] = _with_errors(rows, name)
        for name in self._rates:
            shown[name] = percents(rows[name])
        if timed:
            shown["p_value"] = metrics.against_best(self._cells, self.config["reference"])
        return self._with_seconds(shown) if timed else shown

    def _with_seconds(self, shown: pd.DataFrame) -> pd.DataFrame:
        keys = ["design", "method"]
        seconds = self.summary[keys].merge(self.timing, on=keys)["seconds"]
        return shown.assign(seconds=[f"{mean:.2g}" for mean in seconds])

    def _sections(self) -> Iterator[Section]:
        level = self.config["level"]
        yield from super()._sections()
        if (self.summary[["design", "method"]].nunique() > 1).all():
            text = "The ratio of typical errors, as a geometric mean over the designs."
            narrow = plots.ranking_figure(self.ranking(), self._reference(), NARROW)
            yield Section("Ranking", text, self._for_print(RELATIVE), self.plot(RELATIVE), narrow)
        for metric, title in (("rmse", "Error"), ("bias", "Bias"), ("coverage", "Coverage")):
            if self.summary[metric].notna().any():
                bars = "Bars span two Monte Carlo errors on each side."
                narrow = plots.metric_figure(self.summary, metric, level, None, NARROW)
                yield Section(title, bars, figure=self.plot(metric), narrow=narrow)
        if self._rates:
            shares = {name: percents(self.checks[name]) for name in (*RATES, "unclear", "not_run")}
            text = (
                "A caution catches a planted threat, and is a false alarm without one. A silent "
                "miss is an interval that missed the truth with no caution."
            )
            yield Section("Checks", text, self.checks.assign(**shares))
        yield from self._paired_section()

    def _paired_section(self) -> Iterator[Section]:
        if not self.paired.empty:
            text = (
                "Wilcoxon's signed-rank test on the squared errors of the same draws. A win is "
                "a draw in which the method beats the one it is set against. The adjusted p-value "
                "allows for the number of pairs."
            )
            paired = self.paired.assign(p_holm=self.paired["p_holm"].map(p_text))
            yield Section("Paired tests", text, paired.rename(columns=_PAIRED_TITLES))


class Comparison(Study):
    """Methods in the order of their backtests, each with its estimate on the real data."""

    title = "Comparison of methods"

    def finding(self) -> str:
        best = self.summary.iloc[0]
        tried = f"{counted(int(best['runs']), 'backtest')} with {best['design'].replace('_', ' ')}"
        if pd.isna(best["rank"]):
            return f"No method completed any of {tried}. {best['reason']}"
        write = precision(best[["estimate", "rmse"]], [best["rmse"]])
        finding = (
            f"In {tried}, {best['method']} ranks first, with a typical error of "
            f"{write(best['rmse'])}."
        )
        if pd.notna(best["estimate"]):
            ends = f" ({ends})" if (ends := span(best["lower"], best["upper"], write)) else ""
            finding += f" Its estimate is {write(best['estimate'])}{ends}."
        if math.isfinite(best["detectable"]):
            finding += (
                f" It can detect an effect of about {write(best['detectable'])} with "
                f"{100 * self.config['power']:g}% power."
            )
        if close := int((self.summary["p_value"] > 0.05).sum()):
            finding += f" The backtests cannot tell it from {counted(close, 'other method')}."
        return finding

    def plot(self, metric: str | None = None, **options: Any) -> Figure:
        """Backtest error, coverage and the real estimate side by side; or one metric alone."""
        if metric is not None or any(options.values()):
            return super().plot(metric or "rmse", **options)
        return plots.comparison_figure(self.summary, self.config["level"])

    def _legend(self) -> str:
        tried = int(self.summary["intervals"].max())
        covered = (
            f" Coverage is the share of {counted(tried, 'backtest interval')} that held the truth; "
            "a method with clearly too few (*) ranks lower."
        )
        logs = " Effects are in logs: 0.01 is about 1%." * bool(self.config["data"]["transform"])
        return (
            "Ranks come from the backtests alone, by their root mean square error; a method that "
            f"failed comes last.{covered if tried else ''} A large p-value says that the first "
            f"method's lead may be luck. The estimate and its {100 * self.config['level']:g}% "
            f"interval are for the real treatment.{logs} {_HOW_TO_READ}"
        )

    def _shown(self, *, timed: bool) -> pd.DataFrame:
        rows = self.summary
        write = precision(rows[["estimate", "detectable"]], rows["rmse"])
        marks = zip(rows["coverage"], rows["undercovers"], strict=True)
        ends = zip(rows["lower"], rows["upper"], strict=True)
        shown = rows[["rank", "method"]].assign(
            rmse=_with_errors(rows, "rmse"),
            coverage=["" if pd.isna(share) else f"{share:.0%}{'*' * low}" for share, low in marks],
            p_value=rows["p_value"],
            detectable=rows["detectable"].map(write),
            estimate=rows["estimate"].map(write),
            interval=[span(lower, upper, write) for lower, upper in ends],
        )
        if rows["failed"].any():
            shown["failed"] = rows["failed"]
        return self._with_seconds(shown) if timed else shown

    def _sections(self) -> Iterator[Section]:
        narrow = plots.comparison_figure(self.summary, self.config["level"], NARROW)
        yield Section("Ranking", self._legend(), self._shown(timed=True), self.plot(), narrow)
        details = Study._shown(self, timed=False).drop(columns="design")
        details = details.rename(columns={"power": "False alarms"})
        yield Section("Backtests", "In each of them the true effect is zero.", details)
        yield from self._paired_section()


def percents(shares: Iterable[float], digits: int = 0) -> list[str]:
    """Shares as table cells, which are empty where there is none."""
    return ["" if math.isnan(share) else f"{share:.{digits}%}" for share in shares]


def _check(metric: str, valid: Sequence[str], reference: str | None = None) -> None:
    if metric not in valid:
        raise PanelweaveError(f"{metric!r} is not a metric. {suggest(metric, valid)}")
    if reference is not None and metric != RELATIVE:
        raise PanelweaveError(f"`reference` serves {RELATIVE!r}, not {metric!r}. Leave it out.")


def _wide(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Designs down and methods across, in the order of the config."""
    wide = rows.pivot(index="design", columns="method", values=column)
    return wide.reindex(index=rows["design"].unique(), columns=rows["method"].unique())


def _with_errors(rows: pd.DataFrame, name: str) -> list[str]:
    """Values with their Monte Carlo errors, at one precision for each design."""
    texts = pd.Series("", rows.index)
    for _, own in rows[rows[name].notna()].groupby("design"):
        values, errors = own[name], own[f"{name}_se"]
        write = precision(values, errors)
        texts[own.index] = values.map(write) + [
            f" ({text})" if text else "" for text in map(write, errors)
        ]
    return texts.tolist()
