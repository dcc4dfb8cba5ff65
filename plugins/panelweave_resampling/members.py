"""Placebos for outcomes under each arm, which need no refit.

Every member of an arm is predicted from the other members, and its real outcome is known. Those
errors include the member's own noise, so the intervals are for the outcome and are on the safe
side for its mean.
"""

import numpy as np

import panelweave as pw
from panelweave.toolkit import ratio


def from_members(fit: pw.Fit, target: pw.Target) -> pw.Inference:
    """Each row's variance is the sum, over the arms it uses, of their mean squared errors."""
    size = target.functional.size
    variance, fewest = np.zeros(size), np.full(size, np.inf)
    for term in target.functional.terms:
        patch, used = term.patch, term.row_weights != 0
        members = np.isin(patch.block.rows, patch.block.donors)
        observed = fit.panel.y[patch.block.rows[members]][:, term.columns]
        errors = term.collapse(patch.cells(fit.panel, term.columns)[members] - observed)
        squares = (errors**2).mean(axis=0) if len(errors) > 1 else np.full(errors.shape[1], np.nan)
        np.add.at(variance, term.keys[used], term.row_weights[used, None] ** 2 * squares)
        np.minimum.at(fewest, term.keys[used], max(len(errors), 1))
    se = ratio(np.sqrt(variance), target.mass)[target.keys]
    lacking = (np.isnan(se) & np.isfinite(target.estimates)).any()
    return pw.Inference.from_se(
        target.estimates,
        se,
        fit.level,
        "placebo, each arm's members left out in turn",
        degrees=fewest[target.keys],
        notes=["No placebo interval for an arm with fewer than two members to predict."]
        * int(lacking),
    )
