"""Which sets of units may be treated, and why none may."""

from typing import Self

import attrs
import numpy as np
import pandas as pd
lazy from scipy import optimize

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.panel import Panel
from panelweave.core.resample import Groups
from panelweave.data.values.labels import select
from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.studies.planning.config import PlanConfig

_SLACK = 1 + 1e-12


@attrs.frozen(eq=False)
class Constraints:
    """What is treated together is a group: a unit, or a whole cluster.

    `forced` and `free` index the groups. `loads` has each group's share and cost, by the key that
    limits their sum, and `caps` has the limits that were set.
    """

    groups: Groups
    noun: str
    forced: Index
    free: Index
    loads: dict[str, Floats]
    caps: dict[str, float]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, panel: Panel, config: PlanConfig) -> Self:
        groups, units = Groups.of(panel), panel.units

        def summed(values: Floats | Flags) -> Floats:
            return np.add.reduceat(values[groups.rows].astype(float), groups.starts)

        named, barred = (select(getattr(config, key), units, key) for key in ("include", "exclude"))
        forced = summed(named) > 0
        if (both := forced & (summed(barred) > 0)).any():
            clash = units[groups.rows[groups.places(both.nonzero()[0])]]
            raise PanelweaveError(f"`include` and `exclude` both cover {listing(clash)}. Keep one.")
        unfit = _unfit(panel, max(config.duration)) & ~barred
        open_ = ~forced & (summed(barred) == 0)
        free = open_ & (summed(~unfit) > 0)
        notes = []
        if len(left := groups.rows[groups.places((open_ & ~free).nonzero()[0])]):
            notes.append(
                f"Not considered for treatment: {panel.pattern.name(left)}, whose outcome never "
                "changes, is mostly missing, or is missing in the last periods, or whose weight "
                "is zero. `include` can name them."
            )
        costs = summed(_costs(panel, config.cost, ~barred & (named | ~unfit)))
        loads = {"max_share": summed(_shares(panel, config)), "budget": costs}
        caps = {key: cap for key in loads if (cap := getattr(config, key)) is not None}
        noun = "unit" if panel.clusters is None else "cluster"
        return cls(groups, noun, forced.nonzero()[0], free.nonzero()[0], loads, caps, tuple(notes))

    def rows(self, chosen: Index) -> tuple[int, ...]:
        """The panel's rows of some groups."""
        return tuple(sorted(self.groups.rows[self.groups.places(chosen)].tolist()))

    def allow(self, sets: Index) -> Flags:
        """Which of some sets (..., size) keep within the caps."""
        within = np.ones(sets.shape[:-1], bool)
        for key, cap in self.caps.items():
            within &= self.loads[key][sets].sum(axis=-1) <= cap * _SLACK
        return within

    def first(self, size: int | None, arms: int = 1) -> Index:
        """Allowed groups for all arms, the forced ones first, or a refusal that names why not.

        Without a `size`, the forced groups are shared out.
        """
        if size is None and len(self.forced) % arms:
            raise PanelweaveError(
                f"`include` names {counted(len(self.forced), self.noun)}, which {arms} arms cannot "
                "share equally. Give `size`, the number in each arm."
            )
        total = len(self.forced) if size is None else size * arms
        try:
            return self._allowed_set(total)
        except PanelweaveError as refusal:
            if arms == 1:
                raise
            text = f"With {arms} arms of {total // arms}, `size` counts as {total}. {refusal}"
            raise PanelweaveError(text) from None

    def _allowed_set(self, size: int) -> Index:
        wanted, some = size - len(self.forced), counted(size, self.noun)
        if wanted < 0:
            raise PanelweaveError(
                f"`include` names {counted(len(self.forced), self.noun)}, more than a `size` of "
                f"{size}. Raise `size`, or include fewer."
            )
        if size >= len(self.groups):
            raise PanelweaveError(
                f"Treating {some} of {len(self.groups)} leaves no donor. Lower `size`."
            )
        if wanted > len(self.free):
            raise PanelweaveError(
                f"`size` is {size}, but only {len(self.forced) + len(self.free)} may be treated. "
                f"Lower it, or `exclude` fewer. {' '.join(self.notes)}".strip()
            )
        chosen = np.append(self.forced, self.free[:wanted])
        for key, cap in self.caps.items():
            load = self.loads[key]
            chosen = np.append(self.forced, self.free[np.argsort(load[self.free])[:wanted]])
            if (least := load[chosen].sum()) > cap * _SLACK:
                among = ", with those of `include`," if len(self.forced) else ""
                raise PanelweaveError(
                    f"`{key}` is {cap:.12g}, and the least that {some}{among} can come to is "
                    f"{least:.6g}. Raise it, or treat fewer."
                )
        if not self.allow(chosen) and not self.allow(chosen := self._within_all(wanted)):
            raise PanelweaveError(
                f"No set of {some} keeps within both `max_share` and `budget`, though each can be "
                "met alone. Raise one, or treat fewer."
            )
        return chosen

    def _within_all(self, wanted: int) -> Index:
        """A set within every cap if there is one, by integer programming."""
        loads = np.array([self.loads[key] / (cap or 1.0) for key, cap in self.caps.items()])
        room = np.array([bool(cap) for cap in self.caps.values()]) - loads[:, self.forced].sum(1)
        count = np.ones((1, len(self.free)))
        within = optimize.LinearConstraint(loads[:, self.free], ub=room)
        sized = optimize.LinearConstraint(count, wanted, wanted)
        solved = optimize.milp(
            0 * count[0],
            integrality=[1] * len(self.free),
            bounds=optimize.Bounds(0, 1),
            constraints=[within, sized],
        )
        taken = self.free[:wanted] if solved.x is None else self.free[solved.x > 0.5]
        return np.append(self.forced, taken)


def _unfit(panel: Panel, duration: int) -> Flags:
    """Units on which no experiment could be measured."""
    known = np.isfinite(panel.y)
    flat = np.fmax.reduce(panel.y, axis=1) == np.fmin.reduce(panel.y, axis=1)
    absent = (known.mean(axis=1) < 0.5) | ~known[:, -duration:].any(axis=1)
    unfit: Flags = flat | absent | (panel.weights == 0)
    return unfit


def _shares(panel: Panel, config: PlanConfig) -> Floats:
    totals = np.nansum(panel.labels.natural(panel.y), axis=1)
    if totals.min() >= 0 and totals.any():
        return np.asarray(totals / totals.sum())
    if config.max_share is not None:
        raise PanelweaveError(
            "`max_share` needs outcomes that add up to a positive total in each unit, and those of "
            f"{panel.pattern.name(totals <= 0)} do not. Remove it, or use `cost` and `budget`."
        )
    return np.full(len(totals), np.nan)


def _costs(panel: Panel, column: str | None, needed: Flags) -> Floats:
    if column is None:
        return np.full(len(needed), np.nan)
    if column not in panel.labels.attributes:
        raise PanelweaveError(f"cost: the Panel has no unit-level column {column!r}.")
    values = pd.Series(panel.labels.attributes[column][panel.pattern.ids])
    costs = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := needed & ~(np.isfinite(costs) & (costs >= 0))).any():
        raise PanelweaveError(
            f"cost: {column!r} is blank, negative or no number for {panel.pattern.name(bad)}. Give "
            "each a cost of zero or more, or `exclude` them."
        )
    return np.where(np.isfinite(costs), costs, 0.0)
