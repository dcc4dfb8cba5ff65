"""Everything that is refused, dropped or flagged before any fitting."""

from collections.abc import Sequence

import attrs
import numpy as np

from panelweave.core.component import offering
from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.estimand import Estimand, request_for
from panelweave.core.holes import untreated_holes
from panelweave.core.method import Method
from panelweave.core.panel import Panel, label_text
from panelweave.core.reducer import MaskReducer, refuse_reversal
from panelweave.core.registry import registry
from panelweave.core.traits import Trait
from panelweave.core.variance import VarianceEstimator
from panelweave.fitting.choosing import valid_variances
from panelweave.numerics.arrays import Flags


def screen(
    panel: Panel, method: Method, estimands: Sequence[Estimand], variance: VarianceEstimator
) -> Panel:
    """Refuse what cannot work. Return the panel to fit, with its warnings."""
    traits = method.traits()
    for estimand in estimands:
        for trait, phrase in estimand.needs.items():
            if trait not in traits:
                raise PanelweaveError(
                    f"estimands: {estimand.name!r} needs {phrase}, which {method.name!r} as "
                    f"configured does not give. Methods that do: {offering('method', trait)}."
                )
    request = request_for(estimands)
    effects = request.effects
    _check_roles(panel, method, effects or request.arms)
    notes = [*panel.notes, *_unused(panel, effects)]
    if not panel.complete:
        panel = _apply_hole_policy(panel, method, effects, notes)
    if (reason := method.objection(panel, request)) is not None:
        raise PanelweaveError(reason)
    for estimand in estimands:
        if (reason := variance.refusal(method, panel, estimand)) is not None:
            valid = [each.name for each in valid_variances(method, panel, estimand)]
            raise PanelweaveError(
                f"variance: {variance.name!r} is not valid for {estimand.name!r} here: {reason}. "
                f"Use {' or '.join([*valid, 'none'])}."
            )
    return attrs.evolve(panel, notes=tuple(notes))


def _check_roles(panel: Panel, method: Method, needs_treated: bool) -> None:
    traits, labels = method.traits(), panel.labels
    if len(labels.outcomes) > 1 and Trait.LAYERS not in traits:
        raise PanelweaveError(
            f"{method.name!r} uses one outcome, but {len(labels.outcomes)} were given. Keep "
            f"{labels.outcomes[0]!r} alone, or pool them with: {offering('method', Trait.LAYERS)}."
        )
    if labels.simultaneous and Trait.SIMULTANEOUS not in traits:
        raise PanelweaveError(
            f"{method.name!r} needs periods before treatment, so it cannot use `simultaneous` "
            f"data. Use: {offering('method', Trait.SIMULTANEOUS)}."
        )
    if needs_treated and not len(panel.pattern.treated):
        raise PanelweaveError(
            "No unit is treated. Give `treatment`, `adoption`, or `treated` with `start`; to "
            f"forecast a panel without treatment use: {offering('method', Trait.FORECASTS)}."
        )
    if panel.pattern.reverses and Trait.REVERSAL not in traits:
        refuse_reversal(panel.pattern, repr(method.name))


def _unused(panel: Panel, effects: bool) -> list[str]:
    notes = []
    if effects and len(panel.labels.arms) > 2:
        arms = listing(repr(arm) for arm in panel.labels.arms[1:])
        notes.append(f"Effects on the treated pool the arms {arms}.")
    if not effects and np.ptp(panel.weights) > 0:
        raise PanelweaveError(
            "`weight` weighs units in averages of effects, and these estimands have one row per "
            "unit. Remove `weight`, or add an estimand such as `att`."
        )
    return notes


def _apply_hole_policy(panel: Panel, method: Method, effects: bool, notes: list[str]) -> Panel:
    holes = untreated_holes(panel)
    cells: Flags = holes.sum(axis=0) > 0
    dropped: Flags
    lost = ~panel.pattern.untreated() & np.isnan(panel.y + panel.covariates.sum(axis=0))
    if method.missing == "error" and (cells | lost).any():
        raise PanelweaveError(
            f"{_describe(panel, cells | lost)}. Complete the data, or set `method.missing` to "
            '"impute" or "drop".'
        )
    untreated = np.broadcast_to(panel.pattern.arms == 0, holes.shape)
    if method.missing == "drop":
        dropped, why = cells.sum(axis=1) > 0, "holes in untreated cells"
    else:
        empty = (holes.sum(axis=2) > 0) & ((untreated & ~holes).sum(axis=2) == 0)
        dropped = (empty.sum(axis=0) > 0) & (method.missing == "impute")
        why = "no complete untreated cell to fill from"
    if dropped.any():
        pattern = panel.pattern
        what = f"{counted(int(dropped.sum()), 'unit')} with {why}: {pattern.name(dropped)}"
        if dropped.all() or (len(pattern.treated) and dropped[pattern.treated].all()):
            raise PanelweaveError(
                f"No treated unit is left after dropping {what}. Complete their data"
                + (', or use `missing = "impute"`.' if method.missing == "drop" else ".")
            )
        notes.append(f"Dropped {what}.")
        panel = panel.take((~dropped).nonzero()[0])
        panel = panel.with_outcomes(panel.outcomes)
        holes, untreated, lost = holes[:, ~dropped], untreated[:, ~dropped], lost[~dropped]
    share = (holes.sum(axis=(1, 2)) / np.maximum(untreated.sum(axis=(1, 2)), 1)).max()
    if method.missing == "impute" and share > method.max_missing:
        where = _describe(panel, holes.sum(axis=0) > 0)
        raise PanelweaveError(
            f"{share:.0%} of the untreated cells are missing, and at most "
            f"{method.max_missing:.0%} are filled. {where}. Check "
            'the `unit` and `time` columns, use `missing = "drop"`, raise `method.max_missing`, '
            f"or use a method that models holes: {offering('method', Trait.HOLES)}."
        )
    if effects and lost.any():
        notes.append(f"Left out of the averages, as treated cells: {_describe(panel, lost)}.")
    return panel


def _describe(panel: Panel, cells: Flags) -> str:
    rows, columns = cells.nonzero()
    places = zip(panel.units[rows[:3]], panel.labels.periods[columns[:3]], strict=True)
    first = ", ".join(f"{unit} in {label_text(period)}" for unit, period in places)
    more = " and others" if len(rows) > 3 else ""
    return f"{counted(len(rows), 'missing cell')} ({first}{more})"


def require_applicable(panel: Panel, method: Method, estimands: Sequence[Estimand]) -> None:
    """Raise what screening or the method's reducers would, without fitting."""
    kept = screen(panel, method, estimands, VarianceEstimator.build("none"))
    for part in method.parts():
        if isinstance(part, MaskReducer):
            part(kept.pattern, every_arm=Trait.ARMS in estimands[0].needs)


def applicable(panel: Panel) -> dict[str, str | None]:
    """For each method with its default options: why it cannot be used on this panel, or None."""
    verdicts: dict[str, str | None] = {}
    for name in registry.of("method"):
        try:
            method = Method.build(name)
            estimands = [Estimand.build(each) for each in method.default_estimands()]
            require_applicable(panel, method, estimands)
            verdicts[name] = None
        except PanelweaveError as refusal:
            verdicts[name] = str(refusal)
    return verdicts
