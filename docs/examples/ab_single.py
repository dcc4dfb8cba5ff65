"""A synthetic A/B test with one arm per customer: all start under control, then are split."""

import numpy as np
import pandas as pd

import panelweave as pw

rng = np.random.default_rng(0)
arms, customers, before, after = np.array(["none", "10% off", "30% off", "50% off"]), 200, 40, 10
tastes = rng.normal(size=(customers, 3))
history = tastes @ rng.normal(size=(3, before))
truth = tastes @ (rng.normal(size=(4, 3, 1)) + 0.3 * rng.normal(size=(4, 3, after)))

assigned = rng.permutation(customers) % 4
spend = np.hstack([history, truth[assigned, np.arange(customers)]])
frame = pd.DataFrame(
    {
        "customer": np.arange(customers).repeat(before + after),
        "day": np.tile(np.arange(before + after), customers),
        "offer": arms[assigned[:, None] * (np.arange(before + after) >= before)].ravel(),
        "spend": (spend + 0.2 * rng.normal(size=spend.shape)).ravel(),
    }
)

result = pw.fit(
    frame,
    unit="customer",
    time="day",
    outcome="spend",
    treatment="offer",
    control="none",
    method="si",
    estimands={"name": "arm_mean", "observed": True},
)
share_right = (result.best_arms().arm == arms[truth.mean(axis=2).argmax(axis=0)]).mean()
print(result.diagnostics["arms"])
print(f"The best offer was found for {share_right:.0%} of the customers.")
