"""What `vary` returns: a result for each combination of a grid, and their table and figure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
lazy from matplotlib.figure import Figure

from panelweave.core.errors import PanelweaveError, counted, listing, suggest
from panelweave.core.notes import Note
from panelweave.core.precision import p_text, precision
from panelweave.report.estimands import modelled_outcome
from panelweave.report.style import NARROW, WIDTH
from panelweave.result import Result
from panelweave.studies.grid import Point
from panelweave.studies.metrics import holm
from panelweave.studies.summary_result import SummaryResult
from panelweave.tables.estimates import LABELS
lazy from panelweave.report.page import Section
lazy from panelweave.studies import plots

_OUTCOME = "data.outcome"


class SkippedAnalysis(NamedTuple):
    analysis: str
    reason: str


class Variations(SummaryResult, Mapping[str, Result]):
    """The results of `vary` by label, so that `side_by_side` and `overlay` take them whole."""

    title = "One analysis, varied"

    def __init__(
        self,
        results: Mapping[Point, Result],
        refused: Mapping[Point, str],
        warnings: list[str],
        config: dict[str, Any],
        inputs: Sequence[str],
    ) -> None:
        self._results = {point.label: result for point, result in results.items()}
        self._options = list(next(iter(results)).values)
        tables = {
            point.label: result.tidy().assign(**point.tags) for point, result in results.items()
        }
        rows = pd.concat(tables).droplevel(1)
        rows = rows[[*self._options, *rows.columns.drop(self._options)]]
        self._labels, rows = rows.index, rows.reset_index(drop=True)
        if _OUTCOME in rows and rows[_OUTCOME].nunique() > 1 and rows["p_value"].count():
            rows["p_holm"] = self._adjusted(rows)
        sources: dict[Note, list[str]] = {}
        for label, result in self._results.items():
            for note in result.warnings:
                sources.setdefault(note, []).append(label)
        for note, labels in sources.items():
            where = "" if len(labels) == len(results) else f"With {listing(map(repr, labels), 3)}: "
            warnings = [*warnings, Note.of(note, where + note)]
        skipped = [SkippedAnalysis(point.label, reason) for point, reason in refused.items()]
        super().__init__(rows, warnings, config, (), inputs, skipped)
        self.skipped = pd.DataFrame(skipped, columns=SkippedAnalysis._fields)

    def __getitem__(self, label: str) -> Result:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _adjusted(self, rows: pd.DataFrame) -> pd.Series[float]:
        """A family is one row of one analysis, over all the outcomes."""
        tested = rows.dropna(subset="p_value")
        keys = [key for key in (*self._options, "estimand", *LABELS) if key != _OUTCOME]
        families = tested.groupby([tested[key].map(str) for key in keys])["p_value"]
        return families.transform(lambda family: holm(family.to_numpy()))

    def tidy(self) -> pd.DataFrame:
        """Every result's rows, after a column for each key of the grid.

        If the grid varies `data.outcome`, `p_holm` is the p-value adjusted for the number of
        outcomes by Holm's method, among rows that are alike in all else.
        """
        return self.summary.copy()

    def plot(self, estimand: str | None = None) -> Figure:
        """A specification curve: the estimates in order, over the choices behind each.

        Parameters
        ----------
        estimand
            One with a single row in each analysis; by default the first such. Estimates in
            different units, such as of two outcomes, get a curve each.
        """
        return self._curve(estimand, WIDTH)

    def _single_rows(self) -> dict[str, pd.DataFrame]:
        """By estimand, its rows with their `units`, if no analysis has more than one."""
        units = {label: modelled_outcome(result) for label, result in self.items()}
        rows = self.summary.assign(units=self._labels.map(units), label=self._labels)
        groups = rows.groupby("estimand", sort=False)
        return {str(name): own for name, own in groups if own["label"].is_unique}

    def _curve(self, estimand: str | None, width: float) -> Figure:
        single = self._single_rows()
        if (name := estimand or next(iter(single), "att")) not in single:
            raise PanelweaveError(
                f"A specification curve needs an estimand with one row, and {name!r} is none here. "
                f"{suggest(name, single)} `pw.overlay` draws event studies and paths together."
            )
        return plots.specification_curve(single[name], self._options, width)

    def finding(self) -> str:
        """How many analyses ran, and the range of their estimates."""
        skipped = f", and {len(self.skipped):,} skipped" * bool(len(self.skipped))
        sentences = [f"{counted(len(self), 'specification')}{skipped}."]
        for name, rows in self._single_rows().items():
            for units, own in rows.groupby("units", sort=False):
                write = precision(own["estimate"], own["se"])
                ends = dict.fromkeys(map(write, own["estimate"].agg(["min", "max"])))
                sentence = f"For {units}, {name} is {' to '.join(ends)}"
                if tested := own["lower"].count():
                    clear = ((own["lower"] > 0) | (own["upper"] < 0)).sum()
                    sentence += f"; {clear} of {counted(tested, 'interval')} exclude zero"
                sentences.append(f"{sentence}.")
        return " ".join(sentences)

    def _legend(self) -> str:
        adjusted = " The adjusted p-value allows for the number of outcomes."
        return (
            "The rows share their data, so their spread is no interval, and picking the best of "
            "them overstates the evidence." + adjusted * ("p_holm" in self.summary)
        )

    def _shown(self, *, timed: bool) -> pd.DataFrame:
        if "p_holm" not in self.summary:
            return self.summary
        shown = self.summary.assign(p_holm=self.summary["p_holm"].map(p_text, na_action="ignore"))
        return shown.rename(columns={"p_holm": "Adjusted p-value"})

    def _sections(self) -> Iterator[Section]:
        for name in self._single_rows():
            wide, narrow = (self._curve(name, width) for width in (WIDTH, NARROW))
            text = "Each column is one analysis: its estimate above, and its choices below."
            yield Section(f"Specification curve of {name}", text, figure=wide, narrow=narrow)
        yield from super()._sections()

    def _citations(self) -> set[str]:
        return {cite for result in self.values() for cite in result.about["citations"]}
