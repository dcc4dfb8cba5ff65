"""Controls play the treated units."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Groups, Index, Resample, counted, refit_all, stream
from panelweave_resampling.members import from_members
from panelweave_resampling.replicates import Resampling, count_groups, from_spread, noun

_FEW_CONTROLS = 10


class Placebo(Resampling):
    """The spread of the estimates when controls play the treated units.

    It works with one treated unit, and assumes that treated units are as noisy as controls.
    When there are no more distinct assignments than replications, all are fitted, without a seed.
    For outcomes under each arm, the arm's own members are the placebos.
    """

    name = "placebo"

    replications: int = pydantic.Field(200, ge=2, description="The most refits to run.")

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        pattern = panel.pattern
        treated, controls = (count_groups(panel, r) for r in (pattern.treated, pattern.controls))
        if pw.Trait.ARMS in estimand.needs and pw.Trait.PER_UNIT in estimand.traits():
            return None if panel.clusters is None else "within arms it cannot account for `cluster`"
        if reason := super().objection(method, panel, estimand):
            return reason
        if controls <= treated:
            return (
                f"it needs more control {noun(panel)}s than treated ones, and there are "
                f"{controls} for {treated}"
            )
        both = np.concatenate([pattern.treated, pattern.controls])
        if count_groups(panel, both) < treated + controls:
            return "some clusters hold both treated and control units"
        return None

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        return 3.0

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        effects = [target for target in targets if pw.Trait.EFFECTS in target.estimand.needs]
        found = iter(self._refit(fit, effects) if effects else ())
        return [
            next(found) if target in effects else from_members(fit, target) for target in targets
        ]

    def _refit(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        panel = fit.panel
        roles = Groups.of(panel, panel.pattern.treated)
        controls = Groups.of(panel, panel.pattern.controls)
        assignments = self._all_assignments(panel, roles, len(controls))

        def draw(number: int) -> Resample:
            if assignments:
                chosen = assignments[number]
            else:
                rng = stream(fit.seed, self.name, number)
                chosen = rng.choice(len(controls), len(roles), replace=False)
            actors, sizes = controls.places(chosen), controls.sizes[chosen]
            # A cluster's members take the parts of the treated cluster's members in turn.
            turn = (actors - controls.starts[chosen].repeat(sizes)) % roles.sizes.repeat(sizes)
            return Resample(controls.rows, actors, roles.rows[roles.starts.repeat(sizes) + turn])

        count = len(assignments) or self.replications
        draws, notes = refit_all(fit, targets, draw, count, self.name)
        how = f"placebo, {'all ' if assignments else ''}{count} assignments"
        if len(controls) < _FEW_CONTROLS:
            some = counted(len(controls), f"control {noun(panel)}")
            notes.append(f"With only {some}, placebo intervals are rough and may be too narrow.")
        return [from_spread(fit, *pair, how, notes) for pair in zip(targets, draws, strict=True)]

    def _all_assignments(self, panel: pw.Panel, roles: Groups, controls: int) -> list[Index]:
        """Every way to cast the roles, or nothing if there are more than the replications."""
        size = len(roles)
        if controls > self.replications or math.comb(controls, size) > self.replications:
            return []
        casts = [np.array(each) for each in itertools.combinations(range(controls), size)]
        if math.perm(controls, size) <= self.replications:
            return [np.array(order) for each in casts for order in itertools.permutations(each)]
        rows = roles.rows
        parts = np.column_stack(
            [panel.pattern.arms[0, rows], panel.weights[rows], np.isnan(panel.y[rows])]
        )
        if len(rows) > size or (parts != parts[0]).any():
            return []
        # Like roles give the same fit in any order. Order then only says which control stands
        # for which unit, and random orders keep each unit's own spread unbiased.
        return [stream(0, self.name, at).permutation(each) for at, each in enumerate(casts)]
