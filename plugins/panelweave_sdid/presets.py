"""The estimators that are SDID with other defaults."""

import pydantic

import panelweave as pw
from panelweave_sdid.method import VANISHING, Sdid


class ScReg(Sdid):
    """Synthetic control with the ridge of SDID: no intercept and no time weights."""

    name = "sc_reg"

    time_weights: pw.WeightLearner = pw.slot("zero")
    intercept: bool = False


class Sc(ScReg):
    """Synthetic control: unit weights that match levels, and no time weights."""

    name = "sc"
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
