"""From an effect to a decision: which arm won, and whether it was worth its cost."""

import panelweave as pw
from panelweave_decisions.arm_difference import ArmDifference
from panelweave_decisions.returns import CostPerOutcome, ReturnOnSpend


@pw.hookimpl
def panelweave_estimands() -> list[type]:
    return [ArmDifference, CostPerOutcome, ReturnOnSpend]
