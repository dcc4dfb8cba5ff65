"""The last step of reading, shared by tables and arrays: the roles' arrays become a Panel."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from panelweave.core.errors import counted, listing
from panelweave.core.labels import Labels, label_text
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.data.calendars.spacing import recounted
from panelweave.data.calendars.timeline import Timeline
from panelweave.data.roles.adoption import without_late_adopters
from panelweave.data.roles.characteristics import PreTreatment, UnitColumn
from panelweave.data.roles.outcomes import as_rates, spend_by_cell, transformed
from panelweave.data.roles.totals import total_notes
from panelweave.data.spec import DataConfig
from panelweave.numerics.arrays import Flags, Floats, Index


@attrs.frozen(eq=False, kw_only=True)
class RoleArrays:
    """Each role as it was read, in the shapes that a Panel has.

    `starts` holds each unit's first treated step, which may lie after the last period.
    `predictors` holds the (N, T) columns that they average, other than the outcomes.
    """

    outcomes: Floats
    covariates: Floats
    arms: Index
    starts: Floats | None
    eligible: Flags
    clusters: Index | None
    weight: UnitColumn | None
    baseline: Sequence[UnitColumn]
    predictors: Mapping[str, Floats] = attrs.field(factory=dict)
    spend: Floats | float | None
    denominator: Floats | None


def assemble(
    roles: RoleArrays, labels: Labels, timeline: Timeline, spec: DataConfig, notes: list[str]
) -> Panel:
    """Derive rates, logs and the units' characteristics, and leave out what cannot be used."""
    labels = attrs.evolve(
        labels,
        transform=spec.transform,
        anticipation=spec.anticipation,
        spend=_name(spec, "spend"),
        denominator=_name(spec, "denominator"),
    )
    outcomes, treated = roles.outcomes, roles.arms[0]
    ever = treated.any(axis=1)
    amounts = np.exp(outcomes[0].clip(max=300)) if spec.transform == "logged" else outcomes[0]
    notes += total_notes(amounts, labels.units, ever, roles.eligible & ~ever)
    weights = baseline = predictors = spend = denominator = None
    if roles.denominator is not None:
        outcomes, denominator = as_rates(outcomes, roles.denominator, labels, notes)
    if roles.spend is not None:
        spend = spend_by_cell(roles.spend, treated != 0, labels, notes)
    if roles.weight or roles.baseline or spec.predictors:
        before = PreTreatment.of(labels.units, timeline, roles.arms, spec.anticipation, notes)
        if roles.weight:
            weights = before.weights(roles.weight, ever)
        if roles.baseline:
            names, baseline = before.baseline(roles.baseline)
            labels = attrs.evolve(labels, baseline=names)
        if spec.predictors:
            layers = {**dict(zip(labels.outcomes, outcomes, strict=True)), **roles.predictors}
            names, predictors = before.predictors(spec.predictors, layers)
            labels = attrs.evolve(labels, predictors=names)
    panel = Panel.of(
        transformed(outcomes, labels),
        roles.arms,
        labels,
        covariates=roles.covariates,
        weights=weights,
        clusters=roles.clusters,
        eligible=roles.eligible,
        baseline=baseline,
        predictors=predictors,
        spend=spend,
        denominator=denominator,
    )
    if not (panel.complete or spec.simultaneous):
        panel = _without_empty_periods(panel, notes)
    if spec.anticipation and roles.starts is not None:
        panel = without_late_adopters(panel, roles.starts, notes)
    if (spec.periods or panel.pattern.periods < len(labels.periods)) and not spec.simultaneous:
        labels = attrs.evolve(panel.labels, calendar=recounted(panel.labels.calendar))
        panel = attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, labels=labels))
    return attrs.evolve(panel, notes=tuple(dict.fromkeys(notes)))


def _name(spec: DataConfig, role: str) -> str | None:
    """A role's column, or the role itself if it was given as numbers."""
    return None if getattr(spec, role) is None else spec.column(role) or role


def _without_empty_periods(panel: Panel, notes: list[str]) -> Panel:
    """A period that is listed but has no outcome yet can be neither fitted nor filled."""
    empty = np.isnan(panel.outcomes).all(axis=(0, 1))
    if not empty.any() or empty.all() or len(panel.y) == 1:
        return panel
    periods = list(map(label_text, panel.labels.periods[empty]))
    text = f"Left out {counted(len(periods), 'period')} in which no unit has an outcome"
    notes.append(Note("periods_left_out", f"{text}: {listing(periods)}."))
    kept = panel.during(np.flatnonzero(~empty))
    return kept.with_outcomes(kept.outcomes)
