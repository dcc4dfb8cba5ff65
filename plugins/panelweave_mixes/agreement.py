"""The check that an ensemble's members give the same answer, up to chance."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Placebos, refit_all, unit_noise, with_option
from panelweave_mixes.ensemble import Ensemble
from panelweave_mixes.levels import history_length
from panelweave_mixes.mix import checked_fit, short_label
from panelweave_mixes.relative import Relative
from panelweave_mixes.shares import member_shares

_FALSE_ALARMS = 0.01
_PLACEBOS = 200
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_ERRORS = 0.05, 0.5
"""Gaps below this share of the estimate, or so many standard errors, change no conclusion."""


class MembersAgree(pw.Diagnostic):
    """A caution if an ensemble's members disagree by more than chance.

    The value is the largest gap of a member to the ensemble, in units of that gap's usual size
    over shared placebos, each rescaled to the treated units' noise. It is held against the
    placebos' own largest gaps. With too few controls for placebos, a bootstrap stands in.
    """

    name = "members_agree"
    title = "Members agree"
    order = 6
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "members": pw.Caption(
            "Members of the ensemble",
            "Each member's share, and its own mean effect on the treated.",
            fitted_scale=True,
        ),
        "member_tuning": pw.Caption("What the members tuned", hidden=True),
    }

    def applies(self, fit: pw.Fit) -> bool:
        tables = (rows for name, rows in fit.counterfactual.tables if name == "members")
        return any(len(rows.get("estimate", ())) > 1 for rows in tables)

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        if (located := _outermost_ensemble(refits.method)) is None:
            return pw.Diagnosis()
        refits.require_interval()
        address, ensemble = located
        members = dict(_each_member_alone(refits, address, ensemble))
        shares = member_shares(ensemble.weights, len(ensemble.members))[list(members)]
        shares /= shares.sum()
        estimates = np.array([_att(member).estimates[0] for member in members.values()])
        gaps = estimates - shares @ estimates
        errors = np.column_stack([_chance_errors(member) for member in members.values()])
        scores, bar = _standardised(gaps, errors - (errors @ shares)[:, None])
        listed = f"The members' estimates are {', '.join(f'{own:.4g}' for own in estimates)}"
        if scores.max() <= bar:
            return pw.Diagnosis("ok", scores.max(), f"{listed}: no further apart than chance.")
        mean = refits.infer()
        negligible = (
            _NEGLIGIBLE_SHARE * abs(shares @ estimates),
            _NEGLIGIBLE_ERRORS * mean[1].se[0] if mean else 0.0,
            1e-9 * np.nanmax(np.abs(fit.panel.y)),
        )
        if np.abs(gaps).max() <= np.nanmax(negligible):
            return pw.Diagnosis("ok", scores.max(), f"{listed}: all close to their mean.")
        label = short_label(ensemble.members[list(members)[scores.argmax()]])
        text = (
            f"{listed}: further apart than chance explains, {label} most of all. The answer "
            "depends on the model, so report that range; `panelweave compare` ranks the members."
        )
        return pw.Diagnosis("caution", scores.max(), text)


def _outermost_ensemble(method: pw.Method, address: str = "") -> tuple[str, Ensemble] | None:
    """The ensemble that a method is, or rescales, and the prefix of its options' keys."""
    if isinstance(method, Relative):
        return _outermost_ensemble(method.method, f"{address}method.")
    return (address, method) if isinstance(method, Ensemble) else None


def _each_member_alone(
    refits: pw.Refitter, address: str, ensemble: Ensemble
) -> Iterator[tuple[int, pw.Fit]]:
    """Each member's place, and the fit in which it has all the weight."""
    fit, request = refits.fit, pw.Request(diagnose=False)
    shares = member_shares(ensemble.weights, len(ensemble.members))
    for place in shares.nonzero()[0].tolist():
        alone = np.eye(len(shares))[place].tolist()
        method = with_option(refits.method, f"{address}weights", alone)
        if fit.method is not refits.method:  # It is fitted in stages.
            method = fit.method.model_copy(update={"method": method})
        try:
            fitted = checked_fit(method, fit.panel, request)
        except pw.PanelweaveError:
            continue  # The ensemble has left it out too, and said why.
        yield place, attrs.evolve(fit, method=method, request=request, counterfactual=fitted)


def _att(fit: pw.Fit) -> pw.Target:
    return pw.Target.of(pw.Estimand.build("att"), fit.panel, fit.counterfactual)


def _chance_errors(fit: pw.Fit) -> Floats:
    """(B,): a member's errors in draws that are the same for every member."""
    panel, target, placebos = fit.panel, _att(fit), Placebos.of(fit.panel)
    if len(placebos.controls) < 2 * len(placebos.treated):
        bootstrap = pw.VarianceEstimator.build("bootstrap")
        if (reason := bootstrap.refusal(fit.method, panel, target.estimand)) is not None:
            raise pw.PanelweaveError(f"There are too few controls, and for a bootstrap {reason}.")
        replicates = bootstrap.infer(fit, [target])[0].replicates
        assert replicates is not None
        errors: Floats = replicates.ravel() - target.estimates
        return errors
    draws = placebos.draw(_PLACEBOS, fit.seed)
    errors = refit_all(fit, [target], draws.__getitem__, len(draws), "member")[0][0][:, 0]
    history = panel.y[:, : history_length(panel)]
    if history.shape[1] < 4:
        return errors
    variances = unit_noise(history, panel.pattern.controls, detrend=True) ** 2
    variances = np.nan_to_num(variances, nan=np.nanmedian(variances))
    variances += 0.1 * np.median(variances) + 1e-18 * np.nanmax(history**2) + 1e-300
    by_draw = np.array([variances[draw.rows[draw.actors]].mean() for draw in draws])
    rescaled: Floats = errors * np.sqrt(variances[panel.pattern.treated].mean() / by_draw)
    return rescaled


def _standardised(gaps: Floats, chance_gaps: Floats) -> tuple[Floats, float]:
    """The (M,) gaps over their usual sizes, and what the largest seldom exceeds in (B, M) draws."""
    chance_gaps = chance_gaps[np.isfinite(chance_gaps).all(axis=1)]
    if len(chance_gaps) < 10:
        raise pw.PanelweaveError("There are too few placebos to tell what chance can do.")
    sizes = np.sqrt((chance_gaps**2).mean(axis=0)).clip(1e-12 * np.abs(gaps).max() + 1e-300)
    largest = np.abs(chance_gaps / sizes).max(axis=1)
    return np.abs(gaps / sizes), float(np.quantile(largest, 1 - _FALSE_ALARMS, method="higher"))
