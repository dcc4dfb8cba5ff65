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
    Rows,
    counted,
    listing,
    offering,
    treated_patches,
)
from panelweave_focus import support
from panelweave_focus.blend import Blend
from panelweave_focus.factors import Factors, Shrinking, TooLittleError, fit_factors
from panelweave_focus.forecasters import Var, no_cycle
from panelweave_focus.outlook import Outlook, look_ahead, with_own_parts
from panelweave_focus.refining import UNSETTLED
from panelweave_focus.subspaces import PairwisePca, RefinedPca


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
    def _period_effects_have_levels(self) -> "Focus":
        if self.period_effects is True and not self.center:
            raise ValueError("`period_effects = true` needs `center = true`.")
        return self

    def default_estimands(self) -> tuple[str, ...]:
        return ("forecast",)

    def traits(self) -> frozenset[str]:
        known = isinstance(self.subspace, PairwisePca | RefinedPca)
        reached = (
            known
            or self.subspace.traits() & {pw.SubspaceTrait.HOLES, pw.SubspaceTrait.TRUNCATES}
            == {pw.SubspaceTrait.TRUNCATES}
        ) and (pw.ForecasterTrait.LINEARISED in self.forecaster.traits())
        optional = {"linearised_forecasts": reached, pw.MethodTrait.ADDITIVE: self._common_shocks}
        own = {trait for trait, holds in optional.items() if holds}
        return self.offers - optional.keys() | {"factor_forecasts"} | own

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
        first = request.original or pw.Counterfactual()
        ranks = {patch.block.arm: patch.state.factors.rank for patch in first.forecasts}
        outlooks: dict[int, Outlook] = {}
        failures = []
        for arm in range(len(panel.labels.arms) if request.horizon else 0):
            try:
                factors = self.factorise(*_cells(panel, arm), ranks.get(arm))
                outlooks[arm] = self._outlook(panel, factors, request.horizon)
            except TooLittleError as reason:
                failures.append(f"{_title(panel, arm)} gets no numbers. {reason}")
        if request.horizon and not outlooks:
            raise pw.PanelweaveError(" ".join(["Nothing can be estimated.", *failures[:3]]))
        models = [outlook.factors for outlook in outlooks.values()]
        control = self._control(panel, first) if request.effects else None
        found = pw.Counterfactual(
            _effects(panel, control) if control else (),
            forecasts=tuple(_forecasts(panel, arm, each) for arm, each in outlooks.items()),
            converged=all(UNSETTLED not in m.subspace.notes for m in (control, *models) if m),
        )
        if request.original is not None:
            return found
        notes = (*failures, *self._warnings(panel, request, control, outlooks))
        tables = tuple(_evidence(panel, control, outlooks)) if request.diagnose else ()
        return attrs.evolve(found, notes=notes, tables=tables)

    @property
    def _common_shocks(self) -> bool:
        return self.center if self.period_effects == "auto" else self.period_effects

    def _control(self, panel: pw.Panel, first: pw.Counterfactual) -> Factors:
        """The model that fills the treated cells."""
        rank = first.patches[0].state if first.patches else None
        try:
            treated = panel.pattern.treated if self._common_shocks else None
            return self.factorise(*_cells(panel, 0), rank, treated)
        except TooLittleError as reason:
            raise pw.PanelweaveError(
                f"Nothing can be estimated. {_title(panel, 0)} gets no numbers. {reason}"
            ) from None

    def factorise(
        self, y: Floats, seen: Flags, donors: Flags, rank: int | None, treated: Index | None = None
    ) -> Factors:
        """Step 1 on the `seen` cells, at the given `rank` or else the subspace's own.

        A model for the effects on some `treated` rows has period effects.
        """
        effects, paper = treated is not None, isinstance(self.subspace, PairwisePca)
        shrink: Shrinking = "to_mean" if self._common_shocks and not effects else "to_zero"
        if self.shrink is False or (self.shrink == "auto" and paper):
            shrink = "none"
        return fit_factors(
            y, seen, donors, self.subspace, self.center, shrink, rank, effects, treated
        )

    def _outlook(self, panel: pw.Panel, factors: Factors, horizon: int) -> Outlook:
        steps = panel.labels.calendar.steps
        outlook = look_ahead(factors, steps, self.forecaster, horizon, self.season(panel))
        if not self.persistence or (self.persistence == "auto" and not self.center):
            return outlook
        return with_own_parts(outlook, panel, self.persistence)

    def _warnings(
        self,
        panel: pw.Panel,
        request: pw.Request,
        control: Factors | None,
        outlooks: dict[int, Outlook],
    ) -> Iterator[str]:
        if control:
            notes = [*control.subspace.notes, *_coverage(panel, control, effects=True)]
            if not self._common_shocks:
                notes += _missed_shocks(panel, control)
            yield from (f"{_title(panel, 0)}: {note}." for note in notes)
        for arm, outlook in outlooks.items():
            factors = outlook.factors
            notes = [*factors.subspace.notes, *_coverage(panel, factors, effects=False)]
            notes += outlook.remarks(self.forecaster)
            if isinstance(self.cycle, int) and not outlook.forecast.facts.get("cycle", True):
                notes.append(
                    f"the forecaster made no use of the cycle of {self.cycle}; its option "
                    "`seasonal = true` insists on it"
                )
            yield from (f"{_title(panel, arm)}: {note.rstrip('.')}." for note in notes)
        usual = self.forecaster in map(pw.Forecaster.build, (Blend.name, Var.name))
        usual &= self.cycle == "auto" and self.persistence in ("auto", 0)
        if not request.horizon and not usual:
            yield "`forecaster`, `cycle` and `persistence` play no part in effects on the treated."


def _title(panel: pw.Panel, arm: int) -> str:
    return f"Arm {panel.labels.arms[arm]!r}" if len(panel.labels.arms) > 1 else "The panel"


def _cells(panel: pw.Panel, arm: int) -> tuple[Floats, Flags, Flags]:
    """The outcomes, the cells observed under an arm, and the units that may give its factors."""
    seen = (panel.pattern.arms[0] == arm) & np.isfinite(panel.y)
    return panel.y, seen, panel.pattern.eligible | (arm != 0)


def _missed_shocks(panel: pw.Panel, factors: Factors) -> Iterator[str]:
    """A warning if period effects would move the mean effect by more than the noise does."""
    y, seen, donors = _cells(panel, 0)
    subspace = RefinedPca.model_validate({"rank": max(factors.rank, 1)})
    try:
        rival = fit_factors(y, seen, donors, subspace, True, "to_zero", period_effects=True)
    except TooLittleError:
        return
    models = np.full((2, *y.shape), np.nan)
    for cells, each in zip(models, (factors, rival), strict=True):
        cells[np.ix_(each.rows, each.columns)] = each.fitted()
    gaps = (models[1] - models[0])[~panel.pattern.untreated()]
    gaps, misses = (each[np.isfinite(each)] for each in (gaps, (y - models[1])[seen]))
    noise = np.sqrt(np.mean(misses**2) / max(len(gaps), 1)) + 1e-6 * y[seen].std()
    if len(gaps) and abs(gaps.mean()) > noise:
        yield (
            "the effects are unreliable, since a shock that hits every unit can pass for one. "
            f"Allowing for such shocks moves the mean effect by about {-gaps.mean():.3g}; to do "
            "so, set `period_effects` and `center` to true"
        )


def _effects(panel: pw.Panel, factors: Factors) -> tuple[pw.Patch, ...]:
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
        reasons = "; ".join(_coverage(panel, factors, effects=True)) or "no unit is treated"
        raise pw.PanelweaveError(f"No effect can be estimated: {reasons}.")
    return tuple(patches)


def _forecasts(panel: pw.Panel, arm: int, outlook: Outlook) -> pw.Patch:
    factors, end, future = outlook.factors, panel.pattern.periods, outlook.future
    right = factors.right(end + len(future))
    right[end:, :-1] = future
    ahead, donors = np.arange(end, len(right)), factors.rows[factors.pool]
    block = pw.Block(factors.rows, ahead, donors, factors.columns, arm)
    left = factors.left
    left[:, -1] -= outlook.doubted
    if outlook.remainder is not None:
        left, right = outlook.remainder.added(left, right, len(future))
    return pw.Patch(block, left, right, state=outlook)


def _coverage(panel: pw.Panel, factors: Factors, *, effects: bool) -> Iterator[str]:
    """Warnings for the units and periods that the factors do not reach, or reach weakly."""
    pattern, periods = panel.pattern, panel.labels.periods
    rare = np.setdiff1d(pattern.treated if effects else np.arange(len(panel.y)), factors.rows)
    if len(rare):
        yield (
            f"no number for {counted(len(rare), 'unit')} observed too rarely "
            f"({pattern.name(rare)}); rank {factors.rank} needs {factors.needed} periods that "
            "differ in their factors and that other units share"
        )
    lost = np.setdiff1d(np.flatnonzero(~pattern.untreated().all(axis=0)), factors.columns)
    if effects and len(lost):
        yield (
            f"treated cells in {listing(periods[lost])} are not identified, and left out; each "
            f"period needs {factors.rank + 1} untreated units"
        )
    count, pair = support.strangers(factors.seen[factors.pool])
    if count:
        first, second = periods[factors.columns[list(pair)]]
        yield (
            f"no unit is shared by {counted(count, 'pair')} of periods, such as {first} and "
            f"{second}, so their factors are linked only through other periods"
        )


def _evidence(
    panel: pw.Panel, control: Factors | None, outlooks: dict[int, Outlook]
) -> Iterator[tuple[str, Rows]]:
    arms = panel.labels.arms
    if control and (0 not in outlooks or control.common.any()):
        yield "spectrum", control.subspace.table(f"arm {arms[0]}" + ", effects" * (0 in outlooks))
    for arm, outlook in outlooks.items():
        factors = outlook.factors
        yield "spectrum", factors.subspace.table(f"arm {arms[arm]}")
        size = {"units": len(factors.rows), "periods": len(outlook.places), "rank": factors.rank}
        own = {"persistence": outlook.remainder.persistence if outlook.remainder else 0.0}
        yield "dynamics", {"arm": arms[arm], **size, **outlook.forecast.facts, **own}
