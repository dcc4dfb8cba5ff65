"""Stand-ins for the treated: the controls most like them, brought to their size and noise."""

import attrs
import numpy as np

from panelweave.core.errors import counted
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.numerics.arrays import Index
from panelweave.resampling.earlier_starts import onsets
from panelweave.resampling.noise import known_mean, median_path, unit_noise

_FEWEST_IN_POOL = 12
_CHANCE = 2.0
"""A difference within this many standard errors is taken for chance, and left alone."""


@attrs.frozen(eq=False)
class Matching:
    """The groups of controls in the `pool` may play the treated.

    A stand-in's departures from the common path, beyond its own level in the first `history`
    periods, are multiplied by `stretch`, and `shift` is added to its outcome.
    """

    pool: Index
    stretch: float = 1.0
    shift: float = 0.0
    history: int = 0

    @classmethod
    def of(cls, panel: Panel, controls: list[Index], played: list[Index]) -> Matching:
        """Judged on the periods before the treated react."""
        onset, treated = onsets(panel.pattern), np.concatenate(played)
        if (history := int(np.median(onset[treated]))) < 2:
            return cls(np.arange(len(controls)))
        cells = np.where(np.arange(history) < onset[:, None], panel.y[:, :history], np.nan)
        donors = np.concatenate(controls)
        level = known_mean(cells - median_path(cells, donors))
        squares = unit_noise(cells, donors, "median_path") ** 2
        if not np.nansum(squares[treated]) or not np.nansum(squares[donors]):
            return cls(np.arange(len(controls)))
        typical = float(np.nanmedian(squares[squares > 0]))
        noise = np.log(squares.clip(1e-6 * typical)) / 2
        # One step away is twice or half as noisy, or two standard deviations off in level.
        places = np.array([noise / np.log(2), level / (2 * np.nanstd(level) or 1.0)])
        own, others = (
            np.array([known_mean(places[:, rows]) for rows in side]) for side in (played, controls)
        )
        distances = np.nan_to_num(np.linalg.norm(own[:, None] - others, axis=2), nan=np.inf)
        turns = distances.argsort(axis=1, kind="stable").argsort(axis=1).min(axis=0)
        nearest = np.lexsort((distances.min(axis=0), turns))[
            : max(_FEWEST_IN_POOL, 2 * len(played))
        ]
        pool = np.union1d(nearest, (distances.min(axis=0) < 1).nonzero()[0])

        stand_ins = np.concatenate([controls[group] for group in pool])
        treated = treated[np.isfinite(squares[treated])]
        shares = panel.weights[treated] / (panel.weights[treated].sum() or np.nan)
        chance = _CHANCE * np.sqrt(shares @ shares)
        usual = shares @ shares * known_mean(squares[stand_ins])
        stretch = np.sqrt(shares**2 @ squares[treated] / (usual or np.nan))
        shift = shares @ level[treated] - known_mean(level[stand_ins])
        # The log of the noise measured on n changes has a variance of about 0.75 / n.
        noisier = stretch > 0 and abs(np.log(stretch)) > chance * np.sqrt(0.75 / (history - 1))
        apart = abs(shift) > chance * np.nanstd(level[stand_ins])
        return cls(
            pool, float(stretch) if noisier else 1.0, float(shift) if apart else 0.0, history
        )

    def adjusted(self, staged: Panel) -> Panel:
        """A backtest's panel, with its stand-ins made like the treated."""
        if self.stretch == 1 and not self.shift:
            return staged
        stand_ins, layers = staged.pattern.treated, len(staged.outcomes)
        cells = np.concatenate([staged.outcomes, staged.covariates])
        # Covariates and other outcomes are stretched too, so that they still explain as much.
        for layer in cells:
            departures = layer[stand_ins] - median_path(layer, slice(None), self.history)
            departures -= np.nan_to_num(known_mean(departures[:, : self.history]))[:, None]
            layer[stand_ins] += (self.stretch - 1) * departures
        cells[0, stand_ins] += self.shift
        return attrs.evolve(staged, outcomes=cells[:layers], covariates=cells[layers:])

    def notes(self, controls: int) -> list[str]:
        changes = [f"their noise was multiplied by {self.stretch:.2g}"] * (self.stretch != 1)
        changes += [f"their level was moved by {self.shift:+,.3g}"] * bool(self.shift)
        if not changes:
            return []
        text = (
            f"The treated differ even from the {counted(len(self.pool), 'control')} most like them "
            f"(of {controls}), which play them in the backtests, so {' and '.join(changes)}. "
            '`backtest = "periods"` tries the treated units themselves.'
        )
        return [Note("stand_ins_adjusted", text)]
