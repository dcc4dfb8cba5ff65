"""The estimators that are SDID with other defaults."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal, get_args

import pydantic

import panelweave as pw
from panelweave_sdid.method import VANISHING, Sdid
from panelweave_sdid.propensity import BaselineAdjustment, Propensity


def _splitting_cohorts(panel: pw.Panel, estimands: Sequence[pw.Component]) -> list[str]:
    """The estimands that tell apart units that adopt together, and so share their weights."""
    dates = panel.pattern.adoption[panel.pattern.treated].tolist()
    if len(set(dates)) == len(dates):
        return []
    return [
        estimand.name
        for estimand in estimands
        if estimand.traits() & {pw.EstimandTrait.PER_UNIT, pw.EstimandTrait.WEIGHTED}
        or (isinstance(estimand, pw.Estimand) and estimand.unit_columns())
    ]


class ScReg(Sdid):
    """Synthetic control with the ridge of SDID: no intercept and no time weights."""

    name = "sc_reg"

    time_weights: pw.WeightLearner = pw.slot("zero")
    intercept: bool = False

    def remarks(self, panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterator[str]:
        yield from super().remarks(panel, estimands)
        if pw.LearnerTrait.UNNORMALISED in self.time_weights.traits():
            for name in _splitting_cohorts(panel, estimands):
                yield pw.Note(
                    "shared_control",
                    f"{self.name!r} builds one control for all the units that adopt together, so "
                    f"{name!r} counts each one's own difference in level from them as an "
                    'effect. Use `time_weights = "uniform"`, or `si`, which fits each unit.',
                )


class Sc(ScReg):
    """Synthetic control: unit weights that match levels, and no time weights."""

    name = "sc"
    known_as = ("scm", "synthetic_control")
    cite = (
        "Abadie, Diamond and Hainmueller (2010). "
        "Synthetic Control Methods for Comparative Case Studies."
    )

    penalty: float | None = pydantic.Field(VANISHING, ge=0)


class DifpReg(Sdid):
    """Synthetic control with an intercept and the ridge of SDID."""

    name = "difp_reg"

    time_weights: pw.WeightLearner = pw.slot("uniform")


class Difp(DifpReg):
    """Synthetic control with an intercept."""

    name = "difp"

    penalty: float | None = pydantic.Field(VANISHING, ge=0)


class Did(DifpReg):
    """Difference in differences: equal weights on donors and on periods."""

    name = "did"
    cite = ""
    summary_tables: ClassVar[tuple[str, ...]] = Propensity.summary_tables

    unit_weights: pw.WeightLearner = pw.slot("uniform")
    adjust: Literal["projected", "joint", BaselineAdjustment] = pydantic.Field(  # type: ignore[assignment]
        "projected",
        description="How `covariates` are taken out, `projected` or `joint`; or how to adjust for "
        "`baseline`, with `propensity` weights in place of equal ones and covariates projected.",
    )

    @property
    def _adjusts_for_baseline(self) -> bool:
        """Only weights that know nothing about the donors give way to propensity weights."""
        traits = self.unit_weights.traits()
        equal = {pw.LearnerTrait.PRESET, pw.LearnerTrait.CONVEX} <= traits
        asked = self.adjust in get_args(BaselineAdjustment)
        return asked and equal and pw.LearnerTrait.BASELINE not in traits

    @pydantic.model_validator(mode="after")
    def _adjustment_takes_effect(self) -> Did:
        asked = self.changed("adjust") and self.adjust in get_args(BaselineAdjustment)
        if asked and not self._adjusts_for_baseline:
            raise ValueError(
                f'`adjust = "{self.adjust}"` sets the unit weights, so it cannot go with '
                f"{self.unit_weights.name!r}. Remove one of the two."
            )
        return self

    def traits(self) -> frozenset[str]:
        return super().traits() | (
            {pw.MethodTrait.BASELINE} if self._adjusts_for_baseline else set()
        )

    def unit_learner(self, panel: pw.Panel) -> pw.WeightLearner:
        if panel.baseline is not None and self._adjusts_for_baseline:
            return Propensity.model_validate({"adjust": self.adjust})
        return self.unit_weights

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        if panel.baseline is None and self._adjusts_for_baseline and self.changed("adjust"):
            return f'`adjust = "{self.adjust}"` needs `baseline` columns; none were given.'
        return super().objection(panel, request)

    def remarks(self, panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterator[str]:
        yield from super().remarks(panel, estimands)
        if panel.baseline is not None:
            for name in _splitting_cohorts(panel, estimands):
                yield pw.Note(
                    "shared_control",
                    f"`baseline` is adjusted for in each cohort as a whole, so {name!r} counts "
                    "the differences in trend that it predicts within a cohort as effects.",
                )
