"""Matrix completion with unit and period effects."""

from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Flags,
    Floats,
    Index,
    Recounts,
    Refits,
    Rows,
    content_order,
    counted,
    listing,
    offering,
    rectangle,
    short_side,
    treated_patches,
    truncate,
)
from panelweave_baselines.batch import refit_together
from panelweave_baselines.penalty import (
    SHARES,
    additive_fit,
    cross_validate,
    solve_at,
    with_effects,
)
from panelweave_baselines.soft_impute import NUCLEAR_NORM
from panelweave_baselines.unpenalised import fit_unpenalised
from panelweave_baselines.warm_start import WarmStart

_USUAL_RULE = pw.SubspaceEstimator.model_fields["rank"].default
_FOLDS = 5


@attrs.frozen(eq=False)
class Regularisation:
    """What replications keep: the threshold per observed cell, and any limit on the rank.

    Without a limit the minimum is unique, so they may take a `warm_start` from the first fit.
    """

    per_cell: float
    rank: int | None
    warm_start: WarmStart | None = None


@attrs.frozen(eq=False)
class LowRankFit:
    """The low-rank part L, `left @ right.T`, and the evidence behind it."""

    left: Floats
    right: Floats
    tuning: Regularisation
    converged: bool = True
    notes: tuple[str, ...] = ()
    tables: tuple[tuple[str, Rows], ...] = ()


class McNnm(pw.Method):
    """Matrix completion with unit and period effects and a nuclear-norm penalty.

    Minimises `mean((Y - L - a_i - b_t)^2) + lambda |L|_*` over the observed untreated cells, with
    lambda chosen by cross-validation on them. Treatment may be staggered or switch off.
    """

    name = "mc_nnm"
    known_as = ("mcpanel", "mcnnm", "mc", "matrix_completion")
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.HOLES,
            pw.MethodTrait.REVERSAL,
            pw.MethodTrait.ADDITIVE,
            pw.MethodTrait.LOW_RANK,
            pw.MethodTrait.BATCHED,
        }
    )
    cite = (
        "Athey, Bayati, Doudchenko, Imbens and Khosravi (2021). "
        "Matrix Completion Methods for Causal Panel Data Models."
    )

    subspace: pw.SubspaceEstimator = pw.slot(
        {"name": "soft_impute", "rank": "cv"},
        "Estimates L. With `soft_impute`, rank `cv` (its default here) leaves the rank to the "
        "penalty and any other caps it. Other subspaces give the rank and the start of a fit "
        "without a penalty.",
    )
    penalty: float | None = pydantic.Field(
        None,
        ge=1e-6,
        le=1,
        description="Lambda, as a share of the smallest that leaves no factor; by default chosen "
        "by cross-validation.",
    )
    folds: int = pydantic.Field(_FOLDS, ge=2, le=100, description="Folds of the cross-validation.")
    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    @pydantic.field_validator("subspace")
    @classmethod
    def _rank_is_left_to_the_penalty(cls, subspace: pw.SubspaceEstimator) -> pw.SubspaceEstimator:
        given = "rank" in subspace.model_fields_set or subspace.rank != _USUAL_RULE
        if given or NUCLEAR_NORM not in subspace.traits():
            return subspace
        return subspace.model_copy(update={"rank": "cv"})

    @pydantic.model_validator(mode="after")
    def _options_take_effect(self) -> McNnm:
        name = self.subspace.name
        if pw.SubspaceTrait.HOLES not in self.subspace.traits():
            raise ValueError(
                f"the subspace {name!r} needs complete data, and treated cells are holes here. "
                f"Use one that accepts holes: {offering('subspace', pw.SubspaceTrait.HOLES)}."
            )
        if NUCLEAR_NORM not in self.subspace.traits() and (self.penalty or self.folds != _FOLDS):
            raise ValueError(
                f"the subspace {name!r} has no nuclear-norm penalty. Leave out `penalty` and "
                "`folds`, or use `soft_impute`."
            )
        if self.penalty and self.folds != _FOLDS:
            raise ValueError("`folds` serves to choose `penalty`. Give one of them.")
        return self

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        pattern = panel.pattern
        usable = pattern.untreated() & np.isfinite(panel.y)
        patches: list[pw.Patch] = []
        fits: list[LowRankFit] = []
        notes: list[str] = []
        for rows in _completed_together(pattern):
            seen = usable & pattern.eligible[:, None]
            seen[rows] = usable[rows]
            seen = _linked(seen)
            known = seen[rows].any(axis=1)
            notes += _unidentified(pattern, rows, seen)
            if not known.any():
                continue
            fitted = self._complete(
                panel, seen, _original_tuning(request, pattern.adoption[rows[0]])
            )
            fits.append(fitted)
            for patch in treated_patches(panel, fitted.left, fitted.right, rows[known]):
                block = patch.block
                columns, anchors = (
                    periods[seen[:, periods].any(axis=0)]
                    for periods in (block.columns, block.anchors)
                )
                if len(columns):
                    block = attrs.evolve(block, columns=columns, anchors=anchors)
                    patches.append(attrs.evolve(patch, block=block, state=fitted.tuning))
        if not patches:
            raise pw.PanelweaveError(f"Nothing can be estimated. {' '.join(notes[:3])}")
        notes += [
            pw.Note.of(note, f"In the matrix completion, {note}.")
            for fit in fits
            for note in fit.notes
        ]
        if not (converged := all(fit.converged for fit in fits)):
            text = "The matrix completion did not converge. Try a lower `subspace.rank`."
            notes.append(pw.Note("not_converged", text))
        tables = tuple(table for fit in fits for table in fit.tables) if request.diagnose else ()
        return pw.Counterfactual(
            tuple(patches), notes=tuple(notes), tables=tables, converged=converged
        )

    def fit_together(
        self, panel: pw.Panel, original: pw.Counterfactual, recounts: Recounts
    ) -> list[Refits] | None:
        pattern, tuning = panel.pattern, original.patches[0].state
        # Alternating is quick where the controls all but settle the factors by themselves. With
        # many more periods than controls, one refit at a time works in the smaller dimension.
        tall = len(pattern.controls) >= max(pattern.periods / 2, len(pattern.treated))
        together = pattern.eligible[pattern.treated].all() and not pattern.reverses
        if tuning.warm_start is None or not (tall and together):
            return None
        return refit_together(panel, original.patches, recounts, tuning.warm_start, tuning.per_cell)

    def _complete(self, panel: pw.Panel, seen: Flags, tuning: Regularisation | None) -> LowRankFit:
        """Factors (N, r) and (T, r) of the whole fit, with the effects as the last two."""
        rows, columns = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
        y, seen = rectangle(panel.y, rows, columns), seen[rows][:, columns]
        fitted = None
        if tuning and tuning.warm_start and len(tuning.warm_start.periods) == len(columns):
            factors = tuning.warm_start.solve(y, seen, tuning.per_cell * seen.sum())
            fitted = LowRankFit(*factors, tuning) if factors else None
        fitted = fitted or self._solve_afresh(y, seen, tuning)
        left, right = (np.zeros((size, fitted.left.shape[1])) for size in panel.y.shape)
        left[rows], right[columns] = fitted.left, fitted.right
        return attrs.evolve(fitted, left=left, right=right)

    def _solve_afresh(self, y: Floats, seen: Flags, tuning: Regularisation | None) -> LowRankFit:
        residual = np.where(seen, y - additive_fit(y, seen), 0.0)
        size = np.abs(residual).max()
        # Folds follow the rows' order, so no name, effect, scale or treated cell may decide it.
        order = content_order(pw.Panel.of(np.abs(residual / (size or 1)).round(8) + seen))
        if size <= 1e-13 * np.abs(y[seen]).max():
            fitted = LowRankFit(
                residual[:, :0], residual.T[:, :0], tuning or Regularisation(np.inf, None)
            )
        elif NUCLEAR_NORM in self.subspace.traits():
            fitted = self._penalised(residual[order], seen[order], tuning)
        else:
            fitted = self._unpenalised(residual[order], seen[order], tuning)
        left, kept = fitted.left[order.argsort()], fitted.tuning
        effects = additive_fit(y - left @ fitted.right.T, seen)
        periods = effects[0] - effects[0, 0]
        if kept.rank is None and np.isfinite(kept.per_cell):
            threshold = kept.per_cell * seen.sum()
            shares = threshold / (threshold + np.linalg.norm(left, axis=0))
            kept = attrs.evolve(kept, warm_start=WarmStart(fitted.right, shares, periods))
        left, right = with_effects(left, fitted.right, effects[:, 0], periods)
        return attrs.evolve(fitted, left=left, right=right, tuning=kept)

    def _penalised(
        self, residual: Floats, seen: Flags, tuning: Regularisation | None
    ) -> LowRankFit:
        size, count = short_side(residual)[0][0], seen.sum()
        asked, notes, tables = self.subspace.rank, [], []
        if tuning is None:
            most = asked if isinstance(asked, int) else None
            if most is None and asked != "cv":
                most = self.subspace(residual, seen).rank
            share = self.penalty
            if share is None:
                errors = cross_validate(residual / size, seen, self.folds, most) * size
                tried = SHARES[: len(errors)]
                share = tried[errors.argmin()] if len(errors) else 1.0
                if not len(errors):
                    text = "too few cells can be held out, so no factor was fitted"
                    notes.append(pw.Note("penalty_not_validated", text))
                trials = {"penalty": tried, "rmse": errors, "chosen": tried == share}
                tables.append(("cross_validation", trials))
            tuning = Regularisation(share * size / count, most)
        share = min(tuning.per_cell * count / size, 1.0)
        solution, converged = solve_at(residual / size, seen, share, tuning.rank)
        spectrum, vectors = short_side(centred := solution.centred())
        rank = int((spectrum[: tuning.rank] > share * (1 + 1e-9)).sum())
        left, values, right = truncate(centred, spectrum, vectors, rank)
        if isinstance(asked, int) and rank < asked:
            text = f"the penalty leaves {counted(rank, 'factor')} of the {asked} allowed"
            notes.append(pw.Note("rank_lowered", text))
        subspace = pw.Subspace(left, (values - share) * size, right, spectrum * size, "penalty")
        tables.append(("spectrum", subspace.table("outcomes less effects")))
        return LowRankFit(
            left * subspace.values, right, tuning, converged, tuple(notes), tuple(tables)
        )

    def _unpenalised(
        self, residual: Floats, seen: Flags, tuning: Regularisation | None
    ) -> LowRankFit:
        subspace, converged = fit_unpenalised(
            self.subspace, residual, seen, tuning.rank if tuning else None
        )
        tables = (("spectrum", subspace.table("outcomes less effects")),)
        left = subspace.left * subspace.values
        return LowRankFit(
            left,
            subspace.right,
            Regularisation(0.0, subspace.rank),
            converged,
            subspace.notes,
            tables,
        )


def _completed_together(pattern: pw.Pattern) -> list[Index]:
    """The treated rows of each completion: one per cohort, if some may not serve the others."""
    rows = pattern.treated
    dates = pattern.adoption[rows]
    if len(rows) and pattern.eligible[rows].all():
        return [rows]
    return [rows[dates == date] for date in np.unique(dates)]


def _original_tuning(request: pw.Request, date: int) -> Regularisation | None:
    """In a replication, the tuning of the nearest cohort in the first fit."""
    patches = request.original.patches if request.original else ()
    nearest = min(patches, key=lambda patch: abs(patch.block.columns[0] - date), default=None)
    return nearest.state if nearest else None


def _linked(seen: Flags) -> Flags:
    """The cells joined to the fullest period by shared units and periods: effects need a path."""
    columns = np.arange(seen.shape[1]) == seen.sum(axis=0).argmax()
    while (reached := seen[seen @ columns].any(axis=0)).sum() > columns.sum():
        columns = reached
    linked: Flags = seen & columns
    return linked


def _unidentified(pattern: pw.Pattern, rows: Index, seen: Flags) -> Iterator[str]:
    known = seen[rows].any(axis=1)
    if not known.all():
        yield pw.Note(
            "not_identified",
            f"Not identified, and left out: {pattern.name(rows[~known])}. No observed untreated "
            "cell links them to the other units.",
        )
    if (lost := ~pattern.untreated()[rows[known]].all(axis=0) & ~seen.any(axis=0)).any():
        yield pw.Note(
            "not_identified",
            f"Not identified, and left out: {listing(pattern.labels.periods[lost])}. No observed "
            "untreated cell of a permitted donor links those periods to the others.",
        )
