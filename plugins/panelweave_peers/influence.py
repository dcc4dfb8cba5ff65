"""How far each unit's data moves an estimate that is linear in the outcomes.

An estimand has K weighted sums of cells, and a unit's influence on them is a row of an (N, K)
array. A sum moves with the treated units' own cells, and with the other units through the
counterfactual that they supply.
"""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, rectangle
from panelweave_peers.imputation import untreated_regression
from panelweave_peers.regression import TwoWayRegression, row_totals, usable_cells
from panelweave_peers.twfe import TreatmentRegression
from panelweave_peers.weighted_sums import Stage, WeightedSums


def _same_pool(patch: pw.Patch, omega: Floats, other: pw.Patch, other_omega: Floats) -> bool:
    """Weights that come from a model of the units are the same only for the same treated rows."""
    block, modelled = patch.block, patch.unit_weights and patch.unit_weights.influence
    if modelled and not np.array_equal(block.rows, other.block.rows):
        return False
    same_donors = block.donors is other.block.donors or (block.donors == other.block.donors).all()
    return bool(same_donors and (omega == other_omega).all())


def _donor_pools(sums: WeightedSums) -> list[tuple[pw.Patch, Floats, Floats]]:
    """For each set of weighted donors: a patch of it, the weights, and (T, K) weights of periods.

    Blocks with the same weighted donors then need one pass over them.
    """
    cells, periods = sums.cells, sums.panel.pattern.periods
    firsts: list[tuple[pw.Patch, Floats]] = []
    by_size: dict[int, list[int]] = {}
    pools, anchors = [], np.zeros((len(sums.terms), periods))
    for term, lambda_ in zip(sums.terms, anchors, strict=True):
        patch = term.patch
        assert patch.unit_weights is not None and patch.time_weights is not None
        omega = patch.unit_weights.dense()[:, 0]
        lambda_[patch.block.anchors] = patch.time_weights.dense()[:, 0]
        alike = by_size.setdefault(len(omega), [])
        same = (number for number in alike if _same_pool(patch, omega, *firsts[number]))
        pools.append(next(same, len(firsts)))
        if pools[-1] == len(firsts):
            alike.append(len(firsts))
            firsts.append((patch, omega))
    of_term, totals = np.array(pools), sums.by(cells.terms, len(pools), sums.modelled)
    places = of_term[cells.terms] * periods + cells.columns
    weights = sums.by(places, len(firsts) * periods, sums.modelled).reshape(
        len(firsts), periods, -1
    )
    for number, own in enumerate(weights):
        own -= anchors[of_term == number].T @ totals[of_term == number]
    return [(*first, own) for first, own in zip(firsts, weights, strict=True)]


def _slopes_from_anchors(sums: WeightedSums) -> Floats:
    """(P, K): how the sums move with each coefficient, through the treated units' anchors."""
    cells, slopes = sums.cells, sums.zeros(len(sums.panel.covariates))
    starts = np.searchsorted(cells.terms, np.arange(len(sums.terms) + 1))
    for row, values in zip(slopes, sums.panel.covariates, strict=True):
        levels = np.empty(len(cells.rows))
        for term, start, stop in zip(sums.terms, starts, starts[1:], strict=False):
            block, lambda_ = term.patch.block, term.patch.time_weights
            assert lambda_ is not None
            of_rows = rectangle(values, block.rows, block.anchors) @ lambda_.dense()[:, 0]
            levels[start:stop] = of_rows[np.searchsorted(block.rows, cells.rows[start:stop])]
        row -= sums.total(sums.modelled * levels)
    return slopes


def through_double_difference(sums: WeightedSums, stage: Stage) -> Floats:
    """The donors' influence: each one's change since the weighted anchors, less their mean."""
    panel, moves, pools = sums.panel, sums.zeros(), _donor_pools(sums)
    slopes = sums.slopes() + _slopes_from_anchors(sums)
    rest, covariates = panel.y, np.nan_to_num(panel.covariates)
    if len(slopes):
        rest = rest - np.tensordot(np.asarray(sums.terms[-1].patch.coefficients), covariates, 1)
        for patch, omega, periods in pools:
            slopes -= omega @ covariates[:, patch.block.donors] @ periods
        moves[stage[1]] = _pulls_on_projection(stage[0]) @ slopes
    rest = rest if panel.complete else np.nan_to_num(rest)
    # Giving the other units no weight is quicker than picking the donors out and back.
    weights = np.zeros((len(pools), len(rest)))
    for (patch, omega, periods), own in zip(pools, weights, strict=True):
        block = patch.block
        if patch.unit_weights is None or patch.unit_weights.influence is None:
            own[block.donors] = omega
        else:
            of_donors, of_treated = patch.unit_weights.influence(rest[block.donors] @ periods)
            moves[block.donors] += of_donors
            moves[block.rows] += of_treated
    return moves + _weighted_changes(rest, weights, np.array([pool[2] for pool in pools]))


def _weighted_changes(outcomes: Floats, weights: Floats, periods: Floats) -> Floats:
    """(N, K): each unit's change less its pool's mean, summed over pools with (pools, N) weights.

    `periods` (pools, T, K) define the changes. Units that are weighted like the heaviest in every
    pool, as the never treated usually are, take one product for all pools.
    """
    usual = weights[:, weights.sum(axis=0).argmax()]
    moves: Floats = outcomes @ np.tensordot(usual, periods, 1)
    others = np.flatnonzero((weights != usual[:, None]).any(axis=0))
    rows, own_moves = outcomes[others], np.zeros((len(others), periods.shape[2]))
    for own, of_pool in zip(weights[:, others], periods, strict=True):
        own_moves += own[:, None] * (rows @ of_pool)
    moves[others] = own_moves
    moves -= weights.T @ np.einsum("pt,ptk->pk", weights @ outcomes, periods)
    return moves


def _pulls_on_projection(panel: pw.Panel) -> Floats:
    """(N, P): how far each unit moves the coefficients that were projected out."""
    cells, controls = usable_cells(panel), panel.pattern.controls
    if len(controls) > 1:
        cells &= np.isin(np.arange(len(cells)), controls)[:, None]
    regression = TwoWayRegression.on(cells, panel.covariates, panel.labels.covariates)
    return regression.pulls(regression.fit(panel.y)[2])


def through_imputation(sums: WeightedSums, stage: Stage) -> Floats:
    """The influence that acts through the period effects and the covariates' coefficients."""
    cells, regression = untreated_regression(stage[0])
    return _through_effects(sums, stage, 1.0 * cells, regression, regression.fit(stage[0].y)[2])


def through_treatment_regression(sums: WeightedSums, stage: Stage) -> Floats:
    """As for imputation, and through the treatment's coefficient, which moves all the others."""
    panel, places, columns = stage
    regression = TreatmentRegression.on(panel)
    others, treatment = regression.others, regression.treatment
    residuals = others.fit(panel.y - regression.effect * treatment)[2]
    moves = _through_effects(sums, stage, others.effects.weights, others, residuals)
    # A larger coefficient lowers each prediction by what the other terms explain of the treatment.
    explained = np.zeros(sums.panel.y.shape)
    explained[np.ix_(places, columns)] = treatment - regression.variation
    pulls = np.vecdot(regression.outcome_weights(), residuals)
    moves[places] -= np.outer(pulls, sums.of_counterfactual(explained))
    return moves


def _through_effects(
    sums: WeightedSums, stage: Stage, cells: Floats, regression: TwoWayRegression, residuals: Floats
) -> Floats:
    """`cells` (N, T) are the weights with which each unit's own effect is a mean of its cells."""
    (panel, places, columns), moves, slopes = stage, sums.zeros(), sums.slopes()
    by_unit = sums.by_unit(sums.modelled)
    by_period = sums.by(sums.cells.columns, sums.panel.pattern.periods, sums.modelled)
    # A unit's weight in the sums passes on to the cells that give its effect.
    rows = panel.pattern.treated
    spread = cells[rows] / row_totals(cells[rows])[:, None]
    by_unit = by_unit[places[rows]]
    by_period = by_period[columns] - spread.T @ by_unit
    known = np.where(spread > 0, panel.covariates[:, rows], 0.0)
    slopes -= (known * spread).sum(axis=2) @ by_unit
    effects = regression.effects
    slopes -= effects.fit(regression.covariates)[1] @ by_period
    periods = effects.solve(sums.zeros(len(cells)).T, by_period.T)[1]
    moves[places] = (residuals * effects.weights) @ periods.T + regression.pulls(residuals) @ slopes
    return moves
