"""What each of an estimand's traits promises."""

from typing import Any

import attrs
import numpy as np

from panelweave.estimands.interface import EstimandTrait
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.probes import host, hosting_panels
from panelweave.testing.samples import sample_panel, with_spells


@clause("estimand", EstimandTrait.PER_UNIT)
def has_one_unit_in_each_row(part: Any) -> None:
    analysis = host(part)
    require(analysis.targets[0].support(analysis.fit.panel).max() == 1, "A row mixes units.")


@clause("estimand", EstimandTrait.FULL_GRID)
def labels_rows_that_have_no_number(part: Any) -> None:
    analysis = host(part)
    keys = np.arange(analysis.targets[0].functional.size)
    labels = part.label(analysis.fit.panel, keys).values()
    require(any(np.shape(column) == keys.shape for column in labels), "Some rows have no label.")


@clause("estimand", EstimandTrait.BANDS)
def has_several_rows_for_a_band(part: Any) -> None:
    require(len(host(part).targets[0].keys) > 1, "It has one row, which needs no band.")


@clause("estimand", EstimandTrait.MARGINS)
def has_rows_around_a_spell(part: Any) -> None:
    panel = with_spells(sample_panel(()), (20, 25))
    pattern = attrs.evolve(panel.pattern, labels=attrs.evolve(panel.labels, anticipation=1))
    analysis = host(part, attrs.evolve(panel, pattern=pattern))
    read = {term.patch for term in analysis.targets[0].functional.terms}
    require(read & set(analysis.fit.counterfactual.margins), "It reads none of the `margins`.")


@clause("estimand", EstimandTrait.DERIVED)
def has_a_finish(part: Any) -> None:
    require(host(part).targets[0].functional.finish, "Its functional has no `finish`.")


@clause("estimand", EstimandTrait.WEIGHTED)
def is_no_plain_mean(part: Any) -> None:
    analysis = host(part)
    plain = all(
        (term.column_weights is None or alike(term.column_weights, 1.0))
        and alike(term.signed_weights, analysis.fit.panel.weights[term.patch.block.rows])
        for term in analysis.targets[0].functional.terms
    )
    require(not plain, 'It is a plain mean. Without "weighted" more variances serve it.')


@clause("estimand", EstimandTrait.BY_ARM)
def keeps_the_arms_apart(part: Any) -> None:
    analysis = host(part, hosting_panels()[-1])
    arms = part.label(analysis.fit.panel, analysis.targets[0].keys).get("arm")
    require(arms is not None, "Its rows do not say which arm they are about.")


@clause("estimand", EstimandTrait.LEADS)
def reads_the_held_out_leads(part: Any) -> None:
    analysis = host(part)
    read = {term.patch for term in analysis.targets[0].functional.terms}
    require(read & set(analysis.fit.counterfactual.leads), "It reads none of the `leads`.")


@clause("estimand", EstimandTrait.COMPARES)
def cancels_an_effect_that_all_units_share(part: Any) -> None:
    panel = host(part).fit.panel
    raised = panel.with_outcomes(panel.outcomes + 5 * ~panel.pattern.untreated())
    before, after = (host(part, given).targets[0].estimates for given in (panel, raised))
    require(alike(after, before, 1e-6), "An effect on all treated units alike changed it.")
