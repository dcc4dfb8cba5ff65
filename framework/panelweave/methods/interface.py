"""The Method interface: a few slots, and a short function that joins them."""

import inspect
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import attrs
import numpy as np
import pydantic

from panelweave.core.counterfactual import Counterfactual, Patch, Rows
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.resample import Recounts, Refits
from panelweave.methods.covariates import project_covariates
from panelweave.methods.forecasting import Extension
from panelweave.methods.holes import fill_holes
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.refilling import Filling
from panelweave.parts.component import Component
from panelweave.parts.forecaster import Forecaster, ForecasterTrait

_DEFAULT_FORECASTER = "blend"
_FORECAST_OPTIONS = ("forecaster", "cycle", "persistence")


@attrs.frozen(eq=False)
class Request:
    """Which patches the estimands need.

    In a replication `original` is the first fit: keep its tuning, start from its weights, and
    skip diagnostics. Studies skip them too, by turning `diagnose` off.
    """

    effects: bool = True
    arms: bool = False
    horizon: int = 0
    diagnose: bool = True
    original: Counterfactual | None = None


class Prepared(NamedTuple):
    """A panel ready to fit, the covariates' coefficients, warnings, and each layer's filling."""

    panel: Panel
    coefficients: Floats | None
    notes: tuple[str, ...] = ()
    fillings: Mapping[int, Filling] = {}


class Method(Component):
    """Turns a panel into a counterfactual.

    Its traits say which patches it gives and which data it takes. Unless they say otherwise,
    covariates are projected out, and holes dealt with, before `fit` is called. One that gives
    effects or arms and no forecasts of its own has its patches carried past the end for it.
    """

    kind: ClassVar[str] = "method"
    offers: ClassVar[frozenset[str]] = frozenset({MethodTrait.EFFECTS})
    format_1: ClassVar[Mapping[str, Any]] = {"min_observed": 0.0}

    missing: Literal["impute", "drop", "error", "keep"] = pydantic.Field(
        "impute", description="What to do with holes in untreated cells."
    )
    max_missing: float = pydantic.Field(
        0.3, ge=0, le=1, description="Refuse to impute more than this share of untreated cells."
    )
    refill: Literal["updated", "afresh"] | None = pydantic.Field(
        None,
        description="How refits fill holes: `updated` from the first fit's factors, which is "
        "quicker and the default with the variances `auto` and `scaled_placebo`; or `afresh`.",
    )
    min_observed: float = pydantic.Field(
        0.5, ge=0, le=1, description="A unit seen in less than this share of periods is no donor."
    )
    forecaster: Forecaster | None = pydantic.Field(
        None, description=f"Carries the time factors forward; `{_DEFAULT_FORECASTER}` if not given."
    )
    cycle: Annotated[int, pydantic.Field(ge=2)] | Literal["auto", "none"] = pydantic.Field(
        "auto", description="Periods in a season, such as 7; by default what the dates imply."
    )
    persistence: Annotated[float, pydantic.Field(ge=0, le=1)] | Literal["auto"] = pydantic.Field(
        "auto", description="The share of a unit's own residual that lasts a step, in forecasts."
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        super().__pydantic_init_subclass__(**kwargs)
        if (
            MethodTrait.FORECASTS not in cls.offers
            and {MethodTrait.EFFECTS, MethodTrait.ARMS} & cls.offers
        ):
            cls.offers = frozenset(cls.offers) | {MethodTrait.FORECASTS, MethodTrait.EXTENDED}

    @pydantic.model_validator(mode="after")
    def _forecast_options_apply(self) -> "Method":
        given = [key for key in self._inherited_options() if self.changed(key)]
        if given and MethodTrait.EXTENDED not in self.traits():
            raise ValueError(f"{self.name!r} makes no use of `{given[0]}`. Remove it.")
        separate = (
            self.forecaster is not None and ForecasterTrait.SEPARATE in self.forecaster.traits()
        )
        if separate and "persistence" in given:
            raise ValueError("this forecaster takes each unit whole; remove `persistence`.")
        return self

    @classmethod
    def _inherited_options(cls) -> list[str]:
        """The options for forecasts, unless the method has a forecaster slot of its own."""
        owners = cls.__mro__[: cls.__mro__.index(Method)]
        own = {key for owner in owners for key in inspect.get_annotations(owner)}
        native = "forecaster" in own and MethodTrait.EXTENDED not in cls.offers
        return [] if native else [key for key in _FORECAST_OPTIONS if key not in own]

    @pydantic.model_validator(mode="after")
    def _hole_options_apply(self) -> "Method":
        if self.missing == "keep" and MethodTrait.HOLES not in self.traits():
            raise ValueError(f'{self.name!r} cannot keep holes; use "impute", "drop" or "error".')
        if self.missing != "impute" and self.changed("max_missing"):
            raise ValueError('`max_missing` limits filling; set `missing = "impute"` or remove it.')
        if self.missing != "impute" and self.refill:
            raise ValueError('`refill` is about filling; set `missing = "impute"` or remove it.')
        return self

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
        """Warnings about these estimands on this panel, such as a departure from a namesake."""
        return ()

    def filled(self, panel: Panel) -> tuple[Panel, tuple[str, ...]]:
        """The panel that `fit` gets in place of one whose holes are kept, and any warnings."""
        return panel, ()

    def prepared(self, panel: Panel, original: Counterfactual | None = None) -> Prepared:
        """The panel with covariates projected out and holes filled, as `fit` gets it."""
        coefficients = None
        if len(panel.covariates) and MethodTrait.COVARIATES not in self.traits():
            panel, coefficients = project_covariates(panel)
        if panel.complete:
            return Prepared(panel, coefficients)
        if self.missing != "impute":
            panel, notes = self.filled(panel)
            return Prepared(panel, coefficients, notes)
        earlier = original.fillings if original and self.refill == "updated" else {}
        panel, notes, fillings = fill_holes(panel, earlier)
        return Prepared(panel, coefficients, notes, fillings)

    def default_estimands(self) -> tuple[str, ...]:
        return ("att",)

    def season(self, panel: Panel) -> int | None:
        """The number of periods in the cycle that forecasts go by, if any."""
        implied = panel.labels.calendar.cycle if self.cycle == "auto" else None
        return self.cycle if isinstance(self.cycle, int) else implied

    def serving(self, request: Request) -> Self:
        """This method, with the default forecaster if the request needs one and none is named."""
        if request.horizon and self.forecaster is None and MethodTrait.EXTENDED in self.traits():
            return self.model_copy(update={"forecaster": Forecaster.build(_DEFAULT_FORECASTER)})
        return self

    def to_config(self) -> dict[str, Any]:
        """Options for forecasts and `refill` are left out as long as they play no part."""
        idle = ["refill", *(self._inherited_options() if self.forecaster is None else [])]
        table = super().to_config()
        return {key: table[key] for key in table if key not in idle or self.changed(key)}

    def __call__(self, panel: Panel, request: Request) -> Counterfactual:
        """Prepare the panel, fit, check and forecast. Replications repeat all of it."""
        if request.horizon and MethodTrait.EXTENDED in self.traits():
            return self.serving(request)._extended(panel, request)
        found = self._fitted(panel, request)
        first = request.original is None and MethodTrait.EXTENDED in self.traits()
        if first and (idle := [key for key in self._inherited_options() if self.changed(key)]):
            note = f"`{idle[0]}` plays no part in these estimands; it serves `forecast`."
            return attrs.evolve(found, notes=(*found.notes, note))
        return found

    def _extended(self, panel: Panel, request: Request) -> Counterfactual:
        """Every patch that the method can give, carried past the end."""
        assert self.forecaster is not None
        if len(panel.covariates) or panel.labels.simultaneous:
            raise PanelweaveError(
                "Forecasts cannot use `covariates`, whose future values are unknown, or "
                "`simultaneous` data. Remove that, or ask only for estimands inside the panel."
            )
        traits, first = self.traits(), request.original
        if len(panel.pattern.treated) or request.effects or request.arms:
            asked = attrs.evolve(
                request, effects=MethodTrait.EFFECTS in traits, arms=MethodTrait.ARMS in traits
            )
            if first is None and (reason := self.objection(panel, asked)) is not None:
                raise PanelweaveError(reason)
            found = self._fitted(panel, asked)
        else:
            note = f"No unit is treated, so the forecasts owe nothing to {self.name!r} itself."
            found = Counterfactual(notes=(note,), panel=panel)
        if found.forecasts:
            return found
        settings = self.forecaster, self.season(panel), self.persistence
        return Extension(panel, request.horizon, *settings, isinstance(self.cycle, int))(found)

    def _fitted(self, panel: Panel, request: Request) -> Counterfactual:
        panel, coefficients, notes, fillings = self.prepared(panel, request.original)
        tables: tuple[tuple[str, Rows], ...] = ()
        if coefficients is not None:
            names = panel.labels.covariates
            tables = (("covariates", {"covariate": names, "coefficient": coefficients}),)
        found = self.fit(panel, request)
        if not isinstance(found, Counterfactual):
            raise self.fault("something other than a Counterfactual")
        for patch in found:
            _check(self, patch, panel)
        return Counterfactual(
            _restored(found.patches, coefficients),
            _restored(found.arms, coefficients),
            found.forecasts,
            (*notes, *found.notes),
            (*tables, *found.tables),
            found.converged,
            panel,
            fillings,
        )


def _check(method: Method, patch: Patch, panel: Panel) -> None:
    left, right, block = patch.left, patch.right, patch.block
    length = max(panel.pattern.periods, block.columns[-1] + 1)
    if right.ndim != 2 or left.shape != (len(block.rows), right.shape[1]) or len(right) < length:
        raise method.fault(
            f"factors of shapes {left.shape} and {right.shape} where "
            f"({len(block.rows)}, r) and ({length}, r) were due"
        )
    if not np.isfinite(left.sum() + right[block.columns].sum()):
        raise method.fault("a counterfactual with NaN or infinite cells")


def _restored(patches: tuple[Patch, ...], coefficients: Floats | None) -> tuple[Patch, ...]:
    """Give the covariates' part back to patches that were fitted without it."""
    if coefficients is None:
        return patches
    return tuple(
        attrs.evolve(
            patch,
            coefficients=coefficients + (0.0 if patch.coefficients is None else patch.coefficients),
        )
        for patch in patches
    )
