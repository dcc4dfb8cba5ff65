"""Forecasts by multivariate singular spectrum analysis."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, counted, regress_rows

_CELLS_WORTH_OVERLAP = 200_000
_FEWEST_WINDOWS = 12


class Mssa(pw.Method):
    """Multivariate singular spectrum analysis: forecasts from one recurrence for all units.

    Each arm's series are cut into windows of L periods, the columns of one matrix. Regressing
    its last row on the leading components of the others gives the L - 1 coefficients of the
    recurrence. Cells under other arms, and periods that the calendar skips, are holes.
    """

    name = "mssa"
    offers = frozenset({pw.MethodTrait.FORECASTS, pw.MethodTrait.HOLES, pw.MethodTrait.REVERSAL})
    cite = "Agarwal, Alomar and Shah (2022). On Multivariate Singular Spectrum Analysis."

    subspace: pw.SubspaceEstimator = pw.slot(
        "soft_impute",
        "Decomposes the windows. One that needs complete data gets zeros in the holes and the "
        "rest divided by the share observed, as in the paper.",
    )
    window: int | None = pydantic.Field(
        None,
        ge=2,
        le=100_000,
        description="L; by default the square root of min(N, T) x T, and with `overlap` at most "
        "T / 2.",
    )
    overlap: bool = pydantic.Field(
        True,
        description="Let windows start anywhere. Without, they form the paper's Page matrix, "
        "which shows a pattern that all units share in few of its phases.",
    )
    center: bool = pydantic.Field(True, description="Take out each unit's mean first.")
    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    def default_estimands(self) -> tuple[str, ...]:
        return ("forecast",)

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        _require_applicable(panel)
        pattern, labels = panel.pattern, panel.labels
        steps = labels.calendar.steps - labels.calendar.steps[0]
        patches, notes, tables = [], [], []
        for arm, name in enumerate(labels.arms):
            cells = (pattern.arms[0] == arm) & np.isfinite(panel.y)
            rows = cells.any(axis=1).nonzero()[0]
            series = np.full((len(rows), steps[-1] + 1), np.nan)
            series[:, steps] = np.where(cells, panel.y, np.nan)[rows]
            try:
                ahead, subspace = self._forecast(series, request.horizon)
            except pw.PanelweaveError as refusal:
                text = f"Arm {name!r} has no forecasts. {refusal}"
                notes.append(pw.Note("arm_not_estimated", text))
                continue
            remarks = *subspace.notes, *_warnings(pattern, cells, series, ahead)
            notes += [pw.Note.of(remark, f"Arm {name!r}: {remark}.") for remark in remarks]
            tables.append(("spectrum", subspace.table(f"windows, {name}")))
            patches.append(_patch(rows, arm, ahead, pattern.periods))
        if not patches:
            raise pw.PanelweaveError(" ".join(notes[:3]))
        return pw.Counterfactual(forecasts=tuple(patches), notes=tuple(notes), tables=tuple(tables))

    def _forecast(self, series: Floats, horizon: int) -> tuple[Floats, pw.Subspace]:
        """(n, horizon) from (n, T) with NaN in the holes."""
        known = np.flatnonzero(np.isfinite(series).any(axis=0))
        if len(known) < 4:
            raise pw.PanelweaveError(
                f"It is observed in {counted(len(known), 'period')}; add more."
            )
        means = np.nanmean(series, axis=1, keepdims=True) if self.center else 0.0
        series = series - means
        values = self._windows(series[:, known[0] : known[-1] + 1])
        seen = np.isfinite(values)
        np.copyto(values, 0.0, where=~seen)
        if not (seen[-1] & seen[:-1].any(axis=0)).any():
            raise pw.PanelweaveError("No window is observed at its end and before. Raise `window`.")
        if pw.SubspaceTrait.HOLES in self.subspace.traits():
            subspace = self.subspace(values[:-1], seen[:-1])
        else:
            subspace = self.subspace(values[:-1] / seen[:-1].mean())
        slopes = np.linalg.lstsq(subspace.right[seen[-1]], values[-1, seen[-1]])[0]
        residuals = subspace.right @ (subspace.left * subspace.values).T
        residuals -= values[:-1].T
        residuals *= seen[:-1].T
        noise = float(np.vdot(residuals, residuals)) / np.count_nonzero(seen[:-1])
        ahead = _extend(
            series, subspace, subspace.left @ (slopes / subspace.values), noise, horizon
        )
        return ahead + means, subspace

    def _windows(self, series: Floats) -> Floats:
        """(L, columns): the windows of all units, less those that are mostly holes."""
        units, length = series.shape
        paper = math.isqrt(min(units, length) * length)
        window = self.window or (min(paper, length // 2) if self.overlap else paper)
        if window > length:
            raise pw.PanelweaveError(f"It spans {length} periods. Lower `window` to that or less.")
        # The tiles run back from the end; the earliest overlaps, so that no period is lost.
        starts = np.arange(length - window, -window, -window).clip(0)
        if self.overlap:
            # Golden-ratio steps spread the starts evenly, and in step with no season.
            places = np.arange(length - window + 1)
            count = max(_CELLS_WORTH_OVERLAP // (units * window), _FEWEST_WINDOWS)
            starts = np.union1d(starts, np.argsort(places * (1 + 5**0.5) / 2 % 1)[:count])
        columns: Floats = series.take(starts[:, None] + np.arange(window), axis=1).reshape(
            -1, window
        )
        counts = np.isfinite(columns).sum(axis=1)
        kept = counts >= counts[counts > 0].mean() / 2
        return (columns if kept.all() else columns.compress(kept, axis=0)).T


def _warnings(pattern: pw.Pattern, cells: Flags, series: Floats, ahead: Floats) -> Iterator[str]:
    """For units that an arm's (N, T) observed `cells` serve badly, and for runaway forecasts."""
    if (absent := ~cells.any(axis=1)).any():
        yield pw.Note("units_not_forecast", f"no forecasts for {pattern.name(absent)}, never in it")
    if (stale := ~absent & ~cells[:, -1]).any():
        yield pw.Note(
            "history_ends_early",
            f"the forecasts for {pattern.name(stale)} go on from before the last period, "
            "in which they were not observed under this arm",
        )
    if np.abs(ahead - np.nanmean(series)).max() > 10 * np.nanmax(np.abs(series)):
        yield pw.Note("forecasts_explode", "the forecasts grow to ten times anything observed")


def _extend(
    series: Floats, subspace: pw.Subspace, recurrence: Floats, noise: float, horizon: int
) -> Floats:
    """Run the recurrence from each unit's last observation, with the holes before it filled."""
    lags, length = len(recurrence), series.shape[1]
    waits = np.isfinite(series)[:, ::-1].argmax(axis=1)
    padded = np.pad(series, ((0, 0), (lags, 0)), constant_values=np.nan)
    recent = np.take_along_axis(padded, (length - waits)[:, None] + np.arange(lags), axis=1)
    seen = np.isfinite(recent)
    # The ridge is that of a normal prior with the windows' own variance along each component.
    ridge = noise * len(subspace.right) / subspace.values**2
    fitted = regress_rows(np.nan_to_num(recent), seen.astype(float), subspace.left, ridge)
    paths = np.pad(
        np.where(seen, recent, fitted @ subspace.left.T), ((0, 0), (0, int(waits.max()) + horizon))
    )
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(lags, paths.shape[1]):
            paths[:, step] = paths[:, step - lags : step] @ recurrence
    ahead = np.take_along_axis(paths, (lags + waits)[:, None] + np.arange(horizon), axis=1)
    if not (np.abs(ahead) < 1e150).all():
        raise pw.PanelweaveError("Its recurrence explodes. Lower the horizon or `subspace.rank`.")
    return ahead


def _patch(rows: Index, arm: int, ahead: Floats, periods: int) -> pw.Patch:
    units, steps = ahead.shape
    left, right = (ahead, np.eye(steps)) if steps <= units else (np.eye(units), ahead.T)
    block = pw.Block(rows, periods + np.arange(steps), rows, np.arange(0), arm)
    return pw.Patch(block, left, np.pad(right, ((periods, 0), (0, 0))))


def _require_applicable(panel: pw.Panel) -> None:
    if len(panel.covariates):
        raise pw.PanelweaveError(
            "'mssa' cannot use `covariates`: their future values are unknown. Leave them out."
        )
    if not panel.pattern.eligible.all():
        raise pw.PanelweaveError(
            "'mssa' learns from every unit that it forecasts, so it has no donors to choose. "
            "Leave out `donors` and `exclude_donors`, or remove those units from the data."
        )
    steps = panel.labels.calendar.steps
    if (span := int(steps[-1] - steps[0]) + 1) > 4 * len(steps):
        raise pw.PanelweaveError(
            f"'mssa' needs evenly spaced periods, and the data has {len(steps):,} of the {span:,} "
            "that it spans. Number the periods 1, 2, 3 to treat them as consecutive."
        )
