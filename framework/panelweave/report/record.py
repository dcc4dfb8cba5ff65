"""A fit as named tables. Every view is read from them, so a saved result shows the same."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from panelweave.config import Config
from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.notes import Note
from panelweave.diagnostics.checklist import Checklist, in_order
from panelweave.diagnostics.headings import Headings
from panelweave.diagnostics.interface import Diagnosis, Occasion
from panelweave.diagnostics.refits import Refitter
from panelweave.parts.registry import registry
from panelweave.pipeline.inference import Analysis
from panelweave.report.about import about, resolved_config
from panelweave.report.headline import overall_rows
from panelweave.tables import fitted
from panelweave.tables.covariance import draw_tables
from panelweave.tables.estimates import band_rows, estimate_rows

Table = pd.DataFrame | Callable[[], pd.DataFrame]
"""A table, or the function that builds it when it is first asked for."""

_TRUST_COLUMNS = ["check", "verdict", "value", "detail"]


def built(table: Table) -> pd.DataFrame:
    return table if isinstance(table, pd.DataFrame) else table()


def data_path(result: Record) -> str | None:
    """The file that the result was fitted on, which no output may replace."""
    path: str | None = result.config.get("data", {}).get("path")
    return path


@attrs.frozen(eq=False, repr=False)
class Record:
    """The tables, warnings and checks of a result, without the ways to show them.

    A live one has a `checklist`, and runs each check once, when it is first needed. A loaded one
    has the `stored` answers.
    """

    config: dict[str, Any]
    _warnings: Sequence[str]
    about: dict[str, Any]
    _tables: dict[str, Table]
    _headings: Headings = attrs.field(factory=lambda: Headings.of(in_order()))
    _draws: dict[str, Table] = attrs.field(factory=dict)
    _checklist: Checklist | None = None
    _stored: dict[str, Diagnosis] = attrs.field(factory=dict)

    @classmethod
    def of(cls, config: Config, analysis: Analysis) -> Self:
        """The result of a finished analysis. `pw.fit` and `pw.run` call this."""
        fit = analysis.fit
        tables: dict[str, Table] = {
            "estimates": estimate_rows(analysis),
            "bands": functools.partial(band_rows, analysis),
            "paths": functools.partial(fitted.path_table, fit),
            "donors": functools.partial(fitted.donor_table, fit),
            "weights": functools.partial(fitted.weight_table, fit),
            "counterfactual": functools.partial(fitted.cell_table, fit),
            "data": functools.partial(fitted.data_table, fit),
        }
        own, renamed = _own_tables(analysis, {*tables, "overall", "trust", "fit"})
        warnings = [Note("plugin_problem", problem) for problem in registry.problems()]
        warnings += map(Note.of, analysis.warnings())
        refits = Refitter.of(analysis, config.variance, config.format)
        checklist = Checklist.of(refits, config.diagnostics, {*tables, *own, "overall", "trust"})
        if config.diagnostics:
            checklist.diagnoses("fit")
        parts = (part for top in (fit.method, *analysis.variances) for part in top.parts())
        return cls(
            resolved_config(config, analysis),
            warnings + renamed,
            about(analysis, list(own)),
            tables | own,
            Headings.of(checklist.parts, parts),
            draw_tables(analysis),
            checklist,
        )

    @property
    def can_refit(self) -> bool:
        """False for a loaded result, which holds the tables but not the fit."""
        return self._checklist is not None

    def _live(self) -> Checklist:
        if self._checklist is None:
            raise PanelweaveError(
                "A loaded result holds its tables but not the fit. Run `pw.run(result.config)` "
                "and ask that result."
            )
        return self._checklist

    def _diagnoses(self, occasion: Occasion, table: str | None = None) -> dict[str, Diagnosis]:
        return self._live().diagnoses(occasion, table=table) if self.can_refit else self._stored

    @property
    def warnings(self) -> list[Note]:
        """All that was dropped, filled or doubted. Each is a string with a stable `code`."""
        notes = [Note.of(warning) for warning in self._warnings]
        if self.can_refit:
            notes += (note for answer in self._diagnoses("fit").values() for note in answer.notes)
            if self.about["att"] is not None and "att" not in self.about["inference"]:
                notes += map(Note.of, self._overall(quick=True)[1])
        return list(dict.fromkeys(notes))

    def table_names(self) -> list[str]:
        """The names that `table` takes. A table that does not apply to the method is empty.

        The list includes the tables of the checks, so the quick ones are run if they have not been.
        """
        names = list(self._tables)
        if self.can_refit:
            names += ["overall"] * (self.about["att"] is not None) + ["trust"]
            names += (
                name for answer in self._diagnoses("report").values() for name in answer.tables
            )
        return names

    def table(self, name: str) -> pd.DataFrame:
        """A copy of one of the tables that `table_names` lists."""
        if (table := self._find(name)) is None:
            hint = suggest(name, self.table_names())
            raise PanelweaveError(f"This result has no table {name!r}. {hint}")
        return table.copy()

    def _find(self, name: str) -> pd.DataFrame | None:
        """A table, running only what could give it."""
        if name in self._tables:
            table = self._tables[name] = built(self._tables[name])
            return table
        if name == "trust" and self.can_refit:
            return self.trust(quick=True)
        if name == "overall" and self.can_refit and self.about["att"] is not None:
            return self.overall(quick=True)
        answers = self._diagnoses("report", name).values()
        return next((answer.tables[name] for answer in answers if name in answer.tables), None)

    def tidy(self) -> pd.DataFrame:
        """The estimates: `estimand, group, time, arm, estimate, se, lower, upper, p_value`."""
        return self.table("estimates")

    def overall(self, *, quick: bool = False) -> pd.DataFrame:
        """The mean effect and, where they make sense, its percent and total, as rows of `tidy`.

        Parameters
        ----------
        quick
            On a large panel, leave out an interval that was not asked for, as a summary does.
        """
        if "overall" in self._tables:
            return self.table("overall")
        rows, notes = self._overall(quick)
        if not quick and (new := [note for note in notes if note not in self.warnings]):
            return rows.assign(basis=rows["basis"] + " " + " ".join(new))
        return rows.copy()

    def _overall(self, quick: bool) -> tuple[pd.DataFrame, list[str]]:
        refits, named = self._live().refits, self._live().named.values()
        quick = quick and not any(diagnostic.thorough for diagnostic in named)
        return refits.cached(("overall", quick), lambda: overall_rows(refits, quick=quick))

    def _mean_effect(self, column: str) -> float:
        rows = built(self._tables["estimates"])
        names, arms, values = (rows[key].to_numpy() for key in ("estimand", "arm", column))
        if (asked := (names == "att") & pd.isna(arms)).any():
            return float(values[asked][0])
        if column == "estimate" and self.about["att"] is not None:
            return float(self.about["att"])
        # Files of 0.1 hold this row as the table "att".
        old = "att" in self._tables and not self.can_refit
        return float((self.table("att") if old else self.overall())[column].iloc[0])

    @property
    def att(self) -> float:
        """The mean effect over the treated cells; fitted now if it was not among the estimands."""
        return self._mean_effect("estimate")

    @property
    def se(self) -> float:
        """The standard error of `att`; NaN if there is none, and a warning says why."""
        return self._mean_effect("se")

    def trust(self, *, quick: bool = False) -> pd.DataFrame:
        """The checks under "Can I trust this?".

        Parameters
        ----------
        quick
            Skip the checks whose refits would take long, as a summary does.

        Returns
        -------
        DataFrame
            `check, verdict, value, detail`. A verdict is "ok", "caution", "unclear" or "not run".
        """
        if "trust" in self._tables:
            return self.table("trust")
        rows, warned = [], self.warnings
        for name, answer in self._live().diagnoses("summary", quick=quick).items():
            notes = [note for note in answer.notes if not answer.detail or note not in warned]
            if answer.verdict:
                detail = " ".join([answer.detail, *notes]).strip()
                rows.append((name, answer.verdict, answer.value, detail))
        return pd.DataFrame(rows, columns=_TRUST_COLUMNS).astype({"value": np.float64})

    @property
    def diagnostics(self) -> Mapping[str, pd.DataFrame]:
        """By name, the tables of the method, the variance and the checks that have rows."""
        return _DiagnosticTables(self)

    def _diagnostic_names(self, occasion: Occasion) -> list[str]:
        """Older files do not say which tables are diagnostics, but the parts' captions do."""
        given = [name for answer in self._diagnoses(occasion).values() for name in answer.tables]
        declared = [name for name in self._tables if name in self._headings.captions]
        return list(dict.fromkeys([*given, *self.about["checks"], *declared]))


@attrs.frozen(eq=False, repr=False)
class _DiagnosticTables(Mapping[str, pd.DataFrame]):
    """Looking up one table runs no other check."""

    record: Record

    def __getitem__(self, name: str) -> pd.DataFrame:
        record = self.record
        given = any(name in answer.tables for answer in record._diagnoses("report", name).values())
        caption = record._headings.captions.get(name)
        if not (given or caption or name in record.about["checks"]) or (caption and caption.hidden):
            raise KeyError(name)
        if (table := record._find(name)) is None or table.empty:
            raise KeyError(name)
        return table.copy()

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.record._diagnostic_names("report") if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(dict(self))


def _own_tables(analysis: Analysis, reserved: set[str]) -> tuple[dict[str, Table], list[Note]]:
    """The method's and the variances' tables, and a warning for each that needs another name."""
    given = [
        *analysis.fit.counterfactual.tables,
        *(t for i in analysis.inferences for t in i.tables),
    ]
    names = dict.fromkeys(name for name, _ in given)
    tables: dict[str, Table] = {}
    notes = []
    for name in names:
        kept = name
        while kept in reserved or (kept != name and kept in names):
            kept = f"plugin_{kept}"
        pieces = [rows for other, rows in given if other == name]
        tables[kept] = functools.partial(fitted.stacked, pieces)
        if kept != name:
            text = f"Every result has a table {name!r}, so the plugin's is called {kept!r}."
            notes.append(Note("table_renamed", text))
    return tables, notes
