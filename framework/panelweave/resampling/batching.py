"""Refits many resamples at once, as counts for the rows of the first fit's panel."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.panel import Panel
from panelweave.core.resample import Recounts, Refits, Resample
from panelweave.estimands.interface import Estimand, Functional, Term, ratio
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Flags, Floats, Index
from panelweave.numerics.stacks import times
from panelweave.resampling.batch_preparation import prepare_together


def is_plain(panel: Panel) -> bool:
    """Whether the panel has neither holes nor covariates, so that all resamples share its rows."""
    return panel.complete and not len(panel.covariates)


@runtime_checkable
class Composite(Protocol):
    """A method that runs another on parts of the panel, and joins the parts' batches."""

    def joined_batch(
        self, panel: Panel, original: Counterfactual, resamples: Sequence[Resample]
    ) -> Batch | None: ...


def takes_batches(method: Method, panel: Panel) -> bool:
    """Whether the method's `fit_together` may be asked about this panel."""
    stacks = MethodTrait.STACKS in method.traits()
    shortcut = method.keeps_shortcut("fit_together", "fit")
    return shortcut and len(panel.outcomes) == 1 and (stacks or is_plain(panel))


@attrs.frozen(eq=False)
class Batch:
    """B resamples, refitted at once. A method that holds others joins their batches.

    `refits` has the factors of each of the `original` patches. Only the resamples that are
    `served` (B,) count; the others are refitted one by one. Where a placebo treats more rows
    than the real fit does, `panel` repeats some treated rows, and `layout` gives the row of the
    caller's panel that each of its rows stands for.
    """

    panel: Panel
    original: Counterfactual
    resamples: Sequence[Resample]
    recounts: Recounts
    refits: Mapping[Patch, Refits]
    served: Flags
    layout: Index = attrs.field(
        default=attrs.Factory(lambda self: np.arange(len(self.panel.y)), takes_self=True)
    )

    @classmethod
    def of(
        cls, method: Method, panel: Panel, original: Counterfactual, resamples: Sequence[Resample]
    ) -> Batch | None:
        """None if the method leaves them all to be refitted one by one."""
        if isinstance(method, Composite):
            return method.joined_batch(panel, original, resamples)
        if not takes_batches(method, panel):
            return None
        recounts = Recounts.of(resamples, len(panel.y))
        layout: Index = np.arange(len(panel.y))
        if recounts is None and MethodTrait.STACKS in method.traits():
            layout, resamples = _with_repeated_rows(resamples, len(panel.y))
            panel, original = panel.take(layout), _laid_out(original, layout)
            recounts = Recounts.of(resamples, len(layout))
        if recounts is None:
            return None
        outcomes, coefficients, served = prepare_together(
            method, panel, original, resamples, recounts
        )
        if len(controls := panel.pattern.controls):
            served &= recounts.counts[:, controls].any(axis=1)
        # Those that are not served keep their places, as the whole panel.
        recounts.counts[~served], recounts.sources[~served] = 1.0, np.arange(len(panel.y))
        recounts = attrs.evolve(recounts, outcomes=outcomes)
        if not served.any() or (answers := method.fit_together(panel, original, recounts)) is None:
            return None
        refits = {}
        for patch, answer in zip(original.patches, answers, strict=True):
            refits[patch] = factors = Refits(*answer)
            served &= np.isfinite(factors.left).all(axis=(1, 2))
            if coefficients is not None:
                own = 0.0 if factors.coefficients is None else factors.coefficients
                refits[patch] = factors._replace(coefficients=coefficients + own)
        batch = cls(panel, original, resamples, recounts, refits, served, layout)
        return batch if served.any() else None

    @property
    def converged(self) -> Flags:
        """(B,): whether every patch's refit converged."""
        converged: Flags = np.all([refits.converged for refits in self.refits.values()], axis=0)
        return converged

    def laid_out(self, fitted: Counterfactual) -> Counterfactual:
        """A fit of the caller's panel, for this batch's. The same object if no row repeats."""
        repeats = len(np.unique(self.layout)) < len(self.layout)
        return _laid_out(fitted, self.layout) if repeats else fitted

    def means(self, estimands: Sequence[Estimand]) -> list[Floats] | None:
        """Each estimand's (B, keys) means, from its terms on the first fit.

        None if a trial on one resample shows that an estimand picks or weighs cells by the data.
        """
        panel, trial = self.panel, int(self.served.argmax())
        if not panel.complete:
            layers = np.nan_to_num(panel.outcomes), np.nan_to_num(panel.covariates)
            panel = attrs.evolve(panel, outcomes=layers[0], covariates=layers[1])
        means = [self._together(estimand.define(panel, self.original)) for estimand in estimands]
        together = np.concatenate([own[trial] for own in means])
        rounding = 1e-11 * np.abs(panel.y[panel.pattern.treated]).max()
        alone = self._alone(estimands, trial)
        return means if np.allclose(together, alone, 1e-9, rounding, equal_nan=True) else None

    def _together(self, functional: Functional) -> Floats:
        """(B, keys): a functional's means in every resample."""
        top, bottom = np.zeros((2, len(self.resamples), functional.size))
        starts = functional.size * np.arange(len(top))[:, None]
        for term in functional.terms:
            cells, keys = self._cells(term, self.refits[term.patch]), term.keys
            if term.counted is not None or not self.panel.complete:
                counted = np.isfinite(cells) & (True if term.counted is None else term.counted)
                term, cells = attrs.evolve(term, counted=counted), np.where(counted, cells, 0.0)
            copies = self.recounts.counts[:, term.patch.block.rows]
            weights, values, mass = copies * term.signed_weights, term.collapse(cells), term.mass()
            if (keys == keys[0]).all():
                keys, values, mass = keys[0], times(weights, values), times(copies, mass)
            else:
                values, mass = weights[..., None] * values, copies[..., None] * mass
            places = (starts + keys.ravel()).ravel()
            np.add.at(top.reshape(-1), places, values.ravel())
            np.add.at(bottom.reshape(-1), places, mass.ravel())
        return ratio(top, bottom)

    def _cells(self, term: Term, refits: Refits) -> Floats:
        """(B, rows, columns): what a term's cells are worth; NaN where they have no outcome."""
        panel, at = self.panel, (term.patch.block.rows, term.columns)
        cells: Floats = term.modelled * refits.left @ refits.right[:, term.columns].mT
        cells += term.observed * self.recounts.cells(panel.y, *at)
        if refits.coefficients is not None:
            for layer, slopes in zip(panel.covariates, refits.coefficients.T, strict=True):
                cells += term.modelled * slopes[:, None, None] * self.recounts.cells(layer, *at)
        if not panel.complete:
            # A placebo copies the missing cells of the treated unit that it stands for.
            own = np.ix_(*at)
            cells[:, np.isnan(panel.y[own]) & (panel.pattern.arms[0][own] != 0)] = np.nan
        return cells

    def _alone(self, estimands: Sequence[Estimand], number: int) -> Floats:
        """All the estimands' means, from terms that they define on one resample."""

        def refitted(patch: Patch) -> Patch:
            left, right, _, slopes = self.refits[patch]
            own = None if slopes is None else slopes[number]
            return attrs.evolve(patch, left=left[number], right=right[number], coefficients=own)

        resample = self.resamples[number]
        panel = resample.of(self.panel)
        counterfactual = _laid_out(self.original.changed(refitted), resample.parts())
        functionals = (estimand.define(panel, counterfactual) for estimand in estimands)
        return np.concatenate([ratio(*functional.sums(panel)) for functional in functionals])


def _with_repeated_rows(resamples: Sequence[Resample], units: int) -> tuple[Index, list[Resample]]:
    """A layout that repeats treated rows until no two controls copy one; and placebos for it."""
    codes = []
    for resample in resamples:
        roles = resample.rows[:0] if resample.roles is None else resample.roles
        order, turns = np.argsort(roles, kind="stable"), np.empty_like(roles)
        turns[order] = np.arange(len(roles)) - np.searchsorted(roles[order], roles[order])
        codes.append(turns * units + roles)
    layout = np.union1d(np.arange(units), np.concatenate(codes))
    placebos = [
        attrs.evolve(resample, roles=np.searchsorted(layout, own))
        for resample, own in zip(resamples, codes, strict=True)
    ]
    return layout % units, placebos


def _laid_out(original: Counterfactual, layout: Index) -> Counterfactual:
    """The patches for the panel whose rows are `layout`. Those without a row there are dropped."""

    # With many cohorts, most blocks share their rows or their donors with others.
    located: dict[int, tuple[Index, Index]] = {}

    def among(rows: Index) -> tuple[Index, Index]:
        if id(rows) not in located:
            places = np.full(max(layout.max(), rows.max(initial=0)) + 1, -1)
            places[rows] = np.arange(len(rows))
            inside = np.flatnonzero(places[layout] >= 0)
            located[id(rows)] = inside, places[layout[inside]]
        return located[id(rows)]

    def moved(patch: Patch) -> Patch | None:
        rows, places = among(patch.block.rows)
        block = attrs.evolve(patch.block, rows=rows, donors=among(patch.block.donors)[0])
        return attrs.evolve(patch, block=block, left=patch.left[places]) if len(rows) else None

    return attrs.evolve(
        original.changed(moved), panel=original.panel and original.panel.take(layout)
    )
