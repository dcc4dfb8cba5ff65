"""Gathers refits that were made separately into the arrays of one batch."""

from collections.abc import Sequence
from contextlib import suppress

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Batch, Flags, Index, Recounts, Refits, Resample
from panelweave_mixes.overlaps import same_cells


@attrs.define(eq=False)
class RefitTable:
    """The factors of each of the `original` patches in each resample, as they come in."""

    panel: pw.Panel
    original: pw.Counterfactual
    resamples: Sequence[Resample]
    served: Flags
    refits: dict[pw.Patch, Refits]

    @classmethod
    def empty(
        cls, panel: pw.Panel, original: pw.Counterfactual, resamples: Sequence[Resample]
    ) -> RefitTable:
        count = len(resamples)
        refits = {
            patch: Refits(
                np.zeros((count, *patch.left.shape)),
                np.zeros((count, *patch.right.shape)),
                np.ones(count, bool),
                np.zeros((count, len(panel.covariates))) if len(panel.covariates) else None,
            )
            for patch in original.patches
        }
        return cls(panel, original, resamples, np.zeros(count, bool), refits)

    def put(self, patch: pw.Patch, numbers: Index, own: Refits) -> None:
        """Store one patch's factors in some resamples. Lower ranks are padded with zeros."""
        table, rank = self.refits[patch], own.left.shape[-1]
        if (more := rank - table.left.shape[-1]) > 0:
            left, right = (np.pad(side, ((0, 0), (0, 0), (0, more))) for side in table[:2])
            self.refits[patch] = table = table._replace(left=left, right=right)
        table.left[numbers, :, :rank], table.right[numbers, :, :rank] = own.left, own.right
        table.converged[numbers] = own.converged
        if table.coefficients is not None and own.coefficients is not None:
            table.coefficients[numbers] = own.coefficients

    def refit_one_by_one(self, method: pw.Method, wanted: Flags) -> None:
        """Fill in the resamples that are `wanted`, for a method that has no batches."""
        request = pw.Request(diagnose=False, original=self.original)
        for number in wanted.nonzero()[0].tolist():
            with suppress(pw.PanelweaveError):
                refit = method(self.resamples[number].of(self.panel), request)
                self.served[number] = self._put_refit(number, refit)

    def _put_refit(self, number: int, refit: pw.Counterfactual) -> bool:
        """False if the resample's blocks are not those of the first fit."""
        roles, matched = self.resamples[number].parts(), 0
        for patch in self.original.patches:
            rows = np.isin(roles, patch.block.rows).nonzero()[0]
            if not len(rows):
                continue
            repeats = (own for own in refit.patches if np.array_equal(own.block.rows, rows))
            own = next((own for own in repeats if same_cells(own.block, patch.block)), None)
            if own is None:
                return False
            left = np.zeros((len(patch.block.rows), own.left.shape[1]))
            left[np.searchsorted(patch.block.rows, roles[rows])] = own.left
            factors = Refits(left, own.right, np.array(refit.converged), own.coefficients)
            self.put(patch, np.array([number]), factors)
            matched += 1
        return matched == len(refit.patches)

    def batch(self) -> Batch | None:
        """The batch, unless nothing was served or the resamples do not fit the panel's layout."""
        recounts = Recounts.of(self.resamples, len(self.panel.y))
        if recounts is None or not self.served.any():
            return None
        return Batch(self.panel, self.original, self.resamples, recounts, self.refits, self.served)
