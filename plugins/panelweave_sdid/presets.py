"""The estimators that are SDID with other defaults."""

import pydantic

import panelweave as pw
from panelweave_sdid.method import VANISHING, Sdid, penalty_option


class ScReg(Sdid):
    """Synthetic control with the ridge of SDID: no intercept and no time weights."""

    name = "sc_reg"

    time_weights: pw.WeightLearner = pw.slot("zero", "Weights on the periods before treatment.")
    intercept: bool = pydantic.Field(False, description="Let the unit weights ignore levels.")


class Sc(ScReg):
    """Synthetic control: unit weights that match levels, and no time weights."""

    name = "sc"
    cite = (
        "Abadie, Diamond and Hainmueller (2010). "
        "Synthetic Control Methods for Comparative Case Studies."
    )

    penalty: float | None = penalty_option(VANISHING)


class DifpReg(Sdid):
    """Synthetic control with an intercept and the ridge of SDID."""

    name = "difp_reg"

    time_weights: pw.WeightLearner = pw.slot("uniform", "Weights on the periods before treatment.")


class Difp(DifpReg):
    """Synthetic control with an intercept."""

    name = "difp"

    penalty: float | None = penalty_option(VANISHING)


class Did(DifpReg):
    """Difference in differences: equal weights on donors and on periods."""

    name = "did"
    cite = ""

    unit_weights: pw.WeightLearner = pw.slot("uniform", "Weights on the donors.")
