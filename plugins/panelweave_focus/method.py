"""FOCUS: forecasting counterfactuals under stochastic dynamics."""

from collections.abc import Iterator
from typing import Annotated, Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Rows, counted, listing, offering, treated_patches
from panelweave_focus import support
from panelweave_focus.factors import Factors, TooLittleError, fit_factors
from panelweave_focus.forecasters import no_cycle
from panelweave_focus.outlook import Outlook, look_ahead
from panelweave_focus.refining import UNSETTLED
from panelweave_focus.subspaces import PairwisePca, RefinedPca


class Focus(pw.Method):
    """Forecasts every unit under each arm, from factors whose dynamics are learned.

    Each arm is a panel of its own, in which the other arms' cells are missing. Its factors F
    (T, r) and loadings Lambda (N, r) fill the cells inside the panel, and the forecast of F
    gives those after its end (equation 12).
    """

    name = "focus"
    offers = frozenset({pw.Trait.EFFECTS, pw.Trait.FORECASTS, pw.Trait.HOLES, pw.Trait.REVERSAL})
    cite = "Deb, Dwivedi and Basu. Counterfactual Forecasting for Panel Data."

    subspace: pw.SubspaceEstimator = pw.slot("refined_pca", "Estimates each arm's factors.")
    forecaster: pw.Forecaster = pw.slot("var", "Carries the factors past the end.")
    center: bool = pydantic.Field(True, description="Give each unit a level of its own.")
    shrink: bool | Literal["auto"] = pydantic.Field(
        "auto",
        description="Shrink the loadings of units with holes; by default, unless `pairwise_pca`.",
    )
    cycle: Annotated[int, pydantic.Field(ge=2)] | Literal["auto", "none"] = pydantic.Field(
        "auto", description="Periods in a season, such as 7; by default what the dates imply."
    )
    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    def default_estimands(self) -> tuple[str, ...]:
        return ("forecast",)

    def traits(self) -> frozenset[str]:
        known = isinstance(self.subspace, PairwisePca | RefinedPca)
        reached = (
            known
            or self.subspace.traits() & {pw.Trait.HOLES, pw.Trait.TRUNCATES} == {pw.Trait.TRUNCATES}
        ) and (pw.Trait.LINEARISED in self.forecaster.traits())
        return self.offers | {"factor_forecasts"} | ({"linearised_forecasts"} if reached else set())

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        if request.horizon and len(panel.covariates):
            return (
                "Forecasts cannot use `covariates`, since their future values are unknown. "
                "Remove them, or ask only for effects inside the panel, such as `att`."
            )
        holed = not panel.complete and self.missing == "keep"
        if (holed or len(panel.pattern.treated)) and pw.Trait.HOLES not in self.subspace.traits():
            return (
                f"method.subspace: {self.subspace.name!r} needs complete data, and cells that are "
                "missing or in another arm are holes here. Use a subspace that accepts holes: "
                f"{offering('subspace', pw.Trait.HOLES)}."
            )
        seasonal = [part for part in self.forecaster.parts() if pw.Trait.SEASONAL in part.traits()]
        if request.horizon and seasonal and self._cycle(panel) is None:
            return str(no_cycle(f"The forecaster {seasonal[0].name!r}, as configured,"))
        return None

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        patches: tuple[pw.Patch, ...] = ()
        models: dict[int, Factors] = {}
        outlooks: dict[int, Outlook] = {}
        failures = []
        for arm in range(len(panel.labels.arms) if request.horizon else 1):
            try:
                models[arm] = self._factors(panel, arm, request.original)
                if request.horizon:
                    outlooks[arm] = self._outlook(panel, models[arm], request.horizon)
            except TooLittleError as reason:
                failures.append(f"{_title(panel, arm)} gets no numbers. {reason}")
        if (request.horizon and not outlooks) or (request.effects and 0 not in models):
            raise pw.PanelweaveError(" ".join(["Nothing can be estimated.", *failures[:3]]))
        if request.effects:
            patches = _effects(panel, models[0])
        found = pw.Counterfactual(
            patches,
            forecasts=tuple(_forecasts(panel, arm, each) for arm, each in outlooks.items()),
            converged=all(UNSETTLED not in each.subspace.notes for each in models.values()),
        )
        if request.original is not None:
            return found
        notes = (*failures, *self._warnings(panel, request, models, outlooks))
        tables = tuple(_evidence(panel, models, outlooks)) if request.diagnose else ()
        return attrs.evolve(found, notes=notes, tables=tables)

    def _factors(self, panel: pw.Panel, arm: int, original: pw.Counterfactual | None) -> Factors:
        ranks = (patch.left.shape[1] - 1 for patch in original or () if patch.block.arm == arm)
        seen = (panel.pattern.arms[0] == arm) & np.isfinite(panel.y)
        donors = panel.pattern.eligible | (arm != 0)
        return self.factorise(panel.y, seen, donors, next(ranks, None))

    def factorise(self, y: Floats, seen: Flags, donors: Flags, rank: int | None) -> Factors:
        """Step 1 on the `seen` cells, at the given `rank` or else the subspace's own."""
        paper = isinstance(self.subspace, PairwisePca)
        shrink = not paper if self.shrink == "auto" else self.shrink
        return fit_factors(y, seen, donors, self.subspace, self.center, shrink, rank)

    def _cycle(self, panel: pw.Panel) -> int | None:
        implied = panel.labels.calendar.cycle if self.cycle == "auto" else None
        return self.cycle if isinstance(self.cycle, int) else implied

    def _outlook(self, panel: pw.Panel, factors: Factors, horizon: int) -> Outlook:
        steps = panel.labels.calendar.steps
        return look_ahead(factors, steps, self.forecaster, horizon, self._cycle(panel))

    def _warnings(
        self,
        panel: pw.Panel,
        request: pw.Request,
        models: dict[int, Factors],
        outlooks: dict[int, Outlook],
    ) -> Iterator[str]:
        for arm, factors in models.items():
            effects = request.effects and arm == 0
            if not (effects or arm in outlooks):
                continue
            notes = [*factors.subspace.notes, *_coverage(panel, factors, effects, arm in outlooks)]
            if outlook := outlooks.get(arm):
                notes += outlook.remarks(self.forecaster)
                if isinstance(self.cycle, int) and not outlook.forecast.facts.get("cycle", True):
                    notes.append(
                        f"the forecaster made no use of the cycle of {self.cycle}; its option "
                        "`seasonal = true` insists on it"
                    )
            yield from (f"{_title(panel, arm)}: {note.rstrip('.')}." for note in notes)
        default = Focus.model_validate({})
        if not request.horizon and (self.forecaster, self.cycle) != (default.forecaster, "auto"):
            yield "`forecaster` and `cycle` play no part in effects inside the panel."


def _title(panel: pw.Panel, arm: int) -> str:
    return f"Arm {panel.labels.arms[arm]!r}" if len(panel.labels.arms) > 1 else "The panel"


def _effects(panel: pw.Panel, factors: Factors) -> tuple[pw.Patch, ...]:
    """The treated units under control, in the periods whose factors are known."""
    left = np.zeros((len(panel.y), factors.rank + 1))
    left[factors.rows] = factors.left
    patches = []
    for patch in treated_patches(panel, left, factors.right(panel.pattern.periods), factors.rows):
        columns = np.intersect1d(patch.block.columns, factors.columns)
        anchors = np.intersect1d(patch.block.anchors, factors.columns)
        if len(columns):
            block = attrs.evolve(patch.block, columns=columns, anchors=anchors)
            patches.append(attrs.evolve(patch, block=block))
    if not patches:
        reasons = "; ".join(_coverage(panel, factors, True, False)) or "no unit is treated"
        raise pw.PanelweaveError(f"No effect can be estimated: {reasons}.")
    return tuple(patches)


def _forecasts(panel: pw.Panel, arm: int, outlook: Outlook) -> pw.Patch:
    factors, end, future = outlook.factors, panel.pattern.periods, outlook.future
    right = factors.right(end + len(future))
    right[end:, :-1] = future
    ahead, donors = np.arange(end, len(right)), factors.rows[factors.pool]
    block = pw.Block(factors.rows, ahead, donors, factors.columns, arm)
    return pw.Patch(block, factors.left, right, state=outlook)


def _coverage(panel: pw.Panel, factors: Factors, effects: bool, forecasts: bool) -> Iterator[str]:
    """Warnings for the units and periods that the factors do not reach, or reach weakly."""
    pattern, periods = panel.pattern, panel.labels.periods
    rare = np.setdiff1d(np.arange(len(panel.y)) if forecasts else pattern.treated, factors.rows)
    if len(rare):
        needed = support.cells_needed(factors.rank, factors.center)
        yield (
            f"no number for {counted(len(rare), 'unit')} observed too rarely "
            f"({pattern.name(rare)}); rank {factors.rank} needs {needed} periods that differ in "
            "their factors and that other units share"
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
    panel: pw.Panel, models: dict[int, Factors], outlooks: dict[int, Outlook]
) -> Iterator[tuple[str, Rows]]:
    for arm, factors in models.items():
        label = panel.labels.arms[arm]
        yield "spectrum", factors.subspace.table(f"arm {label}")
        if arm in outlooks:
            size = {"units": len(factors.rows), "periods": len(outlooks[arm].places)}
            facts = outlooks[arm].forecast.facts
            yield "dynamics", {"arm": label, **size, "rank": factors.rank, **facts}
