"""Stand-ins for the treated: the controls most like them, brought to their size and noise."""

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import counted
from panelweave.core.panel import Panel
from panelweave.estimands.interface import ratio
from panelweave.numerics.arrays import Floats, Index
from panelweave.pipeline.spells import Spells

_FEWEST_IN_POOL = 12
_CHANCE = 2.0
"""A difference within this many standard errors is taken for chance, and left alone."""


@attrs.frozen(eq=False)
class Matching:
    """The groups of controls in the `pool` may play the treated.

    An actor's departures from the common path, beyond its own level in the first `history`
    periods, are multiplied by `stretch`, and `shift` is added to its outcome.
    """

    pool: Index
    stretch: float = 1.0
    shift: float = 0.0
    history: int = 0

    @classmethod
    def of(cls, panel: Panel, controls: list[Index], roles: list[Index]) -> Matching:
        """Judged on the periods before the treated react."""
        onset, treated = Spells.of(panel.pattern).onset, np.concatenate(roles)
        if (history := int(np.median(onset[treated]))) < 2:
            return cls(np.arange(len(controls)))
        cells = np.where(np.arange(history) < onset[:, None], panel.y[:, :history], np.nan)
        departures = cells - _common_path(cells[np.concatenate(controls)], history)
        level, squares = _mean(departures), _mean(np.diff(departures) ** 2)
        if not np.nansum(squares[treated]) or not np.nansum(squares[np.concatenate(controls)]):
            return cls(np.arange(len(controls)))
        noise = np.log(squares.clip(1e-6 * np.nanmedian(squares[squares > 0]))) / 2
        # One step away is twice or half as noisy, or two standard deviations off in level.
        places = np.array([noise / np.log(2), level / (2 * np.nanstd(level) or 1.0)])
        own, others = (np.array([_mean(places[:, g]) for g in side]) for side in (roles, controls))
        distances = np.nan_to_num(np.linalg.norm(own[:, None] - others, axis=2), nan=np.inf)
        turns = distances.argsort(axis=1, kind="stable").argsort(axis=1).min(axis=0)
        nearest = np.lexsort((distances.min(axis=0), turns))[: max(_FEWEST_IN_POOL, 2 * len(roles))]
        pool = np.union1d(nearest, (distances.min(axis=0) < 1).nonzero()[0])

        actors = np.concatenate([controls[each] for each in pool])
        treated = treated[np.isfinite(squares[treated])]
        shares = ratio(panel.weights[treated], panel.weights[treated].sum())
        chance = _CHANCE * np.sqrt(shares @ shares)
        stretch = np.sqrt(
            ratio(shares**2 @ squares[treated], shares @ shares * _mean(squares[actors]))
        )
        shift = shares @ level[treated] - _mean(level[actors])
        # The log of the noise measured on n changes has a variance of about 0.75 / n.
        noisier = stretch > 0 and abs(np.log(stretch)) > chance * np.sqrt(0.75 / (history - 1))
        apart = abs(shift) > chance * np.nanstd(level[actors])
        return cls(
            pool, float(stretch) if noisier else 1.0, float(shift) if apart else 0.0, history
        )

    def dressed(self, staged: Panel) -> Panel:
        """A backtest's panel, with its actors made like the treated."""
        if self.stretch == 1 and not self.shift:
            return staged
        actors, layers = staged.pattern.treated, len(staged.outcomes)
        cells = np.concatenate([staged.outcomes, staged.covariates])
        # Covariates and other outcomes are stretched too, so that they still explain as much.
        for layer in cells:
            departures = layer[actors] - _common_path(layer, self.history)
            departures -= np.nan_to_num(_mean(departures[:, : self.history]))[:, None]
            layer[actors] += (self.stretch - 1) * departures
        cells[0, actors] += self.shift
        return attrs.evolve(staged, outcomes=cells[:layers], covariates=cells[layers:])

    def notes(self, controls: int) -> list[str]:
        changes = [f"their noise was multiplied by {self.stretch:.2g}"] * (self.stretch != 1)
        changes += [f"their level was moved by {self.shift:+,.3g}"] * bool(self.shift)
        if not changes:
            return []
        return [
            f"The treated differ even from the {counted(len(self.pool), 'control')} most like them "
            f"(of {controls}), which play them in the backtests, so {' and '.join(changes)}. "
            '`backtest = "periods"` tries the treated units themselves.'
        ]


def _mean(cells: Floats) -> Floats:
    """Along the last axis, of the cells that are known."""
    return ratio(np.nansum(cells, axis=-1), np.isfinite(cells).sum(axis=-1))


def _common_path(cells: Floats, history: int) -> Floats:
    """(T,): the median unit's departure from its own level in the first `history` periods."""
    departures = pd.DataFrame(cells - _mean(cells[:, :history])[:, None])
    return departures.median().fillna(0.0).to_numpy()
