"""Trials on untreated cells, in which the true effect is zero, to score the candidates of `tuned`.

A choice flatters the trials that made it. So every refit chooses again, without the outcomes on
which it is then judged, and the interval holds the error of the choice too.
"""

from collections.abc import Sequence
from typing import Protocol

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import (
    Floats,
    Groups,
    Index,
    Placebos,
    Resample,
    ratio,
    refit_all,
    thinned,
    with_progress,
)
from panelweave_mixes.levels import history_length
from panelweave_mixes.mix import checked_fit

_SHORTEST_HISTORY = 2
_MOST_ACTORS = 20
_QUIET = pw.Request(diagnose=False)


class Trials(Protocol):
    """Each candidate's mean squared error, (C,), which is NaN if it failed in every trial."""

    @property
    def scores(self) -> Floats:
        """On the first fit's panel."""

    @property
    def count(self) -> int:
        """How many trials there were."""

    def rescored(self, panel: pw.Panel) -> Floats:
        """On the panel of a refit."""

    def rescored_together(self, panel: pw.Panel, resamples: Sequence[Resample]) -> Floats:
        """(B, C): on many resamples of the first fit's panel."""


def mean_squares(errors: Floats) -> Floats:
    """(..., C) from (..., C, trials) errors, over the trials that all candidates completed.

    A candidate that completed under half of them is out of the race.
    """
    done = np.isfinite(errors)
    running = 2 * done.sum(axis=-1) >= done.any(axis=-2).sum(axis=-1, keepdims=True)
    shared = (done | ~running[..., None]).all(axis=-2, keepdims=True) & done
    scores = ratio(np.sum(errors**2, axis=-1, where=shared), shared.sum(axis=-1) * 1.0)
    return np.where(running, scores, np.nan)


@attrs.frozen(eq=False)
class PlaceboTrials:
    """Controls are given the treated units' treatment.

    `errors` (C, trials, k) are those of the k controls whose ids are `actors` (trials, k), and
    `shares` (trials, k) are their parts in the mean. A refit counts each control as often as it is
    among its own controls, which a unit that it calls treated is not.
    """

    errors: Floats
    actors: Index
    shares: Floats

    @classmethod
    def run(cls, methods: Sequence[pw.Method], panel: pw.Panel, most: int) -> PlaceboTrials:
        pattern, treated = panel.pattern, Groups.of(panel, panel.pattern.treated).rows
        if len(pattern.controls) < 3:
            raise pw.PanelweaveError(
                f"Tuning by placebos needs 3 control units, and there are {len(pattern.controls)}. "
                'Use `by = "earlier_start"`.'
            )
        roles = thinned(treated, min(len(pattern.controls) // 2, _MOST_ACTORS))
        panel = panel.take(kept := np.union1d(roles, pattern.controls))
        placebos = Placebos.of(panel, np.searchsorted(kept, roles), clusters=False).draw(most, 0)
        actors = np.array([placebo.rows[placebo.actors] for placebo in placebos])
        roles = np.asarray(placebos[0].roles)
        errors = np.full((len(methods), *actors.shape), np.nan)
        for own, method in zip(errors, with_progress(methods, "candidates tried"), strict=True):
            try:
                own[:] = _by_role(method, panel, placebos, roles)
            except pw.PanelweaveError:
                continue
        mass = panel.weights[roles] * (~panel.pattern.untreated()[roles]).sum(axis=1)
        return cls(errors, panel.pattern.ids[actors], np.broadcast_to(mass, actors.shape))

    @property
    def count(self) -> int:
        return len(self.actors)

    @property
    def scores(self) -> Floats:
        return self._scores(self.shares)

    def rescored(self, panel: pw.Panel) -> Floats:
        pattern = panel.pattern
        copies = np.bincount(pattern.ids[pattern.controls], minlength=len(panel.labels.units))
        return self._scores(self.shares * copies[self.actors], copies[self.actors].mean(axis=1))

    def rescored_together(self, panel: pw.Panel, resamples: Sequence[Resample]) -> Floats:
        patterns = (panel.pattern.take(resample.parts()) for resample in resamples)
        return np.array([self.rescored(attrs.evolve(panel, pattern=own)) for own in patterns])

    def _scores(self, shares: Floats, trial_weights: Floats | float = 1.0) -> Floats:
        shares = shares * np.isfinite(self.errors)
        means = ratio((shares * np.nan_to_num(self.errors)).sum(axis=2), shares.sum(axis=2))
        return mean_squares(means * np.sqrt(trial_weights))


def _by_role(
    method: pw.Method, panel: pw.Panel, placebos: Sequence[Resample], roles: Index
) -> Floats:
    """(trials, k): the mean error of the control that stands for each treated row."""
    fit = pw.Fit(method, panel, _QUIET, checked_fit(method, panel, _QUIET))
    target = pw.Target.of(pw.Estimand.build("unit"), panel, fit.counterfactual)
    by_id = np.full((len(placebos), len(panel.labels.units)), np.nan)
    draws = placebos.__getitem__
    by_id[:, target.keys] = refit_all(fit, [target], draws, len(placebos), "tuning")[0][0]
    return by_id[:, panel.pattern.ids[roles]]


@attrs.frozen(eq=False)
class EarlierStarts:
    """The treated units are called treated at earlier times, before anyone really is.

    `fits` has each method's fit, or None, in each of the `windows`: a start and an end. A refit
    repeats them all with its own treated units.
    """

    methods: Sequence[pw.Method]
    windows: list[tuple[int, int]]
    fits: list[list[pw.Fit | None]]

    @classmethod
    def run(cls, methods: Sequence[pw.Method], panel: pw.Panel, most: int) -> EarlierStarts:
        history = history_length(panel)
        exposure = (~panel.pattern.untreated()).sum(axis=1).max()
        windows = _windows(history, min(int(exposure), history // 3), most)
        earlier = [_started_earlier(panel, *window) for window in windows]
        tried = with_progress(methods, "candidates tried")
        return cls(methods, windows, [[_fit(method, own) for own in earlier] for method in tried])

    @property
    def count(self) -> int:
        return len(self.windows)

    @property
    def scores(self) -> Floats:
        errors = [[_att(fit).estimates[0] if fit else np.nan for fit in own] for own in self.fits]
        return mean_squares(np.array(errors))

    def rescored(self, panel: pw.Panel) -> Floats:
        errors = np.full((len(self.methods), self.count), np.nan)
        for at, (start, end) in enumerate(self.windows):
            if end > history_length(panel):
                continue
            earlier = _started_earlier(panel, start, end)
            for own, fits in zip(errors, self.fits, strict=True):
                try:
                    own[at] = (
                        fit.repeat(earlier, [_att(fit)])[0][0] if (fit := fits[at]) else np.nan
                    )
                except pw.PanelweaveError:
                    continue
        return mean_squares(errors)

    def rescored_together(self, panel: pw.Panel, resamples: Sequence[Resample]) -> Floats:
        errors = np.full((len(resamples), len(self.methods), self.count), np.nan)
        for place, fits in enumerate(self.fits):
            for at, fit in enumerate(fits):
                if fit is not None:
                    rows = refit_all(fit, [_att(fit)], resamples.__getitem__, len(errors), "tuning")
                    errors[:, place, at] = rows[0][0][:, 0]
        return mean_squares(errors)


def _windows(history: int, length: int, most: int) -> list[tuple[int, int]]:
    """The latest stretches of a history that leave at least half of it before them."""
    length = max(length, 1)
    earliest = max(min(history // 2, history - length), _SHORTEST_HISTORY)
    starts = np.arange(history - length, earliest - 1, -1)
    if not len(starts):
        raise pw.PanelweaveError(
            f"Tuning on earlier periods needs {_SHORTEST_HISTORY + length} of them before any "
            f'treatment, and there are {history}. For effects, use `by = "placebo"`.'
        )
    return [(start, start + length) for start in thinned(starts, most).tolist()]


def _started_earlier(panel: pw.Panel, start: int, end: int) -> pw.Panel:
    """The first periods, in which every unit that is ever treated starts at `start`."""
    past, pattern = panel.during(np.arange(end)), panel.pattern
    arms = past.pattern.arms.copy()
    arms[0] = (pattern.adoption < pattern.periods)[:, None] & (np.arange(end) >= start)
    # Units that are treated from the first period have no untreated cells to offer.
    arms[0, pattern.adoption == 0] = 1
    return past.with_arms(arms).with_outcomes(past.outcomes)


def _fit(method: pw.Method, panel: pw.Panel) -> pw.Fit | None:
    try:
        return pw.Fit(method, panel, _QUIET, checked_fit(method, panel, _QUIET))
    except pw.PanelweaveError:
        return None


def _att(fit: pw.Fit) -> pw.Target:
    return pw.Target.of(pw.Estimand.build("att"), fit.panel, fit.counterfactual)


@attrs.frozen(eq=False)
class EarlierForecasts:
    """The panel is cut short, and the untreated cells that followed are forecast."""

    methods: Sequence[pw.Method]
    horizon: int
    count: int
    scores: Floats

    @classmethod
    def run(
        cls, methods: Sequence[pw.Method], panel: pw.Panel, most: int, horizon: int
    ) -> EarlierForecasts:
        periods = panel.pattern.periods
        windows = _windows(periods, min(horizon, periods // 3), most)
        errors = [[_forecast_error(m, panel, *window) for window in windows] for m in methods]
        return cls(methods, horizon, len(windows), mean_squares(np.array(errors)))

    def rescored(self, panel: pw.Panel) -> Floats:
        return self.run(self.methods, panel, self.count, self.horizon).scores

    def rescored_together(self, panel: pw.Panel, resamples: Sequence[Resample]) -> Floats:
        return np.array([self.rescored(resample.of(panel)) for resample in resamples])


def _forecast_error(method: pw.Method, panel: pw.Panel, start: int, end: int) -> float:
    """The root mean squared error of forecasts from `start`, for units untreated until `end`."""
    past = panel.during(np.arange(start))
    request = pw.Request(effects=False, horizon=end - start, diagnose=False)
    try:
        forecasts = checked_fit(method, past.with_outcomes(past.outcomes), request).forecasts
    except pw.PanelweaveError:
        return np.nan
    columns, untouched = np.arange(start, end), panel.pattern.adoption >= end
    gaps = np.full((len(panel.y), len(columns)), np.nan)
    for patch in (patch for patch in forecasts if patch.block.arm == 0):
        rows = patch.block.rows
        gaps[rows] = panel.y[rows, start:end] - patch.left @ patch.right[columns].T
    known = gaps[untouched[:, None] & np.isfinite(gaps)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan
