"""Step 1 of FOCUS: the factors and loadings of one arm, from that arm's cells alone."""

import functools
from typing import Literal

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import (
    Flags,
    Floats,
    Index,
    rectangle,
    row_grams,
    two_way_effects,
    with_fixed_signs,
)
from panelweave_focus import identification
from panelweave_focus.refining import refine
from panelweave_focus.subspaces import LEAST_SQUARES

Shrinking = Literal["none", "to_zero", "to_mean"]


class TooFewCellsError(pw.PanelweaveError):
    """One arm cannot be modelled, which leaves the others intact."""


@attrs.frozen(eq=False)
class FactorModel:
    """`levels[:, None] + common + loadings @ series.T` models the panel's `rows` x `columns`.

    `series` (columns, r) is F of equation 9, and `loadings` (rows, r) is Lambda of equation 10.
    `seen` marks the cells observed under the arm, and `pool` the rows that the factors come from.
    `inverses` (rows, q, q) are the covariances of each unit's regression, per unit of noise.
    `common` (columns,) holds the period effects, which are zero in a model for forecasts.
    Units that are seen in fewer than `needed` periods are left out. The rows `undetermined`
    were seen only while some factor stood still. Beside period effects they take the typical
    loading on it, and otherwise they are left out too.
    """

    rows: Index
    columns: Index
    seen: Flags
    pool: Flags
    center: bool
    levels: Floats
    loadings: Floats
    inverses: Floats
    series: Floats
    subspace: pw.Subspace
    common: Floats
    needed: int
    undetermined: Index

    @property
    def rank(self) -> int:
        return int(self.series.shape[1])

    @property
    def left(self) -> Floats:
        """(rows, r + 1): the loadings, then the levels."""
        return np.column_stack([self.loadings, self.levels])

    def fitted(self) -> Floats:
        """(rows, columns): the model's cells."""
        cells: Floats = self.left @ np.column_stack([self.series, np.ones(len(self.series))]).T
        return cells + self.common if self.common.any() else cells

    def residuals(self, y: Floats) -> Floats:
        """(rows, columns): what the model leaves of the outcomes, and zero at the holes."""
        residuals = rectangle(y, self.rows, self.columns)
        residuals -= self.fitted()
        np.putmask(residuals, ~self.seen, 0.0)
        return residuals

    def design(self, series: Floats) -> Floats:
        """What each unit is regressed on."""
        return _design(series, self.center)

    def right(self, length: int) -> Floats:
        """(length, r + 1): the factors by panel column, NaN where unknown, then ones."""
        right = np.full((length, self.rank + 1), np.nan)
        right[self.columns, :-1], right[:, -1] = self.series, 1.0
        return right


def _design(series: Floats, center: bool) -> Floats:
    return np.column_stack([series, np.ones(len(series))]) if center else series


def floored_grams(seen: Floats, design: Floats) -> Floats:
    """(n, q, q): each row's Gram matrix over its observed cells, nudged to be invertible."""
    grams: Floats = row_grams(seen, design) + np.diag(1e-14 * (design**2).sum(axis=0))
    return grams


def fit_factors(
    y: Floats,
    seen: Flags,
    donors: Flags,
    estimator: pw.SubspaceEstimator,
    center: bool,
    shrink: Shrinking,
    rank: int | None = None,
    period_effects: bool = False,
    targets: Index | None = None,
) -> FactorModel:
    """Factors from the `donors`, and loadings for every unit that is `seen` often enough.

    What is enough depends on the rank, so a rule first sees all that could carry one factor.
    The rank is no higher than half of the donors, and half of the `targets`, can support.
    """
    pool, columns = _usable(seen, donors, 1, center)
    most = identification.typical_rank(seen[pool][:, columns], center)
    if targets is not None and len(targets):
        cells = np.median(np.count_nonzero(seen[targets], axis=1))
        most = min(most, max(int(cells) - identification.cells_needed(0, center), 1))
    asked = estimator.rank if rank is None else max(rank, 1)
    decompose = functools.partial(_decompose, y, seen, estimator, center, period_effects)
    by_rule = None
    if isinstance(asked, str):
        by_rule, common = decompose(pool, columns, None)
    wanted = int(asked) if by_rule is None else by_rule.rank
    if by_rule is not None and center:
        varying = pool[_centred_cells(y, seen, pool, columns, center)[0].any(axis=1)]
        # Among mostly constant units a rule sees no noise, and gives each other unit a factor.
        if 1 < len(varying) <= min(wanted + 1, len(pool) / 2):
            wanted = max(min(decompose(varying, columns, None)[0].rank, len(varying) // 2), 1)
    kept = min(wanted, most)
    while True:
        try:
            kept_pool, kept_columns = _usable(seen, donors, max(kept, 1), center)
            break
        except TooFewCellsError:
            kept -= 1
    if by_rule is not None and (kept, len(kept_pool), len(kept_columns)) == (
        by_rule.rank,
        len(pool),
        len(columns),
    ):
        subspace = by_rule
    else:
        subspace, common = decompose(kept_pool, kept_columns, kept)
        if by_rule is not None:
            subspace = attrs.evolve(subspace, spectrum=by_rule.spectrum, rule=by_rule.rule)
    if subspace.rank < wanted:
        text = f"the rank was lowered from {wanted} to {subspace.rank}, all that the data supports"
        lowered = pw.Note("rank_lowered", text)
        others = (note for note in subspace.notes if pw.Note.of(note).code != lowered.code)
        subspace = attrs.evolve(subspace, notes=(*others, lowered))
    return _regress(
        y, seen, kept_pool, kept_columns, subspace, common, center, shrink, period_effects
    )


def _usable(seen: Flags, donors: Flags, rank: int, center: bool) -> tuple[Index, Index]:
    rows, columns = identification.usable(seen & donors[:, None], rank, center)
    if rows.sum() < identification.FEWEST_UNITS:
        raise TooFewCellsError(
            f"It is observed too little: factors need {identification.FEWEST_UNITS} units that "
            f"overlap in time, with {identification.cells_needed(rank, center)} observed periods "
            "each."
        )
    return rows.nonzero()[0], columns.nonzero()[0]


def _centred_cells(
    y: Floats, seen: Flags, rows: Index, columns: Index, center: bool
) -> tuple[Floats, Flags, Floats]:
    """Some cells less their rows' means and zero at the holes, their mask, and those means."""
    values, mask = rectangle(y, rows, columns), seen[rows].take(columns, axis=1)
    np.putmask(values, ~mask, 0.0)
    if not center:
        return values, mask, np.zeros(len(rows))
    means = values.sum(axis=1) / np.count_nonzero(mask, axis=1)
    values -= means[:, None]
    values *= mask
    # What is left of a constant unit is rounding, which must not pass for a factor.
    values[np.einsum("ij,ij->i", values, values) <= 1e-28 * len(columns) * means**2] = 0.0
    return values, mask, means


def _decompose(
    y: Floats,
    seen: Flags,
    estimator: pw.SubspaceEstimator,
    center: bool,
    period_effects: bool,
    rows: Index,
    columns: Index,
    rank: int | None,
) -> tuple[pw.Subspace, Floats]:
    """The subspace, and the period effects."""
    values, mask, means = _centred_cells(y, seen, rows, columns, center)
    common: Floats = np.zeros(len(columns))
    if period_effects:
        levels, common = two_way_effects(values, mask.astype(float))
        values = (values - levels[:, None] - common) * mask
        if np.abs(values).max() <= 1e-12 * (np.abs(means).max() + np.abs(common).max()):
            values[:] = 0.0
    if center and not mask.all() and pw.SubspaceTrait.HOLES in estimator.traits():
        # A mean over observed cells holds some of the factors, so means are fitted with them.
        rule = rank or estimator.rank
        joint, fit = refine(values, mask.astype(float), rule, levels=True, effects=period_effects)
        common = common + fit.columns
        if estimator.declares(LEAST_SQUARES):
            return joint, common
        values -= fit.rows[:, None] + fit.columns
    return estimator(values, mask, rank), common


def _regress(
    y: Floats,
    seen: Flags,
    pool: Index,
    columns: Index,
    subspace: pw.Subspace,
    common: Floats,
    center: bool,
    shrink: Shrinking,
    period_effects: bool,
) -> FactorModel:
    """Equation 10. With `shrink`, units with holes have the pool's loadings as their prior."""
    series = with_fixed_signs(subspace.right) * np.sqrt(len(columns))
    counts = np.count_nonzero(seen.take(columns, axis=1), axis=1)
    # The typical loadings stand in for what a unit's own few cells cannot tell.
    needed = identification.cells_needed(
        min(subspace.rank, 1) if shrink == "to_mean" else subspace.rank, center
    )
    rows = (counts >= needed).nonzero()[0]
    values, mask, means = _centred_cells(y, seen, rows, columns, center)
    if common.any():
        values -= common * mask
    design = _design(series, center)
    grams, moments = floored_grams(mask.astype(float), design), values @ design
    inverses, in_pool, counts = np.linalg.inv(grams), np.isin(rows, pool), counts[rows]
    # Loadings are unknown if the factors do not vary over the periods in which a unit is seen.
    determined = np.einsum("naa->n", inverses) * counts < 1e9
    if not determined.any():
        raise TooFewCellsError("No unit is observed in periods that tell the factors apart.")
    ridge = np.zeros(grams.shape[1:])
    if shrink != "none" and (partial := counts < len(columns)).any():
        unshrunk = np.einsum("nab,nb->na", inverses, moments)
        explained = np.einsum("na,na->n", moments, unshrunk)
        squares = (np.einsum("ij,ij->i", values, values) - explained).clip(0) @ in_pool
        noise = squares / ((counts - design.shape[1]) @ in_pool * (1 - subspace.rank / len(pool)))
        slopes = slice(subspace.rank)
        ridge[slopes, slopes] = np.diag(noise * len(pool) * len(columns) / subspace.values**2)
        if shrink == "to_mean" and (
            prior := _loading_prior(unshrunk, inverses, in_pool, subspace.rank, noise)
        ):
            ridge[slopes, slopes] = prior[1]
            moments[partial, slopes] += prior[1] @ prior[0]
        inverses[partial] = np.linalg.inv(grams[partial] + ridge)
        if shrink == "to_mean":
            determined = np.einsum("naa->n", inverses) * counts < 1e9
    undetermined = ~determined
    if period_effects and undetermined.any():
        # Beside period effects the typical loading is zero, and the slightest ridge picks it.
        slight = np.diag(np.arange(design.shape[1]) < subspace.rank) * 1e-6 * len(columns)
        inverses[undetermined] = np.linalg.inv(grams[undetermined] + ridge + slight)
        determined |= undetermined
    fitted = np.einsum("nab,nb->na", inverses, moments)[determined]
    levels = means[determined] + (fitted[:, -1] if center else 0.0)
    cells = rows[determined], columns, mask[determined], in_pool[determined]
    loadings = fitted[:, : subspace.rank]
    return FactorModel(
        *cells,
        center,
        levels,
        loadings,
        inverses[determined],
        series,
        subspace,
        common,
        needed,
        rows[undetermined],
    )


def _loading_prior(
    unshrunk: Floats, inverses: Floats, pool: Flags, rank: int, noise: float
) -> tuple[Floats, Floats] | None:
    """The mean loadings of the well observed units, and noise over their covariance.

    A shock that hits all units alike gives them all the same loading, and this prior gives it
    also to the units that were not seen when it struck.
    """
    errors = inverses[:, :rank, :rank]
    variances = np.einsum("naa->n", errors)
    precise = pool & (variances <= 4 * np.quantile(variances[pool], 0.1))
    if not rank or precise.sum() < 2 * rank + 3:
        return None
    loadings = unshrunk[precise, :rank]
    covariance = np.atleast_2d(np.cov(loadings.T)) + noise * errors[precise].mean(axis=0)
    return loadings.mean(axis=0), noise * np.linalg.pinv(covariance, hermitian=True)
