"""What a variance must do, and what each of its traits promises."""

from typing import Any

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.numerics.arrays import Floats
from panelweave.parts.addresses import with_option
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.probes import host, hosting_panels
from panelweave.testing.samples import PERIODS, UNITS, noise
from panelweave.variances.interface import VarianceTrait


def _errors(part: Any, *panels: Panel) -> Floats:
    return host(part, *panels).inferences[0].se


@clause("variance", unless=VarianceTrait.DECLINES)
def has_intervals_that_agree_with_its_p_values(part: Any) -> None:
    analysis = host(part)
    inference = analysis.inferences[0]
    known = np.isfinite(inference.se)
    require(
        known.any() and (inference.lower <= inference.upper)[known].all(), "It gave no interval."
    )
    excluded = (inference.lower > 0) | (inference.upper < 0)
    significant = inference.p_value <= 1 - analysis.fit.level + 1e-9
    require((excluded == significant)[known].all(), "An interval and its p-value disagree.")


@clause("variance", VarianceTrait.DECLINES)
def declines_whole_rows_or_none(part: Any) -> None:
    inference = host(part).inferences[0]
    same = np.array_equal(np.isnan(inference.se), np.isnan(inference.lower))
    require(same, "It gave an interval without a standard error, or the reverse.")


@clause("variance", VarianceTrait.CLUSTERS, unless=VarianceTrait.DECLINES)
def reads_the_clusters(part: Any) -> None:
    paired = [attrs.evolve(panel, clusters=np.arange(UNITS) // 2) for panel in hosting_panels()]
    require(not alike(_errors(part, *paired), _errors(part)), "Clusters changed nothing.")


@clause("variance", VarianceTrait.ONE_SIDED, unless=VarianceTrait.DECLINES)
def tests_the_side_that_is_asked_for(part: Any) -> None:
    less, greater = (host(part, alternative=side).inferences[0] for side in ("less", "greater"))
    require(not alike(less.p_value, greater.p_value), "Both sides got the same p-value.")


@clause("variance", VarianceTrait.PLACEBOS)
def ignores_the_outcomes_under_treatment(part: Any) -> None:
    shaken = [
        panel.with_outcomes(panel.y + 3 * noise(UNITS, PERIODS) * ~panel.pattern.untreated())
        for panel in hosting_panels()
    ]
    require(alike(_errors(part, *shaken), _errors(part)), "Treated outcomes moved its errors.")


@clause("variance", VarianceTrait.SCALED)
def widens_for_noisier_treated_units(part: Any) -> None:
    noisier = [
        panel.with_outcomes(
            panel.y + 3 * noise(UNITS, PERIODS) * (panel.pattern.adoption < PERIODS)[:, None]
        )
        for panel in hosting_panels()
    ]
    wider = np.nanmean(_errors(part, *noisier)) > 1.2 * np.nanmean(_errors(part))
    require(wider, "Much noisier treated units did not widen its intervals.")


@clause("variance", VarianceTrait.REFITS)
def refits_as_often_as_it_is_told(part: Any) -> None:
    few, more = (_errors(with_option(part, "replications", count)) for count in (4, 6))
    require(not alike(few, more), "`replications` changed nothing.")


@clause("variance", VarianceTrait.CHOOSES)
def chooses_another_variance(part: Any) -> None:
    require(host(part).variances[0] != part, "Its `delegate` chose no other variance.")
