"""How much of the untreated data was missing."""

import pydantic

import panelweave as pw
from panelweave.toolkit import untreated_holes


class Filled(pw.Diagnostic):
    """The share of untreated cells that were missing, overall and among the treated units."""

    name = "filled"
    title = "Missing data"
    order = 70

    most: float = pydantic.Field(0.1, ge=0, le=1, description="Caution past this share.")

    def applies(self, fit: pw.Fit) -> bool:
        return True

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        panel = fit.panel
        if panel.complete or not (holes := untreated_holes(panel)[0]).any():
            return pw.Diagnosis("ok", 0.0, "No untreated cell that the fit used was missing.")
        untreated, treated = panel.pattern.untreated(), panel.pattern.treated
        share = holes.sum() / untreated.sum()
        treated_share = holes[treated].sum() / max(untreated[treated].sum(), 1)
        imputed = fit.method.missing == "impute"
        detail = (
            f"{share:.1%} of the untreated cells ({holes.sum():,}) were missing and "
            + ("filled in" if imputed else "left to the method")
            + (f"; among the treated units, {treated_share:.1%}." if len(treated) else ".")
        )
        if not imputed:
            # A method that keeps holes is made for them, and no share is known to be too much.
            return pw.Diagnosis("unclear", share, detail)
        too_many = max(share, treated_share) > self.most
        return pw.Diagnosis("caution" if too_many else "ok", share, detail)
