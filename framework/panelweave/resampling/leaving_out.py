"""Leaving units out: of the panel altogether, or only of the donors."""

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.core.resample import Resample
from panelweave.numerics.arrays import Flags, Index


def leave_out(panel: Panel, rows: Index | Flags | int) -> Resample:
    """The resample without some rows. `refit_all` refits many of these with the fit's tuning.

    Examples
    --------
    >>> leave_out(Panel.of(np.ones((4, 3))), 1).rows.tolist()
    [0, 2, 3]
    """
    return Resample(np.delete(np.arange(len(panel.y)), rows))


def without_donors(panel: Panel, rows: Index | Flags | int) -> Panel:
    """The same panel in which some rows may not be donors, for a fit from scratch.

    Examples
    --------
    >>> without_donors(Panel.of(np.ones((4, 3))), 1).pattern.controls.tolist()
    [0, 2, 3]
    """
    eligible = panel.pattern.eligible.copy()
    eligible[rows] = False
    return attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, eligible=eligible))
