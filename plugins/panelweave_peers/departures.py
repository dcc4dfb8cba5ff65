"""Warnings for the cases in which a method's numbers differ from its authors' software."""

from collections.abc import Iterator, Sequence

import numpy as np

import panelweave as pw
from panelweave_peers.regression import usable_cells

_SHORTEST_IN_R = 5


def _shows_leads(estimands: Sequence[pw.Component]) -> bool:
    return any(getattr(estimand, "placebos", False) for estimand in estimands)


def _unit_weight(panel: pw.Panel, name: str) -> Iterator[str]:
    if np.ptp(panel.weights) > 0:
        yield pw.Note(
            "weight_on_treated_only",
            f"In {name!r}, `weight` weighs the treated units' effects only. Other packages also "
            "weigh the controls, and so give other numbers.",
        )


def ascm(panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterator[str]:
    if len(panel.covariates):
        yield pw.Note(
            "differs_in_covariates",
            "'ascm' regresses the covariates out of the outcome. R augsynth balances their means "
            "before treatment instead, and so gives other numbers.",
        )
    if len(np.unique(panel.pattern.adoption[panel.pattern.treated])) > 1:
        yield pw.Note(
            "differs_in_pooling",
            "'ascm' fits each adoption date on its own. R augsynth partly pools them "
            "(multisynth), and so gives other numbers.",
        )


def callaway_santanna(panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterator[str]:
    if len(panel.covariates):
        yield pw.Note(
            "differs_in_covariates",
            "'callaway_santanna' regresses the covariates out of the outcome. For its "
            "authors' doubly robust estimator, where a level predicts the trend, use `baseline`.",
        )
    if _shows_leads(estimands):
        yield pw.Note(
            "differs_in_base_period",
            "In 'callaway_santanna', times before adoption are measured from time "
            f"{-1 - panel.labels.anticipation}: the `universal` base period of other packages, "
            "whose default gives one-period changes.",
        )
    if not panel.complete:
        yield pw.Note(
            "differs_in_holes",
            "'callaway_santanna' keeps the units that have holes. R did drops them, and so gives "
            'other numbers; `missing = "drop"` does so for holes in untreated cells.',
        )
    yield from _unit_weight(panel, "callaway_santanna")


def gsynth(panel: pw.Panel) -> Iterator[str]:
    pattern = panel.pattern
    before = np.arange(pattern.periods) < pattern.adoption[:, None]
    lengths = (usable_cells(panel) & before)[pattern.treated].sum(axis=1)
    if len(short := pattern.treated[(lengths > 0) & (lengths < _SHORTEST_IN_R)]):
        yield pw.Note(
            "differs_in_short_histories",
            f"R gsynth drops treated units with under {_SHORTEST_IN_R} periods before adoption "
            f"(`min.T0`), and so gives other numbers: {pattern.name(short)}.",
        )


def imputation(panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterator[str]:
    if _shows_leads(estimands):
        yield pw.Note(
            "leads_are_residuals",
            "In 'imputation', times before adoption show the fit's own residuals, which lean "
            "towards zero. They are not its authors' test of parallel trends.",
        )
    if not panel.pattern.eligible[panel.pattern.treated].all():
        yield pw.Note(
            "differs_in_donors",
            "Some treated units may not be donors, so 'imputation' leaves their earlier periods "
            "out of the period effects. Its authors use every untreated cell.",
        )
    yield from _unit_weight(panel, "imputation")
