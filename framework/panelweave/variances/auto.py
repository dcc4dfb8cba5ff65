"""The variances that compute nothing themselves: `auto` and `none`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import pydantic

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.parts.catalogue import needs_options
from panelweave.parts.registry import registry
from panelweave.resampling.fit import Fit
from panelweave.resampling.refitting import MOST_REFITS
from panelweave.variances.inference import Inference
from panelweave.variances.interface import Preference, VarianceEstimator, VarianceTrait


@functools.lru_cache(maxsize=64)
def _with_defaults(part: type[VarianceEstimator]) -> VarianceEstimator | None:
    return None if VarianceTrait.DECLINES in part.offers or needs_options(part) else part()


def candidates() -> list[VarianceEstimator]:
    """Every registered variance that gives intervals, with its default options."""
    parts: Any = registry.of("variance").values()
    return [variance for variance in map(_with_defaults, parts) if variance]


def valid_variances(method: Method, panel: Panel, estimand: Estimand) -> list[VarianceEstimator]:
    """The candidates that have no objection to a method, a panel and an estimand."""
    return [variance for variance in candidates() if not variance.refusal(method, panel, estimand)]


class NoVariance(VarianceEstimator):
    """Estimates only."""

    name = "none"
    offers = frozenset({VarianceTrait.CLUSTERS, VarianceTrait.DECLINES, VarianceTrait.ONE_SIDED})

    def infer(self, fit: Fit, targets: Sequence[Target]) -> list[Inference]:
        return [Inference.absent(len(target.keys)) for target in targets]


class Auto(VarianceEstimator):
    """For each estimand, the valid variance that suits it best, or the reason there is none."""

    name = "auto"
    offers = NoVariance.offers | {VarianceTrait.CHOOSES}
    format_1: ClassVar[Mapping[str, Any]] = {"scaled": False}

    replications: int | None = pydantic.Field(
        None,
        ge=2,
        le=MOST_REFITS,
        description="Passed on; only variances that take it are considered.",
    )
    refits: int | None = pydantic.Field(
        None,
        ge=2,
        le=MOST_REFITS,
        description="The most refits, if the chosen variance refits. It does not sway the choice.",
    )
    interval: Literal["mean", "outcome"] | None = pydantic.Field(
        None, description="Passed on; only variances that take it are considered."
    )
    scaled: bool = pydantic.Field(
        True, description="Consider variances that rescale their errors to each fit's own noise."
    )

    def traits(self) -> frozenset[str]:
        return self.offers | {VarianceTrait.SCALED} if self.scaled else self.offers

    def limited_to(self, refits: int) -> Auto:
        asked = self.replications or self.refits
        return self if asked else self.model_copy(update={"refits": refits})

    def delegate(self, fit: Fit, target: Target) -> VarianceEstimator:
        options = self.model_dump(exclude_none=True, exclude={"scaled", "refits"})
        case = fit.method, fit.panel, target.estimand
        levels = [
            (variance.preference(fit, target), variance)
            for variance in valid_variances(*case)
            if variance.serves_directly(fit.method)
            and (self.scaled or VarianceTrait.SCALED not in variance.offers)
        ]
        levels.sort(key=lambda pair: -pair[0])
        suitable = [variance for level, variance in levels if level > Preference.NEVER]
        limit = min(filter(None, (self.replications, self.refits)), default=None)
        for variance in suitable:
            if options.keys() <= type(variance).model_fields.keys():
                chosen = type(variance)(**options) if options else variance
                if not options or not chosen.refusal(*case):
                    return chosen.limited_to(limit) if limit else chosen
        if suitable:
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
            f"{variance.name}: "
            + (variance.refusal(fit.method, fit.panel, target.estimand) or "it must be asked for")
            for variance in candidates()
            if variance.serves_directly(fit.method)
        ]
        why = "; ".join(reasons) or "No variance serves this method"
        note = Note("no_interval", f"No interval for {target.estimand.name!r}. {why}.")
        return Inference.absent(len(target.keys), [note])
