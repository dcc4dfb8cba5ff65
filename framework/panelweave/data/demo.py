"""A generated panel with a known effect."""

import numpy as np
import pandas as pd

ROLES = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}


def demo_data(seed: int = 0) -> pd.DataFrame:
    """Weekly sales of 40 stores over 36 weeks; five run a promotion from week 29.

    The five were growing faster than most anyway, which misleads a plain difference in
    differences.

    Parameters
    ----------
    seed
        The source of the random numbers.

    Returns
    -------
    pandas.DataFrame
        The columns `store`, `week`, `sales`, `promo` and `region`. `attrs["att"]` is the true
        mean effect.

    Examples
    --------
    >>> round(demo_data().attrs["att"], 2)
    10.51
    """
    rng = np.random.default_rng(seed)
    stores, weeks = 40, np.arange(1, 37)
    growth, seasonal = rng.normal(0, 0.35, stores), rng.normal(1, 0.4, stores)
    sales = (
        rng.normal(200, 25, (stores, 1))
        + rng.normal(0.3, 1.2, len(weeks)).cumsum()
        + np.outer(growth, weeks)
        + np.outer(seasonal, 8 * np.sin(weeks * 2 * np.pi / 13))
        + rng.normal(0, 2, (stores, len(weeks)))
    )
    chosen = np.isin(np.arange(stores), np.argsort(growth)[-14:-4:2])
    promo = np.outer(chosen, weeks >= 29)
    effect = promo * 12 * (1 - 0.5 ** np.maximum(weeks - 28, 0))
    frame = pd.DataFrame(
        {
            "store": np.repeat([f"Store {number:02}" for number in range(1, stores + 1)], 36),
            "week": np.tile(weeks, stores),
            "sales": (sales + effect).round(2).ravel(),
            "promo": promo.ravel().astype(int),
            "region": np.repeat(np.resize(["north", "south"], stores), 36),
        }
    )
    frame.attrs["att"] = float(effect[promo].mean())
    return frame
