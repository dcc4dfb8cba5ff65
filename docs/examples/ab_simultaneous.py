"""A synthetic A/B test on segments, each measured under control and one offer on the same days."""

import numpy as np
import pandas as pd

import panelweave as pw

rng = np.random.default_rng(0)
arms, segments, days = np.array(["none", "10% off", "30% off", "50% off"]), 90, 20
truth = rng.normal(size=(segments, 2)) @ (
    rng.normal(size=(4, 2, 1)) + rng.normal(size=(4, 2, days))
)

assigned = 1 + rng.permutation(segments) % 3
frame = pd.DataFrame(
    {"segment": segment, "day": day, "offer": arms[arm], "spend": value + rng.normal(0, 0.1)}
    for segment in range(segments)
    for arm in (0, assigned[segment])
    for day, value in enumerate(truth[arm, segment])
)

result = pw.fit(
    frame,
    unit="segment",
    time="day",
    outcome="spend",
    treatment="offer",
    control="none",
    simultaneous=True,
    method="si",
    estimands={"name": "arm_mean", "observed": True},
)
share_right = (result.best_arms().arm == arms[truth.mean(axis=2).argmax(axis=0)]).mean()
print(result.diagnostics["arms"])
print(f"The best offer was found for {share_right:.0%} of the segments.")
