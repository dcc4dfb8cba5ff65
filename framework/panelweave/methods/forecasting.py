"""Forecasts for any method: its units' paths under each arm, carried past the panel's end.

A unit's path is what was observed if it ends in the arm, and otherwise what the method's patches
say. Every path is forecast by one linear rule, so the forecast of a weighted sum of donors is
that sum of their forecasts.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from panelweave.core.block import Block
from panelweave.core.calendar import last_stretch
from panelweave.core.counterfactual import Counterfactual, Patch, Rows
from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.methods.holes import fill_holes
from panelweave.methods.unit_forecasts import UnitForecast
from panelweave.numerics import spectral
from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.numerics.remainder import Remainder
from panelweave.parts.forecaster import Forecaster, ForecasterTrait

_FEWEST_PERIODS = 3
_FEWEST_AFTER_START = 6


@attrs.frozen(eq=False)
class _PathForecast:
    """The forecasts of some rows are `left @ future.T`, mixed with any `unit_forecast`.

    `shared_variance` (h,) is that of the shocks to come in the rows' mean, where it is known.
    """

    rows: Index
    left: Floats
    future: Floats
    facts: dict[str, Any]
    notes: tuple[str, ...] = ()
    unit_forecast: UnitForecast | None = None
    shared_variance: Floats | None = None


@attrs.frozen(eq=False)
class Extension:
    """The settings of one forecast. `panel` is the data as given, with its holes."""

    panel: Panel
    horizon: int
    forecaster: Forecaster
    cycle: int | None
    persistence: float | str
    cycle_given: bool

    def __call__(self, fitted: Counterfactual) -> Counterfactual:
        """The counterfactual with its `forecasts`, their warnings and their table."""
        pattern, arms = self.panel.pattern, self.panel.labels.arms
        untreated = _paths(self.panel, fitted, 0)
        try:
            control = self._forecast_paths(untreated, 0, np.arange(pattern.periods))
        except PanelweaveError as refusal:
            raise PanelweaveError(f"Nothing can be forecast under control. {refusal}") from None
        forecasts, notes = {0: control}, list(fitted.notes)
        for arm in range(1, len(arms)):
            if (forecast := self._forecast_treated(fitted, arm, untreated, control)) is not None:
                forecasts[arm] = forecast
        tables: list[tuple[str, Rows]] = []
        for arm, forecast in forecasts.items():
            title = f"Forecasts under {arms[arm]!r}" if len(arms) > 1 else "Forecasts"
            clauses = list(forecast.notes)
            if self.cycle_given and not forecast.facts.get("cycle", True):
                text = f"the forecaster made no use of the cycle of {self.cycle}"
                clauses.append(Note("cycle_unused", text))
            notes += [Note.of(clause, f"{title}: {clause.rstrip('.')}.") for clause in clauses]
            tables.append(
                ("dynamics", {"arm": arms[arm], "units": len(forecast.rows), **forecast.facts})
            )
        notes += self._missing_units(forecasts)
        patches = tuple(self._patch(arm, forecast) for arm, forecast in forecasts.items())
        return attrs.evolve(
            fitted, forecasts=patches, notes=tuple(notes), tables=(*fitted.tables, *tables)
        )

    def _forecast_paths(self, paths: Floats, arm: int, columns: Index) -> _PathForecast:
        """Forecast the factors that the paths share, and let each path's remainder fade."""
        pattern, steps = self.panel.pattern, self.panel.labels.calendar.steps
        members = pattern.arms[0][:, -1] == arm
        columns = columns[np.isfinite(paths[:, columns]).any(axis=0)]
        places = last_stretch(steps[columns])
        if len(places) < _FEWEST_PERIODS:
            raise PanelweaveError(f"It takes {_FEWEST_PERIODS} periods without long gaps.")
        columns = columns[-len(places) :]
        rows = np.flatnonzero(np.isfinite(paths[:, columns]).any(axis=1))
        values, ages = paths[rows][:, columns], steps[-1] - steps[columns]
        seen = np.isfinite(values)
        if not seen.all():
            values = fill_holes(Panel.of(values))[0].y
        pool = (members & (pattern.eligible | (arm != 0)))[rows]
        pool = pool if pool.any() else ~pool
        separate = ForecasterTrait.SEPARATE in self.forecaster.traits()
        levels = values.mean(axis=1, keepdims=True) * (not separate)
        series = values.T if separate else _factors((values - levels)[pool], np.abs(levels).max())
        history = np.full((places[-1] + 1, series.shape[1]), np.nan)
        history[places] = series
        facts: dict[str, Any] = {"periods": len(places)}
        future: Floats = np.zeros((self.horizon, 0))
        notes, covariance = [*_calendar_notes(steps, columns)], None
        if history.size:
            ahead = self.forecaster(history, int(ages[-1]) + self.horizon, self.cycle)
            future, facts = ahead.mean[ages[-1] :], facts | dict(ahead.facts)
            notes += ahead.notes
            covariance = None if ahead.covariance is None else ahead.covariance[ages[-1] :]
        if separate:
            return _PathForecast(rows, future.T, np.eye(self.horizon), facts, tuple(notes))
        left = np.column_stack([(values - levels) @ series / len(series), levels])
        design, future = (np.column_stack([part, np.ones(len(part))]) for part in (series, future))
        residuals = (values - left @ design.T) * seen
        remainder = Remainder.of(residuals, seen, pool, design, ages, self.persistence)
        facts |= {"rank": series.shape[1], "persistence": remainder.persistence}
        typical = left[pool, :-1].mean(axis=0)
        shared = None if covariance is None else covariance @ typical @ typical
        left, future = remainder.added(left, future, self.horizon)
        own = UnitForecast.of(self.forecaster, values, pool, ages, left @ future.T, self.cycle)
        if own is not None:
            facts |= {"cycle": self.cycle, "first_cycle": own.weight}
        return _PathForecast(rows, left, future, facts, tuple(notes), own, shared)

    def _forecast_treated(
        self, fitted: Counterfactual, arm: int, untreated: Floats, control: _PathForecast
    ) -> _PathForecast | None:
        """From the arm's own periods if it has enough, or else as control plus recent effects."""
        paths, inside = _paths(self.panel, fitted, arm), self.panel.pattern.arms[0] == arm
        members = inside[:, -1]
        # Only the periods since all members joined can show how the arm moves.
        shared = inside[members].all(axis=0) & np.isfinite(paths[members]).any(axis=0)
        columns, season = shared.nonzero()[0], control.facts.get("cycle", self.cycle) or 0
        reason = f"its units share only {counted(len(columns), 'period')} in it"
        if len(columns) >= max(_FEWEST_AFTER_START, 2 * season):
            try:
                return self._forecast_paths(paths, arm, columns)
            except PanelweaveError:
                reason += f", too few for the forecaster {self.forecaster.name!r}"
        effects = (paths - untreated)[control.rows]
        recent = np.isfinite(effects)
        recent &= recent[:, ::-1].cumsum(axis=1)[:, ::-1] <= (span := max(season, 3))
        if not (kept := recent.any(axis=1)).any():
            return None
        means = effects[kept].mean(axis=1, where=recent[kept])
        note = Note(
            "forecast_from_effects",
            f"{reason}, so each is the forecast under control plus the unit's mean effect over "
            f"up to {span} of the latest periods",
        )
        left = np.column_stack([control.left[kept], means])
        future = np.column_stack([control.future, np.ones(self.horizon)])
        own = control.unit_forecast.take(kept) if control.unit_forecast else None
        facts = {"periods": len(columns)}
        return _PathForecast(
            control.rows[kept], left, future, facts, (note,), own, control.shared_variance
        )

    def _missing_units(self, forecasts: dict[int, _PathForecast]) -> Iterator[str]:
        pattern = self.panel.pattern
        for arm, name in enumerate(self.panel.labels.arms):
            absent = np.ones(len(pattern.ids), bool)
            absent[forecasts[arm].rows if arm in forecasts else []] = False
            if absent.any():
                yield Note(
                    "units_not_forecast",
                    f"No forecast under {name!r} for {counted(int(absent.sum()), 'unit')} that "
                    f"the method does not place in that arm ({pattern.name(absent)}).",
                )

    def _patch(self, arm: int, forecast: _PathForecast) -> Patch:
        periods, rows = self.panel.pattern.periods, forecast.rows
        donors = rows[self.panel.pattern.arms[0][rows, -1] == arm]
        block = Block(rows, periods + np.arange(self.horizon), donors, rows[:0], arm)
        left, right = forecast.left, np.pad(forecast.future, ((periods, 0), (0, 0)))
        patch = Patch(block, left, right, state=forecast, shock_variance=forecast.shared_variance)
        return forecast.unit_forecast.mixed_into(patch) if forecast.unit_forecast else patch


def _paths(panel: Panel, fitted: Counterfactual, arm: int) -> Floats:
    """(N, T): each unit under an arm, and NaN where it is neither observed nor modelled."""
    inside = panel.pattern.arms[0] == arm
    paths = np.where(inside, panel.y, np.nan)
    # Units that end in the arm keep what was observed. The others follow the model throughout.
    free: Flags = ~(inside & inside[:, -1:])
    effects = fitted.patches if arm == 0 else ()
    patches = effects or [patch for patch in fitted.arms if patch.block.arm == arm]
    before = [(patch, patch.block.anchors) for patch in effects[::-1]]
    before = [(patch, anchors[patch.right[anchors].any(axis=1)]) for patch, anchors in before]
    for patch, columns in before + [(patch, patch.block.columns) for patch in patches]:
        at, cells = np.ix_(patch.block.rows, columns), patch.cells(panel, columns)
        modelled: Flags = free[at] & np.isfinite(cells)
        paths[at] = np.where(modelled, cells, paths[at])
    return paths


def _factors(centred: Floats, size: float) -> Floats:
    """(T, r): the leading time factors, of mean square one, and no more than T can follow."""
    periods = centred.shape[1]
    if np.abs(centred).max() <= 1e-13 * size:
        return np.zeros((periods, 0))
    spectrum, vectors = spectral.short_side(centred)
    rank = spectral.choose_rank("gavish_donoho", spectrum, centred)
    rank = min(rank, max(periods - 4, 1), int((spectrum > 1e-7 * spectrum[0]).sum()))
    series = spectral.truncate(centred, spectrum, vectors, rank)[2]
    factors: Floats = spectral.with_fixed_signs(series) * np.sqrt(periods)
    return factors


def _calendar_notes(steps: Index, columns: Index) -> Iterator[str]:
    if gaps := int(steps[columns[-1]] - steps[columns[0]]) + 1 - len(columns):
        yield Note(
            "history_gap", f"the history has a gap of {counted(gaps, 'calendar step')} in all"
        )
    if lead := int(steps[-1] - steps[columns[-1]]):
        yield Note(
            "history_ends_early",
            f"nothing is known in the last {counted(lead, 'calendar step')}, so the forecasts "
            "start that much earlier",
        )
