"""Step 2 of FOCUS: lay an arm's factors on the calendar and carry them past the end."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, Remainder, counted, last_stretch
from panelweave_focus.absence import doubtful_moves
from panelweave_focus.factors import Factors, TooLittleError

FEWEST_PERIODS = 4


@attrs.frozen(eq=False)
class Outlook:
    """An arm's factors with their forecast.

    `history` has one row per calendar step, less `origin`, and is NaN at the gaps; `places` are
    the rows in it of the last so many factor rows. The forecast starts where the history ends,
    which is `lead` steps before the panel does. `remainder` is each unit's own part, if that lasts,
    and `doubted` is taken off its forecasts.
    """

    factors: Factors
    history: Floats
    places: Index
    origin: Floats
    lead: int
    cycle: int | None
    forecast: pw.Forecast
    remainder: Remainder | None = None
    doubted: Floats | float = 0.0

    @property
    def future(self) -> Floats:
        """(horizon, r): the factors after the panel's end."""
        return self.origin + np.asarray(self.forecast.mean)[self.lead :]

    def cells(self) -> Floats:
        """(rows, horizon): equation 12."""
        return self.factors.levels[:, None] + self.factors.loadings @ self.future.T

    def remarks(self, forecaster: pw.Forecaster) -> list[str]:
        notes = list(self.forecast.notes)
        if gaps := len(self.history) - len(self.places):
            how = "skipped" if pw.ForecasterTrait.GAPS in forecaster.traits() else "interpolated"
            notes.append(
                f"the factors have a gap of {counted(gaps, 'calendar step')} in all, {how} in "
                "fitting their dynamics"
            )
        if unused := len(self.factors.columns) - len(self.places):
            notes.append(f"the dynamics ignore {counted(unused, 'period')} before a long gap")
        if self.lead:
            notes.append(
                f"too few units are observed in the last {counted(self.lead, 'calendar step')}, "
                "so the forecasts start that much earlier"
            )
        return notes


def look_ahead(
    factors: Factors, steps: Index, forecaster: pw.Forecaster, horizon: int, cycle: int | None
) -> Outlook:
    """Forecast from the longest final stretch in which a third of the calendar's steps is known."""
    known = steps[factors.columns]
    lead = int(steps[-1] - known[-1])
    places = last_stretch(known)
    series = factors.series[-len(places) :]
    if len(places) < FEWEST_PERIODS or lead > places[-1]:
        raise TooLittleError(
            f"Its dynamics need {FEWEST_PERIODS} well observed periods near the end, without long "
            "gaps. If the periods are in fact consecutive, number them 1, 2, 3 and so on."
        )
    origin = series.mean(axis=0) * factors.center
    history = np.full((places[-1] + 1, factors.rank), np.nan)
    history[places] = series - origin
    try:
        length = lead + horizon
        found = forecaster(history, length, cycle) if factors.rank else _standstill(length)
    except pw.PanelweaveError as refusal:
        raise TooLittleError(str(refusal)) from None
    return Outlook(factors, history, places, origin, lead, cycle, found)


def own_parts(
    panel: pw.Panel, factors: Factors, persistence: float | str
) -> tuple[Floats, Index, Remainder]:
    """What the factors leave of each cell, each column's steps to the end, and what lasts."""
    steps = panel.labels.calendar.steps
    residuals, ages = factors.residuals(panel.y), steps[-1] - steps[factors.columns]
    design = factors.design(factors.series)
    rest = Remainder.of(residuals, factors.seen, factors.pool, design, ages, persistence)
    return residuals, ages, rest


def with_own_parts(outlook: Outlook, panel: pw.Panel, persistence: float | str) -> Outlook:
    """The outlook with what each unit's last cell says about it, beyond the factors."""
    factors = outlook.factors
    residuals, _, rest = own_parts(panel, factors, persistence)
    # A seasonal move is not carried into the forecast, so there is none to take back.
    seasonal = outlook.forecast.facts.get("cycle", outlook.cycle)
    doubted = 0.0 if seasonal else doubtful_moves(factors, residuals)
    return attrs.evolve(outlook, remainder=rest if rest.persistence else None, doubted=doubted)


def _standstill(length: int) -> pw.Forecast:
    """The forecast of no factors at all."""
    nothing = np.zeros((length, 0, 0))
    return pw.Forecast(np.zeros((length, 0)), nothing, (), nothing, np.zeros((length, 0, 0, 0)))
