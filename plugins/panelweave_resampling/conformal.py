"""Conformal inference for units treated together, by inverting a permutation test."""

import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from scipy import special

import panelweave as pw
from panelweave.toolkit import Calendar, Floats, Index, known_mean, replicate
from panelweave_resampling.history import history_lengths
from panelweave_resampling.replicates import EffectVariance


class Conformal(EffectVariance):
    """The constant effects that a moving-block permutation test does not reject.

    Under each trial effect the method is refitted on all periods, and the mean residual of the
    treated periods is ranked among all its cyclic shifts. It needs units treated together,
    a long history and stationary errors, but few controls. `se` is the interval's width over 2z.
    """

    name = "conformal"
    offers = frozenset()
    cite = (
        "Chernozhukov, Wüthrich and Zhu (2021). An Exact and Robust Conformal Inference Method "
        "for Counterfactual and Synthetic Controls."
    )

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if reason := super().objection(method, panel, estimand):
            return reason
        treated = panel.pattern.arms[0, panel.pattern.treated] != 0
        if (treated != treated[0]).any():
            return "it is for units that are treated together, in the same periods"
        if (
            pw.EstimandTrait.DERIVED in estimand.traits()
            or pw.EstimandTrait.WEIGHTED in estimand.traits()
        ):
            return "it tests plain means of effects only"
        if panel.denominator is not None:
            return "it weighs all periods alike, and `denominator` does not"
        if any(pw.LearnerTrait.BY_LABEL in part.traits() for part in method.parts()):
            return "it refits on all periods, which weights given by label do not cover"
        return None

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        pattern = fit.panel.pattern
        suits = len(pattern.treated) == 1 and len(pattern.controls) < 10 and not pattern.reverses
        return (
            pw.Preference.FEW_CONTROLS
            if suits and _long_enough(fit, target)
            else pw.Preference.NEVER
        )

    def infer(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        return [self._infer(fit, target) for target in targets]

    def _infer(self, fit: pw.Fit, target: pw.Target) -> pw.Inference:
        tested = _tested(fit, target)
        if not _long_enough(fit, target):
            periods = min(cells.periods for cells in tested if cells)
            raise pw.PanelweaveError(
                f"variance: 'conformal' has {periods} periods to permute for "
                f"{target.estimand.name!r}, so no p-value can fall below 1/{periods}. Lower "
                "`level`, add earlier periods, or use scaled_placebo."
            )

        def row(number: int) -> tuple[float, float, float]:
            if (cells := tested[number]) is None:
                return np.nan, np.nan, np.nan
            return _invert(fit, cells, float(target.estimates[number]))

        rows = replicate(row, len(tested), jobs=fit.jobs, title=self.name, progress=fit.progress)
        lower, upper, p_value = np.array(rows).T
        se = (upper - lower) / (2 * special.ndtri((1 + fit.level) / 2))
        notes = []
        if np.isnan(se).any():
            text = "Conformal inference gives no intervals before treatment."
            notes.append(pw.Note("no_interval", text))
        if np.isinf(se).any():
            text = "A conformal interval is unbounded: the test rejects no effect that large."
            notes.append(pw.Note("unbounded_interval", text))
        # A p-value of exactly `1 - level` rejects, so rounding must not put it above.
        p_value[np.isclose(p_value, 1 - fit.level, rtol=0, atol=1e-9)] = (1 - fit.level) - 1e-15
        basis = "Judged against the treated units' own gaps in every other run of periods."
        return pw.Inference(
            se, lower, upper, p_value, "conformal, moving blocks", tuple(notes), basis=basis
        )


@attrs.frozen(eq=False)
class _TestedCells:
    """The treated `rows` x `columns` that a reported row averages, and the columns before."""

    rows: Index
    weights: Floats
    columns: Index
    history: Index

    @property
    def periods(self) -> int:
        return len(self.history) + len(self.columns)


def _tested(fit: pw.Fit, target: pw.Target) -> list[_TestedCells | None]:
    """For each reported row; None for those before treatment."""
    panel, treated = fit.panel, fit.panel.pattern.treated
    keys, weights = np.full((len(treated), panel.pattern.periods), -1), np.zeros(len(treated))
    for term in target.functional.terms:
        places = np.searchsorted(treated, term.patch.block.rows)
        at, counts = np.ix_(places, term.columns), True if term.counted is None else term.counted
        keys[at], weights[places] = np.where(counts, term.keys, keys[at]), term.row_weights
    keys[:, : panel.pattern.adoption.min()] = -1
    known = np.isfinite(panel.y[treated, : history_lengths(fit).min()])

    def cells(key: int) -> _TestedCells | None:
        rows, columns = ((keys == key).any(axis=side) for side in (1, 0))
        history = known[rows].any(axis=0).nonzero()[0]
        tested = _TestedCells(treated[rows], weights[rows], columns.nonzero()[0], history)
        return tested if weights[rows].any() else None

    return [cells(key) for key in target.keys]


def _long_enough(fit: pw.Fit, target: pw.Target) -> bool:
    """Whether every row has enough shifts for a p-value of `1 - level`."""
    return all(
        cells.periods * (1 - fit.level) >= 1 - 1e-9 for cells in _tested(fit, target) if cells
    )


def _invert(fit: pw.Fit, cells: _TestedCells, estimate: float) -> tuple[float, float, float]:
    """The interval's ends, and the p-value of no effect."""
    columns, kept = cells.columns, np.concatenate([cells.history, cells.columns])
    # Other treated units have effects of their own, which the test says nothing about.
    units = np.setdiff1d(np.arange(len(fit.panel.y)), fit.panel.pattern.treated)
    units = np.union1d(units, cells.rows)
    rows = np.searchsorted(units, cells.rows)
    # Every period becomes an anchor. A method needs something to predict, so each unit's own
    # mean is appended as the one treated period.
    part = fit.panel.take(units).during(np.append(kept, kept[-1]))
    calendar = attrs.evolve(Calendar.counting(len(kept) + 1), labels=part.labels.periods)
    labels = attrs.evolve(part.labels, calendar=calendar, anticipation=0)
    arms = part.pattern.arms.copy()
    arms[0, rows] = np.arange(len(kept) + 1) == len(kept)
    part = attrs.evolve(part, pattern=attrs.evolve(part.pattern, labels=labels)).with_arms(arms)
    shifts = (np.arange(len(kept))[:, None] + np.arange(-len(columns), 0)) % len(kept)
    base = part.outcomes.copy()
    known = np.isfinite(base[:, :, :-1])
    base[:, :, -1] = np.where(known, base[:, :, :-1], 0).sum(axis=2) / known.sum(axis=2).clip(1)

    @functools.cache
    def test(effect: float) -> tuple[float, float]:
        outcomes = base.copy()
        outcomes[0, rows, -len(columns) - 1 : -1] -= effect
        null = part.with_outcomes(outcomes)
        patch = fit.method(null, pw.Request(diagnose=False)).patches[0]
        gaps = null.y[rows, :-1] - patch.cells(null, np.arange(len(kept)))
        gaps = np.where(np.isnan(gaps), known_mean(gaps)[:, None], gaps)
        residuals = cells.weights @ np.nan_to_num(gaps) / cells.weights.sum()
        scores = np.abs(residuals[shifts].mean(axis=1))
        return float((scores >= scores[0] * (1 - 1e-9)).mean()), float(np.abs(residuals).mean())

    def accepted(effect: float) -> bool:
        return test(effect)[0] > 1 - fit.level + 1e-9

    step = test(estimate)[1] / 2 or 1e-12 * (abs(estimate) or 1.0)
    nearby = [estimate + step * away for away in sorted(range(-8, 9), key=abs)]
    centre = next(filter(accepted, nearby), estimate)
    lower, upper = (_edge(accepted, centre, step * side) for side in (-1, 1))
    return lower, upper, test(0.0)[0]


def _edge(accepted: Callable[[float], bool], centre: float, step: float) -> float:
    """Walk outwards to the first rejection, then bisect.

    The test need not be monotone, so zero is always on the route: the interval then holds it
    exactly when its p-value says so.
    """
    ahead = centre * step < 0
    inside = 0.0 if ahead and accepted(0.0) else centre
    route = [inside + step * 1.5**power for power in range(35)]
    if ahead and inside:
        route = [*(point for point in route if point * centre > 0), 0.0]
    for outside in route:
        if not accepted(outside):
            for _ in range(20):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if accepted(middle) else (inside, middle)
            return inside
        inside = outside
    return float(np.sign(step) * np.inf)
