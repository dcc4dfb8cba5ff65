"""Each unit's best arm, and whether its lead is more than noise."""

from typing import Literal

import numpy as np
import pandas as pd


def best_arm_table(means: pd.DataFrame, goal: Literal["highest", "lowest"]) -> pd.DataFrame:
    """The table of `Result.best_arms`, from the rows of the estimand `arm_mean`.

    The two leading arms' errors are taken to be independent. What they share cancels in their
    difference, so that is on the safe side.
    """
    means = means.dropna(subset="estimate").rename(columns={"group": "unit"})
    reach = np.fmin(means["estimate"] - means["lower"], means["upper"] - means["estimate"])
    ranked = means.assign(reach=reach).sort_values(
        "estimate", ascending=goal == "lowest", kind="stable"
    )
    following = ranked.groupby("unit", sort=False)[["arm", "estimate", "reach"]].shift(-1)
    ranked["margin"] = (ranked["estimate"] - following["estimate"]).abs()
    ranked["runner_up"] = following["arm"]
    ranked["noise"] = np.hypot(ranked["reach"], following["reach"])
    within = (ranked["margin"] <= ranked["noise"]).astype("boolean")
    ranked["within_noise"] = within.mask(ranked["noise"].isna())
    columns = ["unit", "arm", "estimate", "margin", "runner_up", "noise", "within_noise"]
    return ranked.drop_duplicates("unit").sort_index()[columns].reset_index(drop=True)
