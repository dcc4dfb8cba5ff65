"""A user's program, written against 0.2.0 and never edited. It prints its numbers as JSON."""

import json
from typing import ClassVar

import numpy as np

import panelweave as pw
from panelweave import testing, toolkit


@pw.register
class LastGap(pw.Method):
    """The donors' mean path, moved to meet each unit in its last untreated period."""

    name = "last_gap"
    offers = frozenset({pw.Trait.EFFECTS, pw.Trait.ADDITIVE, pw.Trait.HOLES, pw.Trait.BATCHED})
    format_1: ClassVar = {"damping": 1.0}

    damping: float = 1.0

    def fit(self, panel, request):
        patches = []
        for block in toolkit.cohort_blocks(panel.pattern, later_donors=False).blocks:
            path = panel.y[block.donors].mean(axis=0)
            gaps = self.damping * (panel.y[block.rows] - path)[:, block.anchors[-1]]
            left = np.column_stack([np.ones(len(gaps)), gaps])
            patches.append(pw.Patch(block, left, np.column_stack([path, np.ones(len(path))])))
        return pw.Counterfactual(tuple(patches), tables=(("gaps", {"blocks": len(patches)}),))

    def fit_together(self, panel, original, recounts):
        refits, periods = [], np.arange(panel.pattern.periods)
        for block in (patch.block for patch in original.patches):
            counts = recounts.counts[:, block.donors]
            donors = recounts.cells(panel.y, block.donors, periods)
            paths = np.einsum("bn,bnt->bt", counts / counts.sum(axis=1, keepdims=True), donors)
            gaps = (recounts.cells(panel.y, block.rows, periods) - paths[:, None])[
                :, :, block.anchors[-1]
            ]
            left = np.stack([np.ones_like(gaps), self.damping * gaps], axis=2)
            right = np.stack([paths, np.ones_like(paths)], axis=2)
            refits.append(toolkit.Refits(left, right, np.ones(len(left), bool)))
        return refits

    def objection(self, panel, request):
        return "It needs five periods." if panel.pattern.periods < 5 else None

    def remarks(self, panel, estimands):
        return [f"It rests on one of {toolkit.counted(panel.pattern.periods, 'period')}."]

    def filled(self, panel):
        holes = toolkit.untreated_holes(panel)[0]
        means = np.nanmean(np.where(panel.pattern.untreated(), panel.y, np.nan), axis=1)
        return panel.with_outcomes(np.where(holes, means[:, None], panel.y)), ("Means fill holes.",)

    def default_estimands(self):
        return ("att", "cohort")


@pw.register
class HalfSamples(pw.VarianceEstimator):
    """The spread of the estimates on the treated and random halves of the controls."""

    name = "half_samples"

    replications: int = 30

    def preference(self, fit, target):
        return 0.001

    def infer(self, fit, targets):
        pattern = fit.panel.pattern
        controls = toolkit.Groups.of(fit.panel, pattern.controls).rows

        def draw(number):
            half = toolkit.stream(fit.seed, "half", number).permutation(controls)[::2]
            return toolkit.Resample(np.sort(np.append(half, pattern.treated)))

        draws, notes = toolkit.refit_all(fit, targets, draw, self.replications, "half-sample")
        return [
            pw.Inference.from_se(target.estimates, own.std(axis=0), fit.level, "half", notes=notes)
            for target, own in zip(targets, draws, strict=True)
        ]


@pw.register
class PerThousand(pw.Estimand):
    """The mean effect, times a thousand."""

    name = "per_thousand"

    def define(self, panel, counterfactual):
        terms = (pw.effect_term(panel, patch, 0) for patch in counterfactual.patches)
        return pw.Functional(1, tuple(terms))

    def rescale(self, panel, functional):
        return toolkit.Rescaling(lambda values: 1000 * values, 1000.0)


pw.register(pw.Preset("sdid_pcr", "sdid", "SDID with PCR weights.", {"unit_weights": "pcr"}))
testing.check(PerThousand)

frame = pw.demo_data()
holed = frame.assign(sales=frame["sales"].mask((frame.index % 53 == 0) & (frame["promo"] == 0)))
roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
results = {
    "default": pw.fit(frame, **roles, diagnostics=["placebo_time", "leave_one_out", "trust"]),
    "batched": pw.fit(frame, **roles, method="last_gap", variance="bootstrap"),
    "kept": pw.fit(holed, **roles, method=LastGap(missing="keep"), variance="half_samples"),
    "filled": pw.fit(holed, **roles, method=LastGap(max_missing=0.2, refill="afresh")),
    "preset": pw.fit(frame, **roles, method="sdid_pcr", estimands="per_thousand"),
    "forecast": pw.fit(
        frame, **roles, method=LastGap(forecaster="last_value", cycle="none"), estimands="forecast"
    ),
}
numbers = {
    name: result.tidy()[["estimate", "se", "lower"]].head(3).to_numpy().ravel().tolist()
    for name, result in results.items()
}
first = results["default"]
numbers["overall"] = first.overall()["estimate"].tolist()
numbers["placebo_time"] = first.table("placebo_time")["estimate"].tolist()
numbers["leave_one_out"] = first.diagnostics["leave_one_out"]["estimate"].head(3).tolist()
numbers["placebo_space"] = first.placebo_in_space()["ratio"].head(8).tolist()
numbers["backtest"] = results["forecast"].backtest()["mse"].tolist()
assert {"check", "verdict", "value", "detail"} <= set(first.trust(quick=True))
assert {"fit_before", "earlier_start", "one_donor", "resemblance", "filled"} <= set(
    first.trust()["check"]
)
assert "It rests on one of 36 periods." in results["batched"].warnings
assert "Means fill holes." in results["kept"].warnings
assert results["batched"].table("gaps")["blocks"].tolist() == [1]
for kind in ("paths", "effects", "estimates", "weights", "placebo", "pattern"):
    assert len(first.plot_data(kind))
assert first.plot("placebo", width=5).axes and first.can_refit

panel, method = pw.read_panel(holed, pw.DataConfig(**roles)), LastGap(cycle=4)
numbers["hooks"] = [method.prepared(panel).panel.y.sum(), method.season(panel)]
assert method.serving(pw.Request(horizon=1)).forecaster.name == "blend"
assert pw.Trait("batched") is pw.Trait.BATCHED and "method" in pw.Trait.BATCHED.kinds
assert {"effects", "bands", "cohorts"} <= {trait.value for trait in pw.Trait}
print(json.dumps(numbers))
