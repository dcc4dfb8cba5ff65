"""Warnings about the outcome's scale: logs that were not declared, small counts, and rates."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import special

from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.functional import ratio

_NAMED_AS_LOG = re.compile(r"^(?i:l[_.]|ln|log(?!i))|[_ .(](?i:log|ln)\b|[a-z](Log|Ln)$")
# Hardly any English word starts with an l and a consonant, or with an l and these stems.
_L_FOR_LOG = re.compile(r"^l([A-Z]|[^aeiouy\W]|emp|earn|exp|inc(?!o[^m])|imp|inv|out|unemp|asset)")
_LARGEST_LOG = 35
_SMALL_COUNT = 10


def named_as_log(outcome: str) -> bool:
    """Whether a column's name says that it holds logs: `log_wage`, `lnSales`, `gdp_ln`."""
    return bool(_NAMED_AS_LOG.search(outcome))


def seems_logged(panel: Panel) -> bool:
    """Whether an outcome without a `transform` may be a log, by its name and its values."""
    if panel.labels.transform is not None or panel.denominator is not None:
        return False
    if named_as_log(name := panel.labels.outcomes[0]):
        return True
    values = panel.y[:200, :200]
    values = values[np.isfinite(values)]
    if np.abs(values).max(initial=0) > _LARGEST_LOG or (values == values.round()).all():
        return False
    counts = np.exp(np.unique(values[(values > 0) & (values < 8)]))
    of_counts = len(counts) >= 10 and np.abs(counts - counts.round()).max() < 0.01
    return bool(of_counts or _L_FOR_LOG.search(name))


def scale_notes(panel: Panel) -> Iterator[Note]:
    """What every estimand of effects warns of."""
    labels, pattern = panel.labels, panel.pattern
    if labels.transform == "log1p":
        typical = np.nanmean(labels.natural(panel.y[pattern.treated]))
        if typical < _SMALL_COUNT:
            yield Note(
                "log1p_small_values",
                f"{labels.outcomes[0]!r} averages {typical:.2g} in the treated units. For values "
                "this small an effect on log1p is no percent change, so `percent` and `total` "
                "can be off by a quarter. Leave out `transform` to get them right.",
            )
    if panel.denominator is not None:
        change, p_value = _change_in_denominator(panel)
        if p_value < 0.01:
            yield Note(
                "denominator_moved",
                f"Treatment seems to move the denominator {labels.denominator!r}, by about "
                f"{100 * np.expm1(change):+.2g}% against the controls. The rate then compares "
                "different populations, and `total` leaves out what that change brought. Fit the "
                "numerator on its own too.",
            )


def _change_in_denominator(panel: Panel) -> tuple[float, float]:
    """The difference in differences of the log denominator, and its p-value among the controls."""
    assert panel.denominator is not None
    pattern, controls = panel.pattern, panel.pattern.controls
    columns, treated = np.arange(pattern.periods), ~pattern.untreated()
    spells, cohorts = np.unique(treated[pattern.treated], axis=0, return_inverse=True)
    change, placebos, squared_shares = 0.0, np.zeros(len(controls)), 0.0
    for cohort, spell in enumerate(spells):
        rows, start = pattern.treated[cohorts == cohort], spell.argmax()
        # A baseline as short as the spell keeps slow drifts from hiding a jump.
        before = (columns < start) & (columns >= start - max(spell.sum(), 4))
        if not before.any():
            continue
        later, earlier = (panel.denominator[:, side].mean(axis=1) for side in (spell, before))
        growth = np.log(ratio(np.where(later > 0, later, np.nan), earlier))
        if np.isfinite(growth[controls]).sum() < 3 or np.isnan(growth[rows]).all():
            continue
        growth = np.nan_to_num(growth - np.nanmedian(growth[controls]))
        change += growth[rows].sum() / len(pattern.treated)
        placebos += len(rows) * (growth[controls] / len(pattern.treated)) ** 2
        squared_shares += len(rows) / len(pattern.treated) ** 2
    if not squared_shares:
        return 0.0, 1.0
    se = np.sqrt(placebos.mean() * (1 + len(pattern.treated) / len(controls))) + 1e-9
    return change, float(2 * special.stdtr(len(controls) - 1, -abs(change) / se))
