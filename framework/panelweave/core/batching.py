"""Refits many resamples at once, as counts for the rows of the first fit's panel."""

from collections.abc import Sequence
from contextlib import suppress

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.covariates import recounted_coefficients
from panelweave.core.errors import PanelweaveError
from panelweave.core.estimand import Estimand, Term, ratio
from panelweave.core.method import Method
from panelweave.core.panel import Panel
from panelweave.core.sampling import Recounts, Refits, Resample
from panelweave.core.traits import Trait
from panelweave.numerics.arrays import Flags, Floats, Index


def is_plain(panel: Panel) -> bool:
    """Whether a row's outcomes reach a method unchanged, whatever rows are drawn with it."""
    return panel.complete and not len(panel.covariates)


def takes_batches(method: Method, panel: Panel) -> bool:
    """Whether the method's `fit_together` may be asked about this panel."""
    stacks = Trait.STACKS in method.traits()
    shortcut = method.keeps_shortcut("fit_together", "fit")
    return shortcut and len(panel.outcomes) == 1 and (stacks or is_plain(panel))


@attrs.frozen(eq=False)
class Batch:
    """The refits of each of the `original` patches. Only the resamples that are `served` count."""

    panel: Panel
    original: Counterfactual
    resamples: Sequence[Resample]
    recounts: Recounts
    refits: Sequence[Refits]
    served: Flags

    @classmethod
    def of(
        cls, method: Method, panel: Panel, original: Counterfactual, resamples: Sequence[Resample]
    ) -> "Batch | None":
        """None if the method leaves them all to be refitted one by one."""
        recounts = Recounts.of(resamples, len(panel.y))
        if recounts is None and Trait.STACKS in method.traits():
            layout, resamples = _with_understudies(resamples, len(panel.y))
            panel, original = panel.take(layout), _laid_out(original, layout)
            recounts = Recounts.of(resamples, len(layout))
        if recounts is None:
            return None
        outcomes, coefficients, served = _prepared(method, panel, original, resamples, recounts)
        if len(controls := panel.pattern.controls):
            served &= recounts.counts[:, controls].any(axis=1)
        # Those that are not served keep their places, as the whole panel.
        recounts.counts[~served], recounts.sources[~served] = 1.0, np.arange(len(panel.y))
        recounts = attrs.evolve(recounts, outcomes=outcomes)
        if not served.any() or (found := method.fit_together(panel, original, recounts)) is None:
            return None
        refits = [Refits(*each) for each in found]
        for place, each in enumerate(refits):
            served &= np.isfinite(each.left).all(axis=(1, 2))
            if coefficients is not None:
                own = 0.0 if each.coefficients is None else each.coefficients
                refits[place] = each._replace(coefficients=coefficients + own)
        return cls(panel, original, resamples, recounts, refits, served)

    @property
    def converged(self) -> Flags:
        converged: Flags = np.all([each.converged for each in self.refits], axis=0)
        return converged

    def means(self, estimands: Sequence[Estimand]) -> list[Floats]:
        """Each estimand's (B, keys) means."""
        functionals = [estimand.define(self.panel, self.original) for estimand in estimands]
        sums = [np.zeros((2, len(self.resamples), each.size)) for each in functionals]
        if self.panel.complete:
            refits = dict(zip(self.original.patches, self.refits, strict=True))
            for functional, (top, bottom) in zip(functionals, sums, strict=True):
                for term in functional.terms:
                    self._add(term, refits[term.patch], top, bottom)
        else:
            # Which cells an estimand counts depends on the holes, so it sees each resample.
            for number in self.served.nonzero()[0].tolist():
                panel, found = self.resamples[number].of(self.panel), self._counterfactual(number)
                for estimand, own in zip(estimands, sums, strict=True):
                    own[:, number] = estimand.define(panel, found).sums(panel)
        return [ratio(*each) for each in sums]

    def _add(self, term: Term, refits: Refits, top: Floats, bottom: Floats) -> None:
        rows, columns, keys = term.patch.block.rows, term.columns, term.keys
        cells = term.modelled * refits.left @ refits.right[:, columns].mT
        cells += term.observed * self.recounts.cells(self.panel.y, rows, columns)
        if refits.coefficients is not None:
            for layer, slopes in zip(self.panel.covariates, refits.coefficients.T, strict=True):
                own = self.recounts.cells(layer, rows, columns)
                cells += term.modelled * slopes[:, None, None] * own
        values = term.collapse(cells if term.counted is None else cells * term.counted)
        copies = self.recounts.counts[:, rows]
        weights, mass = copies * term.signed_weights, term.mass()
        if (keys == keys[0]).all():
            keys, values, mass = keys[0], weights[:, None] @ values, copies @ mass
        else:
            values, mass = weights[..., None] * values, copies[..., None] * mass
        places = (top.shape[1] * np.arange(len(top))[:, None] + keys.ravel()).ravel()
        np.add.at(top.reshape(-1), places, values.ravel())
        np.add.at(bottom.reshape(-1), places, mass.ravel())

    def _counterfactual(self, number: int) -> Counterfactual:
        patches = (
            Patch(patch.block, left[number], right[number], None, None, _row(slopes, number))
            for patch, (left, right, _, slopes) in zip(
                self.original.patches, self.refits, strict=True
            )
        )
        return _laid_out(Counterfactual(tuple(patches)), self.resamples[number].parts())


def _row(matrix: Floats | None, number: int) -> Floats | None:
    return None if matrix is None else matrix[number]


def _prepared(
    method: Method,
    panel: Panel,
    original: Counterfactual,
    resamples: Sequence[Resample],
    recounts: Recounts,
) -> tuple[Floats | None, Floats | None, Flags]:
    """The (B, N, T) outcomes that `fit` would get, (B, P) coefficients, and which there are."""
    projected = len(panel.covariates) and Trait.COVARIATES not in method.traits()
    if panel.complete and not projected:
        return None, None, np.ones(len(resamples), bool)
    if panel.complete:
        slopes = recounted_coefficients(panel, recounts.counts)
        served, slopes = np.isfinite(slopes[:, 0]), np.nan_to_num(slopes)
        outcomes = np.tensordot(-slopes, panel.covariates, 1)
        outcomes += panel.y
        return outcomes, slopes, served
    assert original.panel is not None
    outcomes = np.tile(np.nan_to_num(original.panel.y), (len(resamples), 1, 1))
    slopes = np.zeros((len(resamples), len(panel.covariates)))
    served = np.zeros(len(resamples), bool)
    for number, resample in enumerate(resamples):
        with suppress(PanelweaveError):
            prepared = method.prepared(resample.of(panel), original)
            own, y = outcomes[number], prepared.panel.y
            own[resample.rows] = np.where(np.isnan(y), own[resample.rows], y)
            slopes[number], served[number] = prepared.coefficients if projected else 0.0, True
    return outcomes, slopes if projected else None, served


def _with_understudies(resamples: Sequence[Resample], units: int) -> tuple[Index, list[Resample]]:
    """The rows and copies of some, so that each actor has a role to itself; and the new casts."""
    codes = []
    for each in resamples:
        roles = each.rows[:0] if each.roles is None else each.roles
        order, turns = np.argsort(roles, kind="stable"), np.empty_like(roles)
        turns[order] = np.arange(len(roles)) - np.searchsorted(roles[order], roles[order])
        codes.append(turns * units + roles)
    layout = np.union1d(np.arange(units), np.concatenate(codes))
    casts = [
        attrs.evolve(each, roles=np.searchsorted(layout, own))
        for each, own in zip(resamples, codes, strict=True)
    ]
    return layout % units, casts


def _laid_out(found: Counterfactual, layout: Index) -> Counterfactual:
    """The patches for the panel whose rows are `layout`. Those without a row there are dropped."""

    def among(rows: Index) -> tuple[Index, Index]:
        places = np.searchsorted(rows, layout).clip(max=len(rows) - 1)
        inside = (rows[places] == layout).nonzero()[0]
        return inside, places[inside]

    patches = []
    for patch in found.patches:
        rows, places = among(patch.block.rows)
        if len(rows):
            block = attrs.evolve(patch.block, rows=rows, donors=among(patch.block.donors)[0])
            patches.append(attrs.evolve(patch, block=block, left=patch.left[places]))
    panel = None if found.panel is None else found.panel.take(layout)
    return attrs.evolve(found, patches=tuple(patches), panel=panel)
