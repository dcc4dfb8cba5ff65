"""Each unit's outcome under each arm: after the start, and after the end of the panel."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.functional import Functional, Term
from panelweave.estimands.interface import Estimand, EstimandTrait
from panelweave.estimands.presentation import Presentation
from panelweave.methods.interface import Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Index

_NEEDS_ARMS: Mapping[str, str] = {MethodTrait.ARMS: "every unit's outcome under every arm"}
_UNIT_GRID = frozenset({EstimandTrait.PER_UNIT, EstimandTrait.FULL_GRID})
_PATHS = Presentation(units="outcome", is_level=True, layout="unit_arm_time", group="{unit}")


def _pairs(panel: Panel, patch: Patch) -> Index:
    """(rows, 1): the key of each of a patch's units together with its arm."""
    keys: Index = panel.pattern.ids[patch.block.rows, None] * len(panel.labels.arms)
    return keys + patch.block.arm


def _pair_labels(panel: Panel, keys: Index) -> dict[str, Any]:
    units, arms = np.divmod(keys, len(panel.labels.arms))
    return {"group": panel.labels.units[units], "arm": np.array(panel.labels.arms, object)[arms]}


def _pair_count(panel: Panel) -> int:
    return len(panel.labels.units) * len(panel.labels.arms)


def _levels(panel: Panel, patch: Patch, first: int | None = None, width: int = 0) -> Term:
    """The counterfactual itself: its mean over the columns, or each from column `first`."""
    columns, keys = patch.block.columns, _pairs(panel, patch)
    if first is not None:
        keys = keys * width + (columns - first)
    weights = np.ones(len(columns)) if first is None else None
    return Term(patch, columns, keys, np.ones(len(keys)), weights, observed=0.0, modelled=1.0)


def _unweighted_rate(panel: Panel, estimand: str) -> Iterator[Note]:
    if panel.denominator is not None:
        yield Note(
            "rate_not_weighted",
            f"{estimand!r} counts each of a unit's periods alike, since the denominator "
            "is not known under the other arms. `unit` and `arm` weigh cells by it.",
        )


class ArmMean(Estimand):
    """Each unit's mean outcome after the start, under each arm."""

    name = "arm_mean"
    presentation = attrs.evolve(
        _PATHS,
        title="Mean outcome under each arm",
        layout="unit_arm",
        subject="the mean of {outcome} after the start would be",
    )
    needs: ClassVar[Mapping[str, str]] = _NEEDS_ARMS
    offers = _UNIT_GRID

    observed: bool = pydantic.Field(
        False, description="In a unit's own arm, use what was observed instead of the model."
    )

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        return _unweighted_rate(panel, self.name)

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        terms = []
        for patch in counterfactual.arms:
            term = _levels(panel, patch)
            if self.observed:
                own = np.isin(patch.block.rows, patch.block.donors).astype(float)
                terms.append(
                    attrs.evolve(
                        term,
                        row_weights=own,
                        observed=1.0,
                        modelled=0.0,
                        counted=np.isfinite(panel.y[patch.block.rows][:, term.columns]),
                    )
                )
                term = attrs.evolve(term, row_weights=1 - own)
            terms.append(term)
        return Functional(_pair_count(panel), tuple(terms))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return _pair_labels(panel, keys)


class ArmEffect(Estimand):
    """Each unit's mean outcome under each arm, minus its mean outcome under control."""

    name = "arm_effect"
    presentation = Presentation(
        title="Effect of each arm",
        units="effect",
        layout="unit_arm",
        group="{unit}",
        subject="{outcome} would differ from control by",
    )
    needs: ClassVar[Mapping[str, str]] = _NEEDS_ARMS
    offers = frozenset({EstimandTrait.PER_UNIT})

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        return _unweighted_rate(panel, self.name)

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        terms = []
        for control in (patch for patch in counterfactual.arms if patch.block.arm == 0):
            for patch in (patch for patch in counterfactual.arms if patch.block.arm != 0):
                own, base = _levels(panel, patch), _levels(panel, control)
                rows = patch.block.rows, control.block.rows
                terms += [
                    attrs.evolve(own, row_weights=np.isin(*rows).astype(float)),
                    attrs.evolve(
                        base,
                        keys=base.keys + patch.block.arm,
                        row_weights=np.isin(*rows[::-1]).astype(float),
                        modelled=-1.0,
                        weighed=False,
                    ),
                ]
        return Functional(_pair_count(panel), tuple(terms))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        return _pair_labels(panel, keys)


class ArmPath(Estimand):
    """Each unit's outcome under each arm, in each period after the start."""

    name = "arm_path"
    presentation = attrs.evolve(_PATHS, title="Outcome under each arm, by {time}")
    needs: ClassVar[Mapping[str, str]] = _NEEDS_ARMS
    offers = frozenset({EstimandTrait.PER_UNIT})

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        width = panel.pattern.periods
        terms = tuple(_levels(panel, patch, 0, width) for patch in counterfactual.arms)
        return Functional(_pair_count(panel) * width, terms)

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        pairs, columns = np.divmod(keys, panel.pattern.periods)
        return {**_pair_labels(panel, pairs), "time": panel.labels.periods[columns]}


class Forecasts(Estimand):
    """Each unit's outcome under each arm, in the periods after the panel ends."""

    name = "forecast"
    presentation = attrs.evolve(
        _PATHS, title="Forecasts", subject="the forecast of {outcome} for {time} {first_time} is"
    )
    needs: ClassVar[Mapping[str, str]] = {
        MethodTrait.FORECASTS: "forecasts past the end of the panel"
    }
    offers = _UNIT_GRID

    horizon: int = pydantic.Field(1, ge=1, le=10_000, description="How many steps ahead.")
    check: bool = pydantic.Field(
        True, description="Run a brief backtest, and warn if a naive forecast wins it."
    )

    def ask(self, request: Request) -> Request:
        return attrs.evolve(request, horizon=max(request.horizon, self.horizon))

    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        terms = []
        for patch in counterfactual.forecasts:
            term = _levels(panel, patch, panel.pattern.periods, self.horizon)
            near = slice(self.horizon)
            terms.append(attrs.evolve(term, columns=term.columns[near], keys=term.keys[:, near]))
        return Functional(_pair_count(panel) * self.horizon, tuple(terms))

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        pairs, steps = np.divmod(keys, self.horizon)
        future = np.array(panel.labels.calendar.future(self.horizon), object)
        return {**_pair_labels(panel, pairs), "time": future[steps]}
