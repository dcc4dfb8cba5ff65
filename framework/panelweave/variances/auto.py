"""The variances that compute nothing themselves: `auto` and `none`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import pydantic

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.parts.catalogue import needs_options
from panelweave.parts.registry import registry
from panelweave.resampling.fit import Fit
from panelweave.variances.interface import Inference, VarianceEstimator, VarianceTrait

DECLINES = frozenset({VarianceTrait.CLUSTERS, VarianceTrait.DECLINES, VarianceTrait.ONE_SIDED})


@functools.lru_cache(maxsize=64)
def _candidate(part: type[VarianceEstimator]) -> VarianceEstimator | None:
    return None if VarianceTrait.DECLINES in part.offers or needs_options(part) else part()


def candidates() -> list[VarianceEstimator]:
    """Every registered variance that gives intervals, with its default options."""
    parts: Any = registry.of("variance").values()
    return [each for each in map(_candidate, parts) if each]


def valid_variances(method: Method, panel: Panel, estimand: Estimand) -> list[VarianceEstimator]:
    return [each for each in candidates() if each.refusal(method, panel, estimand) is None]


class NoVariance(VarianceEstimator):
    """Estimates only."""

    name = "none"
    offers = DECLINES

    def infer(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        return [Inference.absent(len(target.keys)) for target in targets]


class Auto(VarianceEstimator):
    """For each estimand, the valid variance that suits it best, or the reason there is none."""

    name = "auto"
    offers = DECLINES
    format_1: ClassVar[Mapping[str, Any]] = {"scaled": False}

    replications: int | None = pydantic.Field(
        None, ge=2, description="Passed on; only variances that take it are considered."
    )
    interval: Literal["mean", "outcome"] | None = pydantic.Field(
        None, description="Passed on; only variances that take it are considered."
    )
    scaled: bool = pydantic.Field(
        True, description="Consider variances that rescale their errors to each fit's own noise."
    )

    def delegate(self, fit: Fit, target: Target) -> VarianceEstimator:
        options = self.model_dump(exclude_none=True, exclude={"scaled"})
        about = fit.method, fit.panel, target.estimand
        valid = [
            v
            for v in valid_variances(*about)
            if self.scaled or VarianceTrait.SCALED not in v.offers
        ]
        scores = [(each.preference(fit, target), each) for each in valid]
        liked = [each for score, each in sorted(scores, key=lambda pair: -pair[0]) if score > 0]
        if liked and not options:
            return liked[0]
        for part in (type(each) for each in liked):
            if options.keys() <= part.model_fields.keys() and not part(**options).refusal(*about):
                return part(**options)
        if liked:
            raise PanelweaveError(
                f"variance: no valid variance for {target.estimand.name!r} takes "
                f"{' and '.join(options)}. Remove that, or name a variance."
            )
        return self

    def infer(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        return [self._infer(fit, target) for target in targets]

    def _infer(self, fit: Fit, target: Target) -> Inference:
        if (chosen := self.delegate(fit, target)) is not self:
            return chosen(fit, [target])[0]
        reasons = [
            f"{each.name}: "
            + (each.refusal(fit.method, fit.panel, target.estimand) or "it must be asked for")
            for each in candidates()
            if each.needs.keys() <= fit.method.traits()
        ]
        why = "; ".join(reasons) or "No variance serves this method"
        note = f"No interval for {target.estimand.name!r}. {why}."
        return Inference.absent(len(target.keys), [note])
