"""Every registered estimand, against values that pandas computes from the potential outcomes."""

import numpy as np
import pytest

import panelweave as pw
from panelweave.parts.registry import registry
from panelweave.testing.estimand_battery import check_estimands
from panelweave.toolkit import Rescaling

OPTIONS = {
    "subgroup": {"column": "group"},
    "difference": {"column": "group", "reference": "west"},
    "contrast": {"column": "score"},
    "bilinear": {"rows": {"0": 1, "1": 2}, "columns": {"20": 1, "21": 1}},
}
FEW = {"name": "scaled_placebo", "replications": 60}


def of_treated(function):
    return lambda cells: function(cells[cells.treated])


def mean_by(column):
    return of_treated(lambda cells: cells.groupby(column).effect.mean())


def gain(cells):
    return (cells.observed - cells.untreated).sum()


def bilinear(cells):
    return (cells.effect * (cells.unit + 1))[(cells.unit < 2) & cells.time.isin([20, 21])].sum()


PROMISED = {
    "att": of_treated(lambda cells: cells.effect.mean()),
    "cohort": of_treated(lambda cells: cells.effect.mean()),
    "arm": mean_by("arm"),
    "unit": mean_by("unit"),
    "subgroup": mean_by("group"),
    "period": mean_by("time"),
    "cohort_period": mean_by("time"),
    "event": lambda cells: cells[cells.unit < 12].groupby("time").effect.mean(),
    "cumulative": lambda cells: mean_by("time")(cells).cumsum(),
    "difference": lambda cells: -np.diff(mean_by("group")(cells)),
    "arm_difference": lambda cells: np.diff(mean_by("arm")(cells)),
    "contrast": of_treated(lambda cells: (cells.effect * cells.score).mean()),
    "trend": of_treated(lambda cells: np.polyfit(cells.time, cells.effect, 1)[0]),
    "bilinear": bilinear,
    "total": gain,
    "percent": of_treated(lambda cells: 100 * gain(cells) / cells.untreated.sum()),
    "return_on_spend": lambda cells: gain(cells) / cells.spend.sum(),
    "cost_per_outcome": lambda cells: cells.spend.sum() / gain(cells),
}


def effects():
    parts = registry.of("estimand").items()
    names = [name for name, part in parts if "effects" in part.needs]
    return [{"name": name, **OPTIONS.get(name, {})} for name in names if name in PROMISED]


def test_every_built_in_estimand_of_effects_has_a_promise():
    built_in = {
        name
        for name, part in registry.of("estimand").items()
        if "effects" in part.needs and part.__module__.startswith(("panelweave.", "panelweave_dec"))
    }
    assert built_in <= PROMISED.keys()


def test_estimands_keep_their_promises_on_a_few_skewed_panels():
    check_estimands(
        effects(), PROMISED, scales=[("skewed", "log")], draws=8, method="did", variance=FEW
    )


def test_the_battery_catches_an_estimand_that_is_off_centre():
    class Inflated(pw.Estimand):
        name = "inflated"

        def define(self, panel, counterfactual):
            return pw.Estimand.build("att").define(panel, counterfactual)

        def rescale(self, panel, functional):
            return Rescaling(lambda effect: effect + 3, 1.0)

    options = {"scales": [("gaussian", None)], "draws": 8, "method": "did", "variance": "clustered"}
    with pytest.raises(AssertionError, match=r"(?s)disagree.*null_bias.*has bias"):
        check_estimands([Inflated()], {"inflated": PROMISED["att"]}, **options)


@pytest.mark.simulation
def test_estimands_keep_their_promises_on_every_scale():
    print(check_estimands(effects(), PROMISED, draws=60, variance=FEW).to_csv())


@pytest.mark.simulation
def test_outcomes_under_each_arm_are_centred_on_the_true_means():
    def untreated(cells):
        return cells[cells.time >= 18].untreated.mean()

    class UnderControl(pw.CompoundEstimand):
        """The mean of the rows of `arm_mean` under control."""

        name = "under_control"
        needs = pw.Estimand.build("arm_mean").needs
        presentation = pw.Presentation(is_level=True, units="effect")

        def define(self, panel, counterfactual):
            return pw.Estimand.build("arm_mean").define(panel, counterfactual)

        def conclude(self, fit, target, inference, variance):
            mean = target.estimates[target.keys % 3 == 0].mean(keepdims=True)
            single = pw.Target(self, target.functional, target.mass, target.keys[:1], mean)
            return single, pw.Inference.absent(1)

    scales = [("skewed", "log"), ("count", "log1p")]
    options = {"method": "si", "variance": "none", "scales": scales, "draws": 30}
    print(check_estimands([UnderControl()], {"under_control": untreated}, **options))
