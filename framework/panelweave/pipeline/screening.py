"""Everything that is refused, dropped or flagged before any fitting."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand, EstimandTrait, request_for
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.parts.component import offering
from panelweave.parts.reducer import MaskReducer
from panelweave.parts.registry import registry
from panelweave.pipeline.missing import apply_hole_policy
from panelweave.pipeline.spells import cut
from panelweave.pipeline.stages import spells_for, staged, unstaged, wants_margins
from panelweave.variances.auto import valid_variances
from panelweave.variances.interface import VarianceEstimator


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
    _check_roles(panel, method, request.effects or request.arms)
    _refuse_unused_weights(panel, estimands)
    notes = [*panel.notes, *_pooled_arms(panel, estimands)]
    with recalling(notes):
        panel = _apply_spells(panel, method, estimands, notes)
        if not panel.complete:
            panel = apply_hole_policy(panel, method, request, notes)
        fitted = staged(method, panel, estimands)
        if (reason := fitted.objection(panel, request)) is not None:
            raise PanelweaveError(reason)
        for estimand in estimands:
            _check_variance(panel, fitted, estimand, variance)
    return attrs.evolve(_with_sizes(panel), notes=tuple(notes))


def _with_sizes(panel: Panel) -> Panel:
    """Sizes go by unit id, so that a placebo takes over those of the unit that it plays."""
    pattern = panel.pattern
    if pattern.labels.transform is None:
        return panel
    seen = (np.arange(pattern.periods) < pattern.adoption[:, None]) & np.isfinite(panel.y)
    sizes = np.ones(len(pattern.labels.units))
    sizes[pattern.ids] = np.exp(np.where(seen, panel.y, 0.0).sum(axis=1) / seen.sum(axis=1).clip(1))
    labels = attrs.evolve(pattern.labels, sizes=sizes)
    return attrs.evolve(panel, pattern=attrs.evolve(pattern, labels=labels))


@contextmanager
def recalling(notes: Sequence[str]) -> Iterator[None]:
    """Add to a refusal what earlier steps dropped or changed, since that may be its cause."""
    try:
        yield
    except PanelweaveError as refusal:
        if earlier := [note for note in dict.fromkeys(notes) if note not in str(refusal)]:
            raise PanelweaveError(f"{refusal} Before that: {' '.join(earlier)}") from None
        raise


def _check_variance(
    panel: Panel, method: Method, estimand: Estimand, variance: VarianceEstimator
) -> None:
    if (reason := variance.refusal(method, panel, estimand)) is None:
        return
    if len(panel.pattern.treated):
        _check_reducers(panel, method, estimand)  # If nothing can be fitted, that is the cause.
    if variance.needs.keys() & (unstaged(method).traits() - method.traits()):
        reason = "it needs a single fit, and spells or anticipation here take several"
    valid = [other.name for other in valid_variances(method, panel, estimand)]
    raise PanelweaveError(
        f"variance: {variance.name!r} is not valid for {estimand.name!r} here: {reason}. "
        f"Use {' or '.join([*valid, 'none'])}."
    )


def _apply_spells(
    panel: Panel, method: Method, estimands: Sequence[Estimand], notes: list[str]
) -> Panel:
    """Where one stage serves every estimand, the panel becomes that stage."""
    spells, request = spells_for(method, panel), request_for(estimands)
    if panel.labels.anticipation and not len(panel.pattern.treated):
        raise PanelweaveError("`anticipation` needs treated units, and there are none. Remove it.")
    if spells.plain:
        return panel
    if request.horizon:
        raise PanelweaveError(
            "Forecasts cannot allow for `anticipation`. Remove it, or start the treatment earlier."
            if panel.labels.anticipation
            else f"Treatment switches off again, so {method.name!r} cannot forecast past the end. "
            f"Use: {offering('method', MethodTrait.REVERSAL)}."
        )
    first, *others = spells.stages(margins=False)
    anticipated = np.isin(first.columns, spells.onset[spells.onset < spells.start]).any()
    repeated = panel.pattern.reverses and MethodTrait.REVERSAL in method.traits()
    exact = not (others or anticipated or repeated)
    if request.arms and not exact:
        raise PanelweaveError(
            "Outcomes under each arm need one window of treatment, but the treated units' spells "
            "or anticipation differ. Keep one window, or ask for effects, such as `att`."
        )
    notes += spells.notes()
    if not exact or wants_margins(estimands):
        return panel
    return cut(spells.absorbing(panel), first)


def _check_roles(panel: Panel, method: Method, needs_treated: bool) -> None:
    traits, labels = method.traits(), panel.labels
    if len(labels.outcomes) > 1 and MethodTrait.LAYERS not in traits:
        raise PanelweaveError(
            f"{method.name!r} uses one outcome, but {len(labels.outcomes)} were given. Keep "
            f"{labels.outcomes[0]!r} alone, or pool them with: "
            f"{offering('method', MethodTrait.LAYERS)}."
        )
    if labels.simultaneous and MethodTrait.SIMULTANEOUS not in traits:
        raise PanelweaveError(
            f"{method.name!r} needs periods before treatment, so it cannot use `simultaneous` "
            f"data. Use: {offering('method', MethodTrait.SIMULTANEOUS)}."
        )
    roles = {MethodTrait.BASELINE: panel.baseline, MethodTrait.PREDICTORS: panel.predictors}
    for role, values in roles.items():
        if values is not None and role not in traits:
            raise PanelweaveError(
                f"{method.name!r}, as configured, would ignore `{role}`. Remove that, or use: "
                f"{offering('method', role)}; or as unit weights: "
                f"{offering('weight_learner', role)}."
            )
    if needs_treated and not len(panel.pattern.treated):
        raise PanelweaveError(
            "No unit is treated, so there is no effect to estimate. Give `treatment`, `adoption`, "
            "or `treated` with `start`. To forecast a panel without treatment, ask only for the "
            "estimand `forecast`, or `forecast_total` for sums over units or periods."
        )


def _pooled_arms(panel: Panel, estimands: Sequence[Estimand]) -> list[str]:
    """A warning if an estimand of effects averages over several treatments."""
    effects = [estimand for estimand in estimands if MethodTrait.EFFECTS in estimand.needs]
    apart = all(EstimandTrait.BY_ARM in estimand.traits() for estimand in effects)
    if apart or len(panel.labels.arms) <= 2:
        return []
    arms = listing(repr(arm) for arm in panel.labels.arms[1:])
    text = f"Effects on the treated pool the arms {arms}; `arm` gives each its own row."
    return [Note("arms_pooled", text)]


def _refuse_unused_weights(panel: Panel, estimands: Sequence[Estimand]) -> None:
    if np.ptp(panel.weights) > 0 and not request_for(estimands).effects:
        raise PanelweaveError(
            "`weight` weighs units in averages of effects, and these estimands have one row per "
            "unit. Remove `weight`, or add an estimand such as `att`."
        )


def require_applicable(panel: Panel, method: Method, estimands: Sequence[Estimand]) -> None:
    """Raise the refusal that fitting these estimands would meet first, if any, without fitting."""
    kept = screen(panel, method, estimands, VarianceEstimator.build("none"))
    _check_reducers(kept, method, estimands[0])


def _check_reducers(panel: Panel, method: Method, estimand: Estimand) -> None:
    spells = spells_for(unstaged(method), panel)
    pattern = panel.pattern if spells.plain else spells.absorbing(panel).pattern
    for part in method.parts():
        if isinstance(part, MaskReducer):
            part(pattern, every_arm=MethodTrait.ARMS in estimand.needs)


def applicable(panel: Panel) -> dict[str, str | None]:
    """For each method with its default options: why it cannot be used on this panel, or None."""
    verdicts: dict[str, str | None] = {}
    for name in registry.of("method"):
        try:
            method = Method.build(name)
            estimands = [Estimand.build(default) for default in method.default_estimands()]
            require_applicable(panel, method, estimands)
            verdicts[name] = None
        except PanelweaveError as refusal:
            verdicts[name] = str(refusal)
    return verdicts
