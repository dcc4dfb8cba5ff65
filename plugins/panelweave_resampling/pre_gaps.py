"""Each fit's gaps to its counterfactual before treatment."""

from typing import Any

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index, ratio


class PreGaps(pw.Estimand):
    """Observed minus fitted in each period before treatment, by cohort or by treated unit.

    It is an estimand so that every refit computes it along with the others, batched or not.
    """

    name = "gaps"

    groups: Any = pydantic.Field(description="Each unit's group, by id, which placebos copy.")
    lengths: Any = pydantic.Field(description="Each group's periods of history.")

    @classmethod
    def of(cls, panel: pw.Panel, lengths: Index, *, by_unit: bool) -> PreGaps:
        """For treated units with these lengths of history. A cohort is those of one length."""
        keys = np.arange(len(lengths)) if by_unit else lengths
        groups = np.zeros(len(panel.labels.units), np.intp)
        _, first, groups[panel.pattern.ids[panel.pattern.treated]] = np.unique(keys, True, True)
        return cls(groups=groups, lengths=lengths[first])

    @property
    def cells(self) -> int:
        """How many gaps each fit has."""
        return len(self.lengths) * int(self.lengths.max())

    def members(self, panel: pw.Panel) -> tuple[Index, Floats]:
        """(treated,): each unit's group, and its share of it."""
        treated = panel.pattern.treated
        groups, weights = self.groups[panel.pattern.ids[treated]], self._weights(panel)[treated]
        return groups, shares_within(groups, weights)

    def _weights(self, panel: pw.Panel) -> Floats:
        by_unit = len(self.lengths) == len(panel.pattern.treated)
        return np.ones(len(panel.y)) if by_unit else panel.weights

    def target(self, fit: pw.Fit) -> pw.Target | None:
        """The real fit's gaps; None if the method gives no fitted values before treatment."""
        functional = self.define(fit.panel, fit.counterfactual)
        fitted = [term.patch.right[term.columns] for term in functional.terms]
        if not fitted or not all(np.isfinite(right).all() and right.any() for right in fitted):
            return None
        top, mass = functional.sums(fit.panel)
        return pw.Target(self, functional, mass, np.arange(functional.size), ratio(top, mass))

    def define(self, panel: pw.Panel, counterfactual: pw.Counterfactual) -> pw.Functional:
        width, weights, terms = int(self.lengths.max()), self._weights(panel), []
        for patch in pw.opening_patches(panel, counterfactual):
            rows, anchors = patch.block.rows, patch.block.anchors
            keys = self.groups[panel.pattern.ids[rows], None] * width + anchors.clip(max=width - 1)
            term = pw.effect_term(panel, patch, keys, by_column=True, before=True)
            terms.append(attrs.evolve(term, row_weights=weights[rows]))
        return pw.Functional(self.cells, tuple(terms))


def shares_within(groups: Index, values: Floats) -> Floats:
    """Values scaled so that their absolute values sum to one in each group."""
    totals = np.bincount(groups, np.abs(values))[groups]
    return values / np.where(totals > 0, totals, 1.0)
