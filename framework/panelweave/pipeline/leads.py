"""Held-out leads: each period before adoption, predicted by a fit that did not see it.

A cohort's history is cut into a few runs of periods. Each run in turn is moved to the end and
called treated, so that any method can predict it from the others.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.core.panel import Panel, Pattern
from panelweave.core.resample import Resample
from panelweave.estimands.functional import base_column, opening_patches
from panelweave.methods.interface import Method, Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Index
from panelweave.pipeline.spells import Stage
from panelweave.pipeline.stages import InStages, in_whole, unstaged
from panelweave.resampling.batching import Batch
from panelweave.resampling.earlier_starts import onsets
from panelweave.resampling.fit import Fit

_FOLDS = 3


@attrs.frozen(eq=False)
class Fold:
    """The columns `held` out for the cohort that reacts from column `onset`."""

    onset: int
    held: Index

    def cut(self, panel: Panel, main: Counterfactual) -> tuple[Stage, Panel] | None:
        """The cohort and its donors, with the held columns last; None if the cohort is absent."""
        pattern, onset = panel.pattern, onsets(panel.pattern)
        if not (cohort := onset == self.onset).any():
            return None
        kept = cohort | (onset == pattern.periods)
        for patch in opening_patches(panel, main):
            kept[patch.block.donors] |= cohort[patch.block.rows].any()
        rows = np.flatnonzero(kept & (onset >= self.onset))
        columns = np.append(np.setdiff1d(np.arange(self.onset), self.held), self.held)
        part = panel.take(rows).during(columns)
        arms, members = part.pattern.arms.copy(), rows[cohort[rows]]
        first_arms = pattern.arms[0, members, pattern.adoption[members]]
        arms[0, cohort[rows], -len(self.held) :] = first_arms[:, None]
        calendar = attrs.evolve(Calendar.counting(self.onset), labels=part.labels.periods)
        labels = attrs.evolve(part.labels, calendar=calendar, anticipation=0)
        moved = Pattern.of(arms, part.pattern.eligible, part.pattern.ids, labels)
        stage = Stage((self.onset,), cohort, rows, columns, margins=True)
        return stage, attrs.evolve(part, pattern=moved).with_outcomes(part.outcomes)


def _in_panel(fitted: Counterfactual, stage: Stage, periods: int) -> list[Patch]:
    assert fitted.panel is not None
    seen = fitted.panel, stage.rows, stage.columns
    return [attrs.evolve(in_whole(patch, stage, periods), stage=seen) for patch in fitted.patches]


def _histories(panel: Panel, main: Counterfactual) -> list[Patch]:
    """The fit's own patches, read at their anchors."""
    return [
        attrs.evolve(patch, block=attrs.evolve(patch.block, columns=patch.block.anchors))
        for patch in opening_patches(panel, main)
    ]


class WithLeads(InStages):
    """A fitted method that also gives `leads`.

    `main` is the fit that it extends, and `folds` maps each fold to its first fit. With None, the
    method reads nothing before adoption but a base period, so its own fit is held out already.
    """

    main: Any
    folds: Any

    def fit(self, panel: Panel, request: Request) -> Counterfactual:
        first = panel is self.main.panel
        if not first and request.original is None:  # a fresh fit, as conformal inference runs
            fresh: Counterfactual = self.main.method(panel, request)
            return fresh
        main: Counterfactual = self.main.counterfactual if first else self.main.refit(panel)
        leads = _histories(panel, main) if self.folds is None else []
        converged = main.converged
        for fold, original in (self.folds or {}).items():
            if cut := fold.cut(panel, main):
                again = Request(diagnose=False, original=original)
                fitted = original if first else self.method(cut[1], again)
                leads += _in_panel(fitted, cut[0], panel.pattern.periods)
                converged &= fitted.converged
        return attrs.evolve(main, leads=tuple(leads), converged=converged)

    def joined_batch(
        self, panel: Panel, original: Counterfactual, resamples: Sequence[Resample]
    ) -> Batch | None:
        main = self.main.counterfactual
        whole = Batch.of(self.main.method, panel, main, resamples)
        if whole is None or whole.panel is not panel:
            return None
        served = whole.served.copy()
        refits = [whole.refits[p] for p in opening_patches(panel, main) if self.folds is None]
        for fold, first in (self.folds or {}).items():
            stage, part = fold.cut(panel, main)
            batch = Batch.of(self.method, part, first, [r.among(stage.rows) for r in resamples])
            if batch is None or batch.panel is not part:
                return None
            served &= batch.served
            for factors in batch.refits.values():
                right = np.zeros((len(resamples), panel.pattern.periods, factors.right.shape[2]))
                right[:, stage.columns] = factors.right
                refits.append(factors._replace(right=right))
        joined = {**whole.refits, **dict(zip(original.leads, refits, strict=True))}
        batch = attrs.evolve(whole, original=original, refits=joined, served=served)
        return batch if served.any() else None


def with_held_out_leads(fit: Fit) -> tuple[Fit, list[Note]]:
    """The fit with `leads` in its counterfactual and in every refit, and any warnings."""
    panel, method, notes = fit.panel, unstaged(fit.method), list[Note]()
    bases = [base_column(patch) for patch in opening_patches(panel, fit.counterfactual)]
    from_base = MethodTrait.PRESET in method.traits() and None not in bases
    request = Request(diagnose=False)
    options: dict[str, Any] = {
        "main": attrs.evolve(fit, request=attrs.evolve(fit.request, horizon=0)),
        "folds": None if from_base else _fit_folds(method, fit, notes),
    }
    if panel.predictors is not None:
        text = "The `predictors` span held-out periods too, so the leads are not wholly unseen."
        notes.append(Note("leads_see_predictors", text))
    extended = WithLeads.model_construct(method=method, missing=method.missing, **options)
    counterfactual = extended(panel, request)
    return attrs.evolve(fit, method=extended, request=request, counterfactual=counterfactual), notes


def _fit_folds(method: Method, fit: Fit, notes: list[Note]) -> dict[Fold, Counterfactual]:
    panel, request, fits = fit.panel, Request(diagnose=False), {}
    refused: dict[int, str] = {}
    for onset in np.unique(onsets(panel.pattern)[panel.pattern.treated]).tolist():
        if onset < 2:
            refused[onset] = "It takes two periods before adoption."
            continue
        for held in np.array_split(np.arange(onset), min(_FOLDS, onset)):
            fold = Fold(onset, held)
            cut = fold.cut(panel, fit.counterfactual)
            assert cut is not None
            try:
                if reason := method.objection(cut[1], request):
                    raise PanelweaveError(reason)
                fits[fold] = method(cut[1], request)
            except PanelweaveError as refusal:
                refused[onset] = str(refusal)
    if refused:
        cohorts = listing(map(label_text, panel.labels.periods[list(refused)]))
        text = f"Held-out leads are missing for the units that react from {cohorts}. "
        notes.append(Note("leads_missing", text + next(iter(refused.values()))))
    return fits
