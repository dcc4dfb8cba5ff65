"""One block per arm."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import cohort_blocks, label_text


class ByArm(pw.MaskReducer):
    """One block per arm, in which the units that got it are donors for every unit.

    Weights are learned before the first unit is treated, and arms are compared from the time
    the last one is. For effects on the treated, each arm's part of a cohort faces the control
    arm alone.
    """

    name = "by_arm"
    offers = frozenset({pw.ReducerTrait.ARMS, pw.ReducerTrait.COHORTS})
    format_1: ClassVar[Mapping[str, Any]] = {"split": False}

    split: bool = pydantic.Field(
        True, description="For effects, fit each arm apart; false pools a cohort's arms."
    )

    def reduce(self, pattern: pw.Pattern) -> pw.Reduction:
        cohorts = cohort_blocks(pattern, later_donors=False)
        if not self.split or len(pattern.labels.arms) <= 2:
            return cohorts
        blocks = []
        for block in cohorts.blocks:
            received = pattern.arms[0][block.rows, block.columns[0]]
            for arm in np.unique(received).tolist():
                blocks.append(attrs.evolve(block, rows=block.rows[received == arm], received=arm))
        return attrs.evolve(cohorts, blocks=tuple(blocks))

    def reduce_arms(self, pattern: pw.Pattern) -> pw.Reduction:
        dates, periods = pattern.adoption[pattern.treated], pattern.labels.periods
        first, last = int(dates.min()), int(dates.max())
        if first == 0:
            raise pw.PanelweaveError(
                f"The history is too short: {pattern.name(pattern.adoption == 0)} must be under "
                "control before the start. Add earlier periods or remove those units; if units "
                "are measured under two arms at once, set `simultaneous`."
            )
        anchors, columns = np.arange(first), np.arange(last, pattern.periods)
        cells = pattern.arms[0][:, last:]
        if (moved := (cells != cells[:, :1]).any(axis=1)).any():
            raise pw.PanelweaveError(
                f"{pattern.name(moved)} changed arm after the start, and each unit must stay in "
                "one. Remove those units or periods."
            )
        everyone, blocks, notes = np.arange(len(cells)), [], []
        if first < last:
            notes.append(
                pw.Note(
                    "arms_compared_late",
                    "Adoption is staggered, so arms are compared from "
                    f"{label_text(periods[last])}, when all have begun, with weights learned "
                    f"before {label_text(periods[first])}.",
                )
            )
        for arm, name in enumerate(pattern.labels.arms):
            donors = ((cells[:, 0] == arm) & pattern.eligible).nonzero()[0]
            if len(donors):
                blocks.append(pw.Block(everyone, columns, donors, anchors, arm))
            elif arm or not pattern.labels.simultaneous:
                text = f"Arm {name!r} has no donor after the start, so it has no estimates."
                notes.append(pw.Note("arm_without_donors", text))
        return pw.Reduction(tuple(blocks), notes=tuple(notes))
