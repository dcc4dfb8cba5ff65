"""Placebos in time: the treatment is moved to periods in which it had no effect."""

import numpy as np

from panelweave.core.panel import Panel, Pattern
from panelweave.numerics.arrays import Flags, Index


def onsets(pattern: Pattern) -> Index:
    """(N,): the first column in which each unit may react, anticipation included; T for never."""
    steps = pattern.labels.calendar.steps
    earliest = np.searchsorted(steps, steps - pattern.labels.anticipation)
    onset: Index = np.append(earliest, pattern.periods)[pattern.adoption]
    return onset


def affected_cells(panel: Panel) -> Flags:
    """(K, N, T): the outcomes that may hold an effect, which can precede and outlast treatment."""
    affected = np.broadcast_to(panel.pattern.arms != 0, panel.outcomes.shape).copy()
    affected[0] = np.arange(panel.pattern.periods) >= onsets(panel.pattern)[:, None]
    return affected


def earlier_start(
    panel: Panel, shift: int, *, same_length: bool = False, filler: float = np.nan
) -> Panel:
    """The panel before treatment, with every unit's treatment moved `shift` periods earlier.

    It ends where the last cohort really reacts. Earlier cohorts' outcomes are hidden from the
    period in which they really react, so the true effect on what remains is zero.

    Parameters
    ----------
    panel
        A panel with treated units.
    shift
        How many periods earlier the treatment starts.
    same_length
        End the panel sooner if the moved treatment would last longer than the real one.
    filler
        What replaces the hidden outcomes. NaN leaves them out of every average. A number keeps
        the panel complete, which is quicker, and then the estimand has to skip those cells.

    Returns
    -------
    Panel
        The same rows, over fewer periods.

    Examples
    --------
    >>> treatment = np.zeros((3, 10), bool)
    >>> treatment[0, 8:] = True
    >>> earlier_start(Panel.of(np.ones((3, 10)), treatment), 3).pattern.arms[0, 0].tolist()
    [0, 0, 0, 0, 0, 1, 1, 1]
    """
    pattern = panel.pattern
    end = int(onsets(pattern)[pattern.treated].max())
    if same_length:
        end = min(end, int(pattern.arms[0].any(axis=0).nonzero()[0][-1]) + 1 - shift)
    past = panel.during(np.arange(end))
    arms = past.pattern.arms.copy()
    arms[0] = pattern.arms[0][:, np.minimum(np.arange(end) + shift, pattern.periods - 1)]
    outcomes = np.where(affected_cells(panel)[:, :, :end], filler, past.outcomes)
    return past.with_arms(arms).with_outcomes(outcomes)
