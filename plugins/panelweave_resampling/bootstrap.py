"""The bootstrap: units, or clusters, drawn with replacement."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Groups, Resample, content_order, refit_all, stream
from panelweave_resampling.balance import imbalance_note
from panelweave_resampling.replicates import (
    ENOUGH_TREATED,
    RandomRefits,
    count_groups,
    few_treated_note,
    from_spread,
    noun,
    too_few_treated,
)


class Bootstrap(RandomRefits):
    """The spread of the estimates over units, or clusters, drawn with replacement.

    It allows treated units to be noisier than controls, and needs a fair number of them.
    """

    name = "bootstrap"

    layers: Literal["all", "target"] = pydantic.Field(
        "all",
        description="Redraw whole units, or only their target outcome (bilinear forms paper).",
    )

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if reason := super().objection(method, panel, estimand):
            return reason
        if self.layers == "target" and (
            pw.MethodTrait.LAYERS not in method.traits() or panel.clusters is not None
        ):
            return '`layers = "target"` is for methods that pool outcomes, without clusters'
        if len(controls := panel.pattern.controls) and count_groups(panel, controls) < 2:
            return f"it cannot show the noise of a single control {noun(panel)}"
        return too_few_treated(panel, None if self.layers == "target" else estimand)

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        many = target.support(fit.panel).min() >= ENOUGH_TREATED
        return pw.Preference.MANY_TREATED if many else pw.Preference.ROUGH

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        whole = self.layers == "all"
        sampler = (_whole_units if whole else _target_layer)(fit.panel)

        def draw(number: int) -> Resample | pw.Panel:
            return sampler(stream(fit.seed, self.name, number))

        replicates, notes = refit_all(fit, targets, draw, self.replications, self.name)
        notes += (
            self.few_refits_note()
            + few_treated_note(fit, self.name)
            + imbalance_note(fit, self.name)
        )
        drawn = f"{noun(fit.panel)}s" if whole else "rows of the target layer"
        if not whole:
            text = (
                "Redrawing the target layer alone breaks the link between a unit's outcomes. Use "
                "it to check the paper's intervals, and whole units otherwise."
            )
            notes.append(pw.Note("target_layer_only", text))
        how = f"bootstrap over {drawn}, {self.replications} replications"
        basis = f"Judged against {self.replications} refits on {drawn} drawn with replacement."
        lone = [whole & (target.support(fit.panel) < 2) for target in targets]
        return [
            from_spread(fit, target, rows, how, basis, notes, lone=single, student=self.student)
            for target, rows, single in zip(targets, replicates, lone, strict=True)
        ]


def _whole_units(panel: pw.Panel) -> Callable[[np.random.Generator], Resample]:
    """A sampler that draws again until it has both a treated unit and a donor."""
    pattern, groups = panel.pattern, Groups.of(panel)
    # With no never-treated unit, the last cohort stands on the control side.
    last = pattern.adoption[pattern.eligible].max()
    donors = pattern.eligible & (pattern.adoption == last)
    treated = (pattern.adoption < last) | pattern.reverses

    def draw(rng: np.random.Generator) -> Resample:
        for _ in range(1000):
            rows = groups.rows[groups.places(np.sort(rng.integers(0, len(groups), len(groups))))]
            if treated[rows].any() and (pattern.reverses or donors[rows].any()):
                break
        return Resample(rows)

    return draw


def _target_layer(panel: pw.Panel) -> Callable[[np.random.Generator], pw.Panel]:
    """Rows keep their treatment and take the target outcome of a row from their own side."""
    order = content_order(panel)
    treated = panel.pattern.adoption[order] < panel.pattern.periods

    def draw(rng: np.random.Generator) -> pw.Panel:
        outcomes = panel.outcomes.copy()
        for side in order[treated], order[~treated]:
            outcomes[0, side] = panel.y[rng.choice(side, len(side))]
        return panel.with_outcomes(outcomes)

    return draw
