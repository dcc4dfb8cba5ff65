"""Placebos in space: untreated units, each fitted in turn as if it had been treated."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Floats,
    Index,
    Placebos,
    content_order,
    replicate,
    root_mean_square,
    thinned,
)

_LEAST_PLACEBOS = 10


class PlaceboInSpace(pw.Diagnostic):
    """Each treated unit's error after treatment over its error before, ranked among placebos'."""

    name = "placebo_space"
    runs = "report"
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "placebo_space": pw.Caption(
            "Placebo ratios",
            "Each treated unit's error after treatment over its error before, ranked among the "
            "untreated units that it was compared with.",
            fitted_scale=True,
            rows="treated",
        ),
        "placebo_paths": pw.Caption("Placebo gaps", hidden=True),
    }

    most: int = pydantic.Field(
        200, ge=1, le=100_000, description="The most refits. Past it, a spread of the controls."
    )

    def applies(self, fit: pw.Fit) -> bool:
        return bool(fit.counterfactual.patches)

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        fit = refits.with_effects
        pattern, order = fit.panel.pattern, content_order(fit.panel)
        if len(pattern.controls) < 2:
            raise pw.PanelweaveError("A placebo in space needs at least two never-treated donors.")
        if learner := _donors_named_by(refits.method):
            raise pw.PanelweaveError(
                f"A placebo in space needs weights that are learned for each unit. The {learner!r} "
                "weights were chosen for the treated unit, so every placebo would fit badly and "
                "the treated would rank first whatever the effect. Use learned weights, or "
                "`placebo_in_time()`."
            )
        real = _gaps(fit.panel, fit.counterfactual)
        # A unit that is treated from the first period has no error before to compare with.
        treated = order[np.isfinite(real[order]).any(axis=1) & (pattern.adoption[order] > 0)]
        dates = np.unique(pattern.adoption[treated])
        share = self.most // len(dates)
        count = min(max(share, _LEAST_PLACEBOS), len(pattern.controls))
        refits.require(count * len(dates), batched=False)
        cohorts = (thinned(treated[pattern.adoption[treated] == at], max(share, 1)) for at in dates)
        pieces = zip(*(_ranked(fit, rows, real[rows], count) for rows in cohorts), strict=True)
        ratios, paths = (pd.concat(tables, ignore_index=True).infer_objects() for tables in pieces)
        return pw.Diagnosis(tables={"placebo_space": ratios, "placebo_paths": paths})


def _donors_named_by(method: pw.Method) -> str | None:
    """The name of a learner that looks the donors' weights up by label, if the method has one."""
    learners = (
        learner
        for part in method.parts()
        for address, learner in part.held()
        if address != "time_weights" and pw.LearnerTrait.BY_LABEL in learner.traits()
    )
    return next((learner.name for learner in learners), None)


def _gaps(panel: pw.Panel, counterfactual: pw.Counterfactual) -> Floats:
    """(N, T): observed minus counterfactual for the treated rows, NaN elsewhere."""
    gaps = np.full(panel.y.shape, np.nan)
    before = [(patch, patch.block.anchors) for patch in pw.opening_patches(panel, counterfactual)]
    after = [(patch, patch.block.columns) for patch in counterfactual.patches]
    for patch, columns in before + after:
        cells = np.ix_(patch.block.rows, columns)
        gaps[cells] = panel.y[cells] - patch.cells(panel, columns)
    return gaps


def _ranked(
    fit: pw.Fit, members: Index, real: Floats, count: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ratios and the paths of one cohort's members, and of `count` controls in their place."""
    panel, periods = fit.panel, fit.panel.labels.periods
    placebos = Placebos.of(panel, members[:1], clusters=False).in_turn(count)

    def placebo_gap(number: int) -> Floats:
        placebo = placebos[number].of(panel)
        gap: Floats = _gaps(placebo, fit.refit(placebo))[placebo.pattern.treated[0]]
        return gap

    placebo_gaps = replicate(
        placebo_gap, len(placebos), jobs=fit.jobs, title="placebos in space", progress=fit.progress
    )
    gaps = np.array([*real, *placebo_gaps])
    date = panel.pattern.adoption[members[0]]
    before, after = map(root_mean_square, np.hsplit(gaps, [date]))
    ratios = after / np.maximum(before, 1e-12 * np.nanmax(np.abs(gaps)) + 1e-300)
    is_real = np.arange(len(gaps)) < len(members)
    exceeded = (ratios[~is_real] >= ratios[:, None]).sum(axis=1) + is_real
    units = panel.units[np.concatenate([members, *(p.rows[p.actors] for p in placebos)])]
    ranks = {
        "cohort": periods[date],
        "unit": units,
        "treated": is_real,
        "rmse_before": before,
        "rmse_after": after,
        "ratio": ratios,
        "p_value": np.where(is_real, exceeded / (len(placebos) + 1), np.nan),
        "compared": len(placebos),
    }
    paths = {
        "cohort": periods[date],
        "unit": np.repeat(units, len(periods)),
        "treated": np.repeat(is_real, len(periods)),
        "time": np.tile(periods, len(units)),
        "gap": gaps.ravel(),
    }
    return pd.DataFrame(ranks), pd.DataFrame(paths)
