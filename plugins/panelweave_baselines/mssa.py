"""Forecasts by multivariate singular spectrum analysis."""

import math
from typing import Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.core.method import MISSING_HELP
from panelweave.numerics.arrays import Flags, Floats, Index


class Mssa(pw.Method):
    """Multivariate singular spectrum analysis: forecasts from one recurrence for all units.

    Each arm's series are cut into windows of L periods, the columns of a Page matrix. Regressing
    its last row on the leading components of the others gives the L - 1 coefficients of the
    recurrence. Cells under other arms, and periods that the calendar skips, are holes.
    """

    name = "mssa"
    offers = frozenset({"forecasts", "holes", "reversal"})
    cite = "Agarwal, Alomar and Shah (2022). On Multivariate Singular Spectrum Analysis."

    subspace: pw.SubspaceEstimator = pw.slot(
        "soft_impute",
        "Decomposes the Page matrix. One that needs complete data gets zeros in the holes and "
        "the rest divided by the share observed, as in the paper.",
    )
    window: int | None = pydantic.Field(
        None, ge=2, description="L; by default the square root of min(N, T) x T."
    )
    center: bool = pydantic.Field(True, description="Take out each unit's mean first.")
    missing: Literal["impute", "drop", "error", "keep"] = pydantic.Field(
        "keep", description=MISSING_HELP
    )

    def default_estimands(self) -> tuple[str, ...]:
        return ("forecast",)

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        _refuse_misuse(panel)
        pattern, labels, horizon = panel.pattern, panel.labels, request.horizon
        steps = labels.calendar.steps - labels.calendar.steps[0]
        patches, notes, tables = [], [], []
        for arm, name in enumerate(labels.arms):
            cells = (pattern.arms[0] == arm) & np.isfinite(panel.y)
            rows = cells.any(axis=1).nonzero()[0]
            series = np.full((len(rows), steps[-1] + 1), np.nan)
            series[:, steps] = np.where(cells, panel.y, np.nan)[rows]
            title = f"Arm {name!r}"
            try:
                ahead, found, remarks = self._forecast(series, horizon)
            except pw.PanelweaveError as refusal:
                notes.append(f"{title} has no forecasts. {refusal}")
                continue
            notes += [f"{title}: {note}." for note in remarks]
            if len(rows) < len(cells):
                absent = pattern.name(~cells.any(axis=1))
                notes.append(f"{title} has no forecasts for {absent}, never observed under it.")
            if (stale := ~cells[rows, -1] & (pattern.arms[0][rows, -1] != arm)).any():
                notes.append(
                    f"{title}: the forecasts for {pattern.name(rows[stale])} extrapolate from "
                    "before the last period, which was under another arm."
                )
            tables.append(("spectrum", found.table(f"Page matrix, {name}")))
            patches.append(_patch(rows, arm, ahead, pattern.periods))
        if not patches:
            raise pw.PanelweaveError(" ".join(notes[:3]))
        return pw.Counterfactual(forecasts=tuple(patches), notes=tuple(notes), tables=tuple(tables))

    def _forecast(self, series: Floats, horizon: int) -> tuple[Floats, pw.Subspace, list[str]]:
        """(n, horizon) from (n, T) with NaN in the holes, and the evidence."""
        known = np.isfinite(series).any(axis=0).nonzero()[0]
        length = int(known[-1] - known[0]) + 1 if len(known) else 0
        window = self.window or max(math.isqrt(min(len(series), length) * length), 2)
        if length < max(window, 3):
            raise pw.PanelweaveError(
                f"It spans {length} periods, and needs {max(window, 3)}. Add periods"
                + (", or lower `window`." if window > 3 else ".")
            )
        means = np.nanmean(series, axis=1, keepdims=True) if self.center else 0.0
        paths = np.pad(
            series[:, known[0] :] - means, ((0, 0), (0, horizon)), constant_values=np.nan
        )
        # Windows tile the series back from its end; the earliest overlaps, so no period is lost.
        starts = np.unique(np.arange(length - window, -window, -window).clip(0))
        units, spans = np.arange(len(paths))[:, None, None], starts[:, None] + np.arange(window)
        pages = paths[units, spans]
        used = np.isfinite(pages).any(axis=2)
        page = pages[used].T
        seen = np.isfinite(page)

        found = self._decompose(page[:-1], seen[:-1])
        slopes = np.linalg.lstsq(found.right[seen[-1]], page[-1, seen[-1]])[0]
        recurrence = found.left @ (slopes / found.values)
        notes = list(found.notes)
        if not seen.all():
            whole = self._decompose(page, seen)
            pages[used] = np.where(seen, page, whole.left * whole.values @ whole.right.T).T
            notes += [note for note in whole.notes if note not in notes]
            for place, span in enumerate(spans):
                paths[used[:, place, None] & np.isin(np.arange(paths.shape[1]), span)] = pages[
                    used[:, place], place
                ].ravel()

        # Each unit goes on from the end of the last window in which it was observed.
        ends = np.where(used, starts, 0).max(axis=1) + window
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(ends.min(), paths.shape[1]):
                due = ends <= step
                paths[due, step] = paths[due, step - window + 1 : step] @ recurrence
        ahead = paths[:, paths.shape[1] - horizon :]
        if not (np.abs(ahead) < 1e150).all():
            raise pw.PanelweaveError("Its recurrence explodes. Lower the horizon or the rank.")
        if np.abs(ahead).max(initial=0) > 10 * np.abs(page[seen]).max():
            notes.append("the recurrence grows to over ten times anything observed")
        return ahead + means, found, notes

    def _decompose(self, page: Floats, seen: Flags) -> pw.Subspace:
        if "holes" in self.subspace.traits():
            return self.subspace(page, seen)
        return self.subspace(np.where(seen, page, 0.0) / seen.mean())


def _patch(rows: Index, arm: int, ahead: Floats, periods: int) -> pw.Patch:
    left, factors = np.linalg.qr(ahead)
    block = pw.Block(rows, periods + np.arange(ahead.shape[1]), rows, np.arange(0), arm)
    return pw.Patch(block, left, np.pad(factors.T, ((periods, 0), (0, 0))))


def _refuse_misuse(panel: pw.Panel) -> None:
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
