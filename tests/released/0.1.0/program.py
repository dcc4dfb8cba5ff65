"""A user's program, written against 0.1.0 and never edited. It prints its numbers as JSON."""

import json

import numpy as np

import panelweave as pw
from panelweave import testing


@pw.register
class Nearest(pw.WeightLearner):
    """Equal weights on the closest donors."""

    name = "nearest"
    offers = frozenset({"convex", "unpenalised"})

    neighbours: int = 3

    def learn(self, problem):
        donors, targets = problem.centred()
        distance = np.linalg.norm(donors[:, :, None] - targets[:, None], axis=0)
        return pw.Weights((distance.argsort(0).argsort(0) < self.neighbours) / self.neighbours)


@pw.register
class DonorMean(pw.Method):
    """The donors' mean path, moved to each unit's level."""

    name = "donor_mean"
    offers = frozenset({"effects"})

    reducer: pw.MaskReducer = pw.slot("never_treated")

    def fit(self, panel, request):
        patches = []
        for block in self.reducer(panel.pattern).blocks:
            path = panel.y[block.donors].mean(axis=0)
            levels = (panel.y[block.rows] - path)[:, block.anchors].mean(axis=1)
            left = np.column_stack([np.ones(len(levels)), levels])
            patches.append(pw.Patch(block, left, np.column_stack([path, np.ones(len(path))])))
        return pw.Counterfactual(tuple(patches))


@pw.register
class DropOne(pw.VarianceEstimator):
    """The spread of the estimates without each unit in turn."""

    name = "drop_one"

    def infer(self, fit, targets):
        rows, found = np.arange(len(fit.panel.y)), []
        for target in targets:
            draws = [fit.repeat(fit.panel.take(rows[rows != out]), [target])[0] for out in rows]
            se = np.std(draws, axis=0) * np.sqrt(len(rows) - 1)
            found.append(pw.Inference.from_se(target.estimates, se, fit.level, "drop one"))
        return found


@pw.register
class FirstPeriod(pw.Estimand):
    """The mean effect in each unit's first treated period."""

    name = "first_period"

    def define(self, panel, counterfactual):
        terms = []
        for patch in counterfactual.patches:
            later = patch.block.columns > patch.block.columns[0]
            terms.append(pw.effect_term(panel, patch, later.astype(int), by_column=True))
        return pw.Functional(2, tuple(terms))


for part in (Nearest, DonorMean, FirstPeriod):
    testing.check(part)

frame = pw.demo_data()
roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
results = {
    "weights": pw.fit(frame, **roles, method={"unit_weights": "nearest"}, variance="jackknife"),
    "method": pw.fit(frame, **roles, method=DonorMean(), variance="drop_one", level=0.9),
    "estimand": pw.fit(frame, **roles, estimands="first_period", variance="bootstrap", seed=3),
}
numbers = {
    name: result.tidy()[["estimate", "se", "lower"]].to_numpy().ravel().tolist()
    for name, result in results.items()
}
first = results["weights"]
numbers["cells"] = [first.counterfactual()["effect"].sum(), first.weights()["weight"].sum()]
again = pw.load(first.save("saved.json"))
assert isinstance(again, pw.Result) and again.att == first.att == pw.run(first.config, frame).att
assert first.plot().axes and first.report("report.html").is_file()
assert "donor_mean" in pw.side_by_side(results)
print(json.dumps(numbers))
