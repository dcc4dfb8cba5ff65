"""What a method must do, and what each of its traits promises."""

from typing import Any

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.core.resample import Resample
from panelweave.estimands.averages import Att
from panelweave.estimands.target import Target
from panelweave.methods.interface import Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats, Index
from panelweave.parts.addresses import with_option
from panelweave.parts.subspace_estimator import SubspaceEstimator, SubspaceTrait
from panelweave.resampling.fit import Fit
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.known_answers import MODELS, check_known_answers
from panelweave.testing.probes import fit_method, method_panel, modelled
from panelweave.testing.samples import (
    EFFECT,
    ORDER,
    PERIODS,
    UNITS,
    noise,
    sample_panel,
    with_holes,
    with_role,
    with_spells,
)

_PATCHES = {
    MethodTrait.EFFECTS: "patches",
    MethodTrait.ARMS: "arms",
    MethodTrait.FORECASTS: "forecasts",
}


def _cells(part: Any, panel: Panel) -> Floats:
    return modelled(fit_method(part, panel), panel)


def _att(part: Any, panel: Panel) -> float:
    return float(Target.of(Att(), panel, part(panel, Request())).estimates[0])


def _reads_treated(part: Any) -> bool:
    panel = method_panel(part)
    changes = 20 * noise(*panel.outcomes.shape) * ~panel.pattern.untreated()
    spoiled = panel.with_outcomes(panel.outcomes + 50 * (changes != 0) + changes)
    return not alike(_cells(part, spoiled)[0], _cells(part, panel)[0], 1e-7)


@clause("method", *_PATCHES)
def gives_the_patches_that_it_offers(part: Any) -> None:
    counterfactual = fit_method(part, method_panel(part))
    for trait in _PATCHES.keys() & part.traits():
        require(getattr(counterfactual, _PATCHES[trait]), f"It gave no `{_PATCHES[trait]}`.")


@clause("method", MethodTrait.EFFECTS, unless=MethodTrait.READS_TREATED)
def keeps_treated_outcomes_out_of_the_counterfactual(part: Any) -> None:
    require(not _reads_treated(part), "Treated outcomes changed the counterfactual.")


@clause("method", MethodTrait.READS_TREATED)
def reads_treated_outcomes_as_declared(part: Any) -> None:
    require(_reads_treated(part), 'Treated outcomes play no part. Remove "reads_treated".')


@clause("method", MethodTrait.EXTENDED)
def leaves_its_forecasts_to_the_framework(part: Any) -> None:
    panel, default = method_panel(part), with_option(part, "forecaster", None)
    one, other = (_cells(with_option(default, "persistence", share), panel)[2] for share in (0, 1))
    require(not alike(one, other), "`persistence` has no effect on its forecasts.")


@clause("method", MethodTrait.LAYERS)
def reads_the_other_outcomes(part: Any) -> None:
    panel = method_panel(part)
    other = panel.with_outcomes(np.stack([panel.y, panel.outcomes[1] + noise(UNITS, PERIODS)]))
    require(not alike(_cells(part, other), _cells(part, panel)), "It ignores the second outcome.")


@clause("method", MethodTrait.COVARIATES, MethodTrait.BASELINE, MethodTrait.PREDICTORS)
def reads_the_columns_that_it_takes(part: Any) -> None:
    shapes = {
        MethodTrait.COVARIATES: (1, UNITS, PERIODS),
        MethodTrait.BASELINE: (UNITS, 2),
        MethodTrait.PREDICTORS: (UNITS, 2),
    }
    for role in shapes.keys() & part.traits():
        values = noise(*shapes[role])
        one, other = (with_role(method_panel(part), role, v) for v in (values, np.flip(values)))
        require(not alike(_cells(part, one), _cells(part, other)), f"It ignores `{role}`.")


@clause("method", MethodTrait.REVERSAL)
def models_later_spells(part: Any) -> None:
    panel = method_panel(part, with_spells(sample_panel(()), (15, 18), (24, 27)))
    if MethodTrait.EFFECTS in part.traits():
        cells = modelled(part(panel, Request()), panel)[0, 0]
        require(cells[:3, 24:27].all(), "It left out the second spell.")
    else:
        require(np.isfinite(_cells(part, panel)).all(), "It gave NaN.")


@clause("method", MethodTrait.HOLES)
def takes_missing_cells(part: Any) -> None:
    subspaces = [held for held in part.parts() if isinstance(held, SubspaceEstimator)]
    if any(SubspaceTrait.HOLES not in subspace.traits() for subspace in subspaces):
        return  # It may refuse, and name a subspace that takes them.
    keeping, whole = with_option(part, "missing", "keep"), method_panel(part)
    changes = _cells(keeping, with_holes(whole)) - _cells(keeping, whole)
    typical = np.sqrt((changes**2).sum() / max(int(np.count_nonzero(changes)), 1))
    require(typical < whole.y.std() / 2, "A few holes threw its counterfactual off.")


@clause("method", MethodTrait.SIMULTANEOUS)
def takes_units_under_two_arms_at_once(part: Any) -> None:
    control = sample_panel(()).y[:, : PERIODS // 2]
    treated = np.broadcast_to(np.arange(PERIODS) >= PERIODS // 2, (UNITS, PERIODS))
    labels = attrs.evolve(sample_panel().labels, simultaneous=True)
    panel = Panel.of(np.hstack([control, control + EFFECT]), treated, labels)
    require(alike(_att(part, method_panel(part, panel)), EFFECT, 0.1), "It missed the effect.")


@clause("method", MethodTrait.DOUBLE_DIFFERENCE)
def is_a_double_difference(part: Any) -> None:
    panel = method_panel(part)
    for patch in part(panel, Request()).patches:
        block, sides = patch.block, (patch.unit_weights, patch.time_weights)
        require(None not in sides, "A patch lacks its unit weights or its time weights.")
        synthetic = sides[0].dense()[:, 0] @ panel.y[block.donors]
        gaps = (panel.y[block.rows] - synthetic)[:, block.anchors] @ sides[1].dense()
        same = alike(patch.cells(panel, block.columns), synthetic[block.columns] + gaps, 1e-7)
        require(same, "A patch is not the double difference of its weights.")


@clause("method", MethodTrait.PRESET)
def is_linear_in_the_outcomes(part: Any) -> None:
    panel = method_panel(part)
    terms = panel.outcomes, noise(*panel.outcomes.shape)
    first, second, both = (_att(part, panel.with_outcomes(y)) for y in (*terms, np.add(*terms)))
    require(alike(both, first + second, 1e-6), "Its weights depend on the outcomes.")


@clause("method", MethodTrait.LINEAR)
def keeps_the_inverse_of_its_regression(part: Any) -> None:
    weights = [patch.unit_weights for patch in part(method_panel(part), Request()).patches]
    require(all(w and w.inverse is not None for w in weights), "Its weights lack `inverse`.")


def _batch_agrees(part: Any, panel: Panel) -> bool | None:
    """Whether a batch gives what its resamples give one by one; None if it declines the batch."""
    fit = Fit(part, panel, Request(), part(panel, Request()))
    targets = [Target.of(Att(), panel, fit.counterfactual)]
    drawn: list[Index] = [np.append(ORDER[:-n], ORDER[8 : 8 + n]) for n in (1, 2, 3)]
    resamples = [Resample(np.sort(rows)) for rows in drawn]
    if (batch := fit.repeat_together(resamples, targets)) is None:
        return None
    alone = np.array([fit.repeat(resample.of(panel), targets)[0] for resample in resamples])
    return alike(batch[0], alone, 1e-5)


@clause("method", MethodTrait.BATCHED)
def refits_a_batch_as_it_refits_each_resample(part: Any) -> None:
    panel = sample_panel()
    needs_more = part.objection(panel, Request()) is not None
    agrees = _batch_agrees(part, method_panel(part, panel) if needs_more else panel)
    require(agrees is not None, "It declined a plain batch.")
    require(agrees, "A batch gave other estimates than its resamples one by one.")


@clause("method", MethodTrait.STACKS)
def reads_each_resamples_own_outcomes(part: Any) -> None:
    panel, covariate = method_panel(part, sample_panel()), noise(1, UNITS, PERIODS)
    panel = with_role(panel.with_outcomes(panel.y + covariate[0]), "covariates", covariate)
    require(_batch_agrees(part, panel) is not False, "With a covariate, a batch went wrong.")


@clause("method", *MODELS)
def gives_the_known_answers(part: Any) -> None:
    check_known_answers(part)
