"""The variances that compute nothing themselves: `auto` and `none`."""

from collections.abc import Sequence
from typing import Literal

import pydantic

from panelweave.core.errors import PanelweaveError
from panelweave.core.estimand import Estimand
from panelweave.core.fit import Fit, Target
from panelweave.core.method import Method
from panelweave.core.panel import Panel
from panelweave.core.registry import registry
from panelweave.core.traits import Trait
from panelweave.core.variance import Inference, VarianceEstimator
from panelweave.fitting.catalogue import needs_options

DECLINES = frozenset({Trait.CLUSTERS, Trait.DECLINES})


def candidates() -> list[VarianceEstimator]:
    """Every registered variance that gives intervals, with its default options."""
    return [
        part()
        for part in registry.of("variance").values()
        if issubclass(part, VarianceEstimator)
        and Trait.DECLINES not in part.offers
        and not needs_options(part)
    ]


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

    replications: int | None = pydantic.Field(
        None, ge=2, description="Passed on; only variances that take it are considered."
    )
    interval: Literal["mean", "outcome"] | None = pydantic.Field(
        None, description="Passed on; only variances that take it are considered."
    )

    def delegate(self, fit: Fit, target: Target) -> VarianceEstimator:
        options = self.model_dump(exclude_none=True)
        valid = valid_variances(fit.method, fit.panel, target.estimand)
        liked = [(score, each) for each in valid if (score := each.preference(fit, target)) > 0]
        able = [pair for pair in liked if options.keys() <= type(pair[1]).model_fields.keys()]
        if liked and not able:
            raise PanelweaveError(
                f"variance: no valid variance for {target.estimand.name!r} takes "
                f"{' and '.join(options)}. Remove that, or name a variance."
            )
        return type(max(able, key=lambda pair: pair[0])[1])(**options) if able else self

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
