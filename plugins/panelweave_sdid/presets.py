"""The estimators that are SDID with other defaults."""

from collections.abc import Iterator, Sequence

import pydantic

import panelweave as pw
from panelweave_sdid.method import VANISHING, Sdid

_SPLIT_COHORTS = {pw.EstimandTrait.PER_UNIT, pw.EstimandTrait.WEIGHTED}


class ScReg(Sdid):
    """Synthetic control with the ridge of SDID: no intercept and no time weights."""

    name = "sc_reg"

    time_weights: pw.WeightLearner = pw.slot("zero")
    intercept: bool = False

    def remarks(self, panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterator[str]:
        yield from super().remarks(panel, estimands)
        dates = panel.pattern.adoption[panel.pattern.treated].tolist()
        keeps_levels = pw.LearnerTrait.UNNORMALISED in self.time_weights.traits()
        if not keeps_levels or len(set(dates)) == len(dates):
            return
        for estimand in estimands:
            grouped = isinstance(estimand, pw.Estimand) and estimand.unit_columns()
            if grouped or estimand.traits() & _SPLIT_COHORTS:
                yield pw.Note(
                    "shared_synthetic_control",
                    f"{self.name!r} builds one control for all the units that adopt together, so "
                    f"{estimand.name!r} counts each one's own difference in level from them "
                    'as an effect. Use `time_weights = "uniform"`, or `si`, which fits each unit.',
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

    unit_weights: pw.WeightLearner = pw.slot("uniform")
