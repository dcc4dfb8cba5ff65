"""The chance that a test finds an effect, from how the same test behaved in backtests."""

from typing import Any

import numpy as np

from panelweave.numerics.arrays import Floats
from panelweave.resampling.fit import Alternative


def margins(rows: Any, alternative: Alternative) -> Floats:
    """How far from zero an estimate had to lie for its test to reject."""
    estimates, lower, upper = (np.asarray(rows[key]) for key in ("estimate", "lower", "upper"))
    sides = {"greater": estimates - lower, "less": upper - estimates}
    return np.asarray(sides.get(alternative, (upper - lower) / 2))
