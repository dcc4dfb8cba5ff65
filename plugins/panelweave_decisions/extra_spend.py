"""How much more was spent in the treated cells than would have been without treatment."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Placebos, leave_out, refit_all, thinned

_PAIRED_REFITS = 100


@attrs.frozen
class ExtraSpend:
    """The `estimate`, its `se`, and the `margin` from it to the end of its interval.

    `correlation` is that of its error with the error of the total effect.
    """

    estimate: float
    se: float = 0.0
    margin: float = 0.0
    correlation: float = 0.0
    notes: tuple[str, ...] = ()


def counted_cells(panel: pw.Panel, functional: pw.Functional) -> Flags:
    """(N, T): the cells that a total adds up."""
    cells = np.zeros(panel.y.shape, bool)
    for term in functional.terms:
        counted = True if term.counted is None else term.counted
        cells[np.ix_(term.patch.block.rows, term.columns)] |= counted
    return cells


def extra_spend(fit: pw.Fit, effect: pw.Target, variance: pw.VarianceEstimator) -> ExtraSpend:
    """Exact if no unit's spend changes while untreated; otherwise the method's effect on spend."""
    panel, pattern = fit.panel, fit.panel.pattern
    assert panel.spend is not None
    cells = counted_cells(panel, effect.functional)
    before = np.arange(pattern.periods) < pattern.adoption[:, None]
    usual = panel.spend[:, :1] * before[:, :1]
    if (panel.spend == usual)[before].all():
        return ExtraSpend(float((panel.spend - usual)[cells].sum()))
    try:
        return _estimated(fit, effect, variance, cells)
    except pw.PanelweaveError as refusal:
        raise pw.PanelweaveError(
            f"Untreated cells spend too, so the extra spend is estimated from "
            f"{panel.labels.spend!r}, and that failed. {refusal}"
        ) from None


def _estimated(
    fit: pw.Fit, effect: pw.Target, variance: pw.VarianceEstimator, cells: Flags
) -> ExtraSpend:
    panel, pattern = fit.panel, fit.panel.pattern
    assert panel.spend is not None
    labels = attrs.evolve(panel.labels, outcomes=(str(panel.labels.spend),), transform=None)
    pattern = attrs.evolve(pattern, arms=pattern.arms[:1], labels=labels)
    spending = attrs.evolve(panel, pattern=pattern, denominator=None)
    # Spend counts in the treated cells whose outcome does.
    spending = spending.with_outcomes(np.where(cells | pattern.untreated(), panel.spend, np.nan))
    request = pw.Request(diagnose=False)
    counterfactual = fit.method(spending, request)
    spend_fit = attrs.evolve(fit, panel=spending, request=request, counterfactual=counterfactual)
    mean = pw.Target.of(pw.Estimand.build("total"), spending, counterfactual)
    (inference,), count = variance(spend_fit, [mean]), float(mean.mass[0])
    margin = np.fmin(mean.estimates - inference.lower, inference.upper - mean.estimates)[0]
    notes = [pw.Note.of(note, f"In the fit of the spend: {note}") for note in counterfactual.notes]
    if np.isnan(margin) and variance.gives_intervals:
        text = " ".join(
            ["The extra spend has no interval, so nor has the ratio.", *inference.notes]
        )
        notes.append(pw.Note("spend_without_interval", text))
    return ExtraSpend(
        count * float(mean.estimates[0]),
        count * float(inference.se[0]),
        count * float(margin),
        0.0 if np.isnan(margin) else _correlation([(fit, effect), (spend_fit, mean)]),
        tuple(notes),
    )


def _correlation(estimates: list[tuple[pw.Fit, pw.Target]]) -> float:
    """Of two fits' errors, over the same placebos, or else over the same units left out."""
    first = estimates[0][0]
    placebos = Placebos.of(first.panel)
    if len(placebos.controls) > len(placebos.treated):
        resamples = placebos.draw(_PAIRED_REFITS, first.seed)
    else:
        rows = thinned(np.append(placebos.treated.rows, placebos.controls.rows), _PAIRED_REFITS)
        resamples = [leave_out(first.panel, row) for row in rows]
    draws = np.hstack(
        [
            refit_all(fit, [target], resamples.__getitem__, len(resamples), "spend")[0][0]
            for fit, target in estimates
        ]
    )
    draws = draws[np.isfinite(draws).all(axis=1)]
    varying = len(draws) > 2 and np.ptp(draws, axis=0).all()
    return float(np.asarray(np.corrcoef(draws.T)).flat[1]) if varying else 0.0
