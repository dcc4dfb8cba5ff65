"""The event study with held-out leads, which the report shows and other checks read."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
from scipy import special

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Groups, Index

_INTERVALS = 4
"""What held-out leads cost, in intervals: one for the fit itself and one for each fold."""
_GROUPS_PER_LEAD = 30
"""With this many units or clusters for each lead, their covariance is taken as known."""


@attrs.frozen(eq=False)
class Leads:
    """All rows of the event study, with their event `times`.

    `before` marks the leads: rows before the units may react, in order of time. `groups` counts
    the independent units or clusters from which their covariance comes.
    """

    target: pw.Target
    inference: pw.Inference
    times: Index
    before: Flags
    groups: int

    @classmethod
    def of(cls, refits: pw.Refitter) -> Leads:
        refits.require_interval(_INTERVALS)
        panel = refits.fit.panel
        # Where no treatment ends, this is the user's own estimand, if they asked for one.
        options = {"leads": "held_out", "after_end": not panel.pattern.reverses}
        event = pw.Estimand.build({"name": "event", **options})
        if panel.labels.simultaneous:
            raise pw.PanelweaveError("Leads need periods before treatment.")
        try:
            analysis = refits.mean(refits.variance, event, quick=False)
        except pw.PanelweaveError:  # The user's variance may not serve rows from several fits.
            analysis = refits.mean(refits.auto, event, quick=False)
        assert analysis is not None
        target, inference = analysis.targets[0], analysis.inferences[0]
        times = np.asarray(target.estimand.label(panel, target.keys)["time"], np.intp)
        if not (before := times < -panel.labels.anticipation).any() or target.base[before].all():
            raise pw.PanelweaveError("Held-out leads need two periods before treatment.")
        treated = panel.pattern.treated
        sides = [panel.pattern.controls] if len(panel.pattern.controls) else [treated]
        if pw.VarianceTrait.PLACEBOS not in analysis.variances[0].traits():
            sides.append(treated)
        groups = min(len(Groups.of(panel, rows)) for rows in sides)
        return cls(target, inference, times, before, groups)

    def covariance(self) -> Floats | None:
        """Of all the rows, with zeros for a base period; None if the variance gives none."""
        covariance, base = self.inference.covariance(), self.target.base
        return None if covariance is None else np.where(base | base[:, None], 0.0, covariance)

    def wald(self) -> tuple[float, float]:
        """The statistic and p-value of the classical test that all the leads are zero."""
        tested = (self.before & (self.inference.se > 0)).nonzero()[0]
        count, groups, covariance = len(tested), self.groups, self.covariance()
        if self.inference.replicates is not None:
            groups = min(groups, len(self.inference.replicates))
        if covariance is None or not 0 < count < groups:
            raise pw.PanelweaveError("The variance gives no covariance of full rank.")
        errors = self.inference.se[tested]
        correlation = covariance[np.ix_(tested, tested)] / np.outer(errors, errors)
        # Leads of one fit may sum to zero by construction, which costs a degree of freedom.
        values, vectors = np.linalg.eigh(correlation)
        kept = values > 1e-8 * values[-1]
        rotated = (self.target.estimates[tested] / errors) @ vectors[:, kept]
        statistic, count = float((rotated**2 / values[kept]).sum()), int(kept.sum())
        if groups >= _GROUPS_PER_LEAD * count:
            return statistic, float(special.chdtrc(count, statistic))
        # With few groups the chi-square rejects far too often, so Hotelling's law is used.
        ratio = statistic * (groups - count) / (count * (groups - 1))
        return statistic, float(special.fdtrc(count, groups - count, ratio))


class HeldOutLeads(pw.Diagnostic):
    """The effect by time since adoption, each earlier time from a fit that did not see it."""

    name = "held_out_leads"
    runs = "report"
    order = 22
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "held_out_leads": pw.Caption(
            "Effect by time since adoption (held-out leads)",
            "Each time before zero comes from a fit that did not see it.",
            fitted_scale=True,
        )
    }

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        leads = Leads.of(refits)
        columns = {"time": leads.times, "estimate": leads.target.estimates}
        columns |= {name: getattr(leads.inference, name) for name in ("se", "lower", "upper")}
        return pw.Diagnosis(tables={"held_out_leads": pd.DataFrame(columns)})
