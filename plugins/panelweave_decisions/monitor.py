"""Repeated looks at a running experiment, with intervals that hold over all of them."""

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import attrs
import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import counted, label_text
from panelweave_decisions.boundary import widening

_MOST_PERIODS = 10_000
_FEWEST_DEGREES = 10
"""Fewer controls have widened the single look already, and more on top would hide any effect."""


class Monitor(pw.Diagnostic):
    """The mean effect so far at each look, with intervals that hold over all planned looks.

    A look is the whole analysis on the data up to one treated period, so later data never change
    it. Its interval is widened so that, with no effect, the chance of an alarm at any look is
    that of a single test. A caution if only the single-look interval excludes zero.
    """

    name = "monitor"
    title = "Repeated looks"
    cite = "Wang and Tsiatis (1987). Approximately Optimal One-Parameter Boundaries."
    runs = "request"
    order = 90
    needs: ClassVar[Mapping[str, str]] = pw.Estimand.needs
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "monitor": pw.Caption(
            "The mean effect at each look",
            "Each row uses only the data up to its period. The intervals hold for all planned "
            "looks at once, so the test may stop at the first alarm.",
            fitted_scale=True,
        )
    }

    periods: int | None = pydantic.Field(
        None,
        ge=1,
        le=_MOST_PERIODS,
        description="The planned number of treated periods; by default, those so far.",
    )
    every: int = pydantic.Field(
        1, ge=1, le=_MOST_PERIODS, description="Periods between looks. The last is always a look."
    )

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        panel, tails = fit.panel, 2 if fit.alternative == "two-sided" else 1
        columns = np.flatnonzero(~panel.pattern.untreated().all(axis=0))
        if not len(columns) or panel.labels.simultaneous:
            raise pw.PanelweaveError("`monitor` needs a treatment that starts in some period.")
        planned = self.periods or len(columns)
        times = (*range(self.every, planned, self.every), planned)
        looks = [time for time in times if time <= len(columns)]
        if not looks:
            raise pw.PanelweaveError(
                f"The first look is after {counted(times[0], 'treated period')}, and the data have "
                f"{len(columns)}. Wait for more, or lower `every`."
            )
        ends = columns[np.array(looks) - 1]
        answers = [_look(refits, int(end)) for end in ends]
        estimates, se, lower, upper = np.array([numbers for numbers, _ in answers]).T
        reasons = [reason for _, reason in answers if reason]
        if np.isnan(lower).all():
            raise pw.PanelweaveError(" ".join(["No look has an interval.", *reasons[-1:]]))

        # Those untreated at the first look, so that units that adopt later change no earlier row.
        controls = np.flatnonzero((panel.pattern.adoption > columns[0]) & panel.pattern.eligible)
        groups = controls if panel.clusters is None else np.unique(panel.clusters[controls])
        degrees = max(len(groups) - 1, _FEWEST_DEGREES)
        factors = widening(times, fit.level, tails, degrees)[: len(looks)]
        if fit.alternative == "less":
            lower[~np.isnan(lower)] = -np.inf
        elif fit.alternative == "greater":
            upper[~np.isnan(upper)] = np.inf
        table = pd.DataFrame(
            {
                "look": np.arange(1, len(looks) + 1),
                "time": panel.labels.periods[ends],
                "estimate": estimates,
                "se": se,
                "lower": estimates - factors * np.maximum(estimates - lower, 0),
                "upper": estimates + factors * np.maximum(upper - estimates, 0),
            }
        )
        table["alarm"] = (table["lower"] > 0) | (table["upper"] < 0)
        notes = self._notes(len(columns), reasons)
        return _diagnosis(table, len(times), bool(lower[-1] > 0 or upper[-1] < 0), notes)

    def _notes(self, treated_periods: int, reasons: list[str]) -> list[pw.Note]:
        notes = []
        if self.periods is None:
            text = (
                f"`monitor` takes the test to end now, after {counted(treated_periods, 'period')}. "
                "If it goes on, give its planned length in `periods`, or the intervals will move."
            )
            notes.append(pw.Note("monitor_length_assumed", text))
        elif treated_periods > self.periods:
            text = (
                f"`monitor` stops at the planned {counted(self.periods, 'period')}, and the data "
                f"have {treated_periods}. A test that was extended has no such guarantee."
            )
            notes.append(pw.Note("monitor_past_plan", text))
        if reasons:
            text = f"No interval at {counted(len(reasons), 'look')}. {reasons[0]}"
            notes.append(pw.Note("look_without_interval", text))
        return notes


def _look(refits: pw.Refitter, end: int) -> tuple[list[float], str]:
    """The estimate, its error and a single look's bounds, from the columns up to `end`.

    If there is no interval, the text says why.
    """
    fit, att = refits.fit, pw.Estimand.build("att")
    level = fit.level if fit.alternative == "two-sided" else 2 * fit.level - 1
    usable = refits.variance.gives_intervals
    usable = usable and not refits.variance.refusal(fit.method, fit.panel, att)

    def analysed() -> tuple[list[float], str]:
        two_sided = attrs.evolve(refits, fit=attrs.evolve(fit, level=level))
        known = fit.panel.during(np.arange(end + 1))
        try:
            target, inference = two_sided.analyse(
                known.with_outcomes(known.outcomes), att, refits.variance if usable else None
            )
        except pw.PanelweaveError as refusal:
            return [math.nan] * 4, str(refusal)
        columns = target.estimates, inference.se, inference.lower, inference.upper
        reason = " ".join(inference.notes) if np.isnan(inference.lower[0]) else ""
        return [float(column[0]) for column in columns], reason

    return refits.cached(("look", end), analysed)


def _diagnosis(
    table: pd.DataFrame, planned: int, single_look_rejects: bool, notes: list[pw.Note]
) -> pw.Diagnosis:
    alarms = table[table["alarm"]]
    allowing = f"Allowing for {counted(planned, 'planned look')}"
    if len(alarms):
        look, time = alarms["look"].iloc[0], label_text(alarms["time"].iloc[0])
        headline = f"{allowing}, an effect first showed at look {look} ({time})."
        advice = "An estimate at which a test was stopped early tends to be too large."
    else:
        headline = f"{allowing}, no effect has shown in {counted(len(table), 'look')}."
        advice = "A single look would claim one." if single_look_rejects else ""
    verdict: Literal["caution", "ok"] = "caution" if single_look_rejects and alarms.empty else "ok"
    detail = f"{headline} {advice}".strip()
    return pw.Diagnosis(verdict, len(alarms), detail, {"monitor": table}, notes, headline)
