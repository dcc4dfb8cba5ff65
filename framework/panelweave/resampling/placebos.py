"""Placebo assignment: which controls are given the treated units' treatment."""

import itertools
import math
from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.core.parallel import stream
from panelweave.core.resample import Groups, Resample
from panelweave.numerics.arrays import Index, thinned


@attrs.frozen(eq=False)
class Placebos:
    """The ways to give some controls the treatment of the treated units, or clusters.

    Each placebo is a `Resample` of the controls alone, ready for `refit_all`. Neither the units'
    names nor their order in the data affect which placebos are drawn.

    Examples
    --------
    >>> treatment = np.zeros((6, 4), bool)
    >>> treatment[0, 2:] = True
    >>> panel = Panel.of(np.arange(24.0).reshape(6, 4), treatment)
    >>> placebos = Placebos.of(panel).draw(200, seed=0)
    >>> len(placebos), placebos[0].of(panel).y.shape
    (5, (5, 4))
    """

    panel: Panel
    treated: Groups
    controls: Groups

    @classmethod
    def of(cls, panel: Panel, treated: Index | None = None, *, clusters: bool = True) -> Self:
        """The placebos for all treated rows, or for some. Clusters stay whole unless told."""
        grouped = panel if clusters else attrs.evolve(panel, clusters=None)
        treated = panel.pattern.treated if treated is None else treated
        return cls(panel, Groups.of(grouped, treated), Groups.of(grouped, panel.pattern.controls))

    def assign(self, chosen: Index) -> Resample:
        """The placebo in which control group `chosen[g]` is treated like treated group g."""
        treated, controls = self.treated, self.controls
        if len(controls) == len(controls.rows) and len(treated) == len(treated.rows):
            return Resample(controls.rows, chosen, treated.rows)
        places, sizes = controls.places(chosen), controls.sizes[chosen]
        # The members of a control cluster copy those of the treated cluster in turn.
        turn = (places - controls.starts[chosen].repeat(sizes)) % treated.sizes.repeat(sizes)
        return Resample(controls.rows, places, treated.rows[treated.starts.repeat(sizes) + turn])

    def draw(self, most: int, seed: int) -> list[Resample]:
        """Every distinct placebo if there are at most `most`, and otherwise `most` random ones."""
        controls, size = len(self.controls), len(self.treated)
        if not self.exhaustive(most):
            streams = (stream(seed, "placebo", number) for number in range(most))
            return [self.assign(rng.choice(controls, size, replace=False)) for rng in streams]
        subsets = list(self.choices(np.arange(controls), ordered=False))
        if math.perm(controls, size) <= most:
            orders = (order for subset in subsets for order in itertools.permutations(subset))
            return [self.assign(np.array(order)) for order in orders]
        # Every order gives the same fit here, and only says which control stands for which unit.
        # Random orders keep the spread of each unit's own row unbiased.
        return [
            self.assign(stream(0, "placebo", number).permutation(subset))
            for number, subset in enumerate(subsets)
        ]

    def in_turn(self, most: int) -> list[Resample]:
        """For one treated group: each control in turn, or `most` spread evenly among them."""
        chosen = thinned(np.arange(len(self.controls)), most)
        return [self.assign(group) for group in chosen[:, None]]

    def exhaustive(self, most: int) -> bool:
        """Whether `most` placebos are enough to try every distinct one."""
        controls, size = len(self.controls), len(self.treated)
        if not size <= controls <= most or math.comb(controls, size) > most:
            return False
        single = len(self.treated.rows) == size
        return math.perm(controls, size) <= most or (single and self.interchangeable(holes=True))

    def interchangeable(self, *, holes: bool) -> bool:
        """Whether all treated rows have the same treatment and weight, and if asked, holes."""
        panel, rows = self.panel, self.treated.rows
        missing = np.isnan(panel.y[rows]) & holes
        features = np.column_stack([panel.pattern.arms[0, rows], panel.weights[rows], missing])
        return bool((features == features[0]).all())

    def choices(self, candidates: Index, *, ordered: bool) -> Iterator[Index]:
        """Every way to choose a control group for each treated one, for `assign`."""
        choose = itertools.permutations if ordered else itertools.combinations
        return map(np.array, choose(candidates.tolist(), len(self.treated)))


def treated_from(panel: Panel, adoption: Index) -> Panel:
    """An untreated panel whose rows are called treated from the columns `adoption`, T for never."""
    placebo = panel.with_arms(np.arange(panel.pattern.periods) >= adoption[:, None])
    return placebo.with_outcomes(placebo.outcomes)
