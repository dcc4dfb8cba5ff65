"""The Method interface: a few slots, and a short function that joins them."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.core.resample import Recounts, Refits
from panelweave.methods.forecasting import Extension
from panelweave.methods.options import ForecastOptions, HoleOptions
from panelweave.methods.preparation import Prepared, prepare
from panelweave.methods.request import Request as Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Flags, Floats
from panelweave.parts.component import Component


class Method(ForecastOptions, HoleOptions):
    """Turns a panel into a counterfactual.

    Define `fit`; all else is optional. Its traits say which patches it gives and which data it
    takes. Unless they say otherwise, covariates are projected out and holes filled before `fit`
    is called, and forecasts are made from its patches afterwards.

    Examples
    --------
    >>> import numpy as np
    >>> import panelweave as pw
    >>> class DonorMean(pw.Method):
    ...     name = "donor_mean"
    ...     reducer: pw.MaskReducer = pw.slot("never_treated")
    ...
    ...     def fit(self, panel, request):
    ...         patches = []
    ...         for block in self.reducer(panel.pattern).blocks:
    ...             path = panel.y[block.donors].mean(axis=0)
    ...             patches.append(pw.Patch(block, np.ones((len(block.rows), 1)), path[:, None]))
    ...         return pw.Counterfactual(tuple(patches))
    >>> outcomes = np.array([[1.0, 1.0, 4.0], [1.0, 1.0, 1.0], [1.0, 1.0, 3.0]])
    >>> pw.fit(outcomes, treated=[0], start=2, method=DonorMean(), variance="none").att
    2.0
    """

    kind: ClassVar[str] = "method"
    offers: ClassVar[frozenset[str]] = frozenset({MethodTrait.EFFECTS})

    @abstractmethod
    def fit(self, panel: Panel, request: Request) -> Counterfactual:
        """The patches that the request asks for. Treated outcomes must not enter `patches`."""

    def fit_together(
        self, panel: Panel, original: Counterfactual, recounts: Recounts
    ) -> Sequence[Refits | tuple[Floats, Floats, Flags]] | None:
        """Optionally, refit B resamples at once, for each of the original's `patches`.

        With None they are refitted one by one. Offer "batched" to be given large batches. Offer
        "stacks" to be asked about panels with covariates or holes too, and read the outcomes from
        `recounts.outcomes` when it has them.
        """
        return None

    def objection(self, panel: Panel, request: Request) -> str | None:
        """Why this cannot serve the request here, and the way out. It is asked before fitting."""
        return None

    def remarks(self, panel: Panel, estimands: Sequence[Component]) -> Iterable[str]:
        """Warnings about these estimands on this panel, such as a departure from the source."""
        return ()

    def default_estimands(self) -> tuple[str, ...]:
        """What to estimate when the user names nothing."""
        return ("att",)

    def prepared(self, panel: Panel, original: Counterfactual | None = None) -> Prepared:
        """The panel with covariates projected out and holes filled, as `fit` gets it."""
        return prepare(self, panel, original)

    def __call__(self, panel: Panel, request: Request) -> Counterfactual:
        """Prepare the panel, fit, check the answer and forecast. Every refit repeats all of it."""
        if MethodTrait.EXTENDED not in self.traits():
            return _fitted(self, panel, request)
        if request.horizon:
            return _fitted_and_forecast(self.serving(request), panel, request)
        fitted = _fitted(self, panel, request)
        if request.original is None and (idle := self._given_forecast_options()):
            text = f"`{idle[0]}` plays no part in these estimands; it serves `forecast`."
            return attrs.evolve(fitted, notes=(*fitted.notes, Note("option_unused", text)))
        return fitted

    def to_config(self) -> dict[str, Any]:
        """Options for forecasts and `refill` are left out as long as they play no part."""
        idle = ["refill", *(self._inherited_forecast_options() if self.forecaster is None else [])]
        table = super().to_config()
        return {key: table[key] for key in table if key not in idle or self.changed(key)}


def _fitted(method: Method, panel: Panel, request: Request) -> Counterfactual:
    prepared = method.prepared(panel, request.original)
    fitted = method.fit(prepared.panel, request)
    if not isinstance(fitted, Counterfactual):
        raise method.fault("something other than a Counterfactual")
    for patch in fitted:
        _check_factors(method, patch, panel)
    return prepared.attached_to(fitted)


def _check_factors(method: Method, patch: Patch, panel: Panel) -> None:
    left, right, block = patch.left, patch.right, patch.block
    length = max(panel.pattern.periods, block.columns[-1] + 1)
    if right.ndim != 2 or left.shape != (len(block.rows), right.shape[1]) or len(right) < length:
        raise method.fault(
            f"factors of shapes {left.shape} and {right.shape} where "
            f"({len(block.rows)}, r) and ({length}, r) were due"
        )
    if not np.isfinite(left.sum() + right[block.columns].sum()):
        raise method.fault("a counterfactual with NaN or infinite cells")


def _fitted_and_forecast(method: Method, panel: Panel, request: Request) -> Counterfactual:
    """Every patch that the method can give, carried past the end."""
    assert method.forecaster is not None
    if len(panel.covariates) or panel.labels.simultaneous:
        raise PanelweaveError(
            "Forecasts cannot use `covariates`, whose future values are unknown, or "
            "`simultaneous` data. Remove that, or ask only for estimands inside the panel."
        )
    if len(panel.pattern.treated) or request.effects or request.arms:
        effects, arms = (t in method.traits() for t in (MethodTrait.EFFECTS, MethodTrait.ARMS))
        everything = attrs.evolve(request, effects=effects, arms=arms)
        if request.original is None and (reason := method.objection(panel, everything)):
            raise PanelweaveError(reason)
        fitted = _fitted(method, panel, everything)
    else:
        text = f"No unit is treated, so the forecasts owe nothing to {method.name!r} itself."
        fitted = Counterfactual(notes=(Note("method_unused", text),), panel=panel)
    if fitted.forecasts:
        return fitted
    settings = method.forecaster, method.season(panel), method.persistence
    return Extension(panel, request.horizon, *settings, isinstance(method.cycle, int))(fitted)
