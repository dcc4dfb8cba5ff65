"""The check that an ensemble's members give the same answer, up to chance."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, with_option
from panelweave_mixes.ensemble import Ensemble
from panelweave_mixes.mix import short_label
from panelweave_mixes.relative import Relative
from panelweave_mixes.shares import member_shares

_FALSE_ALARMS = 0.01


class MembersAgree(pw.Diagnostic):
    """A caution if an ensemble's members disagree by more than chance.

    Each member's gap to the ensemble is divided by the spread of that gap over the shared
    placebos, and the largest is held against the placebos' largest. Gaps within one standard
    error of the estimate change no conclusion, and are not tested.
    """

    name = "members_agree"
    title = "Members agree"
    runs = "fit"
    order = 6
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "members": pw.Caption(
            "Members of the ensemble",
            "Each member's share, and its own mean effect on the treated.",
            fitted_scale=True,
        )
    }

    def applies(self, fit: pw.Fit) -> bool:
        tables = (rows for name, rows in fit.counterfactual.tables if name == "members")
        return any(len(rows.get("estimate", ())) > 1 for rows in tables)

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        if (located := _outermost_ensemble(refits.method)) is None:
            return pw.Diagnosis()
        if refits.quick and not refits.variance.gives_intervals:
            refits.require_interval()
        if (mean := refits.infer()) is None:
            refits.require_interval()
        assert mean is not None
        address, ensemble = located
        estimate, se = float(mean[0].estimates[0]), float(mean[1].se[0])
        members = _each_member_alone(refits, address, ensemble)
        none = pw.VarianceEstimator.build("none")
        estimates = {}
        for place, member in members.items():
            try:
                estimates[place] = member.analyse(fit.panel, variance=none)[0].estimates[0]
            except pw.PanelweaveError:
                continue  # The ensemble has left it out too, and said why.
        values = np.array(list(estimates.values()))
        shares = member_shares(ensemble.weights, len(ensemble.members))[list(estimates)]
        shares /= shares.sum()
        gaps = values - shares @ values
        span = f"The members' estimates run from {values.min():.3g} to {values.max():.3g}"
        size = float(np.abs(gaps).max() / max(se, 1e-9 * abs(estimate), 1e-300))
        if size <= 1:
            return pw.Diagnosis("ok", size, f"{span}, all within one standard error of their mean.")
        refits.require()
        errors = [members[place].analyse(fit.panel)[1].deviations for place in estimates]
        if any(own is None for own in errors) or len({np.shape(own) for own in errors}) > 1:
            raise pw.PanelweaveError("The members have no placebos or resamples in common.")
        placebos = np.hstack([np.asarray(own) for own in errors])
        if (odd := _beyond_chance(gaps, placebos - (placebos @ shares)[:, None])) is None:
            return pw.Diagnosis("ok", size, f"{span}, which chance can explain.")
        label = short_label(ensemble.members[list(estimates)[odd]])
        text = (
            f"{span}: further apart than chance explains, {label} most of all. The answer depends "
            "on the model, so report that range; `panelweave compare` ranks the members."
        )
        note = pw.Note("members_disagree", text)
        return pw.Diagnosis("caution", size, text, notes=[note], headline="Its members disagree.")


def _outermost_ensemble(method: pw.Method, address: str = "") -> tuple[str, Ensemble] | None:
    """The ensemble that a method is, or rescales, and the prefix of its options' keys."""
    if isinstance(method, Relative):
        return _outermost_ensemble(method.method, f"{address}method.")
    return (address, method) if isinstance(method, Ensemble) else None


def _each_member_alone(
    refits: pw.Refitter, address: str, ensemble: Ensemble
) -> dict[int, pw.Refitter]:
    """By place, the analysis in which one member has all the weight."""
    shares, members = member_shares(ensemble.weights, len(ensemble.members)), {}
    for place in shares.nonzero()[0].tolist():
        alone = np.eye(len(shares))[place].tolist()
        method = with_option(refits.method, f"{address}weights", alone)
        members[place] = attrs.evolve(refits, fit=attrs.evolve(refits.fit, method=method))
    return members


def _beyond_chance(gaps: Floats, placebo_gaps: Floats) -> int | None:
    """The member with the most unusual of the (M,) gaps, if (B, M) placebos seldom match it."""
    placebo_gaps = placebo_gaps[np.isfinite(placebo_gaps).all(axis=1)]
    if len(placebo_gaps) < 2:
        raise pw.PanelweaveError("Too few placebos could be fitted by every member.")
    spreads = np.sqrt((placebo_gaps**2).mean(axis=0)).clip(1e-12 * np.abs(gaps).max())
    largest = np.abs(placebo_gaps / spreads).max(axis=1)
    scores = np.abs(gaps / spreads)
    bar = np.quantile(largest, 1 - _FALSE_ALARMS, method="higher")
    return int(scores.argmax()) if scores.max() > bar else None
