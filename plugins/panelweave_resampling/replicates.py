"""What the resampling variances share: their options, their warnings and the refits' spread."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import MOST_REFITS, Flags, Floats, Index, counted

ENOUGH_TREATED = 20
"""From this many treated units, resampling them covers about as well as it claims."""
ENOUGH_REFITS = 20
"""With fewer refits, a test that takes their spread as known rejects over 7% of the time."""
MOST_CELLS_TO_REFIT = 2_000_000
"""Above this size, `auto` takes a closed form where there is one."""


class EffectVariance(pw.VarianceEstimator):
    """A variance for averages of effects on the treated."""

    needs: ClassVar[Mapping[str, str]] = pw.Estimand.needs
    offers: ClassVar[frozenset[str]] = frozenset({pw.VarianceTrait.CLUSTERS})

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if pw.MethodTrait.EFFECTS not in estimand.needs:
            return "it serves effects on the treated only"
        return None


class RandomRefits(EffectVariance):
    """A variance from as many random refits as the user asks for."""

    offers = EffectVariance.offers | {pw.VarianceTrait.REFITS}

    replications: int = pydantic.Field(
        200, ge=2, le=MOST_REFITS, description="The most refits to run."
    )
    student: bool = pydantic.Field(
        False,
        description="Allow for the number of refits, by Student's t. `auto` sets it for fewer "
        f"than {ENOUGH_REFITS}.",
    )

    def limited_to(self, refits: int) -> Self:
        limited = super().limited_to(refits)
        few = limited.replications < ENOUGH_REFITS
        return limited.model_copy(update={"student": True}) if few else limited

    def few_refits_note(self) -> list[str]:
        """A warning if the interval rests on few refits and does not allow for it."""
        if self.student or self.replications >= ENOUGH_REFITS:
            return []
        text = (
            f"With only {self.replications} replications, {self.name} intervals are rough and "
            "too narrow, and tests reject too often. Raise `replications` to 200, or set "
            "`student = true`."
        )
        return [pw.Note("few_replications", text)]


def noun(panel: pw.Panel) -> str:
    """What is resampled, for a message."""
    return "unit" if panel.clusters is None else "cluster"


def count_groups(panel: pw.Panel, rows: Index) -> int:
    """How many units or clusters some rows belong to."""
    return len(rows) if panel.clusters is None else len(np.unique(panel.clusters[rows]))


def from_spread(
    fit: pw.Fit,
    target: pw.Target,
    replicates: Floats,
    how: str,
    basis: str,
    notes: Sequence[str],
    *,
    lone: Flags | None = None,
    inflation: float = 1.0,
    student: bool = False,
) -> pw.Inference:
    """Intervals from the standard deviation of (refits, rows) estimates.

    Rows that are `lone` rest on one treated unit, and get none. `inflation` multiplies the
    variance, and `student` allows for the number of refits.
    """
    known = np.isfinite(replicates)
    counts = np.maximum(known.sum(axis=0), 1)
    deviations = np.where(known, replicates, 0.0)
    deviations -= known * (deviations.sum(axis=0) / counts)
    degrees = np.maximum(counts - 1.0, 1) if student else None
    se = np.sqrt(inflation * (deviations**2).sum(axis=0) / (counts if degrees is None else degrees))
    lone = np.zeros(len(se), bool) if lone is None else lone
    scarce = ~lone & too_few_values(replicates)
    single = f"resampling cannot show the noise of a single treated {noun(fit.panel)}"
    notes = [*notes, *no_interval_note(target, lone, single), *no_interval_note(target, scarce)]
    se[lone | scarce] = np.nan
    inference = pw.Inference.from_se(
        target.estimates, se, fit.level, how, degrees=degrees, notes=notes, basis=basis
    )
    return attrs.evolve(inference, deviations=deviations, replicates=replicates)


def too_few_values(replicates: Floats) -> Flags:
    """The rows for which fewer than two refits, or than a quarter of them, gave a value."""
    scarce: Flags = np.isfinite(replicates).sum(axis=0) < max(2, len(replicates) / 4)
    return scarce


def no_interval_note(
    target: pw.Target, rows: Flags, why: str = "too few refits gave a value"
) -> list[str]:
    text = f"No interval for {counted(int(rows.sum()), 'row')} of {target.estimand.name!r}: {why}."
    return [pw.Note("no_interval", text)] if rows.any() else []


def admitting_approximation(inference: pw.Inference, placebos: int, law: str) -> pw.Inference:
    """The inference, whose `basis` says so if a p-value is smaller than any rank could give."""
    least = 1 / (placebos + 1)
    if not (inference.p_value < least * (1 - 1e-9)).any():
        return inference
    basis = (
        f"{inference.basis} A rank among {counted(placebos, 'placebo')} cannot give a p-value "
        f"below {least:.2g}, so a smaller one rests on an approximation ({law})."
    )
    return attrs.evolve(inference, basis=basis)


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
    return [pw.Note("few_treated", f"With only {some}, {name} intervals tend to be too narrow.")]
