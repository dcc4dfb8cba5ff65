"""A fit as named tables. Every view is read from them, so a saved one is the same."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.diagnostics.backtest import losses, with_forecasts_checked
from panelweave.diagnostics.cross_check import cross_check
from panelweave.diagnostics.placebos import placebo_in_space
from panelweave.diagnostics.quality import fit_quality, negative_counterfactuals
from panelweave.diagnostics.refits import NOT_RUN, Refitter
from panelweave.diagnostics.trust import trust_rows
from panelweave.estimands.averages import Att
from panelweave.estimands.target import Target
from panelweave.parts.registry import registry
from panelweave.pipeline.analysis import Analysis
from panelweave.pipeline.config import Config
from panelweave.pipeline.stages import unstaged
from panelweave.report.headline import overall_rows
from panelweave.resampling.fit import Fit
from panelweave.tables import fitted as tables
from panelweave.tables.estimates import band_rows, estimate_rows

Table = pd.DataFrame | Callable[[], pd.DataFrame]


@attrs.frozen(eq=False, repr=False)
class Record:
    """Estimates, warnings and diagnostics, with the resolved config that reproduces them.

    `about` holds plain facts: the panel's size, how each interval was obtained, and the
    provider and citation of each part.
    """

    config: dict[str, Any]
    warnings: list[str]
    about: dict[str, Any]
    _tables: dict[str, Table]
    _refits: Refitter | None = None

    @classmethod
    def of(cls, config: Config, analysis: Analysis) -> Self:
        """Wrap a finished analysis. Large tables are built when first asked for."""
        if analysis.fit.request.horizon:
            estimands = [target.estimand for target in analysis.targets]
            analysis = attrs.evolve(analysis, fit=with_forecasts_checked(analysis.fit, estimands))
        fit = analysis.fit
        quality, notes = fit_quality(fit)
        held: dict[str, Table] = {
            "estimates": estimate_rows(analysis),
            "bands": functools.partial(band_rows, analysis),
            "fit": functools.partial(tables.stacked, quality),
            "paths": functools.partial(tables.path_table, fit),
            "donors": functools.partial(tables.donor_table, fit),
            "weights": functools.partial(tables.weight_table, fit),
            "counterfactual": functools.partial(tables.cell_table, fit),
            "data": functools.partial(tables.data_table, fit),
        }
        given = [*fit.counterfactual.tables, *(t for i in analysis.inferences for t in i.tables)]
        own = list(dict.fromkeys(name for name, _ in given))
        for name in own:
            pieces = [rows for each, rows in given if each == name]
            held.setdefault(name, functools.partial(tables.stacked, pieces))
        resolved: dict[str, Any] = {"estimands": tuple(t.estimand for t in analysis.targets)}
        resolved["method"] = unstaged(fit.method)
        if all(each == analysis.variances[0] for each in analysis.variances):
            resolved["variance"] = analysis.variances[0]
        table = config.model_copy(update=resolved).to_config()
        warnings = [*registry.problems(), *analysis.warnings(), *notes]
        warnings += [*cross_check(fit), *negative_counterfactuals(fit)]
        result = cls(table, warnings, _about(analysis, own), held, Refitter.of(config, analysis))
        checks: dict[str, Callable[[], pd.DataFrame]] = {
            "placebo_time": result.placebo_in_time,
            "placebo_space": result.placebo_in_space,
            "leave_one_out": result.leave_one_out,
            "backtest": result.backtest,
            "trust": result.trust,
        }
        for name in config.diagnostics:
            checks[name]()
        return result

    def tidy(self) -> pd.DataFrame:
        """The rows `estimand, group, time, arm, estimate, se, lower, upper, p_value`."""
        return self.table("estimates")

    def _overall(self, column: str) -> float:
        held = self._tables["estimates"]
        rows = held if isinstance(held, pd.DataFrame) else self.tidy()
        names, arms, values = (rows[key].to_numpy() for key in ("estimand", "arm", column))
        if (asked := (names == "att") & pd.isna(arms)).any():
            return float(values[asked][0])
        if column == "estimate" and self.about["att"] is not None:
            return float(self.about["att"])
        # Files of 0.1 hold this row as the table "att".
        stored = self.table("att") if "att" in self._tables else self.overall()
        return float(stored[column].iloc[0])

    def _lacks(self, name: str, column: str) -> bool:
        """Whether a table is absent, or has a row that was not run and that may be by now."""
        if name not in self._tables:
            return True
        return self.can_refit and bool((self.table(name)[column] == NOT_RUN).any())

    def overall(self, *, quick: bool = False) -> pd.DataFrame:
        """The mean effect and, where they make sense, its percent and total, as in `tidy`.

        With `quick`, an interval that was not asked for is left out if the panel is large.
        """
        if self._lacks("overall", "how"):
            self._tables["overall"], notes = overall_rows(self._refitter(), quick=quick)
            self.warnings.extend(note for note in notes if note not in self.warnings)
        return self.table("overall")

    def trust(self, *, quick: bool = False) -> pd.DataFrame:
        """The checks under "Can I trust this?": `check, verdict, value, detail`.

        With `quick`, a check whose refits would take long has the verdict "not run".
        """
        if self._lacks("trust", "verdict") or (not quick and self.can_refit):
            refits = self._refitter()
            refits.thorough |= not quick
            self._tables["trust"] = trust_rows(refits, quick=not refits.thorough)
        return self.table("trust")

    @property
    def att(self) -> float:
        """The mean effect over the treated cells; fitted now if it was not among the estimands."""
        return self._overall("estimate")

    @property
    def se(self) -> float:
        """The standard error of `att`; NaN if there is none, and a warning says why."""
        return self._overall("se")

    def table(self, name: str) -> pd.DataFrame:
        """One of the tables that `table_names` lists."""
        if name not in self._tables:
            raise PanelweaveError(
                f"This result has no table {name!r}. {suggest(name, self._tables)}"
            )
        held = self._tables[name]
        if not isinstance(held, pd.DataFrame):
            held = self._tables[name] = held()
        return held.copy()

    def table_names(self) -> list[str]:
        """The tables of this result. One that does not apply to the method is empty."""
        return list(self._tables)

    @property
    def diagnostics(self) -> Mapping[str, pd.DataFrame]:
        """The fit before treatment, the method's own checks, and any refits that were run."""
        names = ["fit", *self.about["checks"], "placebo_time", "placebo_space", "leave_one_out"]
        found = {name: self.table(name) for name in (*names, "backtest") if name in self._tables}
        return {name: table for name, table in found.items() if not table.empty}

    def weights(self, unit: Any = None) -> pd.DataFrame:
        """Unit and time weights: `kind, label, weight, target, arm, cohort, start`."""
        if unit is None:
            return self.table("weights")
        return tables.weight_table(self._live(), unit)

    def counterfactual(self) -> pd.DataFrame:
        """Modelled cells: `unit, time, arm, treated, observed, counterfactual, effect`."""
        return self.table("counterfactual")

    def bands(self) -> pd.DataFrame:
        """Simultaneous bands for the event study."""
        return self.table("bands")

    def best_arms(self, goal: Literal["highest", "lowest"] = "highest") -> pd.DataFrame:
        """Each unit's best arm by `arm_mean`, and its margin over the runner-up."""
        rows = self.tidy().query("estimand == 'arm_mean'").dropna(subset="estimate")
        if rows.empty or goal not in ("highest", "lowest"):
            raise PanelweaveError(
                'The best arm needs the estimand "arm_mean", and `goal` "highest" or "lowest".'
            )
        ranked = rows.sort_values("estimate", ascending=goal == "lowest", kind="stable")
        ranked["margin"] = ranked.groupby("group", sort=False)["estimate"].diff(-1).abs()
        best = ranked.drop_duplicates("group").sort_index().rename(columns={"group": "unit"})
        return best[["unit", "arm", "estimate", "margin"]].reset_index(drop=True)

    @property
    def can_refit(self) -> bool:
        """False for a loaded result, which holds tables but no fit."""
        return self._refits is not None

    def _refitter(self) -> Refitter:
        if self._refits is None:
            raise PanelweaveError(
                "A loaded result holds its tables but not the fit. Run `pw.run(result.config)` "
                "and ask that result."
            )
        return self._refits

    def _live(self) -> Fit:
        return self._refitter().fit

    def placebo_in_time(self, shifts: Sequence[int] | None = None) -> pd.DataFrame:
        """The effect, which should be zero, had treatment begun `shifts` periods earlier."""
        if shifts is not None or "placebo_time" not in self._tables:
            self._tables["placebo_time"] = self._refitter().placebo_in_time(shifts)
        return self.table("placebo_time")

    def placebo_in_space(self, most: int | None = None) -> pd.DataFrame:
        """Post/pre error ratios of treated units, beside those of up to `most` controls."""
        if most is not None or "placebo_space" not in self._tables:
            found = placebo_in_space(self._refitter().with_effects, most or 200)
            self._tables["placebo_space"], self._tables["placebo_paths"] = found
        return self.table("placebo_space")

    def leave_one_out(self, most: int | None = None) -> pd.DataFrame:
        """The overall effect without each of the `most` heaviest donors."""
        if most is not None or "leave_one_out" not in self._tables:
            self._tables["leave_one_out"] = self._refitter().leave_one_out(most or 50)
        return self.table("leave_one_out")

    def backtest(self, origins: int | None = None) -> pd.DataFrame:
        """Forecast errors from the last `origins` periods, beside two naive forecasts."""
        if origins is not None or "backtest" not in self._tables:
            self._tables["backtest"] = table = self._refitter().backtest(origins)
            self.warnings.extend(set(losses(table)) - set(self.warnings))
        return self.table("backtest")


def _about(analysis: Analysis, checks: list[str]) -> dict[str, Any]:
    fit, pattern = analysis.fit, analysis.fit.panel.pattern
    estimands = [target.estimand for target in analysis.targets]
    parts = [part for top in (fit.method, *analysis.variances, *estimands) for part in top.parts()]
    overall = Target.of(Att(), fit.panel, fit.counterfactual) if fit.request.effects else None
    return {
        "method": fit.method.name,
        "purpose": unstaged(fit.method).purpose(),
        "outcome": pattern.labels.outcomes[0],
        "transform": pattern.labels.transform,
        "anticipation": pattern.labels.anticipation,
        "layers": list(pattern.labels.outcomes[1:]),
        "arms": [arm.item() if isinstance(arm, np.generic) else arm for arm in pattern.labels.arms],
        "units": len(pattern.ids),
        "treated": len(pattern.treated),
        "periods": pattern.periods,
        "level": fit.level,
        "alternative": fit.alternative,
        "att": None if overall is None else float(overall.estimates[0]),
        "inference": {e.name: i.how for e, i in zip(estimands, analysis.inferences, strict=True)},
        "basis": {e.name: i.basis for e, i in zip(estimands, analysis.inferences, strict=True)},
        "rows": [len(target.keys) for target in analysis.targets],
        "donors": len(np.unique(np.concatenate([p.block.donors for p in fit.counterfactual]))),
        "converged": bool(fit.counterfactual.converged),
        "checks": checks,
        "providers": {f"{part.kind}:{part.name}": registry.provider(type(part)) for part in parts},
        "citations": list(dict.fromkeys(part.cite for part in parts if part.cite)),
    }
