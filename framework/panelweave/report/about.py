"""The plain facts about a fit that a result keeps, and its resolved config."""

from typing import Any

import attrs
import numpy as np

from panelweave.config import Config
from panelweave.estimands.averages import Att
from panelweave.estimands.scale_notes import seems_logged
from panelweave.estimands.target import Target
from panelweave.parts.registry import registry
from panelweave.pipeline.inference import Analysis
from panelweave.pipeline.stages import unstaged


def resolved_config(config: Config, analysis: Analysis) -> dict[str, Any]:
    """The config with every choice that was left to the fit filled in.

    A diagnostic that was given no option stays a plain name.
    """
    chosen: dict[str, Any] = {"estimands": tuple(target.estimand for target in analysis.targets)}
    chosen["method"] = unstaged(analysis.fit.method)
    if all(variance == analysis.variances[0] for variance in analysis.variances):
        chosen["variance"] = analysis.variances[0]
    table = config.model_copy(update=chosen).to_config()
    table["diagnostics"] = [
        part.to_config() if any(map(part.changed, type(part).model_fields)) else part.name
        for part in config.diagnostics
    ]
    return table


def _mean_effect(analysis: Analysis) -> float:
    fit, att = analysis.fit, Att()
    known = (t for part in (analysis, *analysis.extras) for t in part.targets if t.estimand == att)
    return float((next(known, None) or Target.of(att, fit.panel, fit.counterfactual)).estimates[0])


def about(analysis: Analysis, own_tables: list[str]) -> dict[str, Any]:
    """`Result.about`. `own_tables` are the names of the method's and the variances' tables."""
    fit, pattern = analysis.fit, analysis.fit.panel.pattern
    estimands = [target.estimand for target in analysis.targets]
    inferences = dict(zip((part.name for part in estimands), analysis.inferences, strict=True))
    parts = [part for top in (fit.method, *analysis.variances, *estimands) for part in top.parts()]
    pools = {id(patch.block.donors): patch.block.donors for patch in fit.counterfactual}
    donors = np.concatenate(list(pools.values()))
    return {
        "method": fit.method.name,
        "purpose": unstaged(fit.method).purpose(),
        "outcome": pattern.labels.outcomes[0],
        "transform": pattern.labels.transform,
        "denominator": pattern.labels.denominator,
        "seems_logged": seems_logged(fit.panel),
        "anticipation": pattern.labels.anticipation,
        "layers": list(pattern.labels.outcomes[1:]),
        "arms": [arm.item() if isinstance(arm, np.generic) else arm for arm in pattern.labels.arms],
        "units": len(pattern.ids),
        "treated": len(pattern.treated),
        "periods": pattern.periods,
        "level": fit.level,
        "alternative": fit.alternative,
        "att": _mean_effect(analysis) if fit.request.effects else None,
        "forecasts_only": not (fit.request.effects or fit.request.arms),
        "estimands": [attrs.asdict(estimand.describe()) for estimand in estimands],
        "inference": {name: inference.how for name, inference in inferences.items()},
        "basis": {name: inference.basis for name, inference in inferences.items()},
        "rows": [len(target.keys) for target in analysis.targets],
        "donors": int(np.count_nonzero(np.bincount(donors))),
        "converged": bool(fit.counterfactual.converged),
        "checks": own_tables,
        "providers": {f"{part.kind}:{part.name}": registry.provider(type(part)) for part in parts},
        "citations": list(dict.fromkeys(part.cite for part in parts if part.cite)),
    }
