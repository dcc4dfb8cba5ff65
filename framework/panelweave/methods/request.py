"""What a method is asked for."""

import attrs

from panelweave.core.counterfactual import Counterfactual


@attrs.frozen(eq=False)
class Request:
    """Which patches the estimands need.

    Attributes
    ----------
    effects
        The treated cells under control.
    arms
        Every unit under every arm, after the start.
    horizon
        How many periods past the end of the panel to forecast.
    diagnose
        Whether diagnostic tables are wanted. Refits and studies turn it off.
    original
        In a refit, the first fit: keep its tuning and start from its weights.
    """

    effects: bool = True
    arms: bool = False
    horizon: int = 0
    diagnose: bool = True
    original: Counterfactual | None = None
