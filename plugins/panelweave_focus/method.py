"""FOCUS: forecasting counterfactuals under stochastic dynamics."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Flags,
    Floats,
    Index,
    Recounts,
    Refits,
    Rows,
    counted,
    listing,
    offering,
    treated_patches,
)
from panelweave_focus import identification
from panelweave_focus.batch import refit_together
from panelweave_focus.dynamics import ArmForecast, forecast_arm, with_remainders
from panelweave_focus.factors import FactorModel, Shrinking, TooFewCellsError, fit_factors
from panelweave_focus.forecasters import Var, no_cycle
from panelweave_focus.pairwise import INEXACT
from panelweave_focus.refining import converged
from panelweave_focus.subspaces import LEAST_SQUARES, PAIRWISE, RefinedPca
from panelweave_focus.unit_forecasts import with_unit_forecast


class Focus(pw.Method):
    """Forecasts every unit under each arm, from factors whose dynamics are learned.

    Each arm is a panel of its own, in which the other arms' cells are missing. Its factors F
    (T, r) and loadings Lambda (N, r) fill the cells inside the panel, and the forecast of F
    gives those after its end (equation 12).
    """

    name = "focus"
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.FORECASTS,
            pw.MethodTrait.HOLES,
            pw.MethodTrait.REVERSAL,
            pw.MethodTrait.ADDITIVE,
            pw.MethodTrait.LOW_RANK,
        }
    )
    cite = "Deb, Dwivedi and Basu. Counterfactual Forecasting for Panel Data."
    format_1: ClassVar[Mapping[str, Any]] = {
        "forecaster": "var",
        "period_effects": False,
        "persistence": 0.0,
    }

    subspace: pw.SubspaceEstimator = pw.slot("refined_pca", "Estimates each arm's factors.")
    forecaster: pw.Forecaster = pw.slot("blend", "Carries the factors past the end.")
    center: bool = pydantic.Field(True, description="Give each unit a level of its own.")
    period_effects: bool | Literal["auto"] = pydantic.Field(
        "auto", description="Allow for shocks that hit every unit alike; by default, with `center`."
    )
    shrink: bool | Literal["auto"] = pydantic.Field(
        "auto",
        description="Shrink the loadings of units with holes; by default, unless `pairwise_pca`.",
    )
    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    @pydantic.model_validator(mode="before")
    @classmethod
    def _options_of_var_name_it(cls, table: Any) -> Any:
        inner = table.get("forecaster") if isinstance(table, Mapping) else None
        if isinstance(inner, Mapping) and inner and inner.keys() <= Var.model_fields.keys():
            return {**table, "forecaster": {"name": Var.name, **inner}}
        return table

    @pydantic.model_validator(mode="after")
    def _period_effects_have_levels(self) -> Focus:
        if self.period_effects is True and not self.center:
            raise ValueError("`period_effects = true` needs `center = true`.")
        return self

    def default_estimands(self) -> tuple[str, ...]:
        return ("forecast",)

    def traits(self) -> frozenset[str]:
        subspace = self.subspace.traits()
        # The closed-form variance knows principal components, and two ways to them past holes.
        components = (
            subspace & {PAIRWISE, LEAST_SQUARES}
            if pw.SubspaceTrait.HOLES in subspace
            else pw.SubspaceTrait.TRUNCATES in subspace
        )
        linearised = pw.ForecasterTrait.LINEARISED in self.forecaster.traits()
        conditional = {
            "factor_forecasts": True,
            "linearised_forecasts": components and linearised,
            pw.MethodTrait.ADDITIVE: self._common_shocks,
            pw.MethodTrait.BATCHED: self._common_shocks and self.subspace.declares(LEAST_SQUARES),
        }
        held = {trait for trait, holds in conditional.items() if holds}
        return self.offers.difference(conditional) | held

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        if request.horizon and len(panel.covariates):
            return (
                "Forecasts cannot use `covariates`, since their future values are unknown. "
                "Remove them, or ask only for effects inside the panel, such as `att`."
            )
        holed = not panel.complete and self.missing == "keep"
        if (
            holed or len(panel.pattern.treated)
        ) and pw.SubspaceTrait.HOLES not in self.subspace.traits():
            return (
                f"method.subspace: {self.subspace.name!r} needs complete data, and cells that are "
                "missing or in another arm are holes here. Use a subspace that accepts holes: "
                f"{offering('subspace', pw.SubspaceTrait.HOLES)}."
            )
        seasonal = [
            part for part in self.forecaster.parts() if pw.ForecasterTrait.SEASONAL in part.traits()
        ]
        if request.horizon and seasonal and self.season(panel) is None:
            return str(no_cycle(f"The forecaster {seasonal[0].name!r}, as configured,"))
        return None

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        original = request.original or pw.Counterfactual()
        ranks = {patch.block.arm: patch.state.factors.rank for patch in original.forecasts}
        forecasts: dict[int, ArmForecast] = {}
        failures = []
        for arm in range(len(panel.labels.arms) if request.horizon else 0):
            try:
                factors = self.factorise(*_cells(panel, arm), ranks.get(arm))
                forecasts[arm] = self._forecast(panel, factors, request.horizon)
            except TooFewCellsError as reason:
                text = f"{_title(panel, arm)} gets no numbers. {reason}"
                failures.append(pw.Note("arm_not_estimated", text))
        if request.horizon and not forecasts:
            raise pw.PanelweaveError(" ".join(["Nothing can be estimated.", *failures[:3]]))
        models = [arm_forecast.factors for arm_forecast in forecasts.values()]
        control = self._control(panel, original) if request.effects else None
        counterfactual = pw.Counterfactual(
            _effects(panel, control) if control else (),
            forecasts=tuple(
                _forecasts(panel, arm, forecast) for arm, forecast in forecasts.items()
            ),
            converged=all(converged(model.subspace) for model in (control, *models) if model),
        )
        if request.original is not None:
            return counterfactual
        notes = (*failures, *self._warnings(panel, request, control, forecasts))
        tables = tuple(_tables(panel, control, forecasts)) if request.diagnose else ()
        return attrs.evolve(counterfactual, notes=notes, tables=tables)

    def fit_together(
        self, panel: pw.Panel, original: pw.Counterfactual, recounts: Recounts
    ) -> list[Refits] | None:
        if pw.MethodTrait.BATCHED not in self.traits() or not original.patches:
            return None
        return refit_together(panel, original.patches, recounts, self.shrink is not False)

    @property
    def _common_shocks(self) -> bool:
        return self.center if self.period_effects == "auto" else self.period_effects

    def _control(self, panel: pw.Panel, original: pw.Counterfactual) -> FactorModel:
        """The model that fills the treated cells."""
        rank = original.patches[0].state if original.patches else None
        try:
            treated = panel.pattern.treated if self._common_shocks else None
            return self.factorise(*_cells(panel, 0), rank, treated)
        except TooFewCellsError as reason:
            raise pw.PanelweaveError(
                f"Nothing can be estimated. {_title(panel, 0)} gets no numbers. {reason}"
            ) from None

    def factorise(
        self, y: Floats, seen: Flags, donors: Flags, rank: int | None, treated: Index | None = None
    ) -> FactorModel:
        """Step 1 on the `seen` cells, at the given `rank` or else the subspace's own.

        A model for the effects on some `treated` rows has period effects.
        """
        effects, paper = treated is not None, PAIRWISE in self.subspace.traits()
        shrink: Shrinking = "to_mean" if self._common_shocks and not effects else "to_zero"
        if self.shrink is False or (self.shrink == "auto" and paper):
            shrink = "none"
        return fit_factors(
            y, seen, donors, self.subspace, self.center, shrink, rank, effects, treated
        )

    def _forecast(self, panel: pw.Panel, factors: FactorModel, horizon: int) -> ArmForecast:
        steps = panel.labels.calendar.steps
        arm_forecast = forecast_arm(factors, steps, self.forecaster, horizon, self.season(panel))
        if self.persistence and (self.persistence != "auto" or self.center):
            arm_forecast = with_remainders(arm_forecast, panel, self.persistence)
        return with_unit_forecast(arm_forecast, panel, self.forecaster)

    def _warnings(
        self,
        panel: pw.Panel,
        request: pw.Request,
        control: FactorModel | None,
        forecasts: dict[int, ArmForecast],
    ) -> Iterator[str]:
        if control:
            notes = [*control.subspace.notes, *_unreached(panel, control, effects=True)]
            if not self._common_shocks:
                notes += _missed_shocks(panel, control)
            yield from _titled(panel, 0, notes)
        for arm, arm_forecast in forecasts.items():
            factors = arm_forecast.factors
            # The intervals of forecasts count the error of pairwise moments.
            notes = [note for note in factors.subspace.notes if pw.Note.of(note).code != INEXACT]
            notes += [
                *_unreached(panel, factors, effects=False),
                *arm_forecast.warnings(self.forecaster),
            ]
            if isinstance(self.cycle, int) and not arm_forecast.forecast.facts.get("cycle", True):
                text = (
                    f"the forecaster made no use of the cycle of {self.cycle}; its option "
                    "`seasonal = true` insists on it"
                )
                notes.append(pw.Note("cycle_unused", text))
            yield from _titled(panel, arm, notes)
        defaults = type(self).model_fields["forecaster"].default, Focus.format_1["forecaster"]
        usual = self.forecaster in map(pw.Forecaster.build, defaults)
        usual &= self.cycle == "auto" and self.persistence in ("auto", 0)
        if not request.horizon and not usual:
            text = "`forecaster`, `cycle` and `persistence` play no part in effects on the treated."
            yield pw.Note("option_unused", text)


def _title(panel: pw.Panel, arm: int) -> str:
    return f"Arm {panel.labels.arms[arm]!r}" if len(panel.labels.arms) > 1 else "The panel"


def _titled(panel: pw.Panel, arm: int, clauses: list[str]) -> Iterator[str]:
    for clause in clauses:
        yield pw.Note.of(clause, f"{_title(panel, arm)}: {clause.rstrip('.')}.")


def _cells(panel: pw.Panel, arm: int) -> tuple[Floats, Flags, Flags]:
    """The outcomes, the cells observed under an arm, and the units that may give its factors."""
    seen = (panel.pattern.arms[0] == arm) & np.isfinite(panel.y)
    return panel.y, seen, panel.pattern.eligible | (arm != 0)


def _missed_shocks(panel: pw.Panel, factors: FactorModel) -> Iterator[str]:
    """A warning if period effects would move the mean effect by more than the noise does."""
    y, seen, donors = _cells(panel, 0)
    subspace = RefinedPca.model_validate({"rank": max(factors.rank, 1)})
    try:
        with_effects = fit_factors(y, seen, donors, subspace, True, "to_zero", period_effects=True)
    except TooFewCellsError:
        return
    models = np.full((2, *y.shape), np.nan)
    for cells, model in zip(models, (factors, with_effects), strict=True):
        cells[np.ix_(model.rows, model.columns)] = model.fitted()
    gaps = (models[1] - models[0])[~panel.pattern.untreated()]
    residuals = (y - models[1])[seen]
    gaps, residuals = gaps[np.isfinite(gaps)], residuals[np.isfinite(residuals)]
    noise = np.sqrt(np.mean(residuals**2) / max(len(gaps), 1)) + 1e-6 * y[seen].std()
    if len(gaps) and abs(gaps.mean()) > noise:
        yield pw.Note(
            "unreliable_common_shocks",
            "the effects are unreliable, since a shock that hits every unit can pass for one. "
            f"Allowing for such shocks moves the mean effect by about {-gaps.mean():.3g}; to do "
            "so, set `period_effects` and `center` to true",
        )


def _effects(panel: pw.Panel, factors: FactorModel) -> tuple[pw.Patch, ...]:
    """The treated units under control, in the periods whose factors are known."""
    left = np.ones((len(panel.y), factors.rank + 2))
    right = np.full((panel.pattern.periods, factors.rank + 2), np.nan)
    left[factors.rows, :-1], right[:, :-1] = factors.left, factors.right(len(right))
    right[factors.columns, -1] = factors.common
    patches = []
    for patch in treated_patches(panel, left, right, factors.rows):
        columns = np.intersect1d(patch.block.columns, factors.columns)
        anchors = np.intersect1d(patch.block.anchors, factors.columns)
        if len(columns):
            block = attrs.evolve(patch.block, columns=columns, anchors=anchors)
            patches.append(attrs.evolve(patch, block=block, state=factors.rank))
    if not patches:
        reasons = "; ".join(_unreached(panel, factors, effects=True)) or "no unit is treated"
        raise pw.PanelweaveError(f"No effect can be estimated: {reasons}.")
    return tuple(patches)


def _forecasts(panel: pw.Panel, arm: int, arm_forecast: ArmForecast) -> pw.Patch:
    factors, end, future = arm_forecast.factors, panel.pattern.periods, arm_forecast.future
    right = factors.right(end + len(future))
    right[end:, :-1] = future
    ahead, donors = np.arange(end, len(right)), factors.rows[factors.pool]
    block = pw.Block(factors.rows, ahead, donors, factors.columns, arm)
    left = factors.left
    left[:, -1] -= arm_forecast.discount
    if arm_forecast.remainder is not None:
        left, right = arm_forecast.remainder.added(left, right, len(future))
    shocks, own = arm_forecast.shared_variance, arm_forecast.unit_forecast
    patch = pw.Patch(block, left, right, state=arm_forecast, shock_variance=shocks)
    return own.mixed_into(patch) if own else patch


def _unreached(panel: pw.Panel, factors: FactorModel, *, effects: bool) -> Iterator[str]:
    """Warnings for the units and periods that the factors do not reach, or reach weakly."""
    pattern, periods = panel.pattern, panel.labels.periods
    absent = np.setdiff1d(pattern.treated if effects else np.arange(len(panel.y)), factors.rows)
    if len(still := np.intersect1d(absent, factors.undetermined)):
        yield pw.Note(
            "units_not_identified",
            f"no number for {pattern.name(still)}: a factor does not vary in the periods in which "
            "they are seen under this arm, so their loadings on it are unknown",
        )
    if len(rare := np.setdiff1d(absent, still)):
        yield pw.Note(
            "units_not_identified",
            f"no number for {counted(len(rare), 'unit')} observed too rarely "
            f"({pattern.name(rare)}); rank {factors.rank} needs {factors.needed} periods that "
            "differ in their factors and that other units share",
        )
    if effects and len(undetermined := np.intersect1d(factors.undetermined, pattern.treated)):
        yield pw.Note(
            "loadings_undetermined",
            f"a factor does not vary while {pattern.name(undetermined)} can be seen untreated, so "
            "it is taken to move them as it does the typical unit",
        )
    lost = np.setdiff1d(np.flatnonzero(~pattern.untreated().all(axis=0)), factors.columns)
    if effects and len(lost):
        yield pw.Note(
            "periods_not_identified",
            f"treated cells in {listing(periods[lost])} are not identified, and left out; each "
            f"period needs {factors.rank + 1} untreated units",
        )
    count, pair = identification.disjoint_pairs(factors.seen[factors.pool])
    if count:
        first, second = periods[factors.columns[list(pair)]]
        yield pw.Note(
            "periods_weakly_linked",
            f"no unit is shared by {counted(count, 'pair')} of periods, such as {first} and "
            f"{second}, so their factors are linked only through other periods",
        )


def _tables(
    panel: pw.Panel, control: FactorModel | None, forecasts: dict[int, ArmForecast]
) -> Iterator[tuple[str, Rows]]:
    arms = panel.labels.arms
    if control and (0 not in forecasts or control.common.any()):
        yield "spectrum", control.subspace.table(f"arm {arms[0]}" + ", effects" * (0 in forecasts))
    for arm, arm_forecast in forecasts.items():
        factors = arm_forecast.factors
        yield "spectrum", factors.subspace.table(f"arm {arms[arm]}")
        size = {
            "units": len(factors.rows),
            "periods": len(arm_forecast.places),
            "rank": factors.rank,
        }
        own = {"persistence": arm_forecast.remainder.persistence if arm_forecast.remainder else 0.0}
        yield "dynamics", {"arm": arms[arm], **size, **arm_forecast.forecast.facts, **own}
