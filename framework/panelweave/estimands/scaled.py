"""The overall effect as a percentage, and as a total, in the user's own units."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.averages import Att
from panelweave.estimands.effect import Effect, reported
from panelweave.estimands.interface import Estimand, Functional, Rescaling
from panelweave.numerics.arrays import Floats


def _exponentiated(panel: Panel, functional: Functional, weighed: bool) -> Floats:
    """Sums over the counted cells of exp(outcome), of exp(counterfactual) and of one."""
    sums = np.zeros(3)
    for term in functional.terms:
        observed = panel.y[term.patch.block.rows][:, term.columns]
        cells = np.exp([observed, term.patch.cells(panel, term.columns), 0 * observed])
        kept = cells if term.counted is None else np.where(term.counted, cells, 0.0)
        sums += kept.sum(axis=2) @ (term.row_weights if weighed else np.ones(len(observed)))
    return sums


class Percent(Estimand):
    """The mean effect as a percentage of the mean counterfactual outcome."""

    name = "percent"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        return Att().define(panel, counterfactual)

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling:
        if panel.labels.transform == "log":
            return Rescaling(lambda effect: 100 * np.expm1(effect), lambda e: 100 * np.exp(e))
        logged, effect = panel.labels.transform is not None, reported(functional, panel)
        observed = float(reported(functional, panel, observed=True)[0])
        if logged:
            total, _, mass = _exponentiated(panel, functional, weighed=True)
            observed = total / mass - 1

        def untreated(effect: Floats) -> Floats:
            return (observed + 1) * np.exp(-effect) - 1 if logged else observed - effect

        if min(observed, modelled := untreated(effect)[0]) <= 0:
            raise PanelweaveError(
                f"A percentage needs positive outcomes, but the treated cells average "
                f"{observed:.4g} against a counterfactual of {modelled:.4g}. Use `att`."
            )

        def percent(effect: Floats) -> Floats:
            with np.errstate(divide="ignore", over="ignore"):
                return 100 * (observed / np.maximum(untreated(effect), 0.0) - 1)

        return Rescaling(percent, 100 * observed * (modelled + 1 if logged else 1) / modelled**2)


class Total(Effect):
    """The sum of the effects over all treated cells, in the outcome's own units."""

    name = "total"

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        # Under a transform the effects are ratios, and a large unit's ratio counts for more.
        sizes = panel.labels.sizes
        weights = np.ones(len(panel.y)) if sizes is None else sizes[panel.pattern.ids]
        return Att().define(attrs.evolve(panel, weights=weights), counterfactual)

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling:
        if panel.labels.transform is not None:
            return self._from_logs(panel, functional)
        cells, mean = float(functional.sums(panel)[1][0]), super().rescale(panel, functional)
        if mean is None:
            return Rescaling(lambda effect: cells * effect, cells)
        slope = cells if self.of == "treated" else -cells
        return Rescaling(lambda effect: cells * mean.function(effect), slope, tests=False)

    def _from_logs(self, panel: Panel, functional: Functional) -> Rescaling:
        """Inference is on the log of the ratio of the two totals, which is near the mean effect."""
        observed, modelled, cells = _exponentiated(panel, functional, weighed=False)
        shift = math.log(observed / modelled) - float(reported(functional, panel)[0])
        offset = 0.0 if panel.labels.transform == "log" else -cells
        base, size, sign = {
            "effect": (observed, -observed, -1),
            "untreated": (offset, observed, -1),
            "treated": (offset, modelled, 1),
        }[self.of]

        def total(effect: Floats) -> Floats:
            with np.errstate(over="ignore"):
                sums: Floats = base + size * np.exp(sign * effect)
                return sums

        return Rescaling(total, lambda e: sign * (total(e) - base), shift, self.of == "effect")

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        if np.ptp(panel.weights[panel.pattern.treated]) > 0:
            yield "`total` adds up the treated cells as they are, without `weight`."
