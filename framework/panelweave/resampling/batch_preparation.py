"""Takes covariates out of B resamples, and fills their holes, as `Method.prepared` does for one."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from panelweave.core.counterfactual import Counterfactual
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.resample import Recounts, Resample
from panelweave.methods.covariates import project_covariates, recounted_coefficients
from panelweave.methods.holes import untreated_holes
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Flags, Floats


def prepare_together(
    method: Method,
    panel: Panel,
    original: Counterfactual,
    resamples: Sequence[Resample],
    recounts: Recounts,
) -> tuple[Floats | None, Floats | None, Flags]:
    """(B, N, T) outcomes and (B, P) coefficients, or None; and the resamples not refused."""
    projected = len(panel.covariates) and MethodTrait.COVARIATES not in method.traits()
    if not projected and (panel.complete or _keeps_holes(method)):
        return None, None, np.ones(len(resamples), bool)
    filling = original.fillings.get(0) if method.refill == "updated" else None
    if filling is None and not panel.complete and untreated_holes(panel).any():
        outcomes, slopes, served = _one_by_one(method, panel, original, resamples)
        return outcomes, slopes if projected else None, served
    slopes = np.zeros((len(resamples), len(panel.covariates)))
    outcomes, served = (
        np.broadcast_to(panel.y, (len(slopes), *panel.y.shape)),
        np.ones(len(slopes), bool),
    )
    if projected:
        slopes = _coefficients(panel, resamples, recounts)
        served, slopes = np.isfinite(slopes[:, 0]), np.nan_to_num(slopes)
        layers = np.concatenate([panel.y[None], panel.covariates])
        outcomes = np.tensordot(np.column_stack([np.ones(len(slopes)), -slopes]), layers, 1)
    if filling is not None:
        parts = np.tile(np.arange(len(panel.y)), (len(resamples), 1))
        for own, resample in zip(parts, resamples, strict=True):
            own[resample.rows] = resample.parts()
        counts = np.array([np.bincount(own.rows, minlength=len(panel.y)) for own in resamples])
        seen = np.isfinite(outcomes) & panel.pattern.untreated()[parts]
        served &= np.all((seen & (counts > 0)[..., None]).any(axis=1), axis=1)
        outcomes = np.where(seen, outcomes, filling.updated(outcomes, seen, counts * 1.0))
    elif not panel.complete:
        outcomes = np.nan_to_num(outcomes)
    return outcomes, slopes if projected else None, served


def _keeps_holes(method: Method) -> bool:
    """Whether `fit` gets the missing cells as they are."""
    return method.missing == "keep" and type(method).filled is Method.filled


def _coefficients(panel: Panel, resamples: Sequence[Resample], recounts: Recounts) -> Floats:
    """(B, P), with NaN for a resample in which the covariates are refused."""
    slopes = recounted_coefficients(panel, recounts)
    for number in np.isnan(slopes[:, 0]).nonzero()[0].tolist():
        with suppress(PanelweaveError):
            slopes[number] = project_covariates(resamples[number].of(panel))[1]
    return slopes


def _one_by_one(
    method: Method, panel: Panel, original: Counterfactual, resamples: Sequence[Resample]
) -> tuple[Floats, Floats, Flags]:
    """The same, where each resample fills its holes afresh."""
    assert original.panel is not None
    outcomes = np.tile(np.nan_to_num(original.panel.y), (len(resamples), 1, 1))
    slopes = np.zeros((len(resamples), len(panel.covariates)))
    served = np.zeros(len(resamples), bool)
    for number, resample in enumerate(resamples):
        with suppress(PanelweaveError):
            prepared, coefficients, *_ = method.prepared(resample.of(panel), original)
            own, y = outcomes[number], prepared.y
            own[resample.rows] = np.where(np.isnan(y), own[resample.rows], y)
            slopes[number], served[number] = 0.0 if coefficients is None else coefficients, True
    return outcomes, slopes, served
