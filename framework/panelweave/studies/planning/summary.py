"""The summary of a plan: a row for each recommended set."""

from typing import Any

import numpy as np
import pandas as pd

from panelweave.core.panel import Panel
from panelweave.studies.planning.config import ARM_NAMES, PlanConfig
from panelweave.studies.planning.constraints import Constraints
from panelweave.studies.planning.expected_power import ExpectedPower, Recommendation


def summary_table(
    panel: Panel, constraints: Constraints, recommended: list[Recommendation], config: PlanConfig
) -> pd.DataFrame:
    """With several arms, the rows of one design follow each other."""
    groups, rows = constraints.groups, []
    for number, design in enumerate(recommended):
        for arm, test in enumerate(design.effects):
            members = list(design.assignment[arm])
            chosen = np.isin(groups.rows[groups.starts], members)
            row: dict[str, Any] = {
                "units": panel.units[members].tolist(),
                "size": int(chosen.sum()),
                "duration": test.window.duration,
                "share": constraints.loads["max_share"][chosen].sum(),
                "cost": constraints.loads["budget"][chosen].sum(),
                "detectable": test.detectable,
                "detectable_percent": test.percent,
                "error_percent": test.error_percent,
            }
            if config.arms > 1:
                difference = design.hardest_difference(arm)
                row = {"design": number, "arm": ARM_NAMES[arm], **row}
                row["detectable_difference"] = difference.detectable
                row["detectable_difference_percent"] = difference.percent
            if config.assumed_return is not None:
                row["budget_needed"] = _total(panel, members, test) / config.assumed_return
            if config.total_spend:
                row["detectable_return"] = (
                    _total(panel, members, test) * config.arms / config.total_spend
                )
            rows.append(row)
    return pd.DataFrame(rows)


def _total(panel: Panel, members: list[int], test: ExpectedPower) -> float:
    """The detectable effect over all of a set's treated cells; for a rate, in its numerator."""
    per_period = float(len(members))
    if panel.denominator is not None:
        per_period = panel.denominator[members, test.window.lead_in].sum(axis=0).mean()
    return test.detectable * per_period * test.window.duration
