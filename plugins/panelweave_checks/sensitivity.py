"""How the mean effect's interval widens if the counterfactual drifts as it did before treatment.

The bound is that of relative magnitudes (Rambachan and Roth 2023): no step of the drift after the
start exceeds a multiple of the largest step between two held-out leads.
"""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar

import attrs
import numpy as np
import pandas as pd
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats, span
from panelweave_checks.leads import Leads
from panelweave_checks.wording import effect_writer

type Multiple = Annotated[float, pydantic.Field(ge=0, le=1e6)]


@attrs.frozen(eq=False)
class DriftBound:
    """What the interval needs at any multiple.

    `steps` are the sizes of the changes between leads, `margins` their margins of error, and
    `correlations` bound those with the estimate. All are in units of bias at a multiple of one.
    `below` and `above` are the distances from the estimate to its own interval's ends.
    """

    estimate: float
    below: float
    above: float
    steps: Floats
    margins: Floats
    correlations: Floats

    @classmethod
    def of(cls, refits: pw.Refitter) -> DriftBound:
        leads, inferred = Leads.of(refits), refits.infer()
        estimate, level = float(refits.att.estimates[0]), refits.fit.level
        errors = np.where(leads.target.base, 0.0, leads.inference.se)
        (rows,) = (leads.before & np.isfinite(errors)).nonzero()
        if inferred is None or np.isnan(inferred[1].lower[0]) or leads.target.base[rows].all():
            raise pw.PanelweaveError(
                "A sensitivity analysis needs intervals for the effect and for its leads. Fit "
                'with a `variance` that gives them, such as "auto".'
            )
        # The last step leads to zero, from which the fit measures effects: a base period's own.
        differences = np.diff(np.vstack([np.eye(len(errors))[rows], 0 * errors]), axis=0)
        periods = np.append(np.diff(leads.times[rows]), 1)
        during = leads.times >= 0
        shares = leads.target.mass[leads.target.keys] * during
        shares /= shares.sum()
        horizon = shares @ (leads.times - leads.times[rows[-1]])
        differences *= horizon / periods[:, None]

        # Without a covariance, the errors are taken to add up, which is the worst case.
        spreads, correlations = np.abs(differences) @ np.nan_to_num(errors), np.ones(len(rows))
        if (covariance := leads.covariance()) is not None:
            covariance = np.nan_to_num(covariance)
            spreads = np.sqrt((differences @ covariance * differences).sum(axis=1).clip(0))
            scale = spreads * np.sqrt(max(shares @ covariance @ shares, 0.0))
            if np.isfinite(errors[during]).all():
                shared = np.abs(differences @ covariance @ shares)
                correlations = np.divide(shared, scale, correlations, where=scale > 0).clip(0, 1)
        below, above = estimate - inferred[1].lower[0], inferred[1].upper[0] - estimate
        critical = np.nan_to_num(min(below, above) / np.fmax(inferred[1].se[0], 1e-300), posinf=0)
        margins = max(critical, special.ndtri((1 + level) / 2)) * spreads
        steps = np.abs(differences @ leads.target.estimates)
        return cls(estimate, below, above, steps, margins, correlations)

    def reach(self, multiple: float, own: float) -> float:
        """How far the interval extends on the side where the estimate's own extends by `own`.

        Were it known which step is truly the largest, the estimate less that step's bias would
        have an ordinary interval. The widest of those intervals covers whichever it is.
        """
        if math.isinf(own):
            return own
        margins = multiple * self.margins
        noise = np.sqrt(own**2 + margins**2 + 2 * self.correlations * own * margins)
        return float((multiple * self.steps + noise).max())

    def interval(self, multiple: float) -> tuple[float, float]:
        below, above = (self.reach(multiple, own) for own in (self.below, self.above))
        return self.estimate - below, self.estimate + above

    def breakdown(self) -> float:
        """The smallest multiple at which the interval holds zero."""
        own, size = self.below if self.estimate > 0 else self.above, abs(self.estimate)
        if own >= size:
            return 0.0
        if not (growth := (self.steps + self.margins).max()) > 1e-12 * size:
            return math.inf
        low, high = 0.0, size / growth
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if self.reach(middle, own) < size else (low, middle)
        return float(high)


class Sensitivity(pw.Diagnostic):
    """The mean effect's interval if the counterfactual drifts after the start as it did before.

    `bias` is the most that the drift could add to the estimate. The interval also allows for the
    noise in the leads. The value, and the column `breakdown`, is the multiple at which the
    interval first holds zero.
    """

    name = "sensitivity"
    runs = "report"
    order = 24
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "sensitivity": pw.Caption(
            "Sensitivity to differing trends",
            "The interval if, in each period after the start, the counterfactual may drift by up "
            "to a multiple of the largest step between held-out leads.",
            fitted_scale=True,
        )
    }

    multiples: tuple[Multiple, ...] = pydantic.Field(
        (0.0, 0.25, 0.5, 1.0, 1.5, 2.0),
        min_length=1,
        max_length=1000,
        description="Bounds on each later step, as multiples of the largest step before treatment.",
    )

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        bound = DriftBound.of(refits)
        breakdown = bound.breakdown()
        rows = [
            (multiple, multiple * bound.steps.max(), *bound.interval(multiple), breakdown)
            for multiple in self.multiples
        ]
        table = pd.DataFrame(rows, columns=["multiple", "bias", "lower", "upper", "breakdown"])
        if breakdown == 0:
            write = effect_writer(fit, bound.interval(1), min(bound.below, bound.above) / 2)
            sentence = (
                "If the treated could drift from their counterfactual as fast as they ever did "
                f"before treatment, the interval would be {span(*bound.interval(1), write)}."
            )
        elif math.isinf(breakdown):
            sentence = "The treated never drifted from their counterfactual before treatment."
        else:
            multiple = float(f"{breakdown:.2g}")
            sentence = (
                "The interval excludes zero unless the treated drifted from their counterfactual, "
                f"period after period, at over {multiple:g} times the largest step seen before "
                "treatment."
            )
        return pw.Diagnosis(None, breakdown, sentence, {"sensitivity": table}, headline=sentence)
