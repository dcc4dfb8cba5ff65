"""One block's regression of its units on its donors, kept for diagnostics and variances."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, listing, rectangle

_CELLS_AT_ONCE = 200_000


def covariate_features(panel: pw.Panel, block: pw.Block) -> Floats:
    """(N, P): each covariate's mean over the anchors (appendix D), and NaN if it has no value.

    A covariate is scaled to the outcomes' size, so its units do not set its influence.
    """
    if not len(panel.covariates):
        return panel.y[:, :0]
    units, values = np.union1d(block.rows, block.donors), panel.covariates[:, :, block.anchors]
    counts = np.isfinite(values).sum(axis=2)
    means = (np.nansum(values, axis=2) / np.where(counts, counts, np.nan)).T
    sizes = np.sqrt((means[units] ** 2).mean(axis=0))
    outcome_size = np.sqrt((rectangle(panel.y, units, block.anchors) ** 2).mean())
    features: Floats = means * outcome_size / np.where(sizes > 0, sizes, 1.0)
    return features


@attrs.frozen(eq=False)
class Features:
    """What weights are learned on: outcomes at a block's anchors, then `covariate_features`.

    Row i of `values` (n, m) describes the panel's row `units[i]`.
    """

    values: Floats
    units: Index

    @classmethod
    def of(cls, panel: pw.Panel, block: pw.Block, covariates: Floats) -> Features:
        if not covariates.size and block.anchors[-1] == len(block.anchors) - 1:
            # A view of the panel, so that the blocks of a large one hold no copies.
            return cls(panel.y[:, : len(block.anchors)], np.arange(len(panel.y)))
        units = np.union1d(block.rows, block.donors)
        if (lacking := np.isnan(covariates[units])).any():
            raise pw.PanelweaveError(
                f"{panel.pattern.name(units[lacking.any(axis=1)])} has no value before the start "
                f"for {listing(np.array(panel.labels.covariates)[lacking.any(axis=0)])}. Complete "
                'it, or use `missing = "drop"`.'
            )
        return cls(np.hstack([rectangle(panel.y, units, block.anchors), covariates[units]]), units)

    @property
    def count(self) -> int:
        """m."""
        return int(self.values.shape[1])

    def take(self, rows: Index, columns: slice = slice(None)) -> Floats:
        """The features of some of the panel's rows, without a copy if they are all there are."""
        values = self.values[:, columns]
        return values if len(rows) == len(values) else values[self.units.searchsorted(rows)]


@attrs.frozen(eq=False)
class Residuals:
    """Each row's residual sum of `squares`, over `count` features with `parameters` fitted."""

    squares: Floats
    count: int
    parameters: float

    @classmethod
    def averaged(cls, regressions: Sequence[BlockRegression], units: int) -> Residuals:
        """Each of the panel's `units`, averaged over the regressions that have it as a row."""
        squares, appearances = np.zeros((2, units))
        for regression in regressions:
            squares[regression.block.rows] += regression.residuals.squares
            appearances[regression.block.rows] += 1
        parameters = float(np.mean([regression.weights.degrees for regression in regressions]))
        return cls(squares / appearances.clip(1), regressions[0].features.count, parameters)


@attrs.frozen(eq=False)
class BlockRegression:
    """The `weights` that a `learner` found for a block's rows. It is the `state` of their patch."""

    features: Features
    block: pw.Block
    learner: pw.WeightLearner
    weights: pw.Weights

    @classmethod
    def fit(
        cls,
        panel: pw.Panel,
        block: pw.Block,
        features: Features,
        learner: pw.WeightLearner,
        previous: pw.Weights | None,
    ) -> BlockRegression:
        """Equation 1. A row that is also a donor is left out of its own pool."""
        places = np.full(len(panel.y), -1)
        places[block.donors] = np.arange(len(block.donors))
        donors, own = features.take(block.donors), places[block.rows]
        changes = np.diff(donors[:, : len(block.anchors)], axis=1)
        problem = pw.WeightProblem(
            donors.T,
            features.take(block.rows).T,
            noise=float(changes.std()) if changes.size else 0.0,
            names=panel.labels.units,
            ids=panel.pattern.ids[block.donors],
            previous=previous,
            own=own if own.max() >= 0 else None,
            periods=block.anchors if features.count == len(block.anchors) else None,
        )
        return cls(features, block, learner, learner(problem.with_characteristics(panel, block)))

    def leave_one_out(self, panel: pw.Panel) -> BlockRegression:
        """The regression of each donor on the other donors."""
        block = attrs.evolve(self.block, rows=self.block.donors)
        return self.fit(panel, block, self.features, self.learner, self.weights)

    def patch(self, panel: pw.Panel) -> pw.Patch:
        """Equation 2: the same weights on the donors' outcomes in the block's columns."""
        block, weights = self.block, self.weights
        # Arms are read after the start only; effects also need the fit at the anchors.
        arms = weights.own is not None
        columns = block.columns if arms else np.union1d(block.anchors, block.columns)
        outcomes = rectangle(panel.y, block.donors, columns)
        if not arms and weights.coefficients is not None:
            left, paths = weights.coefficients.T, outcomes.T @ weights.basis
        else:
            left, paths = thin_factors(weights.apply(outcomes))
        right = np.zeros((panel.pattern.periods, left.shape[1]))
        right[columns] = paths
        return pw.Patch(block, left, right, weights, state=self)

    @property
    def donors(self) -> Floats:
        """(donors, m): the donors' features."""
        return self.features.take(self.block.donors)

    @property
    def targets(self) -> Floats:
        """(rows, m): the rows' features."""
        return self.features.take(self.block.rows)

    @functools.cached_property
    def residuals(self) -> Residuals:
        """What the regression leaves of the rows' features."""
        features, block = self.features, self.block
        squares, width = np.zeros(len(block.rows)), max(_CELLS_AT_ONCE // len(features.units), 16)
        for first in range(0, features.count, width):
            columns = slice(first, first + width)
            errors = self.weights.apply(features.take(block.donors, columns))
            errors -= features.take(block.rows, columns)
            squares += np.einsum("ij,ij->i", errors, errors)
        return Residuals(squares, features.count, self.weights.degrees)


@attrs.frozen(eq=False)
class MeasuredOutcomes:
    """The `state` of a patch that was observed, not regressed: the noise of its rows."""

    residuals: Residuals


def thin_factors(cells: Floats) -> tuple[Floats, Floats]:
    """Left and right factors of a dense matrix, as wide as its shorter side."""
    rows, columns = cells.shape
    return (cells, np.eye(columns)) if columns <= rows else (np.eye(rows), cells.T)
