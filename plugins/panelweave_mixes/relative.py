"""Any method, fitted on each unit's outcomes relative to its own level."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Batch, Flags, Floats, Resample, Rows, without_donors
from panelweave_mixes import closed_forms
from panelweave_mixes.levels import LevelRule, before_treatment
from panelweave_mixes.mix import Mix


@attrs.frozen(eq=False)
class Rescaled(pw.Counterfactual):
    """The answer of `relative`: its one member's, times the (N,) `levels` to their power.

    `scaled` is the panel that the member was given.
    """

    rule: LevelRule = attrs.field(kw_only=True)
    levels: Floats = attrs.field(kw_only=True)
    scaled: pw.Panel = attrs.field(kw_only=True)


class Relative(Mix):
    """Another method on outcomes relative to each unit's own level, for proportional growth.

    Each unit is divided by its mean shortly before the first adoption, and its counterfactual is
    multiplied back. Unlike logs, this takes zeros, and totals and percents need no correction.
    Covariates are divided likewise, so their coefficients stay in the outcome's units.

    Examples
    --------
    >>> sales = np.outer([100.0, 1.0, 2.0], [1.0, 2.0, 4.0])
    >>> sales[0, 2] *= 1.1
    >>> method = {"name": "relative", "method": "did"}
    >>> round(pw.fit(sales, treated=[0], start=2, method=method, variance="none").att, 9)
    40.0
    """

    name = "relative"

    method: pw.Method = pw.slot("sdid", "The method to fit on the relative outcomes.")
    window: float = pydantic.Field(
        1 / 3,
        gt=0,
        le=1,
        description="The last share of the periods before the first adoption whose mean is a "
        "unit's level.",
    )
    power: Annotated[float, pydantic.Field(ge=0, le=1)] | Literal["auto"] = pydantic.Field(
        1.0,
        description="Divide by the level to this power. `auto` lowers it where the untreated "
        "units' changes do not grow with their level, as with rates that converge.",
    )

    def held_methods(self) -> Sequence[pw.Method]:
        return (self.method,)

    def traits(self) -> frozenset[str]:
        # Dividing by a level keeps a panel's rank, but not its unit and period effects.
        return super().traits() - {pw.MethodTrait.ADDITIVE, pw.MethodTrait.MIXTURES}

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        if panel.labels.transform is not None:
            return (
                "`relative` is for outcomes in their own units; in logs, growth is proportional "
                "already. Remove `transform`, or use the method without `relative`."
            )
        negative = ((panel.outcomes < 0) & before_treatment(panel)).any(axis=(0, 2))
        if negative.any():
            return (
                "`relative` needs outcomes that are not negative, and some of "
                f"{panel.pattern.name(negative)} are. Use the method without it."
            )
        return self.running_methods()[0].serving(request).objection(panel, request)

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        first = request.original if isinstance(request.original, Rescaled) else None
        kept = first and first.rule.suits(panel)
        rule = first.rule if first and kept else LevelRule.of(panel, self.window, self.power)
        measured = rule.measured(panel)
        levels = np.where(measured > 0, measured, rule.least[:, None]) ** rule.power
        zero = measured[0] <= 0
        scaled = without_donors(_times(panel, 1 / levels), zero)
        if panel.pattern.eligible.any() and not scaled.pattern.eligible.any():
            raise pw.PanelweaveError(
                "`relative` has no level to divide by: every donor is zero before treatment. Use "
                "the method without it."
            )
        asked = attrs.evolve(request, original=first.members[0] if first else None)
        inner = self.running_methods()[0](scaled, asked)

        def scaled_back(patch: pw.Patch) -> pw.Patch:
            left = patch.left * levels[0, patch.block.rows, None]
            return attrs.evolve(patch, left=left, state=None)

        # The variances of outcomes under each arm would apply the weights to the raw outcomes.
        arms = (attrs.evolve(scaled_back(patch), unit_weights=None) for patch in inner.arms)
        seen = (
            panel if inner.panel is None or inner.panel is scaled else _times(inner.panel, levels)
        )
        return Rescaled(
            tuple(map(scaled_back, inner.patches)),
            tuple(arms),
            tuple(map(scaled_back, inner.forecasts)),
            (*_zero_level_notes(panel, zero), *inner.notes),
            (*self._tables(rule), *inner.tables),
            inner.converged,
            seen,
            members=(inner,),
            rule=rule,
            levels=levels[0],
            scaled=scaled,
        )

    def _tables(self, rule: LevelRule) -> Iterator[tuple[str, Rows]]:
        if self.power == "auto":
            yield "tuning", {"power": rule.power}

    def summands(self) -> Sequence[pw.Method]:
        return self.running_methods()

    def infer_from_summands(
        self, variance: pw.VarianceEstimator, fit: pw.Fit, targets: Sequence[pw.Target]
    ) -> list[pw.Inference]:
        """A closed-form variance of the member, scaled back."""
        outer = fit.counterfactual
        assert isinstance(outer, Rescaled)
        method = self.summands()[0].serving(fit.request)
        member = attrs.evolve(
            fit, method=method, panel=outer.scaled, counterfactual=outer.members[0]
        )
        return closed_forms.of_rescaled(variance, member, targets, outer, outer.levels)

    def joined_batch(
        self, panel: pw.Panel, original: pw.Counterfactual, resamples: Sequence[Resample]
    ) -> Batch | None:
        """The member's batch, times the level of whichever unit fills each row."""
        if not isinstance(original, Rescaled):
            return None
        batch = Batch.of(self.running_methods()[0], original.scaled, original.members[0], resamples)
        if batch is None:
            return None
        whole, levels = batch.laid_out(original), original.levels[batch.layout]
        refits = {
            patch: own._replace(
                left=own.left * levels[batch.recounts.sources[:, patch.block.rows], None]
            )
            for patch, own in zip(whole.patches, batch.refits.values(), strict=True)
        }
        panel = panel if whole is original else panel.take(batch.layout)
        return attrs.evolve(batch, panel=panel, original=whole, refits=refits)


def _times(panel: pw.Panel, factors: Floats) -> pw.Panel:
    """The panel with each unit's outcomes and covariates multiplied by its (K, N) factors."""
    outcomes, covariates = panel.outcomes * factors[:, :, None], panel.covariates
    return attrs.evolve(panel, outcomes=outcomes, covariates=covariates * factors[0, :, None])


def _zero_level_notes(panel: pw.Panel, zero: Flags) -> Iterator[str]:
    if zero.any():
        yield pw.Note(
            "zero_level",
            f"Zero throughout the time before treatment: {panel.pattern.name(zero)}. `relative` "
            "does not use such units as donors, and scales them by the smallest level of the rest.",
        )
