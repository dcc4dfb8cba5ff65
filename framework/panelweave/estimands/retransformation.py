"""From a fit in logs back to means and totals in the user's units.

The exponential of a mean log is a median, and lies below the mean by a factor that grows with the
noise. Modelled cells are multiplied by that factor, which Duan (1983) calls smearing.
"""

import functools
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from panelweave.core.counterfactual import Patch
from panelweave.core.panel import Panel
from panelweave.estimands.functional import Functional, Term, ratio
from panelweave.numerics.arrays import Flags, Floats, Index, rectangle

_WINDOW = 8
"""Periods over which noise is measured, so that a slow drift does not pass for noise."""
CLEAR_SCORE, OVERWHELMING_SCORE = 3.0, 8.0


def _mean(values: Floats) -> Floats:
    """The mean of the last axis without its NaNs, keeping that axis."""
    known = ~np.isnan(values)
    return ratio(values.sum(axis=-1, where=known), known.sum(axis=-1))[..., None]


def _history(panel: Panel, patch: Patch) -> tuple[Floats, Floats]:
    """(rows, periods): outcomes and their fitted values, NaN where either is unknown.

    A patch without fitted values, as a forecast's, takes the mean of the untreated instead.
    """
    rows, anchors = patch.block.rows, patch.block.anchors
    if patch.right[anchors].any():
        observed, fitted = rectangle(panel.y, rows, anchors), patch.cells(panel, anchors)
    else:
        untreated = np.where(panel.pattern.untreated(), panel.y, np.nan)
        observed, changes = untreated[rows], untreated - _mean(untreated)
        fitted = _mean(changes.T).T * (len(untreated) > 1)
    return observed + 0 * fitted, fitted + 0 * observed


def _excess(logs: Floats) -> Floats:
    """The log of the arithmetic over the geometric mean, along the last axis."""
    return np.log(_mean(np.exp(logs - _mean(logs))))


def smearing(panel: Panel, patch: Patch) -> Floats:
    """(rows, 1): what to add to a patch's logs so that their exponentials are means.

    It is how much further a unit's arithmetic mean lay above its geometric mean, before
    treatment, than that of its fitted values did.
    """
    observed, fitted = _history(panel, patch)
    excess, degrees = np.zeros((2, len(observed), 1))
    periods = np.arange(observed.shape[1])
    for window in np.array_split(periods, max(len(periods) // _WINDOW, 1)):
        counts = np.isfinite(observed[:, window]).sum(axis=1, keepdims=True)
        excess += counts * np.nan_to_num(_excess(observed[:, window]) - _excess(fitted[:, window]))
        degrees += (counts - 1).clip(0)
    excess /= degrees.clip(1)
    if patch.right[patch.block.anchors].any() and (patch.left == patch.left[0]).all():
        # Units that share one counterfactual also scatter around it.
        excess += np.nan_to_num(_excess(_mean(observed - fitted).T))
    return excess


def future_shocks(patch: Patch, columns: Index) -> Floats | float:
    """What to add to a forecast's logs for shocks to all units, which `smearing` does not see."""
    if patch.shock_variance is None:
        return 0.0
    halves: Floats = patch.shock_variance[columns - patch.block.columns[0]] / 2
    return halves


def log_mean_less_mean_log(panel: Panel, functional: Functional) -> Floats:
    """(keys,): for a functional of outcomes, the log of its mean in the user's units, less it."""
    smear = functools.cache(functools.partial(smearing, panel))

    def amounts(term: Term) -> Floats:
        if not term.modelled:
            return term.weigh(np.exp(rectangle(panel.y, term.patch.block.rows, term.columns)))
        logs = term.patch.cells(panel, term.columns) + smear(term.patch)
        return term.weigh(np.exp(logs + future_shocks(term.patch, term.columns)))

    logs, mass = functional.sums(panel)
    return np.log(ratio(functional.by_key(amounts), mass)) - ratio(logs, mass)


def _noise(panel: Panel, patch: Patch) -> tuple[Floats, float]:
    """(rows, 1) variances before treatment, and how much a shared baseline inflates a sum's."""
    residuals = np.subtract(*_history(panel, patch))
    degrees = np.isfinite(residuals).sum(axis=1, keepdims=True) - 1
    variances = ratio(np.nansum((residuals - _mean(residuals)) ** 2, 1, keepdims=True), degrees)
    concentration = 1 / max(len(patch.block.anchors), 1)
    if patch.time_weights is not None:
        concentration = max(concentration, float((patch.time_weights.dense() ** 2).sum(0).max()))
    return np.fmax(variances, _mean(variances.T)), 1 + len(patch.block.columns) * concentration


@attrs.frozen(eq=False)
class Amounts:
    """Weighted sums, by key, over the cells of a functional of effects on logs.

    `mass` sums the weights, `effects` the effects, and `observed` and `modelled` the outcomes'
    and counterfactuals' exponentials. `moments` (3, keys) give the noise of `score`.
    """

    mass: Floats
    effects: Floats
    observed: Floats
    modelled: Floats
    moments: Floats

    @classmethod
    def of(cls, panel: Panel, functional: Functional) -> Self:
        smear = functools.cache(functools.partial(smearing, panel))
        noise = functools.cache(functools.partial(_noise, panel))
        sums = np.zeros((5, functional.size))
        for term in functional.terms:
            patch, weights = term.patch, term.row_weights[:, None]
            modelled = np.exp(patch.cells(panel, term.columns) + smear(patch))
            variances, inflation = noise(patch)
            layers = (
                np.exp(rectangle(panel.y, patch.block.rows, term.columns)),
                modelled,
                inflation * weights * np.expm1(variances) * modelled**2,
                inflation * weights * variances * modelled,
                inflation * weights * variances * np.ones(modelled.shape),
            )
            for row, cells in zip(sums, layers, strict=True):
                row += np.bincount(term.keys.ravel(), term.weigh(cells).ravel(), functional.size)
        effects, mass = functional.sums(panel)
        return cls(mass, effects, sums[0], sums[1], sums[2:])

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """With the keys, on the last axis, picked or added up by `change`."""
        return type(self)(*map(change, attrs.astuple(self, recurse=False)))

    @property
    def mean_log_ratio(self) -> Floats:
        return ratio(self.effects, self.mass)

    @property
    def log_total_ratio(self) -> Floats:
        return np.log(ratio(self.observed, self.modelled))

    @property
    def score(self) -> Floats:
        """How many standard errors apart the two ratios are, if the noise is lognormal."""
        scales = self.modelled**2, -self.modelled * self.mass / 2, self.mass**2
        with np.errstate(divide="ignore", invalid="ignore"):
            variance: Floats = (self.moments / scales).sum(axis=0).clip(1e-18)
        return np.abs(self.log_total_ratio - self.mean_log_ratio) / np.sqrt(variance)

    @property
    def opposed(self) -> Flags:
        return self.log_total_ratio * self.mean_log_ratio < 0

    @property
    def uneven(self) -> Flags:
        """Where the mean effect clearly misstates the ratio of the totals.

        Elsewhere it is the better estimate of that ratio. It takes far stronger evidence to
        contradict its sign.
        """
        return self.score > np.where(self.opposed, OVERWHELMING_SCORE, CLEAR_SCORE)
