"""Forecasts added up over units, groups or the horizon, with intervals for their shared errors."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal, Self

import attrs
import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, ratio, trials

_ORIGINS = 16
_FEWEST_ORIGINS = 3


class ForecastTotal(pw.CompoundEstimand):
    """The sum of the forecasts over the units, over each group of them, or over the horizon.

    Errors that units or steps share do not cancel in a sum. So the interval, which is for the
    outcome, comes from the same sum's errors at earlier origins.
    """

    name = "forecast_total"
    needs: ClassVar[Mapping[str, str]] = {
        pw.MethodTrait.FORECASTS: "forecasts past the end of the panel"
    }
    presentation = pw.Presentation(
        title="Forecast totals", units="outcome", measure="total {outcome}", is_level=True
    )

    horizon: int = pydantic.Field(1, ge=1, le=10_000, description="How many steps ahead.")
    over: Literal["units", "horizon", "both"] = pydantic.Field(
        "units", description="Add up the units at each step, each unit's steps, or both."
    )
    column: str | None = pydantic.Field(
        None, description="A unit-level column: add up the units of each of its values apart."
    )
    check: bool = pydantic.Field(
        True, description="Run a brief backtest, and warn if a naive forecast wins it."
    )

    @pydantic.model_validator(mode="after")
    def _column_groups_units(self) -> Self:
        if self.column is not None and self.over == "horizon":
            raise ValueError('`column` adds up units, so it needs `over = "units"` or "both".')
        return self

    def _cells(self) -> pw.Estimand:
        return pw.Estimand.build({"name": "forecast", "horizon": self.horizon})

    def unit_columns(self) -> tuple[str, ...]:
        return () if self.column is None else (self.column,)

    def describe(self) -> pw.Presentation:
        group = "{unit}" if self.over == "horizon" else "{column}" if self.column else "group"
        note = "Each row adds up all the periods to the one shown." * (self.over != "units")
        return attrs.evolve(self.presentation, group=group, note=note)

    def ask(self, request: pw.Request) -> pw.Request:
        return self._cells().ask(request)

    def resolved(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> Self:
        if panel.denominator is not None or panel.labels.transform == "logged":
            raise pw.PanelweaveError(
                f"{self.name!r} cannot add up rates or logs. Give `outcome` the amounts "
                'themselves, with `transform = "log"` if they should be fitted in logs.'
            )
        return self

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        return self._cells().define(panel, counterfactual)

    def _groups(self, panel: pw.Panel) -> tuple[Any, Index]:
        """The groups' labels, and the group of each unit id."""
        units = panel.labels.units
        if self.over == "horizon":
            return units, np.arange(len(units))
        if self.column is None:
            return np.array([None]), np.zeros(len(units), np.intp)
        if self.column not in panel.labels.attributes:
            raise pw.PanelweaveError(f"The data has no unit-level column {self.column!r}.")
        codes, names = pd.factorize(panel.labels.attributes[self.column], sort=True)
        if (blank := codes[panel.pattern.ids] < 0).any():
            raise pw.PanelweaveError(
                f"The column {self.column!r} is empty for {panel.pattern.name(blank)}. Give every "
                "unit a value."
            )
        return names, codes

    def label(self, panel: pw.Panel, keys: Index) -> Mapping[str, Any]:
        """A total has the key of a forecast, with its group in the unit's place."""
        pairs, steps = np.divmod(keys, self.horizon)
        groups, arms = np.divmod(pairs, len(panel.labels.arms))
        return {
            "group": self._groups(panel)[0][groups],
            "arm": np.array(panel.labels.arms, object)[arms],
            "time": np.array(panel.labels.calendar.future(self.horizon), object)[steps],
        }

    def remarks(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> Iterator[str]:
        absent = np.ones(len(panel.y), bool)
        for patch in counterfactual.forecasts:
            absent[patch.block.rows] = False
        if absent.any():
            text = f"The totals leave out {panel.pattern.name(absent)}, which have no forecast."
            yield pw.Note("total_without_units", text)

    def conclude(
        self,
        fit: pw.Fit,
        target: pw.Target,
        inference: pw.Inference,
        variance: pw.VarianceEstimator,
    ) -> tuple[pw.Target, pw.Inference]:
        panel, arm_count = fit.panel, len(fit.panel.labels.arms)
        pairs, steps = np.divmod(target.keys, self.horizon)
        ids, arms = np.divmod(pairs, arm_count)
        codes = self._groups(panel)[1]
        last_steps = steps if self.over == "units" else self.horizon - 1
        totals = (codes[ids] * arm_count + arms) * self.horizon + last_steps
        keys, places, counts = np.unique(totals, return_inverse=True, return_counts=True)
        # A sum over only some of a group's units must not pass for the group's.
        members = np.bincount(codes[np.unique(ids)])[keys // self.horizon // arm_count]
        whole = counts == members * (1 if self.over == "units" else self.horizon)
        estimates = np.bincount(places, target.estimates)
        summed = attrs.evolve(
            target, keys=keys[whole], estimates=estimates[whole], base=np.zeros(whole.sum(), bool)
        )
        if np.isnan(inference.se).all():
            return summed, pw.Inference.absent(len(summed.keys), inference.notes)

        slopes = target.estimates + panel.labels.offset if panel.labels.transformed else 1.0
        se = inference.se
        if getattr(variance, "interval", None) == "mean":
            fitted = pw.Target.of(self, panel, fit.counterfactual)
            se = variance.model_copy(update={"interval": "outcome"})(fit, [fitted])[0].se * slopes
        rows = np.argsort(panel.pattern.ids)[np.searchsorted(np.sort(panel.pattern.ids), ids)]
        origins = _origins(panel.pattern.periods, self.horizon)
        errors = _past_errors(fit, origins, rows, arms, steps) * slopes
        inside = panel.pattern.arms[0][rows, -1] == arms
        total_se = _error_of_sums(errors, se, inside, places)[whole]
        # Origins that are closer than the steps ahead see much the same errors.
        separate = (origins[-1] - origins[0] + 1) / (summed.keys % self.horizon + 1)
        degrees = np.clip(2 * separate, _FEWEST_ORIGINS, max(len(origins), _FEWEST_ORIGINS))
        return summed, _intervals(fit, summed.estimates, total_se, degrees).noting(*inference.notes)


def _origins(periods: int, horizon: int) -> Index:
    """Late columns to forecast from, which if possible leave room for the whole horizon."""
    last = min(max(periods - horizon, periods // 2 + _FEWEST_ORIGINS), periods - 1)
    first = max(last - max(2 * _ORIGINS, 3 * horizon), periods // 2, 1)
    origins: Index = np.unique(np.linspace(first, last, _ORIGINS).round()).astype(np.intp)
    return origins


def _past_errors(fit: pw.Fit, origins: Index, rows: Index, arms: Index, steps: Index) -> Floats:
    """(origins, cells): the error of forecasts like these cells', NaN where none was seen."""
    errors = np.full((len(origins), len(fit.panel.y), fit.request.horizon), np.nan)
    received = np.full(errors.shape, -1)
    for at, trial in enumerate(trials(fit, origins.tolist())):
        errors[at][:, trial.steps], received[at][:, trial.steps] = trial.errors[0], trial.arms
    return np.where(received[:, rows, steps] == arms, errors[:, rows, steps], np.nan)


def _error_of_sums(errors: Floats, se: Floats, inside: Flags, places: Index) -> Floats:
    """The standard error of each total, from its cells' past `errors` and their own `se`.

    Where no backtest can show how cells' errors go together, they are taken to be one and the
    same error. That is so for units that are not `inside` the arm, and in short histories.
    """

    def sums(cells: Floats) -> Floats:
        return np.array([np.bincount(places, layer) for layer in np.atleast_2d(cells)])

    known = np.isfinite(errors) & inside
    errors, (own_se,) = np.where(known, errors, 0.0), sums(se * inside)
    # At each origin, the cells that were seen stand for all.
    past = sums(errors) * ratio(own_se, sums(known * se))
    origins = np.isfinite(past).sum(axis=0)
    measured = np.sqrt(ratio(np.nansum(past**2, axis=0), origins))
    # If the cells' intervals expect a rougher future than the recent past, so does the total's.
    roughness = np.sqrt(ratio(sums(known * se**2).sum(axis=0), sums(errors**2).sum(axis=0)))
    measured *= np.fmax(roughness, 1.0)
    total: Floats = np.where(origins >= _FEWEST_ORIGINS, measured, own_se) + sums(se * ~inside)[0]
    return total


def _intervals(fit: pw.Fit, estimates: Floats, se: Floats, degrees: Floats) -> pw.Inference:
    level = fit.level if fit.alternative == "two-sided" else 2 * fit.level - 1
    inference = pw.Inference.from_se(
        estimates,
        se,
        level,
        "backtest of the totals, for the outcome",
        degrees=degrees,
        basis="The intervals are for the realised totals, from their errors at earlier origins.",
    )
    lower = inference.lower - (np.inf if fit.alternative == "less" else 0.0)
    upper = inference.upper + (np.inf if fit.alternative == "greater" else 0.0)
    return attrs.evolve(inference, lower=lower, upper=upper, p_value=np.full(len(se), np.nan))
