"""A panelweave plugin."""

import numpy as np
import pydantic

import panelweave as pw


class MyMethod(pw.Method):
    """A synthetic control with an intercept, for each treated unit on its own."""

    name = "my_method"
    offers = frozenset({pw.Trait.EFFECTS, pw.Trait.ADDITIVE})

    weights: pw.WeightLearner = pw.slot("simplex", "Weights on the donors.")
    reducer: pw.MaskReducer = pw.slot("never_treated", "Who serves as a donor, and when.")
    penalty: float = pydantic.Field(1.0, ge=0, description="The ridge, in noise levels.")

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        reduction, patches = self.reducer(panel.pattern), []
        for block in reduction.blocks:
            donors = panel.y[block.donors]
            before, targets = donors[:, block.anchors], panel.y[block.rows][:, block.anchors]
            noise = float(np.diff(before).std()) if len(block.anchors) > 1 else 0.0
            problem = pw.WeightProblem(
                before.T, targets.T, intercept=True, penalty=self.penalty * noise, noise=noise
            )
            found = self.weights(problem)
            paths = found.apply(donors) + found.intercept[:, None]
            patches.append(pw.Patch(block, paths, np.eye(paths.shape[1]), unit_weights=found))
        return pw.Counterfactual(tuple(patches), notes=reduction.messages(panel.pattern))


@pw.hookimpl
def panelweave_methods() -> list[type]:
    return [MyMethod]
