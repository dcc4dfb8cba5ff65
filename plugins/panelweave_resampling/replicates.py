"""What the resampling variances share: the units that are drawn, and the spread of the refits."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, counted

ENOUGH_TREATED = 20
"""From this many treated units, resampling them covers about as well as it claims."""
MOST_CELLS_TO_REFIT = 2_000_000
"""Above this size, `auto` takes a closed form where there is one."""


class Resampling(pw.VarianceEstimator):
    """A variance for averages of effects."""

    needs: ClassVar[Mapping[str, str]] = pw.Estimand.needs
    offers: ClassVar[frozenset[str]] = frozenset({pw.VarianceTrait.CLUSTERS})

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        return (
            None
            if pw.MethodTrait.EFFECTS in estimand.needs
            else "it serves effects on the treated only"
        )


def noun(panel: pw.Panel) -> str:
    return "unit" if panel.clusters is None else "cluster"


def count_groups(panel: pw.Panel, rows: Index) -> int:
    """How many units or clusters some rows belong to."""
    return len(rows) if panel.clusters is None else len(np.unique(panel.clusters[rows]))


def from_spread(
    fit: pw.Fit,
    target: pw.Target,
    draws: Floats,
    how: str,
    basis: str,
    notes: Sequence[str],
    *,
    lone: Flags | None = None,
    inflation: float = 1.0,
) -> pw.Inference:
    """The root mean square deviation of the draws. Rows that are `lone` get no interval."""
    known = np.isfinite(draws)
    counts = np.maximum(known.sum(axis=0), 1)
    deviations = np.where(known, draws, 0.0)
    deviations -= known * (deviations.sum(axis=0) / counts)
    se = np.sqrt(inflation * (deviations**2).sum(axis=0) / counts)
    lone = np.zeros(len(se), bool) if lone is None else lone
    scarce = ~lone & (counts < max(2, len(draws) / 4))
    single = f"resampling cannot show the noise of a single treated {noun(fit.panel)}"
    said = lacking_note(target, lone, single)
    said += lacking_note(target, scarce, "too few refits gave a value")
    se[lone | scarce] = np.nan
    return pw.Inference.from_se(
        target.estimates,
        se,
        fit.level,
        how,
        notes=[*notes, *said],
        deviations=deviations,
        basis=basis,
    )


def lacking_note(target: pw.Target, rows: Flags, why: str) -> list[str]:
    some = counted(int(rows.sum()), "row")
    return [f"No interval for {some} of {target.estimand.name!r}: {why}."] if rows.any() else []


def too_few_treated(panel: pw.Panel, estimand: pw.Estimand | None) -> str | None:
    """The objection that the bootstrap and the jackknife share."""
    if count_groups(panel, panel.pattern.treated) < 2:
        return f"it needs at least two treated {noun(panel)}s, and there is one"
    if estimand is not None and pw.EstimandTrait.PER_UNIT in estimand.traits():
        return "each row is about one unit, whose own noise resampling cannot show"
    return None


def few_treated_note(fit: pw.Fit, name: str) -> list[str]:
    treated = count_groups(fit.panel, fit.panel.pattern.treated)
    if treated >= ENOUGH_TREATED / 2:
        return []
    some = counted(treated, f"treated {noun(fit.panel)}")
    return [f"With only {some}, {name} intervals tend to be too narrow."]
